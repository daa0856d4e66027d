"""The steady end-of-discharge forecast: the time to the cut-off if the recent load goes on.

For each height of peak in the load, the circuit model gives the charge left before such a peak
meets the cut-off. A load that repeats (load.py) is run against that; an irregular one ends about
where its highest peak would. Where this discharge is like the last, the cell's own curve
(regression.py) says how much charge is left instead. history.py corrects the result.
"""

import math
from typing import NamedTuple

from cellwatch.fast.charge import soc
from cellwatch.fast.charge.gaussian_sum import GaussianSum
from cellwatch.fast.charge.soc import Charge
from cellwatch.fast.discharge import depth, load, regression
from cellwatch.fast.discharge.cycles import Cycle
from cellwatch.fast.discharge.load import Load
from cellwatch.fast.discharge.regression import Regression
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, soc_at, steady, terms, total
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Float32, Struct

Z90 = 1.645
# The sigma of the SOC at the cut-off: a floor, and a share of the charge that the load hides.
_END_SIGMA = 0.005
_HIDDEN_SIGMA = 0.15
# Peaks that come by chance add this share of the charge that the highest of them hides.
_CHANCE_SIGMA = 0.4


class Eod(Struct):
    active: int  # there is a discharge to forecast

    # The time left: its median, and its 5th and 95th percentiles.
    median_s: float
    low_s: float
    high_s: float

    # What the last 8 and 60 s of current weigh in the voltage near the cut-off.
    weight_8: float
    weight_60: float

    end_soc: float  # at which the load's highest peak would meet the cut-off
    mean_c: float  # of the load from here to the end
    reach: Float32  # half the 90 % band of the charge left, as a share of rated capacity
    steady_s: Float32  # the time left if the recent load goes on
    working_c: Float32  # the current at which most of the charge flows


class Present(NamedTuple):
    """The cell that a forecast starts from."""

    charge: Charge
    bank: GaussianSum
    resistance: float  # over the profile's
    temperature_c: float
    step_s: float  # between samples


@kernel
def begin(eod: Eod, model: Model, temperature_c: float) -> None:
    near_end, t = model.empty_soc + 0.08, temperature_c
    idle_v = total(terms(model, near_end, Drive(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, t)), 1.0, 1.0)
    now_v = total(terms(model, near_end, Drive(1.0, 0.5, 0.0, 0.0, 0.0, 0.0, t)), 1.0, 1.0)
    soon_v = total(terms(model, near_end, Drive(1.0, 0.5, 1.0, 0.0, 0.0, 0.0, t)), 1.0, 1.0)
    late_v = total(terms(model, near_end, Drive(1.0, 0.5, 1.0, 1.0, 0.0, 0.0, t)), 1.0, 1.0)
    eod.weight_8 = (now_v - soon_v) / (idle_v - late_v)
    eod.weight_60 = (soon_v - late_v) / (idle_v - late_v)


@kernel
def strain_c(eod: Eod, drive: Drive) -> float:
    """The held current that would pull the voltage as low as the present one does."""
    return (
        drive.current_c
        + eod.weight_8 * (drive.x8 - drive.current_c)
        + eod.weight_60 * (drive.x60 - drive.current_c)
    )


@kernel
def set_all(eod: Eod, seconds: float) -> None:
    """0 at the cut-off, and NaN where there is no forecast."""
    eod.median_s = eod.low_s = eod.high_s = eod.steady_s = seconds


@kernel
def count_down(eod: Eod, dt_s: float) -> None:
    eod.steady_s = max(eod.steady_s - dt_s, 0.0)
    eod.median_s = max(eod.median_s - dt_s, 0.0)
    eod.low_s = max(eod.low_s - dt_s, 0.0)
    eod.high_s = max(eod.high_s - dt_s, 0.0)


@kernel
def forecast(
    eod: Eod, history: Load, cycle: Cycle, past: Regression, now: Present, model: Model
) -> None:
    if not history.mean_c > model.filter.rest_current_c:
        set_all(eod, math.nan)
        return
    left, sigma, mean_c = regression.outlook(past, cycle.drawn, cycle.elapsed_s, history.mean_c)
    if cycle.open and cycle.unbroken and not math.isnan(left):
        median_s, early_s = 3600 * left / mean_c, Z90 * 3600 * sigma / mean_c
        eod.mean_c, eod.reach = mean_c, Z90 * sigma
        late_s, doubt = early_s, min(history.relative_sigma, 0.003)
    else:
        median_s, early_s, late_s = _by_model(eod, history, now, model)
        doubt = history.relative_sigma
    eod.median_s = eod.steady_s = max(median_s, 0.0)
    eod.working_c = load.working_c(history)
    drift_s = Z90 * doubt * eod.median_s
    eod.low_s = max(eod.median_s - math.hypot(early_s, drift_s / (1 + Z90 * doubt)), 0.0)
    eod.high_s = eod.median_s + math.hypot(late_s, drift_s)


@kernel
def _by_model(eod: Eod, history: Load, now: Present, model: Model) -> tuple[float, float, float]:
    """The time left, and by how much less and more it may be if the load holds."""
    charge, resistance, temperature_c = now.charge, now.resistance, now.temperature_c
    mean_growth, peak_growth = _growth(eod, history, now, model)
    mean_c, highest_c = history.mean_c * mean_growth, history.highest_c * peak_growth

    eod.mean_c = mean_c

    def end_soc(peak_c: float) -> float:
        return soc_at(
            model,
            model.cutoff_v,
            steady(peak_c, mean_c, temperature_c),
            resistance,
            charge.slow_scale,
        )

    level = load.is_level(history)
    eod.end_soc = end_soc(mean_c if level else highest_c)
    end_sigma = _END_SIGMA + _HIDDEN_SIGMA * max(eod.end_soc - model.empty_soc, 0.0)
    reach = Z90 * math.hypot(
        soc.charge_sigma(now.bank, eod.end_soc), end_sigma / charge.inverse_soh
    )
    least, eod.reach = (charge.soc - eod.end_soc) / charge.inverse_soh, reach
    if level:
        late_s = 0.5 * now.step_s  # the cut-off is seen at a sample
        return 3600 * least / mean_c + late_s, 3600 * reach / mean_c, 3600 * reach / mean_c
    if not history.period:
        chance = _CHANCE_SIGMA * (eod.end_soc - end_soc(mean_c)) / charge.inverse_soh
        early, likely, late = depth.remaining(least, math.hypot(reach / Z90, chance))
        eod.reach, pace_s = late - likely, 3600 / mean_c
        return pace_s * likely, pace_s * (likely - early), pace_s * (late - likely)
    middle = (charge.soc - end_soc(0.5 * (highest_c + mean_c))) / charge.inverse_soh
    left = ((charge.soc - end_soc(mean_c)) / charge.inverse_soh, middle, least)
    median_s = _run_down(history, mean_c, left, 0.0)
    early_s = median_s - _run_down(history, mean_c, left, -reach)
    return median_s, early_s, _run_down(history, mean_c, left, reach) - median_s


@kernel
def _growth(eod: Eod, history: Load, now: Present, model: Model) -> tuple[float, float]:
    """By how much the mean current from here on, and the last peak, will exceed those so far.

    A load that wants power draws more current as the voltage falls. How far this one does so is
    read from two like stretches of it, one period or half the span apart. What is not known of
    that is added to the load's doubt.
    """
    charge, temperature_c = now.charge, now.temperature_c
    drive, resistance = steady(history.mean_c, history.mean_c, temperature_c), now.resistance
    per_bin = history.mean_c * charge.inverse_soh * load.BIN_S / 3600

    def voltage_v(soc: float) -> float:
        return max(
            total(terms(model, min(soc, 1.0), drive), resistance, charge.slow_scale), model.cutoff_v
        )

    n, level = history.count, load.is_level(history)
    law = 0.0 if level else 0.5  # current goes as voltage to minus this
    lag = history.span // 2 if level else history.period * max(1, n // 2 // max(history.period, 1))
    width = min(lag, n - lag)
    unknown = 0.0 if level else 0.5
    if width >= 15:
        # Peaks if it has any, since a cell near full refuses some of the braking.
        new_c = load.mean_draw_c(history, n - width, n, not level)
        old_c = load.mean_draw_c(history, n - width - lag, n - lag, not level)
        new_soc = charge.soc + 0.5 * width * per_bin
        fall = math.log(voltage_v(new_soc + lag * per_bin) / voltage_v(new_soc))
        noise = 0.002 + math.sqrt(load.moments(history, n - width, n)[1]) / (width * history.mean_c)
        if min(new_c, old_c) > 0 and fall > 0:
            seen = clip(math.log(new_c / old_c) / fall, -1.0 if level else 0.0, 1.1)
            trust = fall**2 / (fall**2 + noise**2)
            law, unknown = law + trust * (seen - law), unknown * math.sqrt(1 - trust)

    then, end = (
        charge.soc + 0.5 * history.span * per_bin,
        min(max(eod.end_soc, model.empty_soc + 0.03), charge.soc),
    )
    ahead_v = voltage_v(charge.soc + 0.21 * (end - charge.soc)) + voltage_v(
        charge.soc + 0.79 * (end - charge.soc)
    )
    burst = steady(history.highest_c, history.mean_c, temperature_c)
    burst_v = max(
        total(terms(model, min(then, 1.0), burst), resistance, charge.slow_scale), model.cutoff_v
    )
    sag = 2 * voltage_v(then) / ahead_v
    history.relative_sigma = math.hypot(history.relative_sigma, unknown * math.log(sag))
    return sag**law, (burst_v / model.cutoff_v) ** law


@kernel
def _run_down(
    history: Load, mean_c: float, left: tuple[float, float, float], extra: float
) -> float:
    """Seconds until a peak of the repeated span comes with less charge `left` than it needs.

    `left` is for a peak at the mean, half way up, and the highest.
    """
    first, rate = history.count - history.span, mean_c * load.BIN_S / 3600
    span_c = load.moments(history, first, history.count)[0]
    growth = mean_c / history.mean_c
    per_unit = growth * load.UNIT_C * load.BIN_S / 3600
    shift = rate - growth * span_c * load.BIN_S / 3600
    spans = max(int((left[2] + extra) / (rate * history.span)) - 1, 0)  # these surely pass
    drawn, steps = spans * history.span * rate - extra, 2 / (history.highest_c - history.mean_c)
    for turn in range(spans, spans + 50):
        for k in range(first, history.count):
            drawn += history.means[k] * per_unit + shift
            if drawn >= left[2]:
                height = (history.peaks[k] * load.UNIT_C - history.mean_c) * steps
                limit = left[1] + (height - 1) * (
                    left[2] - left[1] if height > 1 else left[1] - left[0]
                )
                if drawn >= limit:
                    return (turn * history.span + k - first + 0.5) * load.BIN_S - history.filled_s
    return 3600 * (left[0] + extra) / mean_c
