"""The cell's resistance over the profile's, and the voltage to expect at the next sample.

Both come from changes between samples, which slow errors in SOC or the model do not touch:

    change in (measured - model) = -(resistance error) x change in the model's fast drop

A Kalman filter with a long memory gives the resistance. A second with a short one follows what the
model gets wrong just now, and serves only the prediction.
"""

import math
from typing import Any

import numpy as np

from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import Terms, clip

_MIN_STEP_C = 0.05
_CLEAR_STEP_C = 0.2

RESISTANCE = np.dtype(
    [
        *((name, "f8") for name in ("scale", "variance", "quick", "quick_variance")),
        ("has_last", "i8"),
        *((name, "f8") for name in ("last_fast_v", "last_slow_v", "last_voltage_v", "last_c")),
        ("model_voltage_v", "f8"),
        # Running shares of clear current steps at which the voltage went the wrong way, or stood.
        ("contrary", "f8"),
        ("frozen", "f8"),
    ]
)


@kernel
def start(e: Any, m: Any) -> None:
    e.scale = e.quick = 1.0
    e.variance = e.quick_variance = m.filter.resistance_sigma**2
    e.has_last = 0


@kernel
def update(e: Any, m: Any, r: Reading, t: Terms, slow: float) -> None:
    """Sets `model_voltage_v` before it looks at the reading's voltage."""
    slow_v = t.ocv_v + t.hysteresis_v - e.scale * slow * t.slow_v
    if not e.has_last:
        e.model_voltage_v = math.nan
    else:
        step_v = t.fast_v - e.last_fast_v
        unloaded_v = e.last_voltage_v + slow_v - e.last_slow_v
        e.model_voltage_v = unloaded_v - e.quick * step_v
        e.variance += (0.03 * e.scale) ** 2 * abs(r.charge)
        if abs(r.current_c - e.last_c) > _MIN_STEP_C:
            _learn(e, m, r, step_v, unloaded_v - r.voltage_v, t.error_v)
    e.has_last, e.last_voltage_v, e.last_c = 1, r.voltage_v, r.current_c
    rebase(e, t, slow)


@kernel
def rebase(e: Any, t: Terms, slow: float) -> None:
    """Call when the model's terms change for a reason other than time passing."""
    e.last_fast_v, e.last_slow_v = t.fast_v, t.ocv_v + t.hysteresis_v - e.scale * slow * t.slow_v


@kernel
def _learn(e: Any, m: Any, r: Reading, step_v: float, fall_v: float, error_v: float) -> None:
    noise_v2 = 2 * m.filter.voltage_noise_v**2 + error_v**2 * min(r.dt_s / 30, 1.0)
    e.quick_variance += (0.03 * e.quick) ** 2
    spread = e.quick_variance * step_v**2 + noise_v2 + (0.2 * e.quick * step_v) ** 2
    gain = e.quick_variance * step_v / spread
    e.quick = clip(e.quick + gain * (fall_v - e.quick * step_v), 0.05, 20.0)
    e.quick_variance *= 1 - gain * step_v

    miss_v = fall_v - e.scale * step_v
    spread = e.variance * step_v**2 + noise_v2 + (0.3 * e.scale * step_v) ** 2
    gain = e.variance * step_v / max(spread, 0.25 * miss_v**2)
    e.scale = clip(e.scale + gain * miss_v, 0.05, 20.0)
    e.variance *= 1 - gain * step_v

    step_c, rise_v = r.current_c - e.last_c, r.voltage_v - e.last_voltage_v
    if abs(step_c) > _CLEAR_STEP_C:
        e.contrary += 0.2 * ((rise_v * step_c > 0) - e.contrary)
        e.frozen += 0.1 * ((rise_v == 0) - e.frozen)
