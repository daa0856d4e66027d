"""How one cell differs from the typical one: a small Kalman filter for each.

Source: Plett, "Efficient battery pack state estimation using bar-delta filtering" (EVS24, 2009).

    cell's soc = soc + balance + stretch (soc - 1)            balance' = balance - leak dt
    V - typical V = curve(cell's soc) - curve(soc) - (resistance - 1) drop + bias

The model's error is nearly the same in every cell, and cancels. Plett linearises at the typical
SOC; on an LFP knee that is far out, so the slope here is the chord to where the cell appears to be.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Struct
from cellwatch.pack import curve
from cellwatch.pack.curve import Curve

BALANCE = 0  # the cell's SOC less the typical one's, when that is full
STRETCH = 1  # the typical capacity over the cell's, less 1
LEAK = 2  # SOC lost a day, beyond the typical cell's loss
DROP = 3  # the share by which its drop is larger than its steps of voltage show
BIAS = 4  # of its voltage sensor, in volts
STATES = 5

_FIRST_SIGMA = np.array([0.04, 0.04, 0.002, 0.1, 0.003])
_WALK_PER_DAY = np.array([0.001, 0.0005, 0.0012, 0.02, 0.0001])
_TOTAL_BIAS_V = 0.008  # a cell's share of the error of another sensor, which reads the total
_BALANCING_WALK_PER_H = 0.002  # a balancer's current is not measured

_NOISE_V = 0.0007  # a reading in whole millivolts, whose rounding does not average out at rest
_SLOPE_ERROR = 0.2  # of the learned curve's slope, as a share, and in volts per unit of SOC
_FLAT_SLOPE_ERROR_V = 0.06
_PLATEAU_EDGE_SLOPE_V = 0.4  # where the curve is flatter, its own error counts in full
_DROP_ERROR = 0.02  # cells differ in temperature
_UNSEEN_LEAK_DAYS = 3.0
_OUTLIER_SIGMAS = 3.0
_FAR_APART = 0.15  # of SOC
_MISREAD_V = 0.7  # more than a sloping curve rises from empty to full


class Difference(Struct):
    x: Annotated[NDArray[np.float64], STATES]
    p: Annotated[NDArray[np.float64], (STATES, STATES)]  # its covariance

    # Of the readings in the pack's present window.
    readings: float
    sum_v: float  # less the typical cell's


class Reference(NamedTuple):
    """The typical cell during a window."""

    soc: float
    voltage_v: float  # the model's
    drop_v: float
    slope_v: float
    drive: Drive
    jitter_v: float  # from cells that are not read at one moment
    independence: float


@kernel
def start(difference: Difference, against_total: bool) -> None:
    for i in range(STATES):
        difference.x[i] = 0.0
        for j in range(STATES):
            difference.p[i, j] = _FIRST_SIGMA[i] ** 2 if i == j else 0.0
    # Cells may have been matched at any SOC, so they are nearest to each other half way down.
    p = difference.p
    p[BALANCE, STRETCH] = p[STRETCH, BALANCE] = 0.3 * p[STRETCH, STRETCH]
    p[BIAS, BIAS] += against_total * _TOTAL_BIAS_V**2
    difference.readings = difference.sum_v = 0.0


@kernel
def apart(difference: Difference, soc: float) -> float:
    """The cell's SOC less the typical cell's, when that is at `soc`."""
    return difference.x[BALANCE] + difference.x[STRETCH] * (soc - 1)


@kernel
def apart_sigma(difference: Difference, soc: float) -> float:
    p, lever = difference.p, soc - 1
    variance = p[BALANCE, BALANCE] + lever * (2 * p[BALANCE, STRETCH] + lever * p[STRETCH, STRETCH])
    return math.sqrt(max(variance, 0.0))


@kernel
def predict(difference: Difference, days: float, balancing: bool, growth: float) -> None:
    """`growth` is that of the step resistance. A bad joint adds none of it to the slow drop."""
    x, p = difference.x, difference.p
    x[BALANCE] = clip(x[BALANCE] - x[LEAK] * days, -1.0, 1.0)
    for i in range(STATES):
        p[BALANCE, i] -= days * p[LEAK, i]
    for i in range(STATES):
        p[i, BALANCE] -= days * p[i, LEAK]
    for i in range(STATES):
        if p[i, i] < 4 * _FIRST_SIGMA[i] ** 2:  # what is never seen does not become anything at all
            p[i, i] += _WALK_PER_DAY[i] ** 2 * days
    p[BALANCE, BALANCE] += _BALANCING_WALK_PER_H**2 * 24 * days * balancing
    p[DROP, DROP] += growth**2 * days


@kernel
def miss(difference: Difference, days: float) -> None:
    """The cell was not read. A leak that nothing confirms must not run its SOC away."""
    difference.x[LEAK] *= math.exp(-days / _UNSEEN_LEAK_DAYS)


@kernel
def correct(
    difference: Difference, shared: Curve, model: Model, ref: Reference, resistance: float
) -> None:
    """`resistance` is the cell's over the typical one's."""
    x, p = difference.x, difference.p
    by_drop_v = (resistance - 1 + x[DROP]) * ref.drop_v
    observed_v = difference.sum_v / difference.readings + by_drop_v - x[BIAS]
    ahead = apart(difference, ref.soc)
    soc = ref.soc + ahead
    expected_v = curve.voltage(shared, model, soc, ref.drive).total_v - ref.voltage_v
    miss_v, slope_v = observed_v - expected_v, ref.slope_v
    if abs(ahead) > 0.003:
        slope_v = curve.slope_v(shared, model, soc, ref.drive, 0.01)
    if abs(miss_v) > 0.005:
        shown = curve.soc_at(shared, model, ref.voltage_v + observed_v, ref.drive, soc, 1.0)
        slope_v = max(miss_v / (shown - soc), 0.01) if shown != soc else slope_v
        # A pack may be far out of balance from the start, and a sloping curve shows that at once.
        unlearned = p[BALANCE, BALANCE] > 0.5 * _FIRST_SIGMA[BALANCE] ** 2
        steep = ref.slope_v > _PLATEAU_EDGE_SLOPE_V
        plain = steep and abs(miss_v) > _OUTLIER_SIGMAS * abs(ref.drop_v)
        if unlearned and plain and abs(shown - soc) > _FAR_APART and abs(miss_v) < _MISREAD_V:
            p[BALANCE, BALANCE] = max(p[BALANCE, BALANCE], (shown - soc) ** 2)

    # A plateau has steps that are finer than the learned curve, so little there can be explained.
    flat = _PLATEAU_EDGE_SLOPE_V**2 / (_PLATEAU_EDGE_SLOPE_V**2 + slope_v**2)
    by_curve_v = _SLOPE_ERROR * min(abs(expected_v), abs(observed_v), abs(ahead) * slope_v)
    by_curve_v += flat**2 * max(abs(expected_v), abs(observed_v))
    noise_v2 = _NOISE_V**2 + by_curve_v**2 + (_FLAT_SLOPE_ERROR_V * ahead) ** 2
    noise_v2 += (_DROP_ERROR * ref.drop_v) ** 2 + (0.001 * slope_v) ** 2
    noise_v2 = noise_v2 / ref.independence + ref.jitter_v**2
    slope_v = max(slope_v - _FLAT_SLOPE_ERROR_V, 0.0)  # a plateau's slope is mostly guesswork
    h = (slope_v, slope_v * (ref.soc - 1), 0.0, -ref.drop_v, 1.0)

    def along(i: int) -> float:
        whole = 0.0
        for j in range(STATES):
            whole += p[i, j] * h[j]
        return whole

    ph = (along(0), along(1), along(2), along(3), along(4))
    variance = noise_v2
    for i in range(STATES):
        variance += h[i] * ph[i]
    variance *= max(1.0, abs(miss_v) / (_OUTLIER_SIGMAS * math.sqrt(variance)))
    for i in range(STATES):
        x[i] += ph[i] * miss_v / variance
        for j in range(STATES):
            p[i, j] -= ph[i] * ph[j] / variance
    if miss_v**2 > variance and slope_v > 0:  # the cell may really have moved
        moved = min(0.1 * abs(miss_v) / slope_v, 0.003)
        p[BALANCE, BALANCE] += moved**2
        p[LEAK, LEAK] += moved**2 if miss_v < 0 else 0.0
    x[STRETCH], x[DROP] = clip(x[STRETCH], -0.6, 4.0), clip(x[DROP], -0.9, 4.0)
