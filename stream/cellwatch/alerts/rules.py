"""The per-sample alerts: when each fires and resolves. Their sentences are in sentences.py."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from cellwatch.jit import kernel

MIN_SAMPLES = 3


class Kind(IntEnum):
    EOD_IMMINENT = 0
    OVER_VOLTAGE = 1
    UNDER_VOLTAGE = 2
    OVER_TEMPERATURE = 3
    THERMAL_RUNAWAY = 4
    IMBALANCE = 5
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


ALERTS = np.dtype(
    [
        ("firing", "i4"),  # a bit for each kind
        ("changed", "i4"),  # at the last sample
        ("pending", "i4"),
        ("sensor", "i4"),
        ("episode", "i4", len(Kind)),
        ("samples", "i4", len(Kind)),
        ("held_s", "f4", len(Kind)),
    ]
)


@kernel
def decide(a: Any, kind: Kind, on: bool, off: bool, dt_s: float, hold_s: float) -> None:
    """Fire when `on`, and resolve when `off`, has held for `hold_s` and three samples.

    A `hold_s` below zero acts at once. The space between `on` and `off` is the hysteresis.
    """
    k = kind.value
    bit = 1 << k
    if not (off if a.firing & bit else on):
        a.pending &= ~bit
        return
    if a.pending & bit:
        a.samples[k] += 1
        a.held_s[k] += dt_s
    else:
        a.pending |= bit
        a.samples[k], a.held_s[k] = 1, 0.0
    if hold_s < 0 or (a.samples[k] >= MIN_SAMPLES and a.held_s[k] >= hold_s):
        a.episode[k] += not a.firing & bit
        a.firing ^= bit
        a.changed |= bit
        a.pending &= ~bit


@kernel
def watch_voltage(a: Any, m: Any, dt_s: float, voltage_v: float, pack_median_v: float) -> None:
    limits, hold_s = m.alerts, m.alerts.persistence_s
    over_v = voltage_v - m.full_v - limits.over_voltage_margin_v
    under_v = m.cutoff_v - limits.under_voltage_margin_v - voltage_v
    decide(a, Kind.OVER_VOLTAGE, over_v > 0, over_v < -0.05, dt_s, hold_s)
    decide(a, Kind.UNDER_VOLTAGE, under_v > 0, under_v < -0.1, dt_s, hold_s)
    if not math.isnan(pack_median_v):
        apart = abs(voltage_v - pack_median_v) / limits.imbalance_v
        decide(a, Kind.IMBALANCE, apart > 1, apart < 0.5, dt_s, limits.imbalance_s)


@kernel
def watch_heat(a: Any, m: Any, dt_s: float, t: Any, explained_w: float) -> None:
    """`t` is the thermal filter. The load may well give twice the heat that is `explained_w`."""
    limits, hold_s = m.alerts, m.alerts.persistence_s
    over_k = t.core_c - limits.core_temperature_c
    decide(a, Kind.OVER_TEMPERATURE, over_k > 0, over_k < -5, dt_s, hold_s)
    rise_k_min, above_air_k = 60 * t.rise_k_s, t.surface_c - t.air_c
    unexplained_k_min = 60 * (t.extra_w - explained_w) / m.thermal.core_j_k
    heating = min(unexplained_k_min, 2 * rise_k_min) > limits.runaway_unexplained_k_min
    on = (heating or rise_k_min > limits.runaway_rise_k_min) and above_air_k > 10
    off = rise_k_min < 0.5 and over_k < -5 and unexplained_k_min < 1
    decide(
        a,
        Kind.THERMAL_RUNAWAY,
        on,
        off,
        dt_s,
        60.0 if off else hold_s,
    )


@kernel
def watch_eod(a: Any, m: Any, median_s: float, low_s: float, over: bool) -> None:
    """Leans on the band's early side, since a late warning is the worse one. `over`: no load."""
    horizon_s = m.alerts.eod_horizon_s
    on = max(0.5 * (median_s + low_s), 0.6 * median_s) <= horizon_s
    decide(a, Kind.EOD_IMMINENT, on and not over, over or low_s > 4 * horizon_s, 0.0, -1.0)


@kernel
def watch_sensors(a: Any, dt_s: float, fault: Sensor) -> None:
    sound = fault == Sensor.SOUND
    if not sound and not is_firing(a, Kind.SENSOR_FAULT):
        a.sensor = fault.value
    decide(a, Kind.SENSOR_FAULT, not sound, sound, dt_s, 60.0 if sound else 0.0)


@kernel
def is_firing(a: Any, kind: Kind) -> bool:
    return a.firing & (1 << kind.value) != 0
