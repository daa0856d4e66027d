"""The capacity that a finished discharge shows.

From full to the cut-off in ordinary conditions, it is the charge delivered. Cold or a heavy load
leaves charge out of reach, which is not fade: the model says how much, and it is added back, or no
figure is given if it is too much to trust. After a part cycle the figure is the SOC filter's.
"""

import math
from enum import IntEnum

from cellwatch.fast.charge import soc
from cellwatch.fast.charge.gaussian_sum import INVERSE_SOH, MEAN
from cellwatch.fast.discharge.cycles import Cycle
from cellwatch.fast.discharge.eod import Present
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, soc_at, steady, step_ohm_ah, terms
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Struct

# Ratings are given for about this load and no colder than this, so capacity is too.
_ORDINARY_C = 1.1
_ORDINARY_TEMPERATURE_C = 20.0
_MOST_HIDDEN = 0.3  # the largest share of capacity that the model is trusted to add back
_SHORTFALL = 0.04  # of capacity, beyond which a harsh discharge does not measure it
_PULSE = 1.2  # an end at this many times the mean load shows only the least that the cell holds
_SLOW_OVER_RATING = 1.025  # what a new cell usually gives at a slow rate
_OVER_RATING = 0.04  # the sigma of how much more than its rating a cell may hold
_WIDEST_PARTIAL = 0.1  # a part cycle with a larger relative sigma says nothing


class Method(IntEnum):
    NONE = 0
    FULL_DISCHARGE = 1
    PARTIAL = 2


class Capacity(Struct):
    """Of the last discharge."""

    method: int  # a Method
    value: float  # over rated; NaN if it showed none
    sigma: float
    last: float  # the latest value that there was
    ohm_ah: float  # at half charge and 25 C, so that cycles can be compared


@kernel
def measure(
    out: Capacity, cycle: Cycle, now: Present, model: Model, peak_c: float, fits: bool
) -> None:
    """`now` and `peak_c` are those at the end. Unless the profile `fits`, there is no figure."""
    charge, resistance, temperature_c = now.charge, now.resistance, now.temperature_c
    mean_c = 3600 * cycle.deepest / cycle.loaded_s
    cold = cycle.temperature_cs < _ORDINARY_TEMPERATURE_C * cycle.temperature_s
    ordinary_c = min(mean_c, _ORDINARY_C)
    ordinary = steady(ordinary_c, ordinary_c, max(temperature_c, 25.0) if cold else temperature_c)
    ordinary_end = soc_at(model, model.cutoff_v, ordinary, resistance, charge.slow_scale)
    out.method, out.value, out.sigma = Method.NONE.value, math.nan, math.nan
    out.ohm_ah = resistance * step_ohm_ah(model, 0.5, 25.0)

    if not fits:
        return
    emptied = cycle.reached != 0 and cycle.from_full != 0 and cycle.unbroken != 0
    if emptied:
        last = steady(max(peak_c, mean_c), mean_c, temperature_c)
        end = soc_at(model, model.cutoff_v, last, resistance, charge.slow_scale)
        harsh = cold or peak_c > 1.1 * _ORDINARY_C
        hidden = max(end - ordinary_end, 0.0) / (1 - ordinary_end) if harsh else 0.0
        value = cycle.drawn / (1 - hidden)
        # Another maker's resistance cannot say how much a pulse or the cold left out of reach.
        allowed = 0.0 if peak_c > _PULSE * mean_c else _SHORTFALL
        least = (1 - allowed) * (1 - ordinary_end) / charge.inverse_soh
        short = value < least or hidden > _SHORTFALL
        emptied = not (harsh and short and model.shift_sigma > 0)
    if emptied:
        # The model can be far out in harsh use, and capacity does not halve in one cycle.
        if hidden > _MOST_HIDDEN or (harsh and value < 0.55 * (out.last or 1 - ordinary_end)):
            return
        out.method, share = Method.FULL_DISCHARGE.value, math.hypot(0.003, 0.5 * hidden)
        if model.shift_sigma > 0:  # the SOC filter knows as well as such a model how much is left
            end += 0.5 * clip(charge.soc - end, 0.0, max(end - model.empty_soc, 0.0))
        soc.anchor_empty(charge, now.bank, min(end, 0.5), cycle.drawn)
        scale = 1 / charge.inverse_soh
    else:
        value = (1 - ordinary_end) / charge.inverse_soh
        share = _partial_sigma(cycle, now, model, ordinary)
        if share > _WIDEST_PARTIAL + model.shift_sigma or ordinary_end > _MOST_HIDDEN:
            return
        out.method, scale = Method.PARTIAL.value, 1 / charge.inverse_soh
        if model.shift_sigma > 0:
            # Few cells hold much more than their rating, or than they were last seen to give, and
            # many curves differ by that much.
            trust = _OVER_RATING**2 / (_OVER_RATING**2 + share**2)
            measured = charge.measured_inverse_soh != 1
            most = (1 - ordinary_end) / charge.measured_inverse_soh if measured else 1.0
            value = min(value, most + (value - most) * trust)
            most = _SLOW_OVER_RATING / (1 - model.empty_soc)
            most = 1 / charge.measured_inverse_soh if measured else most
            scale = min(scale, most + (scale - most) * trust)
    out.value, out.sigma, out.last = value, value * share, value
    charge.next_capacity = scale


@kernel
def _partial_sigma(cycle: Cycle, now: Present, model: Model, drive: Drive) -> float:
    """The filter's own, and the model's error against the OCV's swing, which never averages out."""
    charge = now.charge
    low, high = (
        terms(model, charge.soc, drive),
        terms(model, min(charge.soc + cycle.deepest * charge.inverse_soh, 1.0), drive),
    )
    model_sigma = 0.7 * math.hypot(low.error_v, high.error_v) / max(high.ocv_v - low.ocv_v, 1e-3)
    floor = math.hypot(0.01, model.shift_sigma)
    variance = now.bank.p[MEAN, INVERSE_SOH, INVERSE_SOH] / charge.inverse_soh**2
    return math.sqrt(variance + model_sigma**2 + floor**2)
