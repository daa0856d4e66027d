"""The headline end-of-discharge forecast.

For each height of peak in the load, the circuit model gives the charge left before such a peak
meets the cut-off. The load to come (load.py) is run against that. Where this discharge is like the
last, the cell's own curve (repeat.py) says how much charge is left instead.
"""

import math
from typing import Any

import numpy as np

from cellwatch.fast import load, repeat, soc
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, soc_at, steady, terms, total

_Z90 = 1.645

EOD = np.dtype(
    [
        ("active", "i8"),
        *((name, "f8") for name in ("median_s", "low_s", "high_s")),
        # What the last 1, 8 and 60 s of current weigh in the voltage near the cut-off.
        *((name, "f8") for name in ("weight_8", "weight_60")),
        ("end_soc", "f8"),
    ]
)


@kernel
def begin(e: Any, m: Any, temperature_c: float) -> None:
    near_end, t = m.empty_soc + 0.08, temperature_c
    idle_v = total(terms(m, near_end, Drive(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, t)), 1.0, 1.0)
    now_v = total(terms(m, near_end, Drive(1.0, 0.5, 0.0, 0.0, 0.0, 0.0, t)), 1.0, 1.0)
    soon_v = total(terms(m, near_end, Drive(1.0, 0.5, 1.0, 0.0, 0.0, 0.0, t)), 1.0, 1.0)
    late_v = total(terms(m, near_end, Drive(1.0, 0.5, 1.0, 1.0, 0.0, 0.0, t)), 1.0, 1.0)
    e.weight_8 = (now_v - soon_v) / (idle_v - late_v)
    e.weight_60 = (soon_v - late_v) / (idle_v - late_v)


@kernel
def strain_c(e: Any, d: Drive) -> float:
    """The held current that would pull the voltage as low as the present one does."""
    return d.current_c + e.weight_8 * (d.x8 - d.current_c) + e.weight_60 * (d.x60 - d.current_c)


@kernel
def count_down(e: Any, dt_s: float) -> None:
    e.median_s = max(e.median_s - dt_s, 0.0)
    e.low_s = max(e.low_s - dt_s, 0.0)
    e.high_s = max(e.high_s - dt_s, 0.0)


@kernel
def forecast(cell: Any, m: Any, temperature_c: float) -> None:
    e, h, cycle = cell.eod, cell.load, cell.cycle
    if not h.mean_c > m.filter.rest_current_c:
        e.median_s = e.low_s = e.high_s = math.nan
        return
    left, sigma, mean_c = repeat.outlook(cell.repeat, cycle.drawn, cycle.elapsed_s, h.mean_c)
    if cycle.open and cycle.whole and not math.isnan(left):
        median_s, early_s = 3600 * left / mean_c, _Z90 * 3600 * sigma / mean_c
        late_s, doubt = early_s, min(h.doubt, 0.003)
    else:
        median_s, early_s, late_s = _by_model(cell, m, temperature_c)
        doubt = h.doubt
    e.median_s = max(median_s, 0.0)
    drift_s = _Z90 * doubt * e.median_s
    e.low_s = max(e.median_s - math.hypot(early_s, drift_s / (1 + _Z90 * doubt)), 0.0)
    e.high_s = e.median_s + math.hypot(late_s, drift_s)


@kernel
def _by_model(cell: Any, m: Any, temperature_c: float) -> tuple[float, float, float]:
    """The time left, and by how much less and more it may be if the load holds."""
    e, h, c, resistance = cell.eod, cell.load, cell.charge, cell.resistance.scale
    mean_growth, peak_growth = _growth(cell, m, temperature_c)
    mean_c, highest_c = h.mean_c * mean_growth, h.highest_c * peak_growth

    def end_soc(peak_c: float) -> float:
        return soc_at(m, m.cutoff_v, steady(peak_c, mean_c, temperature_c), resistance, c.slow)

    level = h.highest_c < 1.1 * h.mean_c
    e.end_soc = end_soc(mean_c if level else highest_c)
    end_sigma = 0.005 + 0.15 * max(e.end_soc - m.empty_soc, 0.0)
    reach = _Z90 * math.hypot(soc.charge_sigma(cell.bank, e.end_soc), end_sigma / c.fade)
    least = (c.soc - e.end_soc) / c.fade
    if level:
        late_s = 0.5 * cell.guard.usual_step_s  # the cut-off is seen at a sample
        return 3600 * least / mean_c + late_s, 3600 * reach / mean_c, 3600 * reach / mean_c
    middle = (c.soc - end_soc(0.5 * (highest_c + mean_c))) / c.fade
    left = ((c.soc - end_soc(mean_c)) / c.fade, middle, least)
    median_s = _run_down(h, mean_c, left, 0.0)
    early_s = median_s - _run_down(h, mean_c, left, -reach)
    return median_s, early_s, _run_down(h, mean_c, left, reach) - median_s


@kernel
def _growth(cell: Any, m: Any, temperature_c: float) -> tuple[float, float]:
    """By how much the mean current from here on, and the last peak, will exceed those so far.

    A load that wants power draws more current as the voltage falls. How far this one does so is
    read from two like stretches of it, one period or half the span apart. What is not known of
    that is added to the load's doubt.
    """
    e, h, c = cell.eod, cell.load, cell.charge
    drive, resistance = steady(h.mean_c, h.mean_c, temperature_c), cell.resistance.scale
    per_bin = h.mean_c * c.fade * load.BIN_S / 3600

    def voltage_v(soc: float) -> float:
        return max(total(terms(m, min(soc, 1.0), drive), resistance, c.slow), m.cutoff_v)

    n, level = h.count, h.highest_c < 1.1 * h.mean_c
    law = 0.0 if level else 0.5  # current goes as voltage to minus this
    lag = h.span // 2 if level else h.period * max(1, n // 2 // max(h.period, 1))
    width = min(lag, n - lag)
    unknown = 0.0 if level else 0.5
    if width >= 15:
        # Peaks if it has any, since a cell near full refuses some of the braking.
        new_c = load.mean_draw_c(h, n - width, n, not level)
        old_c = load.mean_draw_c(h, n - width - lag, n - lag, not level)
        new_soc = c.soc + 0.5 * width * per_bin
        fall = math.log(voltage_v(new_soc + lag * per_bin) / voltage_v(new_soc))
        noise = 0.002 + math.sqrt(load.moments(h, n - width, n)[1]) / (width * h.mean_c)
        if min(new_c, old_c) > 0 and fall > 0:
            seen = clip(math.log(new_c / old_c) / fall, -1.0 if level else 0.0, 1.1)
            trust = fall**2 / (fall**2 + noise**2)
            law, unknown = law + trust * (seen - law), unknown * math.sqrt(1 - trust)

    then, end = c.soc + 0.5 * h.span * per_bin, min(max(e.end_soc, m.empty_soc + 0.03), c.soc)
    ahead_v = voltage_v(c.soc + 0.21 * (end - c.soc)) + voltage_v(c.soc + 0.79 * (end - c.soc))
    burst = steady(h.highest_c, h.mean_c, temperature_c)
    burst_v = max(total(terms(m, min(then, 1.0), burst), resistance, c.slow), m.cutoff_v)
    sag = 2 * voltage_v(then) / ahead_v
    h.doubt = math.hypot(h.doubt, unknown * math.log(sag))
    return sag**law, (burst_v / m.cutoff_v) ** law


@kernel
def _run_down(h: Any, mean_c: float, left: tuple[float, float, float], extra: float) -> float:
    """Seconds until a peak of the repeated span comes with less charge `left` than it needs.

    `left` is for a peak at the mean, half way up, and the highest.
    """
    first, rate = h.count - h.span, mean_c * load.BIN_S / 3600
    span_c = load.moments(h, first, h.count)[0]
    growth = mean_c / h.mean_c
    per_unit = growth * load.UNIT_C * load.BIN_S / 3600
    shift = rate - growth * span_c * load.BIN_S / 3600
    spans = max(int((left[2] + extra) / (rate * h.span)) - 1, 0)  # these surely pass
    drawn, steps = spans * h.span * rate - extra, 2 / (h.highest_c - h.mean_c)
    for turn in range(spans, spans + 50):
        for k in range(first, h.count):
            drawn += h.means[k] * per_unit + shift
            if drawn >= left[2]:
                height = (h.peaks[k] * load.UNIT_C - h.mean_c) * steps
                limit = left[1] + (height - 1) * (
                    left[2] - left[1] if height > 1 else left[1] - left[0]
                )
                if drawn >= limit:
                    return (turn * h.span + k - first + 0.5) * load.BIN_S - h.filled_s
    return 3600 * (left[0] + extra) / mean_c
