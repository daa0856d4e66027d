"""The pack's typical cell: one Kalman filter for its charge, its capacity and the sensor's offset.

    soc' = soc - (charge - offset dt)
    soc = s - warp(s)

Here soc is 1 less the charge missing from full, over the rated capacity, and s is the SOC at which
the profile's curve shows the median cell's voltage. So the warp holds the cell's capacity as well
as the shape of its curve. A filter with capacity as a state of its own can trade the two against
each other, and they drift off together. This one cannot: its scale is the ampere-hour, and the warp
is looked up at s, which is measured, so it is linear.

Where the pack has been to both ends, its capacity is the charge counted between them. Where it has
not, the curves of many makers fill in the rest (makers.py), and carry the doubt about that.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip
from cellwatch.model.compiled import Model
from cellwatch.model.family import KNOTS, LAST_KNEE, LATENTS
from cellwatch.model.struct import Struct
from cellwatch.pack import curve, kalman, makers, window
from cellwatch.pack.curve import Curve
from cellwatch.pack.makers import LATENT, STATES, Makers
from cellwatch.pack.window import Window

SOC = 0
OFFSET = 1  # of the current sensor, in C
WARP = 2  # at the first knot

# Random walks: for a full cycle's throughput, and for an hour.
_SOC_WALK_PER_CYCLE = 0.002
_SOC_WALK_PER_H = 0.0003
_CAPACITY_WALK_PER_CYCLE = 0.0005
_WARP_WALK_PER_CYCLE = 0.0005
_EARLY_WALK_PER_CYCLE = 0.04  # the first cycles are read with a drop that is still being learned
_OFFSET_WALK_PER_H = 1.5e-5

_SURE_SIGMAS = 2.5  # the voltage is taken to be within this many sigma
_MAKERS_V = 0.06  # the most by which another maker's curve may be higher or lower
_PLATEAU_SOC = 0.36  # where that spans more SOC than this, the voltage only sets bounds
_PLATEAU_SIGMA = 0.04  # and never tells SOC better than this
_BOUND_SIGMA = 0.03
_OUTLIER_SIGMAS = 3.0
_LOST_WINDOWS = 4  # this many outliers in a row, on one side, mean that the count is wrong
_SETTLES_S, _UNSETTLED_V = 900.0, 0.015  # what an unknown past load leaves in the voltage
_WEIGHED_EVERY = 0.3  # independent windows
MAX_OFFSET_C = 0.03


class Typical(Struct):
    x: Annotated[NDArray[np.float64], STATES]
    p: Annotated[NDArray[np.float64], (STATES, STATES)]  # its covariance
    h: Annotated[NDArray[np.float64], STATES]  # scratch: a gradient, and p times it
    ph: Annotated[NDArray[np.float64], STATES]
    cycles: float  # equivalent full cycles seen
    outliers: int  # in a row; negative if the voltage was too low
    unsettled_s: float  # since the past load was last unknown
    spread: float  # sigma of SOC along the learned curve, at the last correction
    unweighed: float  # independent windows since the makers were weighed
    makers: Makers
    curve: Curve


class Observation(NamedTuple):
    """A cell during a window."""

    soc: float  # by the count
    voltage_v: float
    sigma_v: float  # of the model's voltage, but for the curve's own error
    drive: Drive
    independence: float


@kernel
def start(typical: Typical, model: Model, soc: float, soc_sigma: float) -> None:
    x, p = typical.x, typical.p
    kalman.clear(x, p)
    x[SOC] = soc
    p[SOC, SOC] = soc_sigma**2
    p[OFFSET, OFFSET] = (0.5 * model.filter.offset_sigma_c) ** 2
    for i in range(len(KNOTS)):
        x[WARP + i] = model.prior.warp[i]
        for j in range(len(KNOTS)):
            p[WARP + i, WARP + j] = model.prior.covariance[i, j]
        for k in range(LATENTS):
            p[WARP + i, LATENT + k] = p[LATENT + k, WARP + i] = model.prior.loadings[k, i]
            p[LATENT + k, LATENT + k] = 1.0
    typical.outliers, typical.unsettled_s, typical.spread = 0, 0.0, soc_sigma
    curve.start(typical.curve, model)
    kalman.fill(typical.makers.pull, 0.0)
    _weigh(typical, model)


@kernel
def _weigh(typical: Typical, model: Model) -> None:
    typical.unweighed = 0.0
    makers.weigh(typical.makers, model.prior, typical.x, typical.p)
    _set_warp(typical)


@kernel
def _doubt_capacity(typical: Typical, variance: float) -> None:
    socs = typical.curve.knot_soc
    for i in range(len(KNOTS)):
        for j in range(len(KNOTS)):
            typical.p[WARP + i, WARP + j] += variance * (1 - socs[i]) * (1 - socs[j])


@kernel
def variance_of(
    typical: Typical, by_soc: float, low: float, by_low: float, high: float, by_high: float
) -> float:
    """Of a weighted sum of SOC and two points of the learned curve."""
    kalman.fill(typical.h, 0.0)
    typical.h[SOC] = by_soc
    _add_warp(typical, curve.profile_soc(typical.curve, low), -by_low)
    _add_warp(typical, curve.profile_soc(typical.curve, high), -by_high)
    return makers.variance_along(typical.makers, typical.p, typical.h, typical.ph)


@kernel
def counted_soc(typical: Typical, recent: Window) -> float:
    """At the last reading."""
    x = typical.x
    return x[SOC] - (recent.charge - x[OFFSET] * recent.duration_s / 3600)


@kernel
def skip(typical: Typical, charge: float, sigma: float) -> None:
    """About `charge` was drawn unseen, give or take `sigma`."""
    typical.x[SOC] -= charge
    typical.p[SOC, SOC] += sigma**2
    typical.unsettled_s = 0.0


@kernel
def predict(typical: Typical, recent: Window) -> None:
    x, p, hours = typical.x, typical.p, recent.duration_s / 3600
    drawn = recent.charge - x[OFFSET] * hours
    x[SOC] -= drawn
    typical.makers.pull[SOC] += hours * typical.makers.pull[OFFSET]
    for i in range(STATES):
        p[SOC, i] += hours * p[OFFSET, i]
    for i in range(STATES):
        p[i, SOC] += hours * p[i, OFFSET]
    p[SOC, SOC] += recent.count_variance + _SOC_WALK_PER_CYCLE**2 * recent.throughput
    p[SOC, SOC] += _SOC_WALK_PER_H**2 * hours
    p[OFFSET, OFFSET] += _OFFSET_WALK_PER_H**2 * hours
    typical.cycles += 0.5 * abs(drawn)
    early = _EARLY_WALK_PER_CYCLE**2 / (1 + typical.cycles) ** 3
    _doubt_capacity(typical, (_CAPACITY_WALK_PER_CYCLE**2 + early) * abs(drawn))
    walk = (_WARP_WALK_PER_CYCLE**2 + 0.1 * early) * abs(drawn)
    for k in range(len(KNOTS)):
        p[WARP + k, WARP + k] += walk * (0.03 < KNOTS[k] < 0.98)
    curve.age(typical.curve, drawn)
    typical.unsettled_s += recent.duration_s


@kernel
def middle_soc(typical: Typical, recent: Window) -> float:
    """At the middle of the window, once `predict` has counted it."""
    return typical.x[SOC] + (recent.charge - recent.charge_sum / recent.readings)


@kernel
def correct(typical: Typical, model: Model, recent: Window) -> float:
    """Returns the sigma of the model's voltage in this window."""
    learned, drive, soc = typical.curve, window.mean_drive(recent), middle_soc(typical, recent)
    observed_v, independence = recent.voltage_v / recent.readings, window.independence(recent)
    at = curve.voltage(learned, model, soc, drive)
    # The voltage may have been read at another moment than the current.
    jitter_v = 0.5 * curve.step_ohm_ah(learned, model, soc, drive.temperature_c)
    jitter_v *= math.sqrt(recent.step_c2) / recent.readings
    unsettled_v = min(at.profile.error_v, _UNSETTLED_V) * math.exp(
        -typical.unsettled_s / _SETTLES_S
    )
    error_v2 = curve.error_v(at, drive) ** 2 + unsettled_v**2
    sigma_v = math.sqrt(error_v2 + jitter_v**2 + curve.drop_variance(learned, model, at, drive))
    _read_soc(typical, model, Observation(soc, observed_v, sigma_v, drive, independence))
    typical.unweighed += independence
    if typical.unweighed >= _WEIGHED_EVERY:
        _weigh(typical, model)

    soc = middle_soc(typical, recent)
    at = curve.voltage(learned, model, soc, drive)
    kalman.fill(typical.h, 0.0)
    typical.h[SOC] = 1.0
    _add_warp(typical, at.profile_soc, 1.0)
    sure = min(kalman.variance_along(typical.p, typical.h, typical.ph), typical.p[SOC, SOC])
    typical.spread = math.sqrt(sure)
    slope_v = curve.slope_v(learned, model, soc, drive, clip(2 * typical.spread, 0.01, 0.4))
    miss_v = observed_v - at.total_v
    if abs(miss_v) > 2 * sigma_v:  # it may be on a knee that the count has not yet reached
        shown = curve.soc_at(learned, model, observed_v, drive, soc, 1.0)
        slope_v = max(slope_v, min(abs(miss_v) / (abs(shown - soc) + 1e-3), 10.0))
    error_v2 += slope_v**2 * (4 * sure + curve.error_soc(drive) ** 2)
    curve.learn(learned, model, at, drive, slope_v, miss_v, error_v2 / independence + jitter_v**2)
    return sigma_v


@kernel
def _add_warp(typical: Typical, profile_soc: float, weight: float) -> float:
    """Add the warp at `profile_soc` to the gradient `h`. Returns that warp."""
    knot, share = curve.place(KNOTS, profile_soc)
    typical.h[WARP + knot] += weight * (1 - share)
    typical.h[WARP + knot + 1] += weight * share
    return (1 - share) * typical.x[WARP + knot] + share * typical.x[WARP + knot + 1]


@kernel
def _read_soc(typical: Typical, model: Model, obs: Observation) -> None:
    learned, drive = typical.curve, obs.drive
    shown, sigma, lowest, highest = _shown(learned, model, obs)
    if not KNOTS[0] < shown < KNOTS[-1]:  # no cell of this type shows that voltage
        return
    if highest - lowest <= _PLATEAU_SOC:
        miss = _aim(typical, model, obs, shown, sigma**2)
        _apply(typical, miss, sigma**2, obs.independence)
        return
    kalman.fill(typical.h, 0.0)
    typical.h[SOC] = 1.0
    lowest, highest = curve.soc_of(learned, lowest), curve.soc_of(learned, highest)
    doubt_v = math.sqrt(obs.sigma_v**2 + curve.correction_variance(learned, shown))
    low = curve.soc_at(learned, model, obs.voltage_v - 2 * doubt_v, drive, lowest, 1.0)
    high = curve.soc_at(learned, model, obs.voltage_v + 2 * doubt_v, drive, highest, 1.0)
    sigma = max((high - low) / 3, _PLATEAU_SIGMA)
    if typical.p[SOC, SOC] > sigma**2:
        _apply(typical, 0.5 * (low + high) - obs.soc, sigma**2, obs.independence)
    elif not lowest < obs.soc < highest:
        _apply(typical, clip(obs.soc, lowest, highest) - obs.soc, _BOUND_SIGMA**2, obs.independence)
    else:  # the count knows better
        typical.outliers = 0


@kernel
def read_lowest(typical: Typical, model: Model, obs: Observation, soc_sigma: float) -> None:
    """Learn the last knee from a cell that goes further down it than the typical one ever can."""
    shown, sigma, lowest, highest = _shown(typical.curve, model, obs)
    if KNOTS[0] < shown < model.empty_soc + LAST_KNEE and highest - lowest <= _PLATEAU_SOC:
        noise = sigma**2 + soc_sigma**2
        miss = _aim(typical, model, obs, shown, noise)
        variance = kalman.variance_along(typical.p, typical.h, typical.ph)
        _update(typical, miss, variance + noise / obs.independence)


@kernel
def _shown(learned: Curve, model: Model, obs: Observation) -> tuple[float, float, float, float]:
    """The profile's SOC for a voltage, its sigma, and the bounds for any maker's cell."""

    def at(voltage_v: float, start: float) -> float:
        return curve.soc_at(learned, model, voltage_v, obs.drive, start, math.nan)

    shown = at(obs.voltage_v, curve.voltage(learned, model, obs.soc, obs.drive).profile_soc)
    reach_v = _SURE_SIGMAS * obs.sigma_v
    low, high = at(obs.voltage_v - reach_v, shown), at(obs.voltage_v + reach_v, shown)
    sigma = max(high - shown, shown - low) / _SURE_SIGMAS
    stretch = (curve.soc_of(learned, high + 0.005) - curve.soc_of(learned, low - 0.005)) / (
        high - low + 0.01
    )
    sigma = math.hypot(sigma * max(stretch, 1.0), curve.error_soc(obs.drive))
    reach_v = math.hypot(reach_v, _MAKERS_V)
    return (shown, sigma, at(obs.voltage_v - reach_v, low), at(obs.voltage_v + reach_v, high))


@kernel
def _aim(typical: Typical, model: Model, obs: Observation, shown: float, noise: float) -> float:
    """Set the gradient for a cell that shows this SOC. Returns the miss.

    The gradient is taken between the expected s and the measured one, by their weights. At the
    measured one, its noise would flatten the regression, and capacity would read low.
    """
    measured = shown - curve.lag(typical.curve, model, obs.drive)
    expected = curve.voltage(typical.curve, model, obs.soc, obs.drive).profile_soc
    kalman.fill(typical.h, 0.0)
    typical.h[SOC] = 1.0
    miss = shown - obs.soc - _add_warp(typical, measured, 1.0)
    variance = kalman.variance_along(typical.p, typical.h, typical.ph)
    variance = max(variance, miss**2 / _OUTLIER_SIGMAS**2 - noise)
    kalman.fill(typical.h, 0.0)
    typical.h[SOC] = 1.0
    share = variance / (variance + noise / obs.independence)
    _add_warp(typical, expected + share * (measured - expected), 1.0)
    return miss


@kernel
def _apply(typical: Typical, miss: float, noise: float, independence: float) -> None:
    p, h = typical.p, typical.h
    variance = kalman.variance_along(p, h, typical.ph)
    if miss**2 < _OUTLIER_SIGMAS**2 * (variance + noise):
        typical.outliers = 0
    else:
        side = 1 if miss > 0 else -1
        typical.outliers = typical.outliers + side if typical.outliers * side > 0 else side
        if typical.unsettled_s < _SETTLES_S:  # it was used or charged in a gap
            p[SOC, SOC] += miss**2
            variance = kalman.variance_along(p, h, typical.ph)
        elif abs(typical.outliers) >= _LOST_WINDOWS:
            p[SOC, SOC] += (0.3 * miss) ** 2
            p[OFFSET, OFFSET] += (0.002 * miss) ** 2
            _doubt_capacity(typical, (0.3 * miss) ** 2)
            variance = kalman.variance_along(p, h, typical.ph)
        else:
            noise = max(noise, miss**2)
    _update(typical, miss, variance + noise / independence)


@kernel
def _update(typical: Typical, miss: float, variance: float) -> None:
    """The covariance is the broad filter's, so it is that filter's miss which counts."""
    x = typical.x
    for i in range(STATES):
        miss += typical.h[i] * typical.makers.pull[i]
    kalman.correct(x, typical.p, typical.ph, miss, variance)
    x[OFFSET] = clip(x[OFFSET], -MAX_OFFSET_C, MAX_OFFSET_C)
    _set_warp(typical)


@kernel
def _set_warp(typical: Typical) -> None:
    """Hand it to the curve, with the knots kept in their order."""
    knot_soc, last = typical.curve.knot_soc, len(KNOTS) - 1
    knot_soc[last] = KNOTS[last] - typical.x[WARP + last]
    for k in range(last - 1, -1, -1):
        highest = knot_soc[k + 1] - 0.15 * (KNOTS[k + 1] - KNOTS[k])
        knot_soc[k] = min(KNOTS[k] - typical.x[WARP + k], highest)
