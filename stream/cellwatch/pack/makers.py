"""Which maker's curve the pack's is most like, and how likely its capacity is.

typical.py's filter starts from one broad Gaussian. The real prior is a sum of narrow ones
(model/family.py), one for each maker and capacity, on a few of the filter's states. Each of those
is the broad one times a measurement z of these states, with noise R. So one filter serves them all:

    weight_j ~ prior_j N(z_j; x, P + R)        u_j = (P + R)^-1 (z_j - x)
    mean = x + P mean(u)                       covariance = P + P (cov(u) - (P + R)^-1) P
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model.family import CAPACITIES, KNOTS, LATENTS, CurvePrior
from cellwatch.model.struct import Struct
from cellwatch.pack import kalman
from cellwatch.pack.kalman import Floats

LATENT = 2 + len(KNOTS)  # the first of those states, which are the filter's last
STATES = LATENT + LATENTS
_NEGLIGIBLE_NATS = 12.0


class Makers(Struct):
    pull: Annotated[NDArray[np.float64], STATES]  # the sum's mean, less the broad filter's
    spread: Annotated[NDArray[np.float64], (LATENTS, LATENTS)]  # cov(u) - (P + R)^-1
    inverse: Annotated[NDArray[np.float64], (LATENTS, LATENTS)]  # scratch, as are the rest
    u: Annotated[NDArray[np.float64], LATENTS]
    mean_u: Annotated[NDArray[np.float64], LATENTS]


@kernel
def weigh(makers: Makers, prior: CurvePrior, x: Floats, p: Floats) -> None:
    """`x` is the sum's mean, and is moved. `p` is the broad filter's covariance."""
    inverse, u, mean_u, spread = makers.inverse, makers.u, makers.mean_u, makers.spread
    for i in range(LATENTS):
        for j in range(LATENTS):
            inverse[i, j] = p[LATENT + i, LATENT + j] + prior.noise[i] * (i == j)
    kalman.invert(inverse)
    kalman.clear(mean_u, spread)
    total, best = 0.0, -math.inf

    def miss(size: int, maker: int, k: int) -> float:
        return prior.z[size, maker, k] - x[LATENT + k] + makers.pull[LATENT + k]

    for size in range(len(CAPACITIES)):
        for maker in range(prior.makers):
            log_weight = prior.log_weight[size, maker]
            for i in range(LATENTS):
                u[i] = 0.0
                for j in range(LATENTS):
                    u[i] += inverse[i, j] * miss(size, maker, j)
                log_weight -= 0.5 * u[i] * miss(size, maker, i)
            if log_weight > best - _NEGLIGIBLE_NATS:
                kept = math.exp(min(best - log_weight, 0.0))  # the sums are over the best so far
                best = max(best, log_weight)
                weight = math.exp(log_weight - best)
                total = kept * total + weight
                for i in range(LATENTS):
                    mean_u[i] = kept * mean_u[i] + weight * u[i]
                    for j in range(LATENTS):
                        spread[i, j] = kept * spread[i, j] + weight * u[i] * u[j]
    for i in range(LATENTS):
        mean_u[i] /= total
    for i in range(LATENTS):
        for j in range(LATENTS):
            spread[i, j] = spread[i, j] / total - mean_u[i] * mean_u[j] - inverse[i, j]
    for state in range(STATES):
        pull = 0.0
        for i in range(LATENTS):
            pull += p[state, LATENT + i] * mean_u[i]
        x[state] += pull - makers.pull[state]
        makers.pull[state] = pull


@kernel
def variance_along(makers: Makers, p: Floats, h: Floats, ph: Floats) -> float:
    """The sum's, of a quantity whose gradient is `h`."""
    broad = variance = kalman.variance_along(p, h, ph)
    for i in range(LATENTS):
        for j in range(LATENTS):
            variance += ph[LATENT + i] * makers.spread[i, j] * ph[LATENT + j]
    return max(variance, 0.02 * broad)  # the filter may have moved on since it was weighed
