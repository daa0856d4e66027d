"""The step that chains a lone cell's estimators, and the loop over a batch."""

import math

import numpy as np
from numpy.typing import NDArray

from cellwatch.alerts import rules
from cellwatch.alerts.rules import Sensor
from cellwatch.fast.capacity import degradation
from cellwatch.fast.cell import Cell, LoneCell
from cellwatch.fast.chain import charge, discharge, sensors, thermal
from cellwatch.fast.guard import checks
from cellwatch.fast.guard.checks import Fault
from cellwatch.fast.reading import Reading
from cellwatch.fast.records import estimate
from cellwatch.jit import entry, kernel
from cellwatch.model.compiled import Model
from cellwatch.model.samples import Sample
from cellwatch.model.struct import Rows


@entry
def run(
    cells: Rows[Cell],
    lone_cells: Rows[LoneCell],
    lone_of: NDArray[np.int32],
    models: Rows[Model],
    profiles: NDArray[np.int32],
    seeds: NDArray[np.uint64],
    slots: NDArray[np.int64],
    samples: Rows[Sample],
    every_s: float,
    first: int,
    faults: NDArray[np.int8],
    estimates: Rows[estimate.Estimate],
    written: int,
) -> tuple[int, int, bool, int]:
    """Step from row `first` until the end, or until a row ends a cycle or changes an alert.

    Returns the row at which it stopped, or else -1; the estimates written so far; whether a cycle
    ended; and how many filters were reset. Stopping lets the caller describe a rare event from the
    cell's own state. Rows whose slot is -1 are passed over.
    """
    resets = 0
    for row in range(first, len(samples)):
        slot, sample = slots[row], samples[row]
        if slot < 0:
            continue
        cell, lone, model = cells[slot], lone_cells[lone_of[slot]], models[profiles[slot]]
        before = cell.guard.time if cell.guard.samples else math.nan
        cell.alerts.changed, ended = 0, False
        if cell.in_pack:
            sensors.join(cell, False)
            cell.cycle.unbroken = 0
        resets -= cell.resets
        fault = sensors.check(cell, model, sample)
        if fault == Fault.NONE:
            reading, fault, ended = _step(cell, lone, model, seeds[slot], sample)
            if sensors.is_due(reading.time, before, every_s):
                estimate.write_lone(estimates[written], row, cell, lone, model, reading)
                written += 1
        faults[row] = fault.value
        resets += cell.resets
        if ended or cell.alerts.changed:
            return row, written, ended, resets
    return -1, written, False, resets


@kernel
def _step(
    cell: Cell, lone: LoneCell, model: Model, seed: np.uint64, sample: Sample
) -> tuple[Reading, Fault, bool]:
    before_c = cell.guard.current_c
    swapped = checks.is_swap(cell.guard, model, sample)
    reading, gap_s, fault, lagged = sensors.read(cell, model, sample, 0.0)
    if lagged:
        charge.doubt_full(cell, lone)
    ended = False
    if lone.gaussian_sum.count == 0:  # its first sample, or its first out of a pack
        charge.start(cell, lone, model, reading)
    elif swapped or not math.isnan(gap_s):
        if swapped:
            charge.swap(cell, lone, model, reading)
            rules.notify(cell.notices, Sensor.SWAPPED)
            gap_s = 0.0
        recharged = swapped or charge.resume(cell, lone, model, reading, gap_s, before_c)
        ended = discharge.resume(cell, lone, model, reading, gap_s, recharged)
        cell.thermal.started = cell.sliding_mode.started = 0
        cell.degradation.rest_s = 0.0

    drive, window_s = charge.update(cell, lone, model, reading)
    thermal.update(cell, model, reading)
    if not ended:  # else the state must still describe the discharge that ended in the gap
        ended = discharge.update(cell, lone, model, seed, reading, drive, window_s > 0)

    sensors.watch(cell, model, reading, window_s)
    degradation.count(cell.degradation, model, reading)
    if window_s > 0:
        degradation.watch_leak(cell.degradation, cell.alerts, model, reading, drive, window_s)
    return reading, fault, ended
