"""The fast stage: samples in; estimates, cycles, alerts and rejections out."""

from operator import itemgetter

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.cell import Cell, LoneCell
from cellwatch.fast.chain.step import run
from cellwatch.fast.guard.checks import Fault
from cellwatch.fast.guard.rejections import rejection
from cellwatch.fast.records import estimate
from cellwatch.fast.records.alerts import changed_alerts
from cellwatch.fast.records.cycle import cycle_record
from cellwatch.model.compiled import compile_profiles
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.records import Output, Record
from cellwatch.model.replacement import Replaced
from cellwatch.model.samples import Sample, Samples
from cellwatch.model.table import CellTable

_LAYOUT = {"fast": Cell.dtype, "fast.replaced": Replaced.dtype}


class Work:
    """A batch that is being stepped, and what has come of it so far."""

    def __init__(self, samples: Samples, slots: NDArray[np.int64]) -> None:
        self.cell_ids, self.slots = samples.cell_ids, slots
        self.rows = np.require(samples.rows, requirements=["C", "W"])
        self.faults = np.zeros(len(slots), np.int8)
        self.estimates, self.written = np.empty(len(slots), estimate.Estimate.dtype), 0
        self.out: Output = {"cycles": [], "alerts": [], "rejected": []}


class FastStage:
    """A cell's records depend only on its own earlier samples and its profile."""

    def __init__(self, profiles: ProfileSet, every_s: float) -> None:
        self.table = CellTable(_LAYOUT, profiles.index_of, ("fast.lone", LoneCell.dtype))
        self.filter_resets = 0
        self._profiles = profiles.profiles
        self.models = compile_profiles(profiles.profiles)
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

    def step(self, samples: Samples) -> Output:
        """Events are for `PackStage`. Here one is dropped, as a sample with no voltage."""
        work = Work(samples, self.table.slots(samples.cell_ids))
        self.step_lone(work, work.slots)
        out, estimates = self.finish(work)
        rows = estimate.rows_of(estimates.written)
        return {"estimates": list(zip(rows, estimates.records(), strict=True)), **out}

    def step_lone(self, work: Work, slots: NDArray[np.int64]) -> None:
        """Step the rows for which `slots` is not -1, as lone cells."""
        table, annex, row = self.table, self.table.annex, -1
        annex.give(slots[slots >= 0])
        cells = table.arrays["fast"], annex.rows, annex.place, self.models, table.profile
        batch = *cells, table.seed, slots, work.rows, self._every_s
        while row + 1 < len(slots):
            row, work.written, ended, resets = run(
                *batch, row + 1, work.faults, work.estimates, work.written
            )
            self.filter_resets += resets
            if row < 0:
                break
            cell_id, sample = work.cell_ids[row], Sample(work.rows[row])
            cell, profile = self.state_of(cell_id)[0], self.profile_of(cell_id)
            if ended:
                work.out["cycles"].append((row, self.cycle_of(cell_id, {})))
            if cell.alerts.changed:
                fault = Fault(work.faults[row])
                dropped = fault in (Fault.BAD_VOLTAGE, Fault.BAD_CURRENT)
                hint = rejection(cell_id, fault, sample, profile)["detail"] if dropped else ""
                alerts = changed_alerts(cell_id, cell, sample, profile, hint)
                work.out["alerts"] += [(row, alert) for alert in alerts]

    def finish(self, work: Work) -> tuple[Output, estimate.Estimates]:
        """All in the order of the rows. The estimates are not yet made into records."""
        for row in work.faults.nonzero()[0].tolist():
            cell_id, fault = work.cell_ids[row], Fault(work.faults[row])
            found = rejection(cell_id, fault, Sample(work.rows[row]), self.profile_of(cell_id))
            work.out["rejected"].append((row, found))
        for records in work.out.values():
            records.sort(key=itemgetter(0))
        due = work.estimates[: work.written]
        due = due.take(due["row"].argsort(kind="stable"))  # a copy, which frees the rest
        return work.out, estimate.Estimates(due, [work.cell_ids[k] for k in estimate.rows_of(due)])
