"""The cell's resistance over the profile's, and the voltage to expect at the next sample.

Both come from changes between samples, which slow errors in SOC or the model do not touch:

    change in (measured - model) = -(resistance error) x change in the model's fast drop

A Kalman filter with a long memory gives the resistance. A second with a short one follows what the
model gets wrong just now, and serves only the prediction.
"""

import math

from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import Terms, clip
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Float32, Struct

_MIN_STEP_C = 0.05  # a smaller step of current is lost in the noise
_CLEAR_STEP_C = 0.2  # a step that any sound voltage sensor answers
_OTHER_MAKER_SIGMA = 3.0  # another cell, with its holder or wires, may have many times as much
_WIRING_SHARE = 0.7  # of the logarithm of a resistance above another maker's
_WALK = 0.03  # of the scale: in a full cycle for the long memory, at each step for the short one


class Resistance(Struct):
    scale: float  # over the profile's
    variance: float
    recent_scale: float  # the same, with the short memory
    recent_variance: float

    # The last sample: the model's fast drop, the rest of its voltage, and what was measured.
    has_last: int
    last_fast_v: float
    last_slow_v: float
    last_voltage_v: float
    last_c: float

    model_voltage_v: float  # predicted for the last sample

    # Running shares of clear current steps at which the voltage went the wrong way, or stood.
    wrong_way_share: float
    frozen_share: float

    # Running means over steps: the model's fast drop times the current, and the current squared.
    step_vc: Float32
    step_c2: Float32


@kernel
def start(resistance: Resistance, model: Model) -> None:
    resistance.scale = resistance.recent_scale = 1.0
    resistance.variance = resistance.recent_variance = model.filter.resistance_sigma**2
    if model.shift_sigma > 0:
        resistance.variance = _OTHER_MAKER_SIGMA**2
    resistance.has_last = 0


@kernel
def update(resistance: Resistance, model: Model, sample: Sample, parts: Terms, slow: float) -> None:
    """Sets `model_voltage_v` before it looks at the reading's voltage."""
    slow_v = parts.ocv_v + parts.hysteresis_v - resistance.scale * slow * parts.slow_v
    if not resistance.has_last:
        resistance.model_voltage_v = math.nan
    else:
        step_v = parts.fast_v - resistance.last_fast_v
        unloaded_v = resistance.last_voltage_v + slow_v - resistance.last_slow_v
        resistance.model_voltage_v = unloaded_v - resistance.recent_scale * step_v
        resistance.variance += (_WALK * resistance.scale) ** 2 * abs(sample.charge)
        if abs(sample.current_c - resistance.last_c) > _MIN_STEP_C:
            _learn(resistance, model, sample, step_v, unloaded_v - sample.voltage_v, parts.error_v)
    resistance.has_last, resistance.last_voltage_v, resistance.last_c = (
        1,
        sample.voltage_v,
        sample.current_c,
    )
    rebase(resistance, parts, slow)


@kernel
def rebase(resistance: Resistance, parts: Terms, slow: float) -> None:
    """Call when the model's terms change for a reason other than time passing."""
    resistance.last_fast_v, resistance.last_slow_v = (
        parts.fast_v,
        parts.ocv_v + parts.hysteresis_v - resistance.scale * slow * parts.slow_v,
    )


@kernel
def wiring_share(model: Model, scale: float) -> float:
    """A resistance far above another maker's is mostly in wires and joints."""
    return 1 - scale**-_WIRING_SHARE if model.shift_sigma > 0 and scale > 1 else 0.0


@kernel
def overstated_v(resistance: Resistance, model: Model, fast_v: float, current_c: float) -> float:
    """By how much the scaled fast drop is too large: a wire's drop neither builds up nor bends."""
    if not resistance.step_c2 > 0:
        return 0.0
    ohmic_v = current_c * resistance.step_vc / resistance.step_c2
    return wiring_share(model, resistance.scale) * resistance.scale * (fast_v - ohmic_v)


@kernel
def _learn(
    resistance: Resistance,
    model: Model,
    sample: Sample,
    step_v: float,
    fall_v: float,
    error_v: float,
) -> None:
    noise_v2 = 2 * model.filter.voltage_noise_v**2 + error_v**2 * min(sample.dt_s / 30, 1.0)
    resistance.recent_variance += (_WALK * resistance.recent_scale) ** 2
    spread = (
        resistance.recent_variance * step_v**2
        + noise_v2
        + (0.2 * resistance.recent_scale * step_v) ** 2
    )
    gain = resistance.recent_variance * step_v / spread
    resistance.recent_scale = clip(
        resistance.recent_scale + gain * (fall_v - resistance.recent_scale * step_v), 0.05, 20.0
    )
    resistance.recent_variance *= 1 - gain * step_v

    miss_v = fall_v - resistance.scale * step_v
    spread = resistance.variance * step_v**2 + noise_v2 + (0.3 * resistance.scale * step_v) ** 2
    if model.shift_sigma > 0 and resistance.variance > resistance.scale**2 * 0.1:
        spread += (0.3 * miss_v) ** 2  # the scale itself may be far too small
    gain = resistance.variance * step_v / max(spread, 0.25 * miss_v**2)
    resistance.scale = clip(resistance.scale + gain * miss_v, 0.05, 20.0)
    resistance.variance *= 1 - gain * step_v

    step_c, rise_v = (
        sample.current_c - resistance.last_c,
        sample.voltage_v - resistance.last_voltage_v,
    )
    resistance.step_vc += 0.02 * (step_v * step_c - resistance.step_vc)
    resistance.step_c2 += 0.02 * (step_c**2 - resistance.step_c2)
    if abs(step_c) > _CLEAR_STEP_C:
        resistance.wrong_way_share += 0.2 * ((rise_v * step_c > 0) - resistance.wrong_way_share)
        resistance.frozen_share += 0.1 * ((rise_v == 0) - resistance.frozen_share)
