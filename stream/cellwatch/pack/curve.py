"""The voltage of the pack's cell type: the profile's circuit, with what the pack has taught.

    V = OCV(s) + correction(s) + hysteresis - drop          s = warp(soc - lag)

The warp moves the profile's curve along SOC, which is how a knee differs from maker to maker, and
typical.py learns it. The rest is learned here, by a linear regression at the counted SOC: a
correction in volts, which is how a plateau differs, and hysteresis, drop and lag. Each of those has
the profile's part, scaled, and a part that is the same at every SOC.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model import circuit
from cellwatch.model.circuit import Drive, clip
from cellwatch.model.compiled import Model
from cellwatch.model.family import KNOTS
from cellwatch.model.struct import Struct
from cellwatch.pack import kalman
from cellwatch.pack.kalman import Floats

FAST = 0  # scales of the profile's fast drop, slow drop and hysteresis
SLOW = 1
HYSTERESIS = 2
OHM_0 = 3  # volts per C: at once, after 60 s, after 600 s, and near empty
OHM_60 = 4
OHM_600 = 5
OHM_EMPTY = 6
HYSTERESIS_V = 7
LAG_60 = 8  # SOC per C, beyond the profile's
LAG_600 = 9
CORRECTION = 10  # at the first knot, in volts
STATES = CORRECTION + len(KNOTS)

_EMPTY_WIDTH = 0.08  # the SOC over which the extra resistance near empty dies away
_LEAST_CURVE_ERROR_V = 0.02  # between makers, whatever a profile says of its own cell
_SLOW_SHARE = 0.3  # of the step resistance, that a slow branch may differ by
_ALIKE_SOC = 0.2  # the SOC over which the profile's errors are alike

# What the learned model still gets wrong: a floor, and shares of the drop and of hysteresis.
_ERROR_V = 0.003
_DROP_ERROR = 0.12
_HYSTERESIS_ERROR = 0.4
_SOC_ERROR = 0.002  # and along SOC, at rest and for each C of recent load
_LAG_ERROR = 0.02
# Random walks for a full cycle, as the cells age and the seasons turn.
_CORRECTION_WALK_V = 0.001
_DROP_WALK = 0.02
_OUTLIER_SIGMAS = 3.0


class Curve(Struct):
    x: Annotated[NDArray[np.float64], STATES]
    p: Annotated[NDArray[np.float64], (STATES, STATES)]  # its covariance
    h: Annotated[NDArray[np.float64], STATES]  # scratch: a gradient, and p times it
    ph: Annotated[NDArray[np.float64], STATES]
    knot_soc: Annotated[NDArray[np.float64], len(KNOTS)]  # the warp: the SOC at each knot


class Voltage(NamedTuple):
    total_v: float
    drop_v: float  # what the current takes off it
    profile_soc: float  # s
    profile: circuit.Terms


@kernel
def start(curve: Curve, model: Model) -> None:
    x, p = curve.x, curve.p
    kalman.clear(x, p)
    x[FAST] = x[SLOW] = x[HYSTERESIS] = 1.0
    p[FAST, FAST] = (2 * model.filter.resistance_sigma) ** 2
    p[SLOW, SLOW] = p[HYSTERESIS, HYSTERESIS] = 0.7**2
    for state in range(OHM_0, OHM_EMPTY + 1):
        p[state, state] = circuit.step_ohm_ah(model, 0.5, 25.0) ** 2
    p[OHM_60, OHM_60] = p[OHM_600, OHM_600] = _SLOW_SHARE**2 * p[OHM_0, OHM_0]
    p[HYSTERESIS_V, HYSTERESIS_V] = 0.005**2
    p[LAG_60, LAG_60], p[LAG_600, LAG_600] = 0.02**2, 0.04**2
    error_v = max(profile_error_v(model, 0.5), _LEAST_CURVE_ERROR_V)
    for i in range(len(KNOTS)):
        curve.knot_soc[i] = KNOTS[i]
        for j in range(len(KNOTS)):
            alike = math.exp(-abs(KNOTS[i] - KNOTS[j]) / _ALIKE_SOC)
            p[CORRECTION + i, CORRECTION + j] = error_v**2 * alike


@kernel
def profile_error_v(model: Model, soc: float) -> float:
    return circuit.terms(model, soc, circuit.steady(0.0, 0.0, 25.0)).error_v


@kernel
def place(knots: Floats, soc: float) -> tuple[int, float]:
    """The knot below `soc`, and the share of the way to the next."""
    low, high = 0, len(knots) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if knots[middle] <= soc else (low, middle)
    return low, clip((soc - knots[low]) / (knots[high] - knots[low]), 0.0, 1.0)


@kernel
def soc_of(curve: Curve, s: float) -> float:
    """The warp's inverse."""
    knot, share = place(KNOTS, s)
    return (1 - share) * curve.knot_soc[knot] + share * curve.knot_soc[knot + 1]


@kernel
def profile_soc(curve: Curve, soc: float) -> float:
    knot, share = place(curve.knot_soc, soc)
    return KNOTS[knot] + share * (KNOTS[knot + 1] - KNOTS[knot])


@kernel
def _nearness_to_empty(model: Model, soc: float) -> float:
    return math.exp(-max(soc - model.empty_soc, 0.0) / _EMPTY_WIDTH)


@kernel
def lag(curve: Curve, model: Model, drive: Drive) -> float:
    extra = curve.x[LAG_60] * drive.x60 + curve.x[LAG_600] * drive.x600
    return circuit.surface_lag(model, drive) + extra


@kernel
def _voltage(curve: Curve, model: Model, soc: float, drive: Drive, learned: bool) -> Voltage:
    """Unless `learned`, the curve is the profile's own, with no warp and no correction."""
    x, soc, rest_v = curve.x, soc - lag(curve, model, drive), 0.0
    if learned:
        knot, share = place(curve.knot_soc, soc)
        soc = KNOTS[knot] + share * (KNOTS[knot + 1] - KNOTS[knot])
        rest_v = (1 - share) * x[CORRECTION + knot] + share * x[CORRECTION + knot + 1]
    parts = circuit.terms(model, soc + circuit.surface_lag(model, drive), drive)
    rest_v += parts.ocv_v + x[HYSTERESIS] * parts.hysteresis_v + x[HYSTERESIS_V] * drive.hysteresis
    drop_v = x[FAST] * parts.fast_v + x[SLOW] * parts.slow_v + x[OHM_0] * drive.current_c
    drop_v += x[OHM_60] * drive.x60 + x[OHM_600] * drive.x600
    drop_v += x[OHM_EMPTY] * drive.x8 * _nearness_to_empty(model, soc)
    return Voltage(rest_v - drop_v, drop_v, soc, parts)


@kernel
def voltage(curve: Curve, model: Model, soc: float, drive: Drive) -> Voltage:
    return _voltage(curve, model, soc, drive, True)


@kernel
def slope_v(curve: Curve, model: Model, soc: float, drive: Drive, reach: float) -> float:
    """Volts per unit of SOC, from `reach` below `soc` to as far above."""
    above_v = voltage(curve, model, soc + reach, drive).total_v
    return max((above_v - voltage(curve, model, soc - reach, drive).total_v) / (2 * reach), 0.01)


@kernel
def soc_at(
    curve: Curve, model: Model, voltage_v: float, drive: Drive, start: float, resistance: float
) -> float:
    """The SOC nearest to `start` at which a cell shows `voltage_v`.

    `resistance` is the cell's over the typical one's; with NaN, it is the typical cell on the
    profile's own curve. A curve need not rise everywhere, so the search walks before it halves.
    """
    learned = resistance == resistance

    def miss_v(soc: float) -> float:
        found = _voltage(curve, model, soc, drive, learned)
        return found.total_v - voltage_v - ((resistance - 1) * found.drop_v if learned else 0.0)

    lowest, highest = (curve.knot_soc[0], curve.knot_soc[-1]) if learned else (KNOTS[0], KNOTS[-1])
    near = far = clip(start, lowest, highest)
    near_v = far_v = miss_v(near)
    step = -0.005 if near_v > 0 else 0.005
    while near_v * far_v > 0:
        near, near_v = far, far_v
        far = clip(near + step, lowest, highest)
        if far == near:
            return far
        far_v, step = miss_v(far), 1.6 * step
    while abs(far - near) > 0.003:
        middle = 0.5 * (near + far)
        middle_v = miss_v(middle)
        if middle_v * near_v > 0:
            near, near_v = middle, middle_v
        else:
            far, far_v = middle, middle_v
    return near + (far - near) * near_v / (near_v - far_v) if near_v != far_v else near


@kernel
def step_ohm_ah(curve: Curve, model: Model, soc: float, temperature_c: float) -> float:
    profile_ohm_ah = circuit.step_ohm_ah(model, soc, temperature_c)
    return max(curve.x[FAST] * profile_ohm_ah + curve.x[OHM_0], 0.2 * profile_ohm_ah)


@kernel
def error_v(at: Voltage, drive: Drive) -> float:
    turning_v = _HYSTERESIS_ERROR * at.profile.error_v * (1 - drive.hysteresis**2)
    return math.sqrt(_ERROR_V**2 + (_DROP_ERROR * at.drop_v) ** 2 + turning_v**2)


@kernel
def error_soc(drive: Drive) -> float:
    return _SOC_ERROR + _LAG_ERROR * max(abs(drive.x60), abs(drive.x600))


@kernel
def drop_variance(curve: Curve, model: Model, at: Voltage, drive: Drive) -> float:
    """Of the voltage, from what is not yet known of drop and hysteresis."""
    h = curve.h
    kalman.fill(h, 0.0)
    h[FAST], h[SLOW] = -at.profile.fast_v, -at.profile.slow_v
    h[HYSTERESIS], h[HYSTERESIS_V] = at.profile.hysteresis_v, drive.hysteresis
    h[OHM_0], h[OHM_60], h[OHM_600] = -drive.current_c, -drive.x60, -drive.x600
    h[OHM_EMPTY] = -drive.x8 * _nearness_to_empty(model, at.profile_soc)
    return kalman.variance_along(curve.p, h, curve.ph)


@kernel
def correction_variance(curve: Curve, s: float) -> float:
    knot = CORRECTION + place(KNOTS, s)[0]
    return max(curve.p[knot, knot], curve.p[knot + 1, knot + 1])


@kernel
def age(curve: Curve, drawn: float) -> None:
    for state in (FAST, SLOW):
        curve.p[state, state] += _DROP_WALK**2 * abs(drawn)
    for state in range(CORRECTION, STATES):
        curve.p[state, state] += _CORRECTION_WALK_V**2 * abs(drawn)


@kernel
def learn(
    curve: Curve,
    model: Model,
    at: Voltage,
    drive: Drive,
    slope: float,
    miss_v: float,
    noise_v2: float,
) -> None:
    """The typical cell was `miss_v` above `at`, where the curve rises by `slope` volts a unit."""
    drop_variance(curve, model, at, drive)
    h, (knot, share) = curve.h, place(KNOTS, at.profile_soc)
    h[LAG_60], h[LAG_600] = -slope * drive.x60, -slope * drive.x600
    h[CORRECTION + knot], h[CORRECTION + knot + 1] = 1 - share, share
    variance = kalman.variance_along(curve.p, h, curve.ph) + noise_v2
    kalman.correct(
        curve.x, curve.p, curve.ph, miss_v, max(variance, (miss_v / _OUTLIER_SIGMAS) ** 2)
    )
    _keep_passive(curve, model, Drive(0.0, 0.0, 0.0, 0.0, 1.0, 0.0, drive.temperature_c))


@kernel
def _keep_passive(curve: Curve, model: Model, lasting: Drive) -> None:
    """A lasting load never lifts the voltage. In a log of drives, that could hide a flat curve."""
    x, h = curve.x, curve.h
    x[LAG_600] = max(x[LAG_600], -circuit.surface_lag(model, lasting))
    kalman.fill(h, 0.0)
    h[SLOW], h[OHM_600] = circuit.terms(model, 0.6, lasting).slow_v, 1.0
    ohm_ah = x[SLOW] * h[SLOW] + x[OHM_600]
    if ohm_ah < 0:
        variance = kalman.variance_along(curve.p, h, curve.ph)
        for i in range(STATES):  # a bound and not a measurement, so the doubt stays
            x[i] -= curve.ph[i] * ohm_ah / variance
