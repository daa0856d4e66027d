"""The step that chains the estimators, and the loop over a batch."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.alerts import rules
from cellwatch.alerts.rules import Sensor
from cellwatch.fast import charge, discharge, estimate, guard, warmth, wear
from cellwatch.fast.guard import Fault
from cellwatch.fast.reading import Reading
from cellwatch.jit import entry, kernel

_PROBE_LASTS_S = 600.0


@entry
def run(
    cells: NDArray,
    models: NDArray,
    profiles: NDArray,
    seeds: NDArray,
    slots: NDArray,
    samples: NDArray,
    every_s: float,
    first: int,
    faults: NDArray,
    estimates: NDArray,
    written: int,
) -> tuple[int, int, bool, int]:
    """Step from row `first` until the end, or until a row ends a cycle or changes an alert.

    Returns the last row done, the estimates written so far, whether a cycle ended, and how many
    filters were reset. Stopping lets the caller describe a rare event from the cell's own state.
    """
    resets = 0
    for row in range(first, len(samples)):
        slot, sample = slots[row], samples[row]
        cell, m = cells[slot], models[profiles[slot]]
        before = cell.guard.time if cell.guard.samples else math.nan
        cell.alerts.changed, ended = 0, False
        resets -= cell.resets
        fault = guard.check(cell.guard, m, sample, cell.ohm_ah, _near_empty(cell, m))
        if fault == Fault.NONE:
            r, fault, ended = _step(cell, m, seeds[slot], sample)
            if every_s == 0 or np.floor(r.time / every_s) != np.floor(before / every_s):
                estimate.write(estimates[written], row, cell, m, r)
                written += 1
        elif cell.guard.impossible:
            rules.watch_sensors(cell.alerts, 0.0, _sensor_state(cell))
        faults[row] = fault.value
        resets += cell.resets
        if ended or cell.alerts.changed:
            return row, written, ended, resets
    return len(samples) - 1, written, False, resets


@kernel
def _step(cell: Any, m: Any, seed: np.uint64, sample: Any) -> tuple[Reading, Fault, bool]:
    before_c = cell.guard.current_c
    r, gap_s, fault = _read(cell, m, sample)
    ended = False
    if cell.guard.samples == 1:
        charge.start(cell, m, r)
    elif not math.isnan(gap_s):
        recharged = charge.resume(cell, m, r, gap_s, before_c)
        ended = discharge.resume(cell, m, r, gap_s, recharged)
        cell.thermal.started = cell.sliding.started = 0
        cell.wear.rest_s = 0.0

    drive, window_s = charge.update(cell, m, r)
    warmth.update(cell, m, r)
    if not ended:  # else the state must still describe the discharge that ended in the gap
        ended = discharge.update(cell, m, seed, r, drive, window_s > 0)

    rules.watch_voltage(cell.alerts, m, r.dt_s, r.voltage_v, sample.pack_median_v)
    rules.watch_sensors(cell.alerts, r.dt_s, _sensor_state(cell))
    wear.count(cell.wear, m, r)
    if window_s > 0:
        wear.watch_leak(cell.wear, cell.alerts, m, r, drive, window_s)
        wear.watch_power(cell, m, window_s)
    return r, fault, ended


@kernel
def _read(cell: Any, m: Any, sample: Any) -> tuple[Reading, float, Fault]:
    """The reading, the length of the gap before it or NaN, and any fault in its temperatures."""
    g = cell.guard
    before_c = g.current_c
    dt_s, gap = guard.accept(g, m, sample)
    surface_c, ambient_c, fault = guard.temperatures(g, sample)
    probed = not math.isnan(g.temperature_c) and g.time - g.temperature_time < _PROBE_LASTS_S
    if not math.isnan(surface_c):
        cell.temperature_c = surface_c
    elif not math.isnan(ambient_c) and not probed:
        cell.temperature_c = ambient_c
    elif g.samples == 1:
        cell.temperature_c = 25.0
    step_s = 0.0 if gap else dt_s
    reading = Reading(
        g.time,
        step_s,
        g.voltage_v,
        g.current_c,
        g.current_c - cell.charge.offset_c,
        (g.current_c + before_c) * step_s / 7200,
        surface_c,
        ambient_c,
        cell.temperature_c,
    )
    return reading, dt_s if gap else math.nan, fault


@kernel
def _near_empty(cell: Any, m: Any) -> bool:
    return cell.charge.soc < cell.eod.end_soc + 0.15 or cell.guard.voltage_v < m.cutoff_v + 0.45


@kernel
def _sensor_state(cell: Any) -> Sensor:
    if cell.guard.impossible >= guard.PERSISTS:
        return Sensor.IMPOSSIBLE
    if cell.resistance.contrary > 0.7:
        return Sensor.SIGN
    if cell.resistance.frozen > 0.9:
        return Sensor.FROZEN
    return Sensor.PROBE if cell.guard.no_probe else Sensor.SOUND
