"""What the dashboard knows, in bounded memory: the records that it took, and each verdict."""

import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cellwatch.model.ids import cell_id_of
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Record
from cellwatch.verdict.facts import PackCell, Use, cell_ids_of
from cellwatch.verdict.judge import Verdict, judge
from cellwatch.verdict.live import watched_pack
from cellwatch.verdict.members import retired_with
from cellwatch.verdict.readable import KEYS, is_readable
from cellwatch.web.cell_state import ESTIMATES, HEALTH, Cell

MAX_CELLS = 100_000
SILENT_AFTER_S = 900.0
_MAX_PROFILES = 200
_EVENT_LEAD_S = 30.0
_OF_A_CYCLE = "resistance_in_pack", "leak_per_day", "window_share"
_VERDICTS_PER_S = 100  # in a large fleet, one is kept a while unless its alerts change


class Pack(NamedTuple):
    record: Record
    heard: float
    use: Use

    @property
    def cell_ids(self) -> list[str]:
        return cell_ids_of(self.record, self.use)


class FleetState:
    """Fed and read from one thread. `clock` gives the wall clock, by which cells fall silent.

    With `known_profiles`, a verdict also says when they do not seem to be a pack's chemistry.
    """

    def __init__(
        self,
        clock: Callable[[], float],
        max_cells: int = MAX_CELLS,
        silent_after_s: float = SILENT_AFTER_S,
        known_profiles: ProfileSet | None = None,
    ) -> None:
        self.known_profiles = known_profiles
        self.clock, self.max_cells, self.silent_after_s = clock, max_cells, silent_after_s
        self.cells: OrderedDict[str, Cell] = OrderedDict()  # the longest unheard comes first
        self.packs: OrderedDict[str, Pack] = OrderedDict()  # likewise
        self.profiles: dict[str, Record] = {}
        self.source = {"state": "starting", "detail": ""}
        self.problem = ""  # a sentence that every page shows
        self.unreadable = 0
        self.evicted = 0
        self._trimmed_at = 1
        self._verdicts: dict[str, tuple[Verdict, float]] = {}  # and when each was given
        self._forgotten: OrderedDict[str, float] = OrderedDict()

    def set_source(self, state: str, detail: str) -> None:
        """`state` is "starting", "live" or "down"."""
        self.source = {"state": state, "detail": detail}

    def add(self, stream: str, record: Any, heard: float) -> None:
        """Take one record. One that is not as the schemas say is counted, and changes nothing."""
        if stream not in KEYS:
            return
        if not is_readable(stream, record):
            self.unreadable += 1
            return
        if self._forgotten and self.is_forgotten(stream, record, heard):
            return
        key = record[KEYS[stream]]
        if stream == "fleet":
            if key in self.profiles or len(self.profiles) < _MAX_PROFILES:
                self.profiles[key] = record
            return
        if stream == "packs":
            use = self.packs[key].use if key in self.packs else Use()
            return self._keep_pack(key, Pack(record, heard, use.after(record)))
        cell = self.cells.get(key) or Cell(key)
        if stream == "estimates":
            ESTIMATES.append(cell.estimates, record, len(self.cells) + 1)
            cell.estimate = record
        elif stream == "health":
            HEALTH.append(cell.history, record, len(self.cells) + 1)
            cell.health = record
        elif stream == "cycles":
            cell.cycle = {name: record.get(name) for name in _OF_A_CYCLE}
            if "event" in record:
                cell.replaced = record.get("time")
        else:
            cell.note_alert(record, heard)
            self._verdicts.pop(self.pack_id_of(cell) or "", None)
        if stream != "estimates":
            cell.rank()
        cell.heard = max(cell.heard, heard)
        self._keep(cell)

    def resume(self, uses: Mapping[str, Use]) -> None:
        """Take over how long each pack was watched before a restart."""
        for pack_id in uses.keys() & self.packs.keys():
            self.packs[pack_id] = self.packs[pack_id]._replace(use=uses[pack_id])

    def is_forgotten(self, stream: str, record: Record, heard: float) -> bool:
        """A pack is forgotten with its first cell. A string is its own one cell."""
        key = record[KEYS[stream]]
        ids = {"packs": (key, cell_id_of(key, 1)), "health": (), "fleet": ()}.get(stream, (key,))
        return any(heard <= self._forgotten.get(cell_id, -math.inf) for cell_id in ids)

    def time_for_event(self, owner: str, of_pack: bool) -> float | None:
        """A little after now, by the clock of a pack or a cell. None if it has sent no sample.

        An event that is older than the last sample is refused, and not every sample gives a record.
        """
        cell = self.cells.get(owner)
        if of_pack and owner in self.packs:
            time, heard = self.packs[owner].record["time"], self.packs[owner].heard
            cell = cell or self.cells.get(cell_id_of(owner, 1))
        elif not of_pack and cell and cell.estimate:
            time, heard = cell.estimate["time"], cell.heard
        else:
            return None
        steps_s = np.diff(ESTIMATES.columns(cell.estimates)["time"][-9:]) if cell else ()
        lead_s = max(_EVENT_LEAD_S, 2 * float(np.median(steps_s)) if len(steps_s) else 0.0)
        return float(math.ceil(time + max(self.clock() - heard, 0.0) + lead_s))

    def pack_id_of(self, cell: Cell) -> str | None:
        if cell.cell_id in self.packs:
            return cell.cell_id
        return cell.owner if cell.owner in self.packs else None

    def drop(self, stream: str, key: str, at: float) -> None:
        """Take a tombstone, by which a worker retires a cell, a pack or a profile."""
        if stream == "health":
            self.forget(key, at)
        else:
            (self.profiles if stream == "fleet" else self.packs).pop(key, None)

    def forget(self, cell_id: str, at: float) -> None:
        """Drop what was said of a cell up to `at`, even if another topic brings it later."""
        self._forgotten[cell_id] = at
        if len(self._forgotten) > self.max_cells:
            self._forgotten.popitem(last=False)
        for pack_id in retired_with(cell_id):
            if pack_id in self.packs and self.packs[pack_id].heard <= at:
                del self.packs[pack_id]
        if (cell := self.cells.get(cell_id)) and cell.heard > at:
            cell.health, cell.history = {}, bytearray()
            cell.alerts = [alert for alert in cell.alerts if cell.alerted[alert["kind"]] > at]
            cell.rank()
        elif cell:
            del self.cells[cell_id]

    def _keep_pack(self, pack_id: str, pack: Pack) -> None:
        self.packs[pack_id] = pack
        self.packs.move_to_end(pack_id)
        if len(self.packs) > self.max_cells:
            self.packs.popitem(last=False)

    def _keep(self, cell: Cell) -> None:
        self.cells[cell.cell_id] = cell
        self.cells.move_to_end(cell.cell_id)
        if len(self.cells) > self.max_cells:
            self.cells.popitem(last=False)
            self.evicted += 1
        if len(self.cells) > 1.5 * self._trimmed_at:  # silent cells give up their share too
            self._trimmed_at = len(self.cells)
            for other in self.cells.values():
                ESTIMATES.trim(other.estimates, len(self.cells))
                HEALTH.trim(other.history, len(self.cells))

    def verdict(self, pack_id: str) -> Verdict:
        now, kept = self.clock(), self._verdicts.get(pack_id)
        if kept and 0 <= now - kept[1] < len(self.packs) // _VERDICTS_PER_S:
            return kept[0]
        record, _, use = self.packs[pack_id]
        known = self._cells_of(pack_id)
        cells = {cell_id: PackCell() for cell_id in cell_ids_of(record, use)}
        for cell in known if cells else ():
            cells[cell.cell_id] = PackCell(cell.estimate, cell.cycle, cell.replaced)
        alerts = [alert for cell in known for alert in cell.alerts]
        health = [cell.health for cell in known if cell.health]
        shares = (cell.cycle.get("window_share") or 0.0 for cell in known)
        share = next((share for share in shares if 0.1 <= share <= 1), None)
        pack = watched_pack(record, use, cells, alerts, health, share, self.known_profiles)
        verdict = judge(pack)
        self._verdicts[pack_id] = verdict, now
        return verdict

    def _cells_of(self, pack_id: str) -> list[Cell]:
        ids = self.packs[pack_id].cell_ids or [pack_id]
        return [self.cells[cell_id] for cell_id in ids if cell_id in self.cells]
