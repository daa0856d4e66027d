"""Two signs that no cell of the profile's type would give, whatever its charge and capacity.

One is a voltage that keeps rising through a steady discharge, or falling through a charge: the
current's sign is reversed. The other is a great deal of charge drawn under the voltage at which the
profile is nearly empty: it is another chemistry.
"""

from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, terms, total
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Float32, Int32, Struct

UNFIT_SIGMA = 0.3  # of SOC, under a profile that does not fit

# Charge is a share of rated capacity.
_STEADY_WITHIN = 0.2  # of the current
_JUDGED_CHARGE = 0.2
_CLEAR_V = 0.04
_SAME_TEMPERATURE_K = 3.0  # a cold cell's voltage does rise as it warms itself
_RESISTANCE_DOUBT = 2.0
# No cell of the type gives this much charge under the profile's voltage for this SOC. Sodium under
# a lithium profile breaks the first limit, and LFP under NMC the second.
_EMPTY_SOC, _BEYOND_EMPTY = 0.02, 0.15
_LOW_SOC, _BEYOND_LOW = 0.2, 0.65
_FITTING_CHARGE = 5.0  # this much without that sign, and the profile fits after all


class Fit(Struct):
    # The start of the present stretch of steady current, and the charge drawn since.
    current_c: Float32
    voltage_v: Float32
    temperature_c: Float32
    drawn: Float32

    reversed: Int32  # by the last stretch that was long enough to tell
    beyond_empty: Float32  # drawn under the empty voltage, in this discharge
    beyond_low: Float32
    unfit: Float32  # counts down the charge for which the profile is held not to fit


@kernel
def update(
    state: Fit, model: Model, sample: Sample, drive: Drive, resistance: float, dt_s: float
) -> None:
    """At the end of each window of `dt_s`."""
    drawn, current_c = drive.x60 * dt_s / 3600, sample.load_c
    steady = abs(current_c - state.current_c) < _STEADY_WITHIN * abs(current_c)
    if not steady or abs(sample.temperature_c - state.temperature_c) > _SAME_TEMPERATURE_K:
        state.current_c, state.voltage_v = current_c, sample.voltage_v
        state.temperature_c, state.drawn = sample.temperature_c, 0.0
    state.drawn += drawn
    rise_v = sample.voltage_v - state.voltage_v
    if abs(state.drawn) > _JUDGED_CHARGE and abs(rise_v) > _CLEAR_V:
        state.reversed = rise_v * state.drawn > 0

    state.unfit = max(state.unfit - abs(drawn), 0.0)
    if drawn < 0:
        state.beyond_empty = state.beyond_low = 0.0
    elif model.shift_sigma > 0 and current_c > 0 and not state.reversed:
        most = _RESISTANCE_DOUBT * max(resistance, 1.0)
        if sample.voltage_v >= total(terms(model, _LOW_SOC, drive), most, 1.0):
            state.beyond_empty = state.beyond_low = 0.0  # as after a charge that was not recorded
            return
        state.beyond_low += drawn
        if sample.voltage_v < total(terms(model, _EMPTY_SOC, drive), most, 1.0):
            state.beyond_empty += drawn
        if state.beyond_empty > _BEYOND_EMPTY or state.beyond_low > _BEYOND_LOW:
            state.unfit = _FITTING_CHARGE


@kernel
def fits(state: Fit) -> bool:
    return state.unfit == 0
