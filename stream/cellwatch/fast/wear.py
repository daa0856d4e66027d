"""Two slow signs of damage: charge that leaks away at rest, and resistance that has grown."""

import math
from typing import Any

import numpy as np

from cellwatch.alerts.rules import Kind, decide
from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, soc_at, step_ohm_ah

_RELAXED_S = 7200.0
_WATCHED_S = 3600.0
_LEAST_LOSS = 0.02
_LEAST_FALL_V = 0.01

WEAR = np.dtype(
    [
        ("rest_s", "f8"),
        # When the rest had relaxed; the SOC is counted on from then.
        ("rested_v", "f8"),
        ("rested_soc", "f8"),
        ("rested_c", "f8"),
        ("loss_per_day", "f8"),
        ("early_scale", "f8"),
        ("early_ohm_ah", "f8"),
        ("resistance_ratio", "f8"),
    ]
)


@kernel
def count(w: Any, m: Any, r: Reading) -> None:
    w.rest_s = w.rest_s + r.dt_s if abs(r.current_c) < m.filter.rest_current_c else 0.0
    w.rested_soc -= max(r.charge, 0.0)


@kernel
def watch_leak(w: Any, a: Any, m: Any, r: Reading, drive: Drive, dt_s: float) -> None:
    if w.rest_s < _RELAXED_S or abs(r.temperature_c - w.rested_c) > 8:
        w.rest_s, w.rested_v, w.rested_c = min(w.rest_s, _RELAXED_S), math.nan, r.temperature_c
        return
    soc = soc_at(m, r.voltage_v, drive, 1.0, 1.0)
    if math.isnan(w.rested_v):
        w.rested_v, w.rested_soc = r.voltage_v, soc
    days, loss = (w.rest_s - _RELAXED_S) / 86400, w.rested_soc - soc
    if days * 86400 >= _WATCHED_S:
        w.loss_per_day, limit = loss / days, m.alerts.self_discharge_per_day
        clear = loss > _LEAST_LOSS and w.rested_v - r.voltage_v > _LEAST_FALL_V
        off = days > 0.25 and w.loss_per_day < 0.5 * limit
        decide(a, Kind.SELF_DISCHARGE, clear and w.loss_per_day > limit, off, dt_s, 600.0)


@kernel
def watch_power(cell: Any, m: Any, dt_s: float) -> None:
    """The early value is the highest of the second to fifth full cycles.

    The profile's temperature curve may be wrong, so the resistance must have grown both with it
    and without it.
    """
    w, resistance, throughput = cell.wear, cell.resistance, cell.cycle.throughput
    ohm_ah = resistance.scale * step_ohm_ah(m, 0.5, cell.temperature_c)
    if throughput < 5 or w.early_scale == 0:
        if throughput > 1 and resistance.variance < (0.1 * resistance.scale) ** 2:
            w.early_scale = max(w.early_scale, resistance.scale)
            w.early_ohm_ah = max(w.early_ohm_ah, ohm_ah)
        return
    w.resistance_ratio = min(resistance.scale / w.early_scale, ohm_ah / w.early_ohm_ah)
    excess = (w.resistance_ratio - 1) / (m.alerts.power_fade_ratio - 1)
    decide(cell.alerts, Kind.POWER_FADE, excess > 1, excess < 0.7, dt_s, 600.0)
