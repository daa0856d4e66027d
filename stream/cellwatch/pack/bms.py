"""The BMS's own SOC: the capacity that it implies, and how far that can be believed.

    shown' = shown - charge / capacity

A Kalman filter follows what the BMS shows, and 1 / capacity. A gauge has measured that capacity. A
mere counter was given it, mostly from the label, and jumps when it meets an end. Either tells what
flowed while we were not looking.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model.circuit import clip
from cellwatch.model.struct import Struct
from cellwatch.pack import kalman

SHOWN, RATE = 0, 1  # RATE is rated capacity over the BMS's

_RATE_SIGMA = 0.25
_SHOWN_SIGMA = 0.005  # most show whole per cents
_NEW_ROUNDING = 0.01  # of SOC, after which that error is another one
_SHOWN_WALK_PER_SWING = 0.015  # a gauge corrects itself as it goes
_SHOWN_WALK_PER_H = 0.0005
_RATE_WALK_PER_SWING = 0.002
_JUMP_SIGMAS = 3.5
_MOST_CORRECTION = 0.05  # of SOC, by which a gauge sets itself right in one step
_AT_END = 0.001
_CLEAR_JUMP = 0.03  # of SOC, to an end
_JUMPS_LAST_SWINGS = 60.0
_BRIDGE_ERROR = 0.03  # of the charge in a gap, beside the doubt about the capacity
_KNOWN_SIGMA = 0.05
_STALE_S = 900.0

# The capacities of the two kinds. These are judgements, since few BMSs say which kind they are.
_GAUGE_ODDS = 2.0
GAUGE_SIGMA = 0.015  # of its capacity, however often that is seen
RESERVE, RESERVE_SIGMA = 0.03, 0.03  # of capacity, that it hides above the cut-off
_WRONG_CURVE_SHARE, _WRONG_CURVE_SIGMAS = 0.15, 3.0  # the voltage may be surer than it should
_LABEL_SIGMA = 0.005
_OTHER_LABEL_SHARE, _OTHER_LABEL_SIGMA = 0.15, 0.15  # a counter that was given another number


class Bms(Struct):
    """All zeros is one that has never been heard. Charge is over rated capacity."""

    heard: int
    time: float  # of the last SOC that it showed
    shown: float
    charge: float  # drawn since the filter was last corrected
    jumps: float  # to full or empty, lately
    last_jump: float  # its size
    discharge_limit_c: float  # the last that it gave, plus 1, so that 0 is none
    x: Annotated[NDArray[np.float64], 2]
    p: Annotated[NDArray[np.float64], (2, 2)]  # its covariance
    ph: Annotated[NDArray[np.float64], 2]  # scratch


@kernel
def share_of(soc_pct: float) -> float:
    """NaN unless it is a SOC."""
    return soc_pct / 100 if 0 <= soc_pct <= 100 else math.nan


@kernel
def _is_at_end(shown: float) -> bool:
    return not _AT_END < shown < 1 - _AT_END


@kernel
def capacity(bms: Bms) -> tuple[float, float]:
    """And its sigma, as far as the counting goes."""
    implied = 1 / bms.x[RATE]
    return implied, math.sqrt(bms.p[RATE, RATE]) * implied**2


@kernel
def soc_at(bms: Bms, time: float) -> float:
    """What it shows, or NaN if it has gone quiet."""
    return bms.shown if bms.heard and abs(time - bms.time) < _STALE_S else math.nan


@kernel
def bridge(bms: Bms, time: float, shown: float) -> tuple[float, float]:
    """The charge drawn since the reading at `time`, and its variance; or an infinite one."""
    at_end = _is_at_end(shown) or _is_at_end(bms.shown)
    if not (bms.heard and bms.time == time and shown >= 0) or (at_end and shown == bms.shown):
        return 0.0, math.inf
    implied, sigma = capacity(bms)
    fall = bms.shown - shown
    variance = fall**2 * (sigma**2 + _BRIDGE_ERROR**2) + (_SHOWN_SIGMA * implied) ** 2
    return fall * implied, variance + at_end * _CLEAR_JUMP**2


@kernel
def jump_variance(bms: Bms, charge: float, guessed: float) -> float:
    """Of the charge that it shows for a gap, if it may have met an end meanwhile."""
    reach = max(abs(charge), abs(guessed)) + bms.last_jump
    near_end = min(bms.shown, 1 - bms.shown) < reach
    return near_end * min(bms.jumps, 1.0) * bms.last_jump**2


@kernel
def expected(bms: Bms) -> float:
    """What it would show now, even if it seldom says. NaN if that is not known."""
    known = bms.heard and bms.p[SHOWN, SHOWN] < _KNOWN_SIGMA**2
    return clip(bms.x[SHOWN], 0.0, 1.0) if known else math.nan


@kernel
def predict(bms: Bms, hours: float, charge: float, variance: float) -> None:
    """`variance` is that of the charge as it was measured."""
    x, p = bms.x, bms.p
    x[SHOWN] -= x[RATE] * charge
    p[SHOWN, SHOWN] += charge * (charge * p[RATE, RATE] - 2 * p[SHOWN, RATE])
    p[SHOWN, RATE] = p[RATE, SHOWN] = p[SHOWN, RATE] - charge * p[RATE, RATE]
    p[SHOWN, SHOWN] += x[RATE] ** 2 * variance + _SHOWN_WALK_PER_SWING**2 * abs(charge)
    p[SHOWN, SHOWN] += _SHOWN_WALK_PER_H**2 * hours
    p[RATE, RATE] += _RATE_WALK_PER_SWING**2 * abs(charge)
    bms.charge += charge
    bms.jumps *= 1 - min(abs(charge) / _JUMPS_LAST_SWINGS, 1.0)


@kernel
def lose_track(bms: Bms) -> None:
    """Its next SOC says nothing of its capacity."""
    bms.p[SHOWN, SHOWN], bms.p[SHOWN, RATE], bms.p[RATE, SHOWN] = 1.0, 0.0, 0.0
    bms.charge = 1.0


@kernel
def correct(bms: Bms, time: float, shown: float) -> None:
    x, p = bms.x, bms.p
    if not bms.heard:
        bms.heard, x[RATE], p[RATE, RATE] = 1, 1.0, _RATE_SIGMA**2
        lose_track(bms)
    miss, at_end = shown - x[SHOWN], _is_at_end(shown)
    sigma = math.sqrt(p[SHOWN, SHOWN] + _SHOWN_SIGMA**2)
    jumped = abs(miss) > _JUMP_SIGMAS * sigma + (0.0 if at_end else _MOST_CORRECTION)
    if jumped or (at_end and shown == bms.shown):  # at an end it stops counting
        if jumped and at_end and abs(shown - bms.shown) > _CLEAR_JUMP:
            bms.jumps, bms.last_jump = bms.jumps + 1, abs(shown - bms.shown)
        lose_track(bms)
    if abs(bms.charge) >= _NEW_ROUNDING:
        bms.charge, bms.ph[SHOWN], bms.ph[RATE] = 0.0, p[SHOWN, SHOWN], p[SHOWN, RATE]
        kalman.correct(x, p, bms.ph, miss, p[SHOWN, SHOWN] + _SHOWN_SIGMA**2)
        x[RATE] = clip(x[RATE], 0.2, 10.0)
    bms.time, bms.shown = time, shown


@kernel
def _density(miss: float, sigma: float) -> float:
    return math.exp(-0.5 * (miss / sigma) ** 2) / sigma


@kernel
def gauge_probability(bms: Bms, label: float, by_voltage: float, voltage_sigma: float) -> float:
    """That its 0 and 100 are the pack's, given the capacity that the voltage shows."""
    implied, sigma = capacity(bms)
    miss = implied - (1 - RESERVE) * by_voltage
    doubt = math.sqrt(sigma**2 + voltage_sigma**2 + (RESERVE_SIGMA * by_voltage) ** 2)
    gauge = (1 - _WRONG_CURVE_SHARE) * _density(miss, doubt)
    gauge += _WRONG_CURVE_SHARE * _density(
        miss, math.hypot(doubt, _WRONG_CURVE_SIGMAS * voltage_sigma)
    )
    counter = (1 - _OTHER_LABEL_SHARE) * _density(implied - label, math.hypot(sigma, _LABEL_SIGMA))
    counter += _OTHER_LABEL_SHARE * _density(implied - label, math.hypot(sigma, _OTHER_LABEL_SIGMA))
    gauge *= _GAUGE_ODDS * math.exp(-bms.jumps)
    return gauge / (gauge + counter + 1e-12)
