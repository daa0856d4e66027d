"""An extended Kalman filter on SOC and resistance, whose noise adapts to its residuals.

Source: PLOS ONE, doi 10.1371/journal.pone.0343872.

    soc' = soc - I dt / capacity;   r' = r + noise;   V = OCV(soc) - r (fast drop) - slow drop

The paper lowers the process noise when residuals are large, which trusts a failing model more.
Here large residuals raise it. A model's error lasts for minutes, so samples closer together than
that count for less than one measurement each.
"""

import math
from typing import Any

import numpy as np

from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, ocv_slope_v, terms

_ERROR_LASTS_S = 60.0
_SOC_WALK_PER_S = 1e-9
_RESISTANCE_WALK_PER_S = 1e-6

EKF = np.dtype(
    [(name, "f8") for name in ("soc", "resistance", "ss", "sr", "rr", "miss_v2", "model_voltage_v")]
)


@kernel
def start(e: Any, m: Any, soc: float, soc_sigma: float) -> None:
    e.soc, e.resistance = soc, 1.0
    e.ss, e.sr, e.rr = soc_sigma**2, 0.0, m.filter.resistance_sigma**2
    e.miss_v2 = 0.0


@kernel
def update(e: Any, m: Any, r: Reading, drive: Drive, capacity: float) -> None:
    e.soc -= r.charge / capacity
    t = terms(m, e.soc, drive)
    e.model_voltage_v = t.ocv_v + t.hysteresis_v - e.resistance * t.fast_v - t.slow_v
    if r.dt_s == 0:
        return
    miss_v = r.voltage_v - e.model_voltage_v
    e.miss_v2 += (miss_v**2 - e.miss_v2) * r.dt_s / (r.dt_s + _ERROR_LASTS_S)
    surprise = clip(e.miss_v2 / t.error_v**2, 1.0, 100.0)
    e.ss += surprise * _SOC_WALK_PER_S * r.dt_s
    e.rr += surprise * _RESISTANCE_WALK_PER_S * r.dt_s

    by_soc, by_resistance = ocv_slope_v(m, e.soc, r.temperature_c), -t.fast_v
    soc_v, resistance_v = e.ss * by_soc + e.sr * by_resistance, e.sr * by_soc + e.rr * by_resistance
    noise_v2 = m.filter.voltage_noise_v**2 + t.error_v**2 * max(1.0, _ERROR_LASTS_S / r.dt_s)
    spread = by_soc * soc_v + by_resistance * resistance_v + noise_v2
    e.soc = clip(e.soc + soc_v * miss_v / spread, -0.1, 1.0)
    e.resistance = clip(e.resistance + resistance_v * miss_v / spread, 0.05, 20.0)
    e.ss -= soc_v * soc_v / spread
    e.sr -= soc_v * resistance_v / spread
    e.rr -= resistance_v * resistance_v / spread


@kernel
def is_sound(e: Any) -> bool:
    return e.ss > 0 and e.rr > 0 and math.isfinite(e.soc + e.resistance + e.ss + e.sr + e.rr)
