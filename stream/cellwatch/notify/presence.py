"""Which packs and lone cells are being heard live, which only from their past, and which not."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from cellwatch.notify.database import Database
from cellwatch.verdict.members import id_bounds, place_of

PACE_S = 30.0  # how long a clock that is wrong must keep time to be taken for live
_TABLE = """CREATE TABLE IF NOT EXISTS subjects (
    id TEXT PRIMARY KEY, is_pack INTEGER, live_from REAL, silent INTEGER
) WITHOUT ROWID"""


@dataclass(slots=True)
class Subject:
    is_pack: bool
    live_from: float | None = None  # in its own time. Whatever comes after this is news
    silent: bool = False  # and a person has been told so
    heard: float = -math.inf  # monotonic
    paced_from: tuple[float, float] = (math.nan, -math.inf)  # its own time, and monotonic


class Presence:
    """It writes only when something changes, and never commits."""

    def __init__(self, database: Database, history_s: float) -> None:
        self._db, self._history_s = database.connection, history_s
        database.define(_TABLE)
        self.subjects = {
            name: Subject(bool(is_pack), live_from, bool(silent))
            for name, is_pack, live_from, silent in self._db.execute("SELECT * FROM subjects")
        }

    def is_pack(self, name: str) -> bool:
        return name in self.subjects and self.subjects[name].is_pack

    def in_pack(self, cell_id: str) -> bool:
        """Whether a pack's records speak for this cell."""
        return self.is_pack(cell_id) or self.is_pack(place_of(cell_id)[0])

    def is_news(self, name: str, time: float | None, now: float) -> bool:
        """A gateway's backlog is news, however late it comes: it follows what was heard live."""
        if time is None or time >= now - self._history_s:
            return True
        live_from = self.subjects[name].live_from if name in self.subjects else None
        return live_from is not None and time >= live_from

    def hear(self, name: str, is_pack: bool, time: float, now: float, monotonic: float) -> bool:
        """Returns whether a record with this time is of the present."""
        subject = self.subjects.get(name)
        if subject is None or (is_pack and not subject.is_pack):
            subject = self._add(name, is_pack)
        subject.heard = monotonic
        live = time >= now - self._history_s
        if (passed_s := monotonic - subject.paced_from[1]) >= PACE_S:
            live = live or passed_s / 2 <= time - subject.paced_from[0] <= passed_s * 2
            subject.paced_from = time, monotonic
        if live and (subject.live_from is None or time < subject.live_from):
            subject.live_from = time
            self.save(name)
        return live

    def unheard(self, since: float) -> Iterator[str]:
        """Those that were once live, and that nobody has yet been told about."""
        for name, subject in self.subjects.items():
            if subject.heard < since and subject.live_from is not None and not subject.silent:
                yield name

    def save(self, name: str) -> None:
        its = self.subjects[name]
        row = name, its.is_pack, its.live_from, its.silent
        self._db.execute("REPLACE INTO subjects VALUES (?, ?, ?, ?)", row)

    def forget(self, name: str) -> None:
        if self.subjects.pop(name, None):
            self._db.execute("DELETE FROM subjects WHERE id = ?", (name,))

    def _add(self, name: str, is_pack: bool) -> Subject:
        if is_pack:  # its cells may have been heard first, and taken for lone ones
            query = "SELECT id FROM subjects WHERE id > ? AND id < ? AND NOT is_pack"
            for (cell_id,) in self._db.execute(query, id_bounds(name)).fetchall():
                if place_of(cell_id)[0] == name:
                    self.forget(cell_id)
        self.subjects[name] = Subject(is_pack)
        self.save(name)
        return self.subjects[name]
