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
from cellwatch.fast.records import estimate
from cellwatch.fast.sample import Sample
from cellwatch.jit import entry, kernel
from cellwatch.model.compiled import Model
from cellwatch.model.reading import Indices, Reading
from cellwatch.model.struct import Rows


@entry
def run(
    cells: Rows[Cell],
    lone_cells: Rows[LoneCell],
    lone_of: NDArray[np.int32],
    models: Rows[Model],
    profiles: NDArray[np.int32],
    seeds: NDArray[np.uint64],
    readings: Rows[Reading],
    starts: Indices,
    slots: Indices,
    turns: Indices,
    every_s: float,
    first: int,
    faults: NDArray[np.int8],
    estimates: Rows[estimate.Estimate],
    written: int,
) -> tuple[int, int, bool, int]:
    """Step the rows in `turns` from the `first`, until one ends a cycle or changes an alert.

    Returns the turn at which it stopped, or else -1; the estimates written so far; whether a cycle
    ended; and how many filters were reset. Stopping lets the caller describe a rare event from the
    cell's own state. `starts` has each row's position in `slots` and `faults`.
    """
    resets = 0
    for turn in range(first, len(turns)):
        reading, at = readings[turns[turn]], starts[turns[turn]]
        slot = slots[at]
        cell, lone, model = cells[slot], lone_cells[lone_of[slot]], models[profiles[slot]]
        before = cell.guard.time if cell.guard.samples else math.nan
        cell.alerts.changed, ended = 0, False
        if cell.in_pack:
            sensors.join(cell, False)
            cell.cycle.unbroken = 0
        resets -= cell.resets
        fault = sensors.check(cell, model, reading)
        if fault == Fault.NONE:
            sample, fault, ended = _step(cell, lone, model, seeds[slot], reading)
            if sensors.is_due(sample.time, before, every_s):
                estimate.write_lone(estimates[written], at, cell, lone, model, sample)
                written += 1
        faults[at] = fault.value
        resets += cell.resets
        if ended or cell.alerts.changed:
            return turn, written, ended, resets
    return -1, written, False, resets


@kernel
def _step(
    cell: Cell, lone: LoneCell, model: Model, seed: np.uint64, reading: Reading
) -> tuple[Sample, Fault, bool]:
    before_c = cell.guard.current_c
    swapped = checks.is_swap(cell.guard, model, reading)
    sample, gap_s, fault, lagged = sensors.read(cell, model, reading, 0.0)
    if lagged:
        charge.doubt_full(cell, lone)
    ended = False
    if lone.gaussian_sum.count == 0:  # its first sample, or its first out of a pack
        charge.start(cell, lone, model, sample)
    elif swapped or not math.isnan(gap_s):
        if swapped:
            charge.swap(cell, lone, model, sample)
            rules.notify(cell.notices, Sensor.SWAPPED)
            gap_s = 0.0
        recharged = swapped or charge.resume(cell, lone, model, sample, gap_s, before_c)
        ended = discharge.resume(cell, lone, model, sample, gap_s, recharged)
        cell.thermal.started = cell.sliding_mode.started = 0
        cell.degradation.rest_s = 0.0

    drive, window_s = charge.update(cell, lone, model, sample)
    thermal.update(cell, model, sample)
    if not ended:  # else the state must still describe the discharge that ended in the gap
        ended = discharge.update(cell, lone, model, seed, sample, drive, window_s > 0)

    rules.watch_voltage(cell.alerts, model, sample.dt_s, cell.guard.voltage_v, cell.guard.voltage_v)
    sensors.watch(cell, model, sample, window_s)
    degradation.count(cell.degradation, model, sample)
    if window_s > 0:
        degradation.watch_leak(cell.degradation, cell.alerts, model, sample, drive, window_s)
    return sample, fault, ended
