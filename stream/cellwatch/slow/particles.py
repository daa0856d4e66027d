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
from numpy.random import Generator

from cellwatch.model.life import Life
from cellwatch.slow.history import Array, Level
from cellwatch.slow.usage import Use

COUNT = 400
KEPT = 0.8
MIN_NOISE = 1e-3  # of rated capacity
RATE_MEMORY = 1.0  # lifetimes so far, over which a rate forgets itself and nears the prior
FREEDOM = 4.0  # of the Student noise
LOST_SIGMAS = 4.0
_STEP = 1 / 32  # of log b1 and log b2, as stored

# Narrow numbers keep a cell's state small. `base` is relative to `centre`, and the logarithms to
# their priors, so that none loses precision.
PARTICLES = np.dtype(
    [
        ("started", "i8"),
        ("centre", "f8"),
        ("usual_recovered", "f8"),
        ("state", "f2", (4, COUNT)),  # base, recovered, log rate, log weight
        ("recovery", "i1", (2, COUNT)),  # log b1, log b2
    ]
)


def step(
    pf: Any, use: Use, soh: float, level: Level, cycles_seen: float, life: Life, rng: Generator
) -> None:
    """Age the particles by `use`, and weigh them by `soh` unless that is NaN."""
    noise = max(level.noise, MIN_NOISE)
    draw = rng.standard_normal((4, COUNT))
    if not pf["started"]:
        pf["started"], pf["centre"] = True, level.soh
        pf["state"][0], pf["state"][2] = noise * draw[0], life.fade_spread * draw[1]
        pf["recovery"] = np.clip(0.7 / _STEP * draw[2:], -127, 127)
        return
    state = pf["state"].astype(float)
    base, recovered, log_rate, log_weight = state
    recovery = pf["recovery"] + np.rint(draw[2:])

    age = max(cycles_seen, 20.0)
    kept = math.exp(-use.cycles / (RATE_MEMORY * age))
    log_rate[:] = kept * log_rate + max(life.fade_spread, 0.7) * math.sqrt(1 - kept**2) * draw[1]
    base += pf["centre"]
    base *= np.exp(-life.fade_per_cycle * use.cycles * np.exp(log_rate))
    base += 0.3 * noise * draw[0]
    recovered *= KEPT**use.cycles
    if use.rest_s > 0.02 * life.recovery_s:
        b1, b2 = np.exp(_STEP * recovery)
        recovered += life.recovery * b1 * np.exp(-life.recovery_s / use.rest_s * b2)

    if not math.isnan(soh):
        miss = (soh - base - recovered) / (noise + 0.3 * recovered)
        log_weight -= 0.5 * (FREEDOM + 1) * np.log1p(miss * miss / FREEDOM)
        log_weight -= np.log1p(0.3 / noise * recovered)
    weight = _normalised(log_weight)
    centre, now_recovered = weight @ base, weight @ recovered
    pf["usual_recovered"] += min(use.cycles / age, 1) * (now_recovered - pf["usual_recovered"])
    base -= centre
    # No particle can follow a step in capacity, so move them all to it.
    astray = level.soh - centre - now_recovered
    pf["centre"] = centre + (astray if abs(astray) > LOST_SIGMAS * noise + now_recovered else 0)

    if 1 / (weight @ weight) < COUNT / 2:
        places = (rng.random() + np.arange(COUNT)) / COUNT
        chosen = np.minimum(np.cumsum(weight).searchsorted(places), COUNT - 1)
        state, recovery = state[:, chosen], recovery[:, chosen]
        state[3] = 0
    pf["state"], pf["recovery"] = state, recovery.clip(-127, 127)


def remaining_cycles(pf: Any, limit: float, life: Life, rng: Generator) -> Array:
    """The 5th, 50th and 95th percentiles of the cycles left."""
    base, _, log_rate, log_weight = pf["state"].astype(float)
    ahead = np.maximum(base + pf["centre"] + pf["usual_recovered"], limit)
    drift = 0.4 * rng.standard_normal(COUNT)  # the rate goes on wandering
    cycles = np.log(ahead / limit) / life.fade_per_cycle * np.exp(drift - log_rate)
    order = cycles.argsort(kind="stable")
    return np.interp((0.05, 0.5, 0.95), _normalised(log_weight)[order].cumsum(), cycles[order])


def _normalised(log_weight: Array) -> Array:
    log_weight -= log_weight.max()
    weight = np.exp(log_weight)
    return weight / weight.sum()
