"""The end-of-life particle filter, with the capacity that comes back after a rest.

Source: Applied Sciences 7 (2017) 1172, eqs. 15 to 18: C' = eta C + b1 exp(-b2 / rest), with 400
particles, resampled when the effective count falls. Here each particle has

    base'      = base exp(-rate)                           (eta = exp(-rate))
    recovered' = KEPT recovered + b1 exp(-b2 / rest)
    measured   = base + recovered + noise

Departures: the paper's eta of 0.9987 fits only its own cells, so it is only the prior of a rate
that is tracked. What a rest gives back is gone again within ten cycles or so, so it is a state of
its own. The noise has heavy tails. The crossing of the limit is solved for, not stepped to.
"""

import math
from typing import Any

import numpy as np

from cellwatch.jit import entry, kernel
from cellwatch.model.life import Life
from cellwatch.model.noise import normal
from cellwatch.slow.history import Array, Level
from cellwatch.slow.usage import Use

COUNT = 400
KEPT = 0.8
MIN_NOISE = 1e-3  # of rated capacity
RATE_DRIFT = 0.4  # sigma of the log rate over the rest of life
FREEDOM = 4.0  # of the Student noise
LOST_SIGMAS = 4.0

# Short integers keep a cell's state small. Each row counts steps of its own size: BASE from
# `centre`, and the logarithms from their priors.
BASE, RECOVERED, LOG_RATE, LOG_WEIGHT = range(4)
_STEPS = np.array([1e-5, 1e-5, 1e-3, 1e-3])
_RECOVERY_STEP = 1 / 32

PARTICLES = np.dtype(
    [
        ("started", "i8"),
        ("centre", "f8"),
        ("usual_recovered", "f8"),
        ("state", "i2", (4, COUNT)),
        ("recovery", "i1", (2, COUNT)),  # log b1, log b2
    ]
)


def step(
    pf: Any,
    use: Use,
    soh: float,
    level: Level,
    cycles_seen: float,
    limit: float,
    life: Life,
    seed: np.uint64,
) -> Array:
    """Age the particles by `use`, and weigh them by `soh` unless that is NaN.

    Gives the 5th, 50th and 95th percentiles of the cycles left.
    """
    noise, age = max(level.noise, MIN_NOISE), max(cycles_seen, 20.0)
    if not pf["started"]:
        draw = np.random.default_rng(seed).standard_normal((4, COUNT))
        pf["started"], pf["centre"] = True, level.soh
        pf["state"][BASE] = min(noise, 0.05) / _STEPS[BASE] * draw[0]
        pf["state"][LOG_RATE] = life.fade_spread / _STEPS[LOG_RATE] * draw[1]
        pf["recovery"] = (0.7 / _RECOVERY_STEP * draw[2:]).clip(-127, 127)
        use = use._replace(cycles=0.0, rest_s=0.0)
    x = pf["state"] * _STEPS[:, None]
    base, recovered, _, log_weight = x
    rested = life.recovery_s / use.rest_s if use.rest_s > 0.02 * life.recovery_s else math.inf
    fade = life.fade_per_cycle, max(life.fade_spread, 0.7), math.exp(-use.cycles / age)
    _age(pf, x, use.cycles, *fade, life.recovery, rested, soh, noise, seed)

    log_weight -= log_weight.max()
    weight = np.exp(log_weight)
    weight /= weight.sum()
    centre, now_recovered = float(weight @ base), float(weight @ recovered)
    base -= centre
    # No particle can follow a step in capacity, so move them all to it.
    astray = level.soh - centre - now_recovered
    pf["centre"] = centre + (astray if abs(astray) > LOST_SIGMAS * noise + now_recovered else 0)
    pf["usual_recovered"] += min(use.cycles / age, 1) * (now_recovered - pf["usual_recovered"])

    cycles = np.empty(COUNT)
    _project(pf, x, limit, life.fade_per_cycle, seed, cycles)
    order = cycles.argsort()
    left = cycles[order[weight[order].cumsum().searchsorted((0.05, 0.5, 0.95))]]
    if weight @ weight > 2 / COUNT:
        places = (np.arange(COUNT) + int(seed) / 2**64) / COUNT
        chosen = np.minimum(weight.cumsum().searchsorted(places), COUNT - 1)
        x, pf["recovery"] = x[:, chosen], pf["recovery"][:, chosen]
        x[LOG_WEIGHT] = 0
    pf["state"] = np.rint(x / _STEPS[:, None]).clip(-32767, 32767)
    return left


@entry
def _age(
    pf: Any,
    x: Array,
    cycles: float,
    fade: float,
    spread: float,
    rate_kept: float,
    recovery: float,
    rested: float,
    soh: float,
    noise: float,
    seed: np.uint64,
) -> None:
    """A rate forgets itself and nears the prior over as many cycles as the cell has been seen."""
    wander, kept = spread * math.sqrt(1 - rate_kept * rate_kept), KEPT**cycles
    for i in range(COUNT):
        x[LOG_RATE, i] = rate_kept * x[LOG_RATE, i] + wander * normal(seed, 8 * i)
        base = (pf.centre + x[BASE, i]) * math.exp(-fade * cycles * math.exp(x[LOG_RATE, i]))
        base += 0.3 * noise * normal(seed, 8 * i + 1)
        recovered = kept * x[RECOVERED, i]
        if rested < math.inf:
            b1, b2 = _wandered(pf, 0, i, seed), _wandered(pf, 1, i, seed)
            recovered += recovery * b1 * math.exp(-rested * b2)
        if soh > 0:
            sigma = noise + 0.3 * recovered
            miss = (soh - base - recovered) / sigma
            x[LOG_WEIGHT, i] -= 0.5 * (FREEDOM + 1) * math.log(1 + miss * miss / FREEDOM)
            x[LOG_WEIGHT, i] -= math.log(sigma)
        x[BASE, i], x[RECOVERED, i] = base, recovered


@kernel
def _wandered(pf: Any, row: int, i: int, seed: np.uint64) -> float:
    steps = pf.recovery[row, i] + round(2 * normal(seed, 8 * i + 2 + row))
    pf.recovery[row, i] = min(max(steps, -127), 127)
    return math.exp(_RECOVERY_STEP * steps)


@entry
def _project(pf: Any, x: Array, limit: float, fade: float, seed: np.uint64, cycles: Array) -> None:
    for i in range(COUNT):
        ahead = max(x[BASE, i] + pf.centre + pf.usual_recovered, limit)
        log_rate = x[LOG_RATE, i] + RATE_DRIFT * normal(seed, 8 * i + 4)
        cycles[i] = math.log(ahead / limit) / fade * math.exp(-log_rate)
