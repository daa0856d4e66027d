"""The per-sample alerts: when each fires and resolves. fast/records/alerts.py words them."""

import math
from enum import IntEnum
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Int32, Struct

MIN_SAMPLES = 3  # so that one or two wrong readings never raise an alert

# How far back inside its limit a value must be to resolve, so that noise does not toggle it.
_OVER_VOLTAGE_CLEAR_V = 0.05
_UNDER_VOLTAGE_CLEAR_V = 0.1  # wider, as the voltage springs back whenever the load pauses
_TEMPERATURE_CLEAR_K = 5.0
_EOD_CLEAR_HORIZONS = 4.0

# Five minutes' warning suits a drone, and is no use to a house. So the horizon is the time that
# this share of the charge lasts, from one to three times the profile's.
_EOD_HORIZON_SHARE = 0.04
_EOD_MOST_HORIZONS = 3.0
# A peak that nearly touched the cut-off is a warning once the band starts within this many.
_EOD_PEAK_HORIZONS = 2.0

_RUNAWAY_ABOVE_AIR_K = 10.0  # a cell nearer to the air's temperature is being warmed by it
_RUNAWAY_FROM_C = 45.0  # no cell heats itself below this, but a room or a heater warms it
_RUNAWAY_ENDED_K_MIN = 0.5  # a slower rise than this is no longer a runaway
_RECOVERY_S = 60.0  # a runaway or a sensor fault must be gone this long, since both come and go


class Kind(IntEnum):
    EOD_IMMINENT = 0
    OVER_VOLTAGE = 1
    UNDER_VOLTAGE = 2
    OVER_TEMPERATURE = 3
    THERMAL_RUNAWAY = 4
    IMBALANCE = 5  # now the pack's, and only met in state that release 0.1.0 saved
    SELF_DISCHARGE = 6
    POWER_FADE = 7
    SENSOR_FAULT = 8


class Sensor(IntEnum):
    """What is wrong, in a sensor_fault."""

    SOUND = 0
    IMPOSSIBLE = 1
    SIGN = 2
    FROZEN = 3
    PROBE = 4
    OPEN_WIRE = 5
    LAG = 6
    SWAPPED = 7
    PROFILE = 8


class AlertStates(Struct):
    """The first three fields have a bit for each kind."""

    firing: Int32
    changed: Int32  # at the last sample
    pending: Int32  # the condition for a change holds, but has not yet lasted
    sensor: Int32  # the Sensor that the latest sensor_fault is about
    episode: Annotated[NDArray[np.int32], len(Kind)]  # how often each kind has fired
    # For how many samples, and how long, a pending change has held.
    samples: Annotated[NDArray[np.int32], len(Kind)]
    held_s: Annotated[NDArray[np.float32], len(Kind)]


class Notices(Struct):
    """Faults of the sensors that have been put right, and are told of once."""

    due: Int32  # the Sensor to tell of
    samples: Int32  # for which it is still due
    lag_told: Int32


class Ending(NamedTuple):
    """What is known of the end of a discharge."""

    median_s: float  # NaN if there is nothing to warn of
    low_s: float  # the 5th percentile
    working_c: float  # the current at which most of the charge flows
    regular: bool  # the load is level or repeats
    near_miss: bool  # a likely peak would touch the cut-off now
    over: bool  # there is no load


class Heat(NamedTuple):
    """What the thermal filter knows."""

    core_c: float
    surface_c: float
    air_c: float
    rise_k_s: float  # of the surface
    unexplained_w: float


@kernel
def decide(
    alerts: AlertStates, kind: Kind, on: bool, off: bool, dt_s: float, hold_s: float
) -> None:
    """Fire when `on`, and resolve when `off`, has held for `hold_s` and three samples.

    A `hold_s` below zero acts at once. The space between `on` and `off` is the hysteresis.
    """
    k = kind.value
    bit = 1 << k
    if not (off if alerts.firing & bit else on):
        alerts.pending &= ~bit
        return
    if alerts.pending & bit:
        alerts.samples[k] += 1
        alerts.held_s[k] += dt_s
    else:
        alerts.pending |= bit
        alerts.samples[k], alerts.held_s[k] = 1, 0.0
    if hold_s < 0 or (alerts.samples[k] >= MIN_SAMPLES and alerts.held_s[k] >= hold_s):
        alerts.episode[k] += not alerts.firing & bit
        alerts.firing ^= bit
        alerts.changed |= bit
        alerts.pending &= ~bit


@kernel
def watch_voltage(
    alerts: AlertStates, model: Model, dt_s: float, lowest_v: float, highest_v: float
) -> None:
    limits, hold_s = model.alerts, model.alerts.persistence_s
    over_v = highest_v - model.full_v - limits.over_voltage_margin_v
    under_v = model.cutoff_v - limits.under_voltage_margin_v - lowest_v
    decide(alerts, Kind.OVER_VOLTAGE, over_v > 0, over_v < -_OVER_VOLTAGE_CLEAR_V, dt_s, hold_s)
    decide(alerts, Kind.UNDER_VOLTAGE, under_v > 0, under_v < -_UNDER_VOLTAGE_CLEAR_V, dt_s, hold_s)


@kernel
def watch_heat(
    alerts: AlertStates, model: Model, dt_s: float, heat: Heat, explained_w: float
) -> None:
    """The load may well give twice the heat that is `explained_w`."""
    limits, hold_s = model.alerts, model.alerts.persistence_s
    over_k = heat.core_c - limits.core_temperature_c
    decide(alerts, Kind.OVER_TEMPERATURE, over_k > 0, over_k < -_TEMPERATURE_CLEAR_K, dt_s, hold_s)
    rise_k_min, above_air_k = 60 * heat.rise_k_s, heat.surface_c - heat.air_c
    unexplained_k_min = 60 * (heat.unexplained_w - explained_w) / model.thermal.core_j_k
    heating = min(unexplained_k_min, 2 * rise_k_min) > limits.runaway_unexplained_k_min
    racing = rise_k_min > limits.runaway_rise_k_min
    on = (heating or racing) and above_air_k > _RUNAWAY_ABOVE_AIR_K
    if not racing and heat.surface_c < _RUNAWAY_FROM_C:
        hold_s = math.inf  # the time counts, so that the alert comes as soon as it is that warm
    off = (
        rise_k_min < _RUNAWAY_ENDED_K_MIN
        and over_k < -_TEMPERATURE_CLEAR_K
        and unexplained_k_min < 1
    )
    decide(alerts, Kind.THERMAL_RUNAWAY, on, off, dt_s, _RECOVERY_S if off else hold_s)


@kernel
def eod_horizon_s(profile_s: float, working_c: float) -> float:
    lasts_s = 3600 * _EOD_HORIZON_SHARE / max(working_c, 1e-3)
    return min(max(lasts_s, profile_s), _EOD_MOST_HORIZONS * profile_s)


@kernel
def watch_eod(alerts: AlertStates, model: Model, dt_s: float, end: Ending) -> None:
    """Leans on the band's early side, since a late warning is the worse one.

    Under an irregular load that side is near for a long time, so it counts only with a near miss.
    """
    least_s = model.alerts.eod_horizon_s
    horizon_s = eod_horizon_s(least_s, end.working_c)
    if end.regular:
        soon = max(0.5 * (end.median_s + end.low_s), 0.6 * end.median_s) <= least_s
    else:
        soon = end.near_miss and end.low_s <= _EOD_PEAK_HORIZONS * horizon_s
    on = not math.isnan(end.median_s) and (soon or end.median_s <= horizon_s)
    off = end.over or end.low_s > _EOD_CLEAR_HORIZONS * horizon_s
    firing = alerts.firing >> Kind.EOD_IMMINENT.value & 1
    hold_s = least_s if firing and not end.over else -1.0  # a lull is no all-clear
    decide(alerts, Kind.EOD_IMMINENT, on and not end.over, off, dt_s, hold_s)


@kernel
def watch_sensors(alerts: AlertStates, dt_s: float, fault: Sensor) -> None:
    sound = fault == Sensor.SOUND
    if not sound and not is_firing(alerts, Kind.SENSOR_FAULT):
        alerts.sensor = fault.value
    decide(alerts, Kind.SENSOR_FAULT, not sound, sound, dt_s, _RECOVERY_S if sound else 0.0)


@kernel
def notify(notices: Notices, cause: Sensor) -> None:
    notices.due, notices.samples = cause.value, MIN_SAMPLES


@kernel
def is_firing(alerts: AlertStates, kind: Kind) -> bool:
    return alerts.firing & (1 << kind.value) != 0
