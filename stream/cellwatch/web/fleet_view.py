"""What the dashboard knows, in bounded memory: each pack's state, and each cell's recent past."""

import heapq
import math
import struct
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cellwatch.model.ids import pack_of
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Record
from cellwatch.web.readable import KEYS, is_readable
from cellwatch.web.verdict import live
from cellwatch.web.verdict.facts import PackCell, Use
from cellwatch.web.verdict.judge import Verdict, judge, rank

STREAMS = tuple(KEYS)
MAX_CELLS = 100_000
SILENT_AFTER_S = 900.0
RECENT_ALERTS = 20  # of a cell
STATUSES = ("critical", "warning", "silent", "ok")
SORTS = ("attention", "cell_id", "soc", "eod_s", "core_temperature_c", "soh", "rul_cycles")

_RANKS = {status: rank for rank, status in enumerate(STATUSES)}
_MAX_PROFILES = 200
_ALERTS_OF_A_PACK = 20
_EVENT_LEAD_S = 30.0
_VERDICTS_PER_S = 100  # in a large fleet, one is kept a while unless its alerts change


class Track:
    """The shape of one kind of history: packed rows, of which a whole fleet shares a budget."""

    def __init__(self, fields: tuple[str, ...], budget: int, longest: int, thin: bool) -> None:
        self.fields, self._budget, self._longest, self._thin = fields, budget, longest, thin
        self._row = struct.Struct("<d" + "f" * (len(fields) - 1))
        self._dtype = np.dtype([(name, "<f4" if k else "<f8") for k, name in enumerate(fields)])

    def append(self, rows: bytearray, record: Record, cells: int) -> None:
        values = [math.nan if (value := record.get(f)) is None else value for f in self.fields]
        packed, size = self._row.pack(*values), self._row.size
        # A restarted worker repeats records, and a clock can reset: either replaces what it covers.
        while rows and self._row.unpack_from(rows, len(rows) - size)[0] >= values[0]:
            del rows[-size:]
        self.trim(rows, cells)
        rows += packed

    def trim(self, rows: bytearray, cells: int) -> None:
        """Make room for one row, by dropping the oldest or else every other one."""
        size, most = self._row.size, max(8, min(self._longest, self._budget // cells))
        while len(rows) >= most * size:
            if self._thin:
                rows[:] = np.frombuffer(bytes(rows), self._dtype)[::2].tobytes()
            else:
                del rows[: len(rows) - (most - 1) * size]

    def columns(self, rows: bytearray) -> dict[str, np.ndarray]:
        table = np.frombuffer(bytes(rows), self._dtype)
        return {name: table[name].copy() for name in self.fields}


_SENSED = ("voltage_v", "current_a", "temperature_c")
_ESTIMATED = ("soc", "soc_sigma", "core_temperature_c", "eod_s", "eod_s_p05", "eod_s_p95")
_FORECAST = ("rul_cycles", "rul_cycles_p05", "rul_cycles_p95")
ESTIMATES = Track(("time", *_SENSED, *_ESTIMATED), 4_000_000, 1500, thin=False)
HEALTH = Track(("cycle", "capacity_ah", "measured_capacity_ah", *_FORECAST), 2_000_000, 1000, True)


class Cell:
    def __init__(self, cell_id: str) -> None:
        self.cell_id = cell_id
        self.owner = (pack_of(cell_id) or (cell_id,))[0]  # its pack's id, if it has a pack
        self.heard = -math.inf
        self.estimate: Record = {}
        self.health: Record = {}
        self.cycle: Record = {}
        self.replaced: float | None = None  # when, by its own clock
        self.alerts: list[Record] = []  # the latest record of each episode, oldest first
        self.alerted: dict[str, float] = {}  # when each kind was last heard
        self.estimates = bytearray()
        self.history = bytearray()
        self.rank()

    def rank(self) -> None:
        """Work out, when alerts or health change, what each request asks of every cell."""
        self.firing = sorted((a for a in self.alerts if a["state"] == "firing"), key=_by_urgency)
        self.alarm = ""
        if self.firing:
            self.alarm = "critical" if self.firing[0]["severity"] == "critical" else "warning"
        # Slow figures break ties, so that rows do not jump about under the pointer.
        soh = round(self.health.get("soh") or 2, 3)
        can_wait = not self.firing or _can_wait(self.firing[0])
        self.urgency = can_wait, -len(self.firing), soh, self.cell_id

    def value(self, name: str) -> Any:
        return (self.health if name in ("soh", "rul_cycles") else self.estimate).get(name)

    def note_alert(self, record: Record, heard: float) -> None:
        # A kind has one episode at a time, so a firing whose end was lost gives way to the next.
        kept = [
            alert
            for alert in self.alerts
            if alert["id"] != record["id"]
            and not (alert["kind"] == record["kind"] and alert["state"] == "firing")
        ]
        if len(kept) >= RECENT_ALERTS:
            kept.remove(next((alert for alert in kept if alert["state"] != "firing"), kept[0]))
        self.alerts = [*kept, record]
        self.alerted = {a["kind"]: self.alerted.get(a["kind"], heard) for a in kept}
        self.alerted[record["kind"]] = heard


class Pack(NamedTuple):
    record: Record
    heard: float
    use: Use


class FleetView:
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
            cell.cycle = {name: record.get(name) for name in ("resistance_in_pack", "leak_per_day")}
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
        ids = {"packs": (key, f"{key}/1"), "health": (), "fleet": ()}.get(stream, (key,))
        return any(heard <= self._forgotten.get(cell_id, -math.inf) for cell_id in ids)

    def time_for_event(self, owner: str, of_pack: bool) -> float | None:
        """A little after now, by the clock of a pack or a cell. None if it has sent no sample.

        An event that is older than the last sample is refused, and not every sample gives a record.
        """
        cell = self.cells.get(owner)
        if of_pack and owner in self.packs:
            time, heard = self.packs[owner].record["time"], self.packs[owner].heard
            cell = cell or self.cells.get(f"{owner}/1")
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
        for pack_id in cell_id, cell_id.removesuffix("/1"):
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

    def status(self, cell: Cell, now: float) -> str:
        return cell.alarm or ("silent" if now - cell.heard > self.silent_after_s else "ok")

    def fleet(self) -> Record:
        now = self.clock()
        both = Counter((self.status(c, now), not self.pack_id_of(c)) for c in self.cells.values())
        return {
            "source": self.source,
            "cells": len(self.cells),
            "statuses": {status: both[status, True] + both[status, False] for status in STATUSES},
            "lone_statuses": {status: both[status, True] for status in STATUSES},
            "packs": len(self.packs),
            "problem": self.problem,
            "profiles": list(self.profiles.values()),
            "unreadable": self.unreadable,
            "evicted": self.evicted,
        }

    def page(
        self, search: str, status: str, sort: str, offset: int, limit: int, lone: bool = False
    ) -> Record:
        """A page of the cells whose id holds `search`. A minus before `sort` reverses it."""
        now, search, name = self.clock(), search.casefold(), sort.removeprefix("-")
        cells = list(self.cells.values())
        if lone and self.packs:
            cells = [cell for cell in cells if not self.pack_id_of(cell)]
        if search:
            cells = [cell for cell in cells if search in cell.cell_id.casefold()]
        if status:
            cells = [cell for cell in cells if self.status(cell, now) == status]
        reverse = name != sort
        unknown = -math.inf if reverse else math.inf  # last, either way

        def key(cell: Cell) -> tuple:
            if name == "attention":
                return _RANKS[self.status(cell, now)], cell.urgency
            value = cell.cell_id if name == "cell_id" else cell.value(name)
            return unknown if value is None else value, cell.cell_id

        first = (heapq.nlargest if reverse else heapq.nsmallest)(offset + limit, cells, key=key)
        return {"total": len(cells), "cells": [self._row(cell, now) for cell in first[offset:]]}

    def _row(self, cell: Cell, now: float) -> Record:
        return {
            "cell_id": cell.cell_id,
            "status": self.status(cell, now),
            "firing": [alert["kind"] for alert in cell.firing],
            "unheard_s": round(max(0.0, now - cell.heard), 1),
            **{name: cell.value(name) for name in ("mode", *SORTS[2:])},
        }

    def pack_page(self, offset: int, limit: int, search: str = "") -> Record:
        """Each pack's latest record, its verdict and its cells' firing alerts. The worst first."""
        now, firing, search = self.clock(), self._firing_by_pack(), search.casefold()
        found = [pack_id for pack_id in self.packs if search in pack_id.casefold()]
        self._verdicts = {key: kept for key, kept in self._verdicts.items() if key in self.packs}

        def key(pack_id: str) -> tuple:
            alerts, (state, *rest) = firing.get(pack_id, []), rank(self.verdict(pack_id))
            status = self._pack_status(pack_id, alerts, now)
            return _RANKS[status], state, all(map(_can_wait, alerts)), *rest

        first = heapq.nsmallest(offset + limit, found, key=key)[offset:]
        rows = [self._pack_row(pack_id, firing.get(pack_id, []), now) for pack_id in first]
        return {"total": len(found), "packs": rows}

    def pack(self, pack_id: str) -> Record | None:
        if pack_id not in self.packs:
            return None
        self._verdicts.pop(pack_id, None)
        alerts = [alert for cell in self._cells_of(pack_id) for alert in cell.alerts]
        firing = [alert for alert in alerts if alert["state"] == "firing"]
        ended = sorted((a for a in alerts if a["state"] != "firing"), key=_newest_first)
        return self._pack_row(pack_id, firing, self.clock()) | {
            "resolved": ended[:_ALERTS_OF_A_PACK],
            **live.details(self.verdict(pack_id)),
        }

    def verdict(self, pack_id: str) -> Verdict:
        now, kept = self.clock(), self._verdicts.get(pack_id)
        if kept and 0 <= now - kept[1] < len(self.packs) // _VERDICTS_PER_S:
            return kept[0]
        record, _, use = self.packs[pack_id]
        known = self._cells_of(pack_id)
        numbers = () if use.is_string else range(1, (record.get("cells") or 1) + 1)
        cells = {f"{pack_id}/{number}": PackCell() for number in numbers}
        for cell in known if cells else ():
            cells[cell.cell_id] = PackCell(cell.estimate, cell.cycle, cell.replaced)
        alerts = [alert for cell in known for alert in cell.alerts]
        health = next((cell.health for cell in known if cell.health), {})
        verdict = judge(live.watched_pack(record, use, cells, alerts, health, self.known_profiles))
        self._verdicts[pack_id] = verdict, now
        return verdict

    def _cells_of(self, pack_id: str) -> list[Cell]:
        record, _, use = self.packs[pack_id]
        numbers = range(1, (record.get("cells") or 1) + 1)
        ids = [pack_id] if use.is_string else [f"{pack_id}/{number}" for number in numbers]
        return [self.cells[cell_id] for cell_id in ids if cell_id in self.cells]

    def _firing_by_pack(self) -> dict[str, list[Record]]:
        firing = defaultdict[str, list[Record]](list)
        for cell in self.cells.values() if self.packs else ():
            if cell.firing and (pack_id := self.pack_id_of(cell)):
                firing[pack_id] += cell.firing
        return firing

    def _pack_status(self, pack_id: str, firing: list[Record], now: float) -> str:
        if firing:
            return "critical" if any(a["severity"] == "critical" for a in firing) else "warning"
        return "silent" if now - self.packs[pack_id].heard > self.silent_after_s else "ok"

    def _pack_row(self, pack_id: str, firing: list[Record], now: float) -> Record:
        record, heard, _ = self.packs[pack_id]
        alerts, unheard_s = sorted(firing, key=_by_urgency), max(0.0, now - heard)
        silent = unheard_s > self.silent_after_s
        return record | {
            "status": self._pack_status(pack_id, firing, now),
            "verdict": live.in_words(self.verdict(pack_id), unheard_s if silent else None),
            "firing": list(dict.fromkeys(alert["kind"] for alert in alerts)),
            "alerts": alerts[:_ALERTS_OF_A_PACK],
            "silent": silent,
            "unheard_s": round(unheard_s, 1),
        }

    def alerts(self, limit: int) -> Record:
        """The alerts now firing: the most urgent first, then the newest."""
        firing = [alert for cell in self.cells.values() for alert in cell.firing]
        return {"total": len(firing), "alerts": heapq.nsmallest(limit, firing, key=_by_urgency)}

    def cell(self, cell_id: str) -> Record | None:
        if (cell := self.cells.get(cell_id)) is None:
            return None
        return self._row(cell, self.clock()) | {
            "pack_id": self.pack_id_of(cell),
            "replaced": cell.replaced,
            "estimate": cell.estimate,
            "health": cell.health,
            "alerts": sorted(cell.alerts, key=lambda alert: alert["state"] == "firing")[::-1],
            "estimates": ESTIMATES.columns(cell.estimates),
            "history": HEALTH.columns(cell.history),
        }


def _can_wait(alert: Record) -> bool:
    """End of life is a matter of weeks, and a hundred worn cells must not hide a hot one."""
    return alert["kind"].startswith("eol_")


def _newest_first(alert: Record) -> float:
    return -(alert.get("time") or 0.0)


def _by_urgency(alert: Record) -> tuple:
    return alert["severity"] != "critical", _can_wait(alert), _newest_first(alert)
