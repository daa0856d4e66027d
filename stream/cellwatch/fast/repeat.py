"""The charge left, from the cell's own last discharge, where this one is like it.

"As much as last time" is hard to beat. What beats it is a regression of the change,

    log(charge now / charge last time) = weights . clues

on how this curve differs from the last, how much charge went in, and how long the cell rested.
Each cell learns its own weights, a set for each stage of the discharge, by a Kalman filter. They
start from those that tools/repeat_prior.py finds in NASA's cells. On the knee there is no need to
guess: the voltage says where on the last curve the cell is.
"""

import math
from typing import Any

import numpy as np

from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import clip

STAGES = np.array([0.25, 0.5, 0.75, 0.9])  # as shares of the last discharge
CLUES = 7
PRIOR = np.array(
    [
        [-0.54, 0.17, 0.19, 0.09, 0.01, 0.16, 1.39],
        [-0.5, 0.18, 0.27, 0.15, 0.02, -0.11, 1.47],
        [-0.36, 0.25, 0.47, 0.12, 0.02, -0.06, 1.02],
        [-0.23, 0.59, 0.61, 0.15, 0.01, -0.13, 0.79],
    ]
)
_PRIOR_SIGMA = 0.3
_FIRST_ERROR = np.array([0.015, 0.013, 0.01, 0.007])
_STEP = 0.02  # of rated capacity
_STEPS = 60
_KNEE = 0.94

_CURVE = np.dtype(
    [
        ("steps", "i8"),
        *((name, "f8") for name in ("drawn", "duration_s", "start_soc", "start_c", "pause_s")),
        ("voltage_v", "f4", _STEPS),  # the mean over each step of charge
        ("drawn_s", "f8"),  # the integral of charge over time, which tells if the current grew
    ]
)
REPEAT = np.dtype(
    [
        # The step being filled.
        *((name, "f8") for name in ("filled", "sum_v", "sum_c", "before_v", "before_c")),
        # Of the current in the finished steps.
        *((name, "f8") for name in ("all_c", "all_c2")),
        ("alike", "i8"),
        ("staged", "i8"),  # how many rows of `clues` this discharge has filled
        *((name, "f8") for name in ("end_time", "last_change", "charged", "total", "sigma")),
        ("now", _CURVE),
        ("last", _CURVE),
        ("error", "f8", len(STAGES)),
        ("clues", "f4", (len(STAGES), CLUES)),
        ("learned", "f4", (len(STAGES), CLUES)),  # the weights, less PRIOR
        ("known", "f4", (len(STAGES), CLUES, CLUES)),  # the prior's covariance, less theirs
    ]
)


@kernel
def begin(p: Any, r: Reading, soc: float, charged: float) -> None:
    now, last = p.now, p.last
    now.steps, now.start_soc, now.start_c = 0, soc, r.temperature_c
    now.pause_s = max(r.time - p.end_time, 600.0) if last.steps else math.nan
    p.filled = p.sum_v = p.sum_c = p.all_c = p.all_c2 = now.drawn_s = 0.0
    p.before_v, p.before_c, p.charged, p.staged = r.voltage_v, r.load_c, charged, 0
    p.alike = last.steps > 4 and abs(now.start_c - last.start_c) < 12
    p.alike = p.alike and abs(soc - last.start_soc) < 0.15
    p.total, p.sigma = last.drawn, 1.5 * _error(p, 0) * last.drawn


@kernel
def add(p: Any, r: Reading, drawn: float, so_far: float) -> None:
    p.now.drawn_s += (so_far - 0.5 * drawn) * r.dt_s
    now_c, before_c = max(r.load_c, 1e-6), max(p.before_c, 1e-6)
    voltage_v = (now_c * r.voltage_v + before_c * p.before_v) / (now_c + before_c)
    current_c = (now_c**2 + before_c**2) / (now_c + before_c)
    p.before_v, p.before_c, now, left = r.voltage_v, r.load_c, p.now, drawn
    while p.filled + left >= _STEP and now.steps < _STEPS:
        part = _STEP - p.filled
        left -= part
        now.voltage_v[now.steps] = (p.sum_v + part * voltage_v) / _STEP
        now.steps += 1
        step_c = (p.sum_c + part * current_c) / _STEP
        p.all_c, p.all_c2 = p.all_c + step_c, p.all_c2 + step_c**2
        p.filled = p.sum_v = p.sum_c = 0.0
        p.alike = p.alike and _is_even(p)
        if p.alike and now.steps >= 3:
            _predict(p)
    p.filled += left
    p.sum_v += left * voltage_v
    p.sum_c += left * current_c


@kernel
def _is_even(p: Any) -> bool:
    """Under a load that wanders, a change in voltage says more of the load than of the cell."""
    return p.all_c2 * p.now.steps < (1 + 0.15**2) * p.all_c**2


@kernel
def _error(p: Any, stage: int) -> float:
    return p.error[stage] if p.error[stage] > 0 else _FIRST_ERROR[stage]


@kernel
def _clues(p: Any) -> tuple:
    now, last = p.now, p.last
    k = min(now.steps, last.steps) - 1
    low, high = max(k - 2, 0), min(k + 2, last.steps - 1)
    # Volts gained by stretching the curve to twice its length, and a floor for flat curves.
    scale_v = max(last.voltage_v[low] - last.voltage_v[high], 0.0) * (k + 0.5) / (high - low) + 0.3
    charged = math.log(max(p.charged, 1e-3) / last.drawn)
    rested = clip(math.log(now.pause_s / last.pause_s), -3.0, 3.0) if last.pause_s > 0 else 0.0
    return (
        0.01,
        (now.voltage_v[k] - last.voltage_v[k]) / scale_v,
        (now.voltage_v[(k + 1) // 2] - last.voltage_v[(k + 1) // 2]) / scale_v,
        clip(-p.last_change, -0.05, 0.05),
        charged if abs(charged) < 0.15 else 0.0,
        0.01 * rested,
        0.01 * max(rested, 0.0),
    )


@kernel
def _predict(p: Any) -> None:
    now, last, clues = p.now, p.last, _clues(p)
    share = (now.steps + 0.5) * _STEP / last.drawn
    while p.staged < len(STAGES) and share >= STAGES[p.staged]:
        for j in range(CLUES):
            p.clues[p.staged, j] = clues[j]
        p.staged += 1
    before, after = max(p.staged - 1, 0), min(p.staged, len(STAGES) - 1)
    along = clip((share - STAGES[before]) / (STAGES[after] - STAGES[before] + 1e-9), 0.0, 1.0)
    change = 0.0
    for j in range(CLUES):
        change += (1 - along) * (PRIOR[before, j] + p.learned[before, j]) * clues[j]
        change += along * (PRIOR[after, j] + p.learned[after, j]) * clues[j]
    error = (1 - along) * _error(p, before) + along * _error(p, after)
    p.total = last.drawn * math.exp(clip(change, -0.7, 0.7))
    p.sigma = p.total * math.hypot(error, 0.3 * max(abs(change), abs(clues[1]) - 0.02))

    k, voltage_v = int(_KNEE * last.drawn / _STEP) - 1, now.voltage_v[now.steps - 1]
    if voltage_v < last.voltage_v[k]:
        while k < last.steps - 2 and voltage_v < last.voltage_v[k + 1]:
            k += 1
        fall_v = max(last.voltage_v[k] - last.voltage_v[k + 1], 1e-3)
        there = k + min((last.voltage_v[k] - voltage_v) / fall_v, 1.5)
        left = last.drawn - (there + 0.5) * _STEP
        p.total, p.sigma = (now.steps - 0.5) * _STEP + left, 0.002 + 0.1 * left
    else:  # the knee is still to come
        p.total = max(p.total, (now.steps - 0.5) * _STEP + 0.7 * (last.drawn - (k + 0.5) * _STEP))


@kernel
def outlook(p: Any, drawn: float, elapsed_s: float, mean_c: float) -> tuple[float, float, float]:
    """The charge left, its sigma, and the mean current to come. NaN if this discharge is unlike."""
    last = p.last
    if not p.alike or not 0.85 < mean_c * last.duration_s / (3600 * last.drawn) < 1.15:
        return math.nan, math.nan, math.nan
    if elapsed_s > 0 and abs(3600 * drawn / elapsed_s / mean_c - 1) < 0.08:
        # If the current grows evenly, this is its mean after any point over its mean before.
        growth = 4 - 6 * last.drawn_s / (last.drawn * last.duration_s)
        mean_c = 3600 * drawn / elapsed_s * clip(growth, 0.85, 1.25)
    return max(p.total - drawn, 0.0), p.sigma, mean_c


@kernel
def finish(p: Any, time: float, drawn: float, duration_s: float, counted: bool) -> None:
    """`counted`: it ran to the cut-off with no gap."""
    now, last, p.end_time = p.now, p.last, time
    if not counted or now.steps <= 4 or now.steps == _STEPS or not _is_even(p):
        return
    alike = p.alike and 0.85 < drawn * last.duration_s / (duration_s * last.drawn) < 1.15
    p.last_change = math.log(drawn / last.drawn) if alike else 0.0
    for stage in range(p.staged if alike else 0):
        _learn(p, stage)
    last.steps, last.drawn, last.duration_s = now.steps, drawn, duration_s
    last.start_soc, last.start_c, last.pause_s = now.start_soc, now.start_c, now.pause_s
    for k in range(now.steps):
        last.voltage_v[k] = now.voltage_v[k]
    last.drawn_s = now.drawn_s
    p.alike = 0


@kernel
def _learn(p: Any, stage: int) -> None:
    x, known, error = p.clues, p.known, _error(p, stage)

    def along(i: int) -> float:
        whole = _PRIOR_SIGMA**2 * x[stage, i]
        for j in range(CLUES):
            whole -= known[stage, i, j] * x[stage, j]
        return whole

    px = (along(0), along(1), along(2), along(3), along(4), along(5), along(6))
    miss, spread = p.last_change, error**2
    for j in range(CLUES):
        miss -= (PRIOR[stage, j] + p.learned[stage, j]) * x[stage, j]
        spread += px[j] * x[stage, j]
    spread = max(spread, miss**2 / 4)
    for i in range(CLUES):
        p.learned[stage, i] += px[i] * miss / spread
        for j in range(CLUES):
            known[stage, i, j] = 0.997 * (known[stage, i, j] + px[i] * px[j] / spread)
    p.error[stage] = max(error + 0.1 * (min(1.3 * abs(miss), 4 * error) - error), 0.002)
