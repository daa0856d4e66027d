"""The end-of-discharge particle filter.

Source: Applied Sciences 7 (2017) 1172, eqs. 5 to 8 and 20 to 25. With d the depth of discharge:

    V = level - sag exp(-0.27 / d) - exp(knee + 10.8 d) - I R

The paper writes the curve in time, with a4 t = 10.8 d. In depth, and with the I R term, it follows
a load that varies. Its two slow terms are one here, since a discharge cannot tell them apart. The
parameters walk at random, and the crossing of the cut-off is solved for, not stepped to. The
particles are weighed against the mean of each 2 % of charge: a curve this simple is wrong in the
same way for minutes on end, and weighing every sample would only repeat that error.
"""

import math
from typing import Any

import numpy as np

from cellwatch.jit import kernel
from cellwatch.model.circuit import clip, open_circuit_v
from cellwatch.model.noise import normal, uniform
from cellwatch.model.tuning import MAX_PARTICLES

_KNEE = 10.8
_STEP_DEPTH = 0.02
_ERROR_V = 0.08
# Particles are stored as whole numbers of these units, which takes a third off a cell's state.
_LEVEL_V = 2.0**-12
_SAG_V = 2.0**-7
_KNEE_LOG = 2.0**-9
_LOSS = 2.0**-4
_WEIGHTS = np.exp(-_LOSS * np.arange(256))

# A particle's loss is minus the logarithm of its weight.
_PARTS = {"level": "i2", "knee": "i2", "sag": "u1", "loss": "u1"}
_CLOUD = np.dtype([(name, kind, MAX_PARTICLES) for name, kind in _PARTS.items()])
PARTICLES = np.dtype(
    [
        ("draws", "i8"),
        ("started", "i8"),
        *((name, "f8") for name in ("depth", "window_depth", "window_s", "sum_vs", "sum_depth_s")),
        ("ohm_ah", "f8"),  # held for the discharge: its rise near empty is part of the knee
        ("end_depth", "f8"),
        ("cloud", _CLOUD),
    ]
)


@kernel
def _sag(depth: float) -> float:
    return math.exp(-0.27 / max(depth, 1e-3))


@kernel
def begin(p: Any, depth: float, ohm_ah: float) -> None:
    p.started, p.end_depth, p.ohm_ah = 0, math.nan, ohm_ah
    p.depth = p.window_depth = depth
    p.window_s = p.sum_vs = p.sum_depth_s = 0.0


@kernel
def gather(p: Any, dt_s: float, deeper: float, unloaded_v: float) -> bool:
    """`unloaded_v` is V + I R. Returns whether it is time to weigh the particles."""
    p.depth += deeper
    p.window_s += dt_s
    p.sum_vs += dt_s * unloaded_v
    p.sum_depth_s += dt_s * p.depth
    return p.depth - p.window_depth >= _STEP_DEPTH


@kernel
def update(p: Any, m: Any, seed: np.uint64, end_v: float, likely_depth: float) -> None:
    """`end_v` is the cut-off plus I R at the peak. The first curves end near `likely_depth`."""
    count, c = int(m.filter.particles), p.cloud
    depth, seen_v = p.sum_depth_s / p.window_s, p.sum_vs / p.window_s
    p.window_depth, p.window_s, p.sum_vs, p.sum_depth_s = p.depth, 0.0, 0.0, 0.0
    if p.started != count:
        _scatter(p, m, seed, depth, seen_v, end_v, likely_depth)
    sag, rise = _sag(depth) * _SAG_V, _KNEE * min(depth, 2.0)
    draw, least = p.draws, 255
    p.draws += 3 * count
    for k in range(count):
        c.level[k] += np.int16(normal(seed, draw + k) * (0.003 / _LEVEL_V))
        c.knee[k] += np.int16(normal(seed, draw + count + k) * (0.02 / _KNEE_LOG))
        c.sag[k] = clip(c.sag[k] + 0.5 * normal(seed, draw + 2 * count + k) + 0.5, 0.0, 255.0)
    for k in range(count):
        curve_v = c.level[k] * _LEVEL_V - c.sag[k] * sag - math.exp(c.knee[k] * _KNEE_LOG + rise)
        miss = abs(seen_v - curve_v) / _ERROR_V
        loss = 0.5 * miss * miss if miss < 1.5 else 1.5 * math.sqrt(6 * miss) - 3.375  # robust
        c.loss[k] = min(c.loss[k] + loss / _LOSS + 0.5, 255.0)
        least = min(least, c.loss[k])

    whole = squares = room_v = knee = 0.0
    sag = _sag(max(depth, 1.0)) * _SAG_V
    for k in range(count):
        c.loss[k] -= least
        weight = _WEIGHTS[c.loss[k]]
        room_v += weight * (c.level[k] * _LEVEL_V - c.sag[k] * sag - end_v)
        knee += weight * c.knee[k] * _KNEE_LOG
        whole += weight
        squares += weight * weight
    p.end_depth = (math.log(max(room_v / whole, 0.01)) - knee / whole) / _KNEE
    if whole * whole < 0.5 * count * squares:
        p.draws += 1
        _resample(c, count, whole, uniform(seed, p.draws - 1))


@kernel
def _scatter(
    p: Any, m: Any, seed: np.uint64, depth: float, seen_v: float, end_v: float, likely_depth: float
) -> None:
    """Start from curves through the present voltage."""
    count, c = int(m.filter.particles), p.cloud
    sag_v = (open_circuit_v(m, 0.9, 25.0) - open_circuit_v(m, 0.3, 25.0)) / (_sag(0.7) - _sag(0.1))
    for k in range(count):
        draw = p.draws + 3 * k
        sag = sag_v * (1 + 0.25 * normal(seed, draw))
        level = seen_v + sag * _sag(depth) + _ERROR_V * normal(seed, draw + 1)
        end_depth = max(likely_depth, depth + 0.02) + 0.02 * normal(seed, draw + 2)
        knee = math.log(max(level - sag * _sag(1.0) - end_v, 0.05)) - _KNEE * end_depth
        level += min(math.exp(knee + _KNEE * depth), 1.0)
        c.level[k], c.knee[k] = min(level, 7.0) / _LEVEL_V, knee / _KNEE_LOG
        c.sag[k], c.loss[k] = clip(sag / _SAG_V, 0.0, 255.0), 0
    p.draws += 3 * count
    p.started = count


@kernel
def _resample(c: Any, count: int, whole: float, offset: float) -> None:
    """Systematic, and in place: the array of losses first holds how many copies each gets."""
    copies, reached, given = c.loss, offset, 0
    for k in range(count):
        reached += _WEIGHTS[copies[k]] * count / whole
        copies[k] = min(min(int(reached), count) - given, 255)
        given += copies[k]
    free = 0
    for k in range(count):
        while copies[k] > 1:
            while copies[free] != 0:
                free += 1
            c.level[free], c.sag[free], c.knee[free] = c.level[k], c.sag[k], c.knee[k]
            copies[free] = 1
            copies[k] -= 1
    for k in range(count):
        copies[k] = 0
