"""The headline SOC, with the current sensor's offset and the cell's capacity.

Every sample is counted. Every half minute the window's mean voltage corrects a bank of Kalman
filters (bank.py):

    soc' = soc - fade (charge - offset dt)
    V = OCV + hysteresis - resistance (fast drop + slow x slow drop) + bias x error_v

The model's error is a state, which drifts as charge moves, and not white noise. So an hour on the
plateau at one wrong voltage is one piece of evidence and not thousands, and sigma stays honest.
The OCV's slope is taken across the filter's own uncertainty, so that a knee nearby is felt.
"""

import math
from typing import Any

import numpy as np

from cellwatch.fast import bank
from cellwatch.fast.anchors import MAX_OFFSET_C, ZERO_C
from cellwatch.fast.bank import BIAS, FADE, MEAN, OFFSET, PAST, SLOW, SOC
from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, open_circuit_v, terms, total
from cellwatch.model.physics import BRANCH_TAU_S

WINDOW_S = 30.0
_WINDOW_CHARGE = 0.01
_SEEDS = 12
_FULL_SIGMA = 0.002
_WORN_SIGMA = 0.2

_SUMS = ("weight", "voltage_v", "behind", *Drive._fields)
_WINDOW = np.dtype(
    [(name, "f8") for name in ("duration_s", "charge", "moved", "blur", "last_c", *_SUMS)]
)
CHARGE = np.dtype(
    [
        # The bank's mean, counted forward to the last sample.
        *((name, "f8") for name in ("soc", "offset_c", "fade", "slow", "soc_sigma")),
        ("capacity", "f8"),  # over rated: the scale of the published SOC
        ("next_capacity", "f8"),  # what the last discharge showed; 0 once it has been taken up
        ("usable", "f8"),  # the share of that which is above the cut-off
        ("anchored", "f8"),  # 1 while the charge drawn since full is known by counting
        ("drawn_sigma", "f8"),  # of that charge
        ("unsettled_s", "f8"),  # since joining under load, when the slow branches were unknown
        ("model_sigma", "f8"),  # the error that is the same all along, so never averages out
        ("misfit", "f8"),
        ("measured_fade", "f8"),  # by the last full discharge
        ("unrecalled", "f8"),
        ("window", _WINDOW),
    ]
)


@kernel
def start(c: Any, b: Any, m: Any) -> None:
    """Knowing nothing but the profile."""
    b.weight[MEAN], f = 1.0, m.filter
    bank.assume(b, MEAN, SOC, 0.5, 0.3)
    bank.assume(b, MEAN, OFFSET, 0.0, f.offset_sigma_c)
    bank.assume(b, MEAN, FADE, 1.0, f.capacity_sigma)
    bank.assume(b, MEAN, SLOW, 1.0, 0.6 * f.resistance_sigma)
    bank.assume(b, MEAN, BIAS, 0.0, 1.0)
    bank.assume(b, MEAN, PAST, 0.0, 0.0)
    c.capacity = c.usable = c.measured_fade = 1.0
    c.anchored = c.misfit = c.next_capacity = 0.0
    _take_mean(c, b)


@kernel
def spread(c: Any, b: Any, sigma: float, odds: float, past_c: float) -> None:
    """Lose track: SOC has moved by about `sigma`, or with these `odds` it may be anywhere."""
    centre, sigma = c.soc, math.hypot(c.soc_sigma, sigma)
    b.count = 0
    if sigma < 0.06:
        k = bank.branch(b, MEAN, 1.0)
        b.x[k, SOC], b.p[k, SOC, SOC] = centre, sigma**2
    for n in range(_SEEDS):
        soc = (n + 0.5) / _SEEDS
        near = 0.4 / sigma * math.exp(-0.5 * ((soc - centre) / sigma) ** 2) * (sigma >= 0.06)
        bank.assume(b, bank.branch(b, MEAN, (near + odds) / _SEEDS), SOC, soc, 0.5 / _SEEDS)
    for k in range(b.count):
        bank.assume(b, k, BIAS, 0.0, 1.0)
        bank.assume(b, k, PAST, 0.0, past_c)
    c.anchored = c.misfit = 0.0
    bank.settle(b)
    _take_mean(c, b)


@kernel
def anchor_full(c: Any, b: Any, m: Any, first: bool) -> None:
    if first:  # a cell that is first seen full may be a worn one
        b.count = 0
        bank.branch(b, MEAN, 0.9)
        bank.assume(b, bank.branch(b, MEAN, 0.1), FADE, 1.15, _WORN_SIGMA)
        # Most current sensors are good, and a few are not.
        for k in range(2):
            bank.assume(b, bank.branch(b, k, b.weight[k]), OFFSET, 0.0, 0.002)
            b.p[k, OFFSET, OFFSET] *= 3
    for k in range(b.count):
        bank.assume(b, k, SOC, 1.0, _FULL_SIGMA)
    c.anchored, c.misfit = 1.0, 0.0
    bank.settle(b)
    _take_mean(c, b)


@kernel
def anchor_empty(c: Any, b: Any, soc: float, drawn: float) -> None:
    """A discharge from full gave `drawn`, and ended where the model puts `soc`."""
    b.count = 0
    k, fade = bank.branch(b, MEAN, 1.0), (1 - soc) / drawn
    c.measured_fade = fade
    bank.assume(b, k, SOC, soc, 0.01)
    bank.assume(b, k, FADE, fade, 0.02 * fade)
    bank.settle(b)
    _take_mean(c, b)


@kernel
def doubt_capacity(b: Any, share: float) -> None:
    for k in range(b.count):
        b.p[k, FADE, FADE] += (share * b.x[k, FADE]) ** 2
        b.p[k, SLOW, SLOW] += (3 * share) ** 2


@kernel
def see_standstill(b: Any, current_c: float, odds: float) -> None:
    """The current stands at a small value: with these `odds` that is the offset, not a load."""
    for k in range(b.count):
        if abs(current_c) < ZERO_C:
            bank.assume(b, k, OFFSET, 0.0, max(abs(current_c), 0.0005))
            continue
        twin = bank.branch(b, k, b.weight[k])
        miss = current_c - b.x[k, OFFSET]
        likelihood, _ = bank.measure(b, twin, (0.0, 1.0, 0.0, 0.0, 0.0, 0.0), miss, 0.0005**2)
        b.weight[twin] *= odds * likelihood * 2 * MAX_OFFSET_C


@kernel
def count(c: Any, r: Reading) -> None:
    w = c.window
    w.duration_s += r.dt_s
    w.charge += r.charge
    w.moved += abs(r.charge)
    w.blur += ((r.current_c - w.last_c) * r.dt_s / 3600) ** 2 / 4  # the current between samples
    w.last_c = r.current_c
    c.soc -= c.fade * (r.charge - c.offset_c * r.dt_s / 3600)


@kernel
def gather(c: Any, r: Reading, d: Drive) -> bool:
    """Add the reading to the window. Returns whether that is complete."""
    w, weight = c.window, max(r.dt_s, 0.01)
    w.weight += weight
    w.voltage_v += weight * r.voltage_v
    w.behind += weight * w.charge
    w.current_c += weight * d.current_c
    w.kinetic_c += weight * d.kinetic_c
    w.x8 += weight * d.x8
    w.x60 += weight * d.x60
    w.x600 += weight * d.x600
    w.hysteresis += weight * d.hysteresis
    w.temperature_c += weight * d.temperature_c
    return w.duration_s >= WINDOW_S or abs(w.charge) >= _WINDOW_CHARGE


@kernel
def correct(c: Any, b: Any, m: Any, resistance: float) -> None:
    """Close the window."""
    w = c.window
    each = 1 / w.weight
    drive = Drive(
        w.current_c * each,
        w.kinetic_c * each,
        w.x8 * each,
        w.x60 * each,
        w.x600 * each,
        w.hysteresis * each,
        w.temperature_c * each,
    )
    # One noise level for all guesses, or those where the model is best would win for that alone.
    t = terms(m, c.soc, drive)
    noise_v = t.error_v + 0.15 * resistance * abs(t.fast_v)
    noise_v += 0.03 * math.exp(-c.unsettled_s / 150)
    noise_v2 = noise_v**2 + m.filter.voltage_noise_v**2
    above_v, below_v = (
        open_circuit_v(m, min(c.soc + 0.15, 1.0), 25.0),
        open_circuit_v(m, c.soc - 0.15, 25.0),
    )
    c.model_sigma = math.hypot(0.005, 0.15 * t.error_v / max(above_v - below_v, 0.01))
    least_z2 = math.inf
    for k in range(b.count):
        _predict(b, k, m, w)
        least_z2 = min(least_z2, _correct(c, b, k, m, drive, resistance, noise_v2))
    _recall_capacity(c, b, m)
    bank.settle(b)
    c.misfit += 0.1 * (min(least_z2, 50.0) - c.misfit)
    _take_mean(c, b)
    if c.misfit > 30:
        spread(c, b, 0.3, 1.0, 0.1)


@kernel
def _recall_capacity(c: Any, b: Any, m: Any) -> None:
    """A model's error is the same every cycle, and would pile up as evidence on capacity.

    So what was known beforehand is repeated as often, which leaves the two in fair proportion.
    """
    c.unrecalled += abs(c.window.charge)
    if c.unrecalled >= 0.1:
        noise = (_WORN_SIGMA * c.measured_fade) ** 2 / c.unrecalled
        for k in range(b.count):
            miss = c.measured_fade - b.x[k, FADE]
            bank.measure(b, k, (0.0, 0.0, 1.0, 0.0, 0.0, 0.0), miss, noise)
        c.unrecalled = 0.0


@kernel
def _predict(b: Any, k: int, m: Any, w: Any) -> None:
    hours = w.duration_s / 3600
    fade, drawn = b.x[k, FADE], w.charge - b.x[k, OFFSET] * hours
    b.x[k, SOC] -= fade * drawn
    bank.add_into(b, k, SOC, OFFSET, fade * hours)
    bank.add_into(b, k, SOC, FADE, -drawn)
    kept = math.exp(-abs(drawn) / 0.1 - hours / 3)
    b.x[k, BIAS] *= kept
    bank.add_into(b, k, BIAS, BIAS, kept - 1)
    b.p[k, BIAS, BIAS] += 1 - kept * kept
    kept = math.exp(-w.duration_s / BRANCH_TAU_S[-1])
    b.x[k, PAST] *= kept
    bank.add_into(b, k, PAST, PAST, kept - 1)
    b.p[k, PAST, PAST] += (1 - kept * kept) * (0.1 * w.current_c / w.weight) ** 2
    b.p[k, SOC, SOC] += 0.002**2 * w.moved + 0.0005**2 * hours + w.blur
    b.p[k, OFFSET, OFFSET] += m.filter.offset_sigma_c**2 * hours / 2000
    b.p[k, FADE, FADE] += (0.005 * fade) ** 2 * abs(drawn)
    b.p[k, SLOW, SLOW] += 0.25**2 * abs(drawn)


@kernel
def _correct(
    c: Any, b: Any, k: int, m: Any, drive: Drive, resistance: float, noise_v2: float
) -> float:
    w, slow = c.window, b.x[k, SLOW]
    soc = b.x[k, SOC] + b.x[k, FADE] * (w.charge - w.behind / w.weight)  # at the window's middle
    reach = max(math.sqrt(3 * b.p[k, SOC, SOC]), 0.003)
    t = terms(m, soc, drive)
    below_v = total(terms(m, soc - reach, drive), resistance, slow)
    above_v = total(terms(m, soc + reach, drive), resistance, slow)
    middle_v, slope_v = total(t, resistance, slow), (above_v - below_v) / (2 * reach)
    bend_v = (above_v + below_v - 2 * middle_v) / 6
    error_v = t.error_v
    miss_v = w.voltage_v / w.weight - middle_v - bend_v - b.x[k, BIAS] * error_v
    d = drive
    heavier = Drive(
        d.current_c, d.kinetic_c, d.x8, d.x60, d.x600 + 0.1, d.hysteresis, d.temperature_c
    )
    past_v = (total(terms(m, soc, heavier), resistance, slow) - middle_v) / 0.1
    miss_v -= b.x[k, PAST] * past_v

    gradient = (slope_v, 0.0, 0.0, -resistance * t.slow_v, error_v, past_v)
    likelihood, z2 = bank.measure(b, k, gradient, miss_v, noise_v2 + 2 * bend_v**2)
    b.weight[k] *= likelihood
    b.x[k, SOC] = clip(b.x[k, SOC], -0.15, 1.12)
    b.x[k, OFFSET] = clip(b.x[k, OFFSET], -MAX_OFFSET_C, MAX_OFFSET_C)
    b.x[k, FADE] = clip(b.x[k, FADE], 0.5, 5.0)
    b.x[k, SLOW] = clip(b.x[k, SLOW], 0.1, 10.0)
    return z2


@kernel
def _take_mean(c: Any, b: Any) -> None:
    x, p, w = b.x, b.p, c.window
    c.soc, c.offset_c, c.fade, c.slow = x[MEAN, SOC], x[MEAN, OFFSET], x[MEAN, FADE], x[MEAN, SLOW]
    c.soc_sigma = math.sqrt(p[MEAN, SOC, SOC])
    c.drawn_sigma = charge_sigma(b, 1.0)
    # Voltage alone tells capacity to a few per cent at best, so within that it waits for the cycle.
    slack = 0.05 + 0.3 * max(c.soc, 0.0) + 2 * math.sqrt(p[MEAN, FADE, FADE]) / c.fade
    c.capacity = clip(c.capacity, (1 - slack) / c.fade, (1 + slack) / c.fade)
    w.duration_s = w.charge = w.moved = w.blur = w.weight = w.voltage_v = w.behind = 0.0
    w.current_c = w.kinetic_c = w.x8 = w.x60 = w.x600 = w.hysteresis = w.temperature_c = 0.0


@kernel
def charge_sigma(b: Any, soc: float) -> float:
    """Of the charge between now and `soc`, over rated capacity."""
    p, fade = b.p, b.x[MEAN, FADE]
    charge = (b.x[MEAN, SOC] - soc) / fade
    variance = p[MEAN, SOC, SOC] - 2 * charge * p[MEAN, SOC, FADE] + charge**2 * p[MEAN, FADE, FADE]
    return math.sqrt(max(variance, 1e-8)) / fade


@kernel
def take_up_capacity(c: Any, m: Any) -> None:
    """Call between discharges, since it moves the scale of the published SOC."""
    if c.next_capacity > 0:
        c.capacity, c.usable, c.next_capacity = c.next_capacity, 1 - m.empty_soc, 0.0


@kernel
def published(c: Any) -> tuple[float, float]:
    """SOC and its sigma, on the scale of the published capacity."""
    soc, sigma = c.soc, math.hypot(c.soc_sigma, c.model_sigma)
    if c.anchored:
        soc = 1 - (1 - c.soc) / (c.fade * c.capacity)
        sigma = math.hypot(c.drawn_sigma / c.capacity, 0.4 * (soc - c.soc))
    return clip(1 - (1 - soc) / c.usable, 0.0, 1.0), sigma
