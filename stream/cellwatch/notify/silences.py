"""Alerts that nobody is to be told of, for a time. Another process may add one."""

from fnmatch import fnmatchcase

from cellwatch.config.notify import Silence
from cellwatch.notify.database import Database
from cellwatch.notify.wording import Notice

ANY_KIND = ""
_TABLE = """CREATE TABLE IF NOT EXISTS silences (
    pattern TEXT, kind TEXT, until REAL, PRIMARY KEY (pattern, kind)
) WITHOUT ROWID"""


class Silences:
    def __init__(self, database: Database) -> None:
        self._database, self._db = database, database.connection
        database.define(_TABLE)

    def put(self, silence: Silence, now: float) -> None:
        """It takes the place of one with the same pattern and kind, so a past `until` ends that."""
        with self._database.transaction():
            self._db.execute("REPLACE INTO silences VALUES (?, ?, ?)", silence)
            self._db.execute("DELETE FROM silences WHERE until <= ?", (now,))

    def active(self, now: float) -> list[Silence]:
        rows = self._db.execute("SELECT * FROM silences WHERE until > ? ORDER BY until", (now,))
        return list(map(Silence._make, rows))

    def cover(self, notice: Notice, now: float) -> bool:
        ids, kinds = (notice.subject, notice.cell_id), (ANY_KIND, notice.kind)
        patterns = (silence.id for silence in self.active(now) if silence.kind in kinds)
        return any(name == p or fnmatchcase(name, p) for p in patterns for name in ids)
