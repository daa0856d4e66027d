"""Two slow signs of damage: charge that leaks away at rest, and resistance that has grown."""

import math

from cellwatch.alerts.rules import AlertStates, Kind, decide
from cellwatch.fast.charge.resistance import Resistance
from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, soc_at, step_ohm_ah
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Float32, Struct

_RELAXED_S = 7200.0  # of rest, before which a falling voltage is only relaxation
_WATCHED_S = 3600.0  # and this much more, to see a rate
_SAME_TEMPERATURE_K = 8.0  # a larger change moves the OCV as a leak would
# A smaller loss of SOC, or fall of voltage, may be the sensor's drift.
_LEAST_LOSS = 0.02
_LEAST_FALL_V = 0.01
_STEP_V = 0.05  # no leak moves the voltage this far at once: the cell was used unseen, or swapped
_HOLD_S = 600.0  # both signs are slow, so waiting costs nothing


class Degradation(Struct):
    rest_s: float

    # When the rest had relaxed; the SOC is counted on from then.
    rested_v: float
    rested_soc: float
    rested_c: float  # the temperature

    loss_per_day: float  # of SOC, since then
    last_v: Float32

    # The resistance early in life: over the profile's, and as it was at its own temperature.
    early_scale: float
    early_ohm_ah: float

    resistance_ratio: float  # now, over that


@kernel
def count(state: Degradation, model: Model, sample: Sample) -> None:
    rests = abs(sample.current_c) < model.filter.rest_current_c
    stepped = state.last_v > 0 and abs(sample.voltage_v - state.last_v) > _STEP_V
    state.rest_s = state.rest_s + sample.dt_s if rests and not stepped else 0.0
    state.last_v = sample.voltage_v
    state.rested_soc -= max(sample.charge, 0.0)


@kernel
def watch_leak(
    state: Degradation,
    alerts: AlertStates,
    model: Model,
    sample: Sample,
    drive: Drive,
    dt_s: float,
) -> None:
    if (
        state.rest_s < _RELAXED_S
        or abs(sample.temperature_c - state.rested_c) > _SAME_TEMPERATURE_K
    ):
        state.rest_s, state.rested_v, state.rested_c = (
            min(state.rest_s, _RELAXED_S),
            math.nan,
            sample.temperature_c,
        )
        return
    soc = soc_at(model, sample.voltage_v, drive, 1.0, 1.0)
    if math.isnan(state.rested_v):
        state.rested_v, state.rested_soc = sample.voltage_v, soc
    days, loss = (state.rest_s - _RELAXED_S) / 86400, state.rested_soc - soc
    if days * 86400 >= _WATCHED_S:
        state.loss_per_day, limit = loss / days, model.alerts.self_discharge_per_day
        clear = loss > _LEAST_LOSS and state.rested_v - sample.voltage_v > _LEAST_FALL_V
        off = days > 0.25 and state.loss_per_day < 0.5 * limit
        decide(
            alerts, Kind.SELF_DISCHARGE, clear and state.loss_per_day > limit, off, dt_s, _HOLD_S
        )


@kernel
def watch_power(
    state: Degradation,
    alerts: AlertStates,
    model: Model,
    sample: Sample,
    resistance: Resistance,
    throughput: float,
    dt_s: float,
) -> None:
    """The early value is the highest of the second to fifth full cycles.

    The profile's temperature curve may be wrong, so the resistance must have grown both with it
    and without it.
    """
    ohm_ah = resistance.scale * step_ohm_ah(model, 0.5, sample.temperature_c)
    if throughput < 5 or state.early_scale == 0:
        if throughput > 1 and resistance.variance < (0.1 * resistance.scale) ** 2:
            state.early_scale = max(state.early_scale, resistance.scale)
            state.early_ohm_ah = max(state.early_ohm_ah, ohm_ah)
        return
    state.resistance_ratio = min(resistance.scale / state.early_scale, ohm_ah / state.early_ohm_ah)
    excess = (state.resistance_ratio - 1) / (model.alerts.power_fade_ratio - 1)
    decide(alerts, Kind.POWER_FADE, excess > 1, excess < 0.7, dt_s, _HOLD_S)
