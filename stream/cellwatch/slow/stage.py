"""The slow stage: cycle events in, health and end-of-life alerts out."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

from cellwatch.alerts.life import life_alerts, pack_alerts
from cellwatch.model.life import FadeNetwork, finite
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Gone, Output, Record, fault
from cellwatch.model.replacement import Replaced
from cellwatch.model.table import CellTable
from cellwatch.slow import replacement
from cellwatch.slow.cell import MAX_SOH, Cell
from cellwatch.slow.health import CellModel
from cellwatch.slow.history import CHECKUP_CYCLES

MAX_CYCLE = 10_000_000  # history keeps cycle numbers as float32, which is exact to 16 million
MAX_JUMP_CYCLES = 5000  # a number this far past twice the last is believed only if the next agrees


class SlowStage:
    """A cell's records depend only on its own earlier cycles and its profile."""

    def __init__(self, profiles: ProfileSet, prior: FadeNetwork | None = None) -> None:
        layout = {"slow": Cell.dtype, "slow.replaced": Replaced.dtype}
        self.table = CellTable(layout, profiles.index_of)
        self._models = [CellModel(profile, prior) for profile in profiles.profiles]

    def step(self, cycles: Sequence[Record]) -> Output:
        """One health record for each event, but for those whose cycle number has been seen."""
        out: Output = {"health": [], "alerts": [], "rejected": []}
        for position, event in enumerate(cycles):
            for stream, record in self.take(event):
                if not isinstance(record, Gone):
                    out[stream].append((position, record))
        return out

    def _state_of(self, cell_id: str) -> tuple[Cell, Replaced]:
        slot = self.table.slot(cell_id)
        arrays = self.table.arrays
        return Cell(arrays["slow"][slot]), Replaced(arrays["slow.replaced"][slot])

    def _replace(self, event: Record) -> Iterable[tuple[str, Any]]:
        cell_id = event.get("cell_id")
        if not isinstance(cell_id, str) or _time(event) is None:
            yield _rejected(event, "bad_cycle", "A replacement needs a cell_id and a time.")
        elif cell_id in self.table and replacement.is_news(event, *self._state_of(cell_id)):
            yield from self._renew(event)

    def _renew(self, event: Record) -> Iterable[tuple[str, Any]]:
        cell, past = self._state_of(event["cell_id"])
        if cell.usage.events:
            yield "health", Gone(event["cell_id"])
        for alert in replacement.renew(event, cell, past):
            yield "alerts", alert

    def take(self, event: Record) -> Iterable[tuple[str, Any]]:
        """Each record with its stream. A cell that starts afresh is first `Gone` from `health`."""
        if replacement.is_replacement(event):
            yield from self._replace(event)
            return
        cell_id, number = event.get("cell_id"), finite(event.get("cycle"))
        if not isinstance(cell_id, str) or not cell_id or not 0 <= number <= MAX_CYCLE:
            detail = f"A cycle needs a cell_id, and a cycle number from 0 to {MAX_CYCLE}."
            yield _rejected(event, "bad_cycle", detail)
            return
        slot, (cell, past) = self.table.slot(cell_id), self._state_of(cell_id)
        if replacement.is_of_old_cell(event, past):
            return
        if replacement.count_of(event) > past.count:  # before its first cycle, or that was lost
            yield from self._renew(event)
        model = self._models[self.table.profile[slot]]
        cycle, used = float(math.floor(number)), cell.usage
        last = float(used.cycle)
        if used.events:
            if cycle <= last:
                return
            # One wrong number must not make every later cycle look like a repeat.
            if cycle > 2 * last + MAX_JUMP_CYCLES and not 0 < cell.unconfirmed_cycle < cycle:
                if cell.unconfirmed_cycle != cycle:
                    detail = f"The cycle number leaps from {last:.0f} to {cycle:.0f}."
                    yield _rejected(event, "bad_cycle", detail)
                cell.unconfirmed_cycle = cycle
                return
        cell.unconfirmed_cycle = 0

        capacity_ah, rated_ah = finite(event.get("capacity_ah")), model.profile.capacity_ah
        if capacity_ah < 0 or capacity_ah > MAX_SOH * rated_ah:
            detail = (
                f"A cell rated {rated_ah:g} Ah cannot hold {capacity_ah:g} Ah. If every cycle is "
                "like this, check the sign and unit of capacity_ah, and --capacity-ah."
            )
            yield _rejected(event, "impossible_capacity", detail)
        row = self.table.arrays["slow"][slot : slot + 1]
        pack = model.take(row, event, cycle, self.table.seed[slot])
        health = model.health(row, event, cycle, pack)
        yield "health", health
        if pack is None:
            gap = cycle - last if health["capacity_trusted"] else 0.0
            gap = gap if gap >= CHECKUP_CYCLES else 0.0
            alerts = life_alerts(cell.alerts, health, cell.history.count, gap, model.profile.life)
        elif pack.believed:
            alerts = pack_alerts(cell.alerts, cell.pack.evidence, health)
        else:
            alerts = []
        for alert in alerts:
            yield "alerts", alert


def _rejected(event: Record, reason: str, detail: str) -> tuple[str, Record]:
    cell_id = event.get("cell_id")
    named = cell_id if isinstance(cell_id, str) else None
    return "rejected", fault(reason, detail, named, _time(event))


def _time(event: Record) -> float | None:
    time = finite(event.get("time"))
    return None if math.isnan(time) else time
