"""The fast stage: samples in; estimates, cycles, alerts and rejections out."""

from operator import itemgetter

import numpy as np

from cellwatch.fast.cell import Cell, LoneCell
from cellwatch.fast.chain.step import run
from cellwatch.fast.guard.checks import Fault
from cellwatch.fast.guard.rejections import rejection
from cellwatch.fast.records import estimate
from cellwatch.fast.records.alerts import changed_alerts
from cellwatch.fast.records.cycle import cycle_record
from cellwatch.model.compiled import compile_profiles
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.reading import Indices, Reading, Readings
from cellwatch.model.records import Output, Record
from cellwatch.model.replacement import Replaced
from cellwatch.model.table import CellTable

_LAYOUT = {"fast": Cell.dtype, "fast.replaced": Replaced.dtype}


class Work:
    """A batch being stepped, and what has come of it so far. Positions count samples."""

    def __init__(self, readings: Readings, slots: Indices) -> None:
        self.readings, self.slots = readings, slots
        self.rows = np.require(readings.rows, requirements=["C", "W"])
        self.starts = readings.widths().cumsum(dtype=np.intp) - readings.widths()  # by row
        self.faults = np.zeros(len(slots), np.int8)
        self.estimates, self.written = np.empty(len(slots), estimate.Estimate.dtype), 0
        self.out: Output = {"cycles": [], "alerts": [], "rejected": [], "packs": []}

    def reading_at(self, at: int) -> Reading:
        """As its cell saw it."""
        row = self.starts.searchsorted(at, "right") - 1
        reading = Reading(self.rows[row].copy())
        if reading.cells:
            source = reading.first_cell + at - self.starts[row]
            reading.voltage_v = self.readings.cell_voltages_v[source]
            reading.temperature_c = self.readings.cell_temperatures_c[source]
        return reading


class FastStage:
    """A cell's records depend only on its own earlier samples and its profile."""

    def __init__(self, profiles: ProfileSet, every_s: float) -> None:
        self.table = CellTable(_LAYOUT, profiles.index_of, ("fast.lone", LoneCell.dtype))
        self.filter_resets = 0
        self._profiles = profiles.for_kernels
        self.models = compile_profiles(profiles.for_kernels)
        self._every_s = float(every_s)

    def state_of(self, cell_id: str) -> tuple[Cell, Replaced]:
        slot, arrays = self.table.slot_of[cell_id], self.table.arrays
        return Cell(arrays["fast"][slot]), Replaced(arrays["fast.replaced"][slot])

    def profile_of(self, cell_id: str) -> Profile:
        return self._profiles[self.table.profile[self.table.slot_of[cell_id]]]

    def cycle_of(self, cell_id: str, from_pack: Record) -> Record:
        """The discharge that has just ended."""
        cell, past = self.state_of(cell_id)
        cycle = cycle_record(cell_id, cell, self.profile_of(cell_id)) | from_pack
        return cycle | {"replacements": int(past.count)} if past.count else cycle

    def step_lone(self, work: Work, turns: Indices) -> None:
        """Step these rows, which are of lone cells."""
        table, annex, turn = self.table, self.table.annex, -1
        annex.give(work.slots[work.starts[turns]])
        cells = table.arrays["fast"], annex.rows, annex.place, self.models, table.profile
        batch = *cells, table.seed, work.rows, work.starts, work.slots, turns, self._every_s
        while turn + 1 < len(turns):
            turn, work.written, ended, resets = run(
                *batch, turn + 1, work.faults, work.estimates, work.written
            )
            self.filter_resets += resets
            if turn < 0:
                break
            row = turns[turn]
            cell_id, reading, at = work.readings.ids[row], Reading(work.rows[row]), work.starts[row]
            cell, profile = self.state_of(cell_id)[0], self.profile_of(cell_id)
            if ended:
                work.out["cycles"].append((int(at), self.cycle_of(cell_id, {})))
            if cell.alerts.changed:
                fault = Fault(work.faults[at])
                dropped = fault in (Fault.BAD_VOLTAGE, Fault.BAD_CURRENT)
                hint = rejection(cell_id, fault, reading, profile)["detail"] if dropped else ""
                alerts = changed_alerts(cell_id, cell, reading, profile, hint)
                work.out["alerts"] += [(int(at), alert) for alert in alerts]

    def finish(self, work: Work) -> tuple[Output, estimate.Estimates]:
        """All in the order of the samples. The estimates are not yet made into records."""
        ids = self.table.ids
        for at in work.faults.nonzero()[0].tolist():
            cell_id, fault = ids[work.slots[at]], Fault(work.faults[at])
            found = rejection(cell_id, fault, work.reading_at(at), self.profile_of(cell_id))
            work.out["rejected"].append((at, found))
        for records in work.out.values():
            records.sort(key=itemgetter(0))
        due = work.estimates[: work.written]
        due = due.take(due["row"].argsort(kind="stable"))  # a copy, which frees the rest
        slots = work.slots[due["row"].astype(int)].tolist()
        return work.out, estimate.Estimates(due, [ids[slot] for slot in slots])
