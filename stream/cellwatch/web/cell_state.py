"""What the dashboard holds of one cell: its latest records, its alerts and its recent past."""

import math
import struct
from typing import Any

import numpy as np

from cellwatch.model.records import Record
from cellwatch.verdict.members import place_of

RECENT_ALERTS = 20  # of a cell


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
        self.owner = place_of(cell_id)[0]  # its pack's id, if it has a pack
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
        self.firing = sorted((a for a in self.alerts if a["state"] == "firing"), key=by_urgency)
        self.alarm = alarm_of(self.firing)
        # Slow figures break ties, so that rows do not jump about under the pointer.
        soh = round(self.health.get("soh") or 2, 3)
        not_urgent = not self.firing or can_wait(self.firing[0])
        self.urgency = not_urgent, -len(self.firing), soh, self.cell_id

    def value(self, name: str) -> Any:
        return (self.health if name in ("soh", "rul_cycles") else self.estimate).get(name)

    def note_alert(self, record: Record, heard: float) -> None:
        # A kind has one episode at a time, so a firing whose end was lost gives way to the next.
        # But a string's lowest and highest cell each have their own, under the string's one id.
        is_string = record.get("pack_id") == self.cell_id
        kept = [
            alert
            for alert in self.alerts
            if alert["id"] != record["id"]
            and not (
                alert["kind"] == record["kind"]
                and alert["state"] == "firing"
                and not (is_string and _series_of(alert) != _series_of(record))
            )
        ]
        if len(kept) >= RECENT_ALERTS:
            kept.remove(next((alert for alert in kept if alert["state"] != "firing"), kept[0]))
        self.alerts = [*kept, record]
        self.alerted = {a["kind"]: self.alerted.get(a["kind"], heard) for a in kept}
        self.alerted[record["kind"]] = heard


def _series_of(alert: Record) -> str:
    """Its id, less the number of the episode."""
    return alert["id"].rpartition(":")[0]


def alarm_of(firing: list[Record]) -> str:
    """The worst severity among them, or nothing."""
    if any(alert["severity"] == "critical" for alert in firing):
        return "critical"
    return "warning" if firing else ""


def can_wait(alert: Record) -> bool:
    """End of life is a matter of weeks, and a hundred worn cells must not hide a hot one."""
    return alert["kind"].startswith("eol_")


def newest_first(alert: Record) -> float:
    return -(alert.get("time") or 0.0)


def by_urgency(alert: Record) -> tuple:
    return alert["severity"] != "critical", can_wait(alert), newest_first(alert)
