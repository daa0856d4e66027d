"""The first and last steps of every sample, alone or in a pack: reading it, and watching it."""

import math

import numpy as np

from cellwatch.alerts import rules
from cellwatch.alerts.rules import Sensor
from cellwatch.fast.capacity import degradation
from cellwatch.fast.cell import Cell
from cellwatch.fast.charge import fit, resistance
from cellwatch.fast.guard import checks, lag
from cellwatch.fast.guard.checks import Fault
from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.reading import Reading

_PROBE_LASTS_S = 600.0  # the last surface reading beats the air's for this long
# Shares of clear current steps, far above what noise gives, that mark a faulty sensor.
_WRONG_SIGN_SHARE = 0.7
_FROZEN_SHARE = 0.9
# Within this much SOC or voltage of the end, the voltage may move faster than the current explains.
_NEAR_EMPTY_SOC = 0.15
_NEAR_EMPTY_V = 0.45


@kernel
def join(cell: Cell, in_pack: bool) -> int:
    """Join a pack or leave one. Returns the alerts that were firing."""
    firing = cell.alerts.firing
    cell.in_pack, cell.alerts.firing, cell.alerts.pending = in_pack, 0, 0
    cell.eod.active = 0
    return firing


@kernel
def check(cell: Cell, model: Model, reading: Reading) -> Fault:
    """Why the sample must be dropped, if it must."""
    near_empty, slack_c = _near_empty(cell, model), lag.slack_c(cell.lag)
    fault = checks.check(cell.guard, model, reading, cell.ohm_ah, near_empty, slack_c)
    if fault != Fault.NONE and cell.guard.impossible:
        rules.watch_sensors(cell.alerts, 0.0, sensor_state(cell))
    return fault


@kernel
def is_due(time: float, before: float, every_s: float) -> bool:
    """Whether a record is, given the time of the sample before."""
    return every_s == 0 or np.floor(time / every_s) != np.floor(before / every_s)


@kernel
def watch(cell: Cell, model: Model, sample: Sample, window_s: float) -> None:
    """`window_s` is the length of the window that has just closed, or 0."""
    rules.watch_sensors(cell.alerts, sample.dt_s, sensor_state(cell))
    cell.notices.samples -= cell.notices.samples > 0
    if window_s > 0:
        drawn = cell.cycle.throughput
        degradation.watch_power(
            cell.degradation, cell.alerts, model, sample, cell.resistance, drawn, window_s
        )


@kernel
def read(
    cell: Cell, model: Model, reading: Reading, offset_c: float
) -> tuple[Sample, float, Fault, bool]:
    """Returns the reading, the length of the gap before it or NaN, any fault in its temperatures,
    and whether a lag has just been found.
    """
    guard = cell.guard
    before_c = guard.current_c
    dt_s, gap = checks.accept(guard, model, reading)
    surface_c, ambient_c, fault = checks.temperatures(guard, reading)
    probed = (
        not math.isnan(guard.temperature_c) and guard.time - guard.temperature_time < _PROBE_LASTS_S
    )
    if not math.isnan(surface_c):
        cell.temperature_c = surface_c
    elif not math.isnan(ambient_c) and not probed:
        cell.temperature_c = ambient_c
    elif guard.samples == 1:
        cell.temperature_c = 25.0
    step_s = 0.0 if gap else dt_s
    lagged = lag.update(cell.lag, guard.voltage_v, guard.current_c, gap)
    if lagged:
        resistance.start(cell.resistance, model)  # it was learned from the wrong pairs
        cell.resistance.wrong_way_share = cell.resistance.frozen_share = 0.0
        if not cell.notices.lag_told:
            rules.notify(cell.notices, Sensor.LAG)
            cell.notices.lag_told = 1
    voltage_v, current_c = lag.paired(cell.lag, guard.voltage_v, guard.current_c)
    sample = Sample(
        guard.time,
        step_s,
        voltage_v,
        current_c - offset_c,
        current_c - offset_c - cell.charge.offset_c,
        (guard.current_c + before_c - 2 * offset_c) * step_s / 7200,
        surface_c,
        ambient_c,
        cell.temperature_c,
    )
    return sample, dt_s if gap else math.nan, fault, lagged


@kernel
def _near_empty(cell: Cell, model: Model) -> bool:
    low_v = cell.guard.voltage_v < model.cutoff_v + _NEAR_EMPTY_V
    return cell.charge.soc < cell.eod.end_soc + _NEAR_EMPTY_SOC or low_v


@kernel
def sensor_state(cell: Cell) -> Sensor:
    if cell.guard.impossible >= checks.PERSISTS:
        return Sensor.IMPOSSIBLE
    wrong_way = cell.resistance.wrong_way_share > _WRONG_SIGN_SHARE
    if cell.fit.reversed or (wrong_way and lag.answers_wrongly(cell.lag)):
        return Sensor.SIGN
    if cell.resistance.frozen_share > _FROZEN_SHARE:
        return Sensor.FROZEN
    if not fit.fits(cell.fit):
        return Sensor.PROFILE
    if cell.notices.samples:
        return Sensor.LAG if cell.notices.due == Sensor.LAG.value else Sensor.SWAPPED
    return Sensor.PROBE if cell.guard.no_probe else Sensor.SOUND
