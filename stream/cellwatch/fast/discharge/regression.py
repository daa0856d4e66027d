"""The charge left, from the cell's own last discharge, where this one is like it.

"As much as last time" is hard to beat. What beats it is a regression of the change,

    log(charge now / charge last time) = weights . regressors

on how this curve differs from the last, how much charge went in, and how long the cell rested.
Each cell learns its own weights, a set for each stage of the discharge, by a Kalman filter. They
start from those in regression.toml, which were fitted to NASA's cells. On the knee there is no need
to guess: the voltage says where on the last curve the cell is.
"""

import math
import tomllib
from importlib import resources
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import clip
from cellwatch.model.struct import Struct

STAGES = np.array([0.25, 0.5, 0.75, 0.9])  # as shares of the last discharge
REGRESSORS = 7
_FITTED = tomllib.loads(resources.files(__package__).joinpath("regression.toml").read_text())
PRIOR = np.array(_FITTED["weights"])
_PRIOR_SIGMA = 0.3  # of each weight
_FIRST_ERROR = np.array([0.015, 0.013, 0.01, 0.007])  # at each stage, until a cell has its own
_STEP = 0.02  # of rated capacity
_STEPS = 60
_KNEE = 0.94  # the share of the last discharge beyond which the voltage is read directly
# Two discharges can be compared if they start this near each other, and their loads are even.
_SAME_TEMPERATURE_K = 12.0
_SAME_SOC = 0.15
_EVEN_WITHIN = 0.15  # the current's sigma over its mean


class Curve(Struct):
    """One discharge."""

    steps: int  # of charge, that are complete
    drawn: float
    duration_s: float
    start_soc: float
    start_c: float  # its first temperature
    pause_s: float  # since the discharge before
    voltage_v: Annotated[NDArray[np.float32], _STEPS]  # the mean over each step of charge
    drawn_s: float  # the integral of charge over time, which tells if the current grew


class Regression(Struct):
    # The step being filled: its charge, sums weighed by charge, and the last sample.
    filled: float
    sum_v: float
    sum_c: float
    before_v: float
    before_c: float

    # The sum of the current in the finished steps, and of its square.
    all_c: float
    all_c2: float

    comparable: int  # this discharge is like the last
    stages_reached: int  # how many rows of `regressors` this discharge has filled
    end_time: float  # of the last discharge
    last_change: float  # the logarithm of its charge over that of the one before
    charged: float  # put in before this one
    total: float  # the forecast of all that this one will give
    sigma: float  # of that
    now: Curve
    last: Curve

    # A row for each stage.
    error: Annotated[NDArray[np.float64], len(STAGES)]  # of past forecasts
    regressors: Annotated[NDArray[np.float32], (len(STAGES), REGRESSORS)]
    learned: Annotated[NDArray[np.float32], (len(STAGES), REGRESSORS)]  # the weights, less PRIOR
    # The prior's covariance, less that of the weights.
    covariance_gained: Annotated[NDArray[np.float32], (len(STAGES), REGRESSORS, REGRESSORS)]


@kernel
def begin(regression: Regression, sample: Sample, soc: float, charged: float) -> None:
    now, last = regression.now, regression.last
    now.steps, now.start_soc, now.start_c = 0, soc, sample.temperature_c
    now.pause_s = max(sample.time - regression.end_time, 600.0) if last.steps else math.nan
    regression.filled = regression.sum_v = regression.sum_c = regression.all_c = (
        regression.all_c2
    ) = now.drawn_s = 0.0
    regression.before_v, regression.before_c, regression.charged, regression.stages_reached = (
        sample.voltage_v,
        sample.load_c,
        charged,
        0,
    )
    regression.comparable = last.steps > 4 and abs(now.start_c - last.start_c) < _SAME_TEMPERATURE_K
    regression.comparable = regression.comparable and abs(soc - last.start_soc) < _SAME_SOC
    regression.total, regression.sigma = last.drawn, 1.5 * _error(regression, 0) * last.drawn


@kernel
def add(regression: Regression, sample: Sample, drawn: float, so_far: float) -> None:
    regression.now.drawn_s += (so_far - 0.5 * drawn) * sample.dt_s
    now_c, before_c = max(sample.load_c, 1e-6), max(regression.before_c, 1e-6)
    voltage_v = (now_c * sample.voltage_v + before_c * regression.before_v) / (now_c + before_c)
    current_c = (now_c**2 + before_c**2) / (now_c + before_c)
    regression.before_v, regression.before_c, now, left = (
        sample.voltage_v,
        sample.load_c,
        regression.now,
        drawn,
    )
    while regression.filled + left >= _STEP and now.steps < _STEPS:
        part = _STEP - regression.filled
        left -= part
        now.voltage_v[now.steps] = (regression.sum_v + part * voltage_v) / _STEP
        now.steps += 1
        step_c = (regression.sum_c + part * current_c) / _STEP
        regression.all_c, regression.all_c2 = (
            regression.all_c + step_c,
            regression.all_c2 + step_c**2,
        )
        regression.filled = regression.sum_v = regression.sum_c = 0.0
        regression.comparable = regression.comparable and _is_even(regression)
        if regression.comparable and now.steps >= 3:
            _predict(regression)
    regression.filled += left
    regression.sum_v += left * voltage_v
    regression.sum_c += left * current_c


@kernel
def _is_even(regression: Regression) -> bool:
    """Under a load that wanders, a change in voltage says more of the load than of the cell."""
    return regression.all_c2 * regression.now.steps < (1 + _EVEN_WITHIN**2) * regression.all_c**2


@kernel
def _error(regression: Regression, stage: int) -> float:
    return regression.error[stage] if regression.error[stage] > 0 else _FIRST_ERROR[stage]


@kernel
def _regressors(regression: Regression) -> tuple[float, ...]:
    now, last = regression.now, regression.last
    k = min(now.steps, last.steps) - 1
    low, high = max(k - 2, 0), min(k + 2, last.steps - 1)
    # Volts gained by stretching the curve to twice its length, and a floor for flat curves.
    scale_v = max(last.voltage_v[low] - last.voltage_v[high], 0.0) * (k + 0.5) / (high - low) + 0.3
    charged = math.log(max(regression.charged, 1e-3) / last.drawn)
    rested = clip(math.log(now.pause_s / last.pause_s), -3.0, 3.0) if last.pause_s > 0 else 0.0
    return (
        0.01,
        (now.voltage_v[k] - last.voltage_v[k]) / scale_v,
        (now.voltage_v[(k + 1) // 2] - last.voltage_v[(k + 1) // 2]) / scale_v,
        clip(-regression.last_change, -0.05, 0.05),
        charged if abs(charged) < 0.15 else 0.0,
        0.01 * rested,
        0.01 * max(rested, 0.0),
    )


@kernel
def _predict(regression: Regression) -> None:
    now, last, regressors = regression.now, regression.last, _regressors(regression)
    share = (now.steps + 0.5) * _STEP / last.drawn
    while regression.stages_reached < len(STAGES) and share >= STAGES[regression.stages_reached]:
        for j in range(REGRESSORS):
            regression.regressors[regression.stages_reached, j] = regressors[j]
        regression.stages_reached += 1
    before, after = (
        max(regression.stages_reached - 1, 0),
        min(regression.stages_reached, len(STAGES) - 1),
    )
    along = clip((share - STAGES[before]) / (STAGES[after] - STAGES[before] + 1e-9), 0.0, 1.0)
    change = 0.0
    for j in range(REGRESSORS):
        change += (1 - along) * (PRIOR[before, j] + regression.learned[before, j]) * regressors[j]
        change += along * (PRIOR[after, j] + regression.learned[after, j]) * regressors[j]
    error = (1 - along) * _error(regression, before) + along * _error(regression, after)
    regression.total = last.drawn * math.exp(clip(change, -0.7, 0.7))
    regression.sigma = regression.total * math.hypot(
        error, 0.3 * max(abs(change), abs(regressors[1]) - 0.02)
    )

    k, voltage_v = int(_KNEE * last.drawn / _STEP) - 1, now.voltage_v[now.steps - 1]
    if voltage_v < last.voltage_v[k]:
        while k < last.steps - 2 and voltage_v < last.voltage_v[k + 1]:
            k += 1
        fall_v = max(last.voltage_v[k] - last.voltage_v[k + 1], 1e-3)
        there = k + min((last.voltage_v[k] - voltage_v) / fall_v, 1.5)
        left = last.drawn - (there + 0.5) * _STEP
        regression.total, regression.sigma = (now.steps - 0.5) * _STEP + left, 0.002 + 0.1 * left
    else:  # the knee is still to come
        regression.total = max(
            regression.total, (now.steps - 0.5) * _STEP + 0.7 * (last.drawn - (k + 0.5) * _STEP)
        )


@kernel
def outlook(
    regression: Regression, drawn: float, elapsed_s: float, mean_c: float
) -> tuple[float, float, float]:
    """The charge left, its sigma, and the mean current to come. NaN if this discharge is unlike."""
    last = regression.last
    if (
        not regression.comparable
        or not 0.85 < mean_c * last.duration_s / (3600 * last.drawn) < 1.15
    ):
        return math.nan, math.nan, math.nan
    if elapsed_s > 0 and abs(3600 * drawn / elapsed_s / mean_c - 1) < 0.08:
        # If the current grows evenly, this is its mean after any point over its mean before.
        growth = 4 - 6 * last.drawn_s / (last.drawn * last.duration_s)
        mean_c = 3600 * drawn / elapsed_s * clip(growth, 0.85, 1.25)
    return max(regression.total - drawn, 0.0), regression.sigma, mean_c


@kernel
def finish(
    regression: Regression, time: float, drawn: float, duration_s: float, counted: bool
) -> None:
    """`counted`: it ran to the cut-off with no gap."""
    now, last, regression.end_time = regression.now, regression.last, time
    if not counted or now.steps <= 4 or now.steps == _STEPS or not _is_even(regression):
        return
    comparable = (
        regression.comparable and 0.85 < drawn * last.duration_s / (duration_s * last.drawn) < 1.15
    )
    regression.last_change = math.log(drawn / last.drawn) if comparable else 0.0
    for stage in range(regression.stages_reached if comparable else 0):
        _learn(regression, stage)
    last.steps, last.drawn, last.duration_s = now.steps, drawn, duration_s
    last.start_soc, last.start_c, last.pause_s = now.start_soc, now.start_c, now.pause_s
    for k in range(now.steps):
        last.voltage_v[k] = now.voltage_v[k]
    last.drawn_s = now.drawn_s
    regression.comparable = 0


@kernel
def _learn(regression: Regression, stage: int) -> None:
    x, known, error = regression.regressors, regression.covariance_gained, _error(regression, stage)

    def along(i: int) -> float:
        whole = _PRIOR_SIGMA**2 * x[stage, i]
        for j in range(REGRESSORS):
            whole -= known[stage, i, j] * x[stage, j]
        return whole

    px = (along(0), along(1), along(2), along(3), along(4), along(5), along(6))
    miss, spread = regression.last_change, error**2
    for j in range(REGRESSORS):
        miss -= (PRIOR[stage, j] + regression.learned[stage, j]) * x[stage, j]
        spread += px[j] * x[stage, j]
    spread = max(spread, miss**2 / 4)
    for i in range(REGRESSORS):
        regression.learned[stage, i] += px[i] * miss / spread
        for j in range(REGRESSORS):
            known[stage, i, j] = 0.997 * (known[stage, i, j] + px[i] * px[j] / spread)
    regression.error[stage] = max(error + 0.1 * (min(1.3 * abs(miss), 4 * error) - error), 0.002)
