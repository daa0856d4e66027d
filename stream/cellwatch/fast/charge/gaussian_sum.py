"""A weighted bank of Kalman filters: a Gaussian sum (Alspach and Sorenson, 1972).

One filter cannot hold "either end of the plateau", or "a sensor offset or a small load". Each
component here can be one of those. Those that lose are dropped and those that meet are merged, so
a cell whose state is known costs one filter.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model.struct import Struct

# The state of a component.
SOC = 0
OFFSET = 1  # of the current sensor, in C
INVERSE_SOH = 2  # rated capacity over the cell's
SLOW = 3  # the slow voltage drop over what the profile and the cell's resistance give
BIAS = 4  # the model's present error, in units of the profile's error_v
PAST = 5  # the error in the slowest branch, in C: the load before joining was not seen
STATES = 6

COMPONENTS = 13
MEAN = COMPONENTS  # one more row holds the mean and covariance of the whole bank
_NEGLIGIBLE = 1e-4  # a component of less weight is dropped
_OUTLIER_SIGMAS = 2.5  # a larger miss moves the state no further than this one
# Two components are merged if their means are this close, squared and over the narrower
# variance, and one variance is no more than this many times the other.
_MERGE_DISTANCE = 0.3
_MERGE_RATIO = 2.0


class GaussianSum(Struct):
    count: int  # of the components in use
    weight: Annotated[NDArray[np.float32], COMPONENTS + 1]
    x: Annotated[NDArray[np.float32], (COMPONENTS + 1, STATES)]  # each one's mean
    p: Annotated[NDArray[np.float32], (COMPONENTS + 1, STATES, STATES)]  # and covariance


@kernel
def copy(bank: GaussianSum, to: int, source: int) -> None:
    bank.weight[to] = bank.weight[source]
    for i in range(STATES):
        bank.x[to, i] = bank.x[source, i]
        for j in range(STATES):
            bank.p[to, i, j] = bank.p[source, i, j]


@kernel
def branch(bank: GaussianSum, source: int, weight: float) -> int:
    """Add a copy of a component, in place of the weakest if the bank is full. Returns its row."""
    to = bank.count
    if to == COMPONENTS:
        to = 1 if source == 0 else 0
        for k in range(COMPONENTS):
            if k != source and bank.weight[k] < bank.weight[to]:
                to = k
    else:
        bank.count += 1
    copy(bank, to, source)
    bank.weight[to] = weight
    return to


@kernel
def set_state(bank: GaussianSum, component: int, state: int, value: float, sigma: float) -> None:
    """Replace what a component knows of one state."""
    for i in range(STATES):
        bank.p[component, i, state] = bank.p[component, state, i] = 0.0
    bank.x[component, state], bank.p[component, state, state] = value, sigma * sigma


@kernel
def add_into(bank: GaussianSum, component: int, state: int, other: int, factor: float) -> None:
    """The covariance's part of: state += factor x other."""
    for i in range(STATES):
        bank.p[component, state, i] += factor * bank.p[component, other, i]
    for i in range(STATES):
        bank.p[component, i, state] += factor * bank.p[component, i, other]


@kernel
def measure(
    bank: GaussianSum, component: int, gradient: tuple[float, ...], miss: float, noise: float
) -> tuple[float, float]:
    """Correct a component by a measurement. Returns the likelihood and z squared.

    The likelihood is Student's, and an outlier moves the state no more than a modest miss would.
    """
    p = bank.p

    def along(i: int) -> float:
        whole = 0.0
        for j in range(STATES):
            whole += p[component, i, j] * gradient[j]
        return whole

    ph = (along(0), along(1), along(2), along(3), along(4), along(5))
    spread = noise
    for i in range(STATES):
        spread += gradient[i] * ph[i]
    z2 = miss * miss / spread
    likelihood = 0.38 / (math.sqrt(spread) * (1 + z2 / 5) ** 3)
    share = 1 / (spread * max(1.0, math.sqrt(z2) / _OUTLIER_SIGMAS))
    for i in range(STATES):
        bank.x[component, i] += ph[i] * miss * share
        for j in range(STATES):
            p[component, i, j] -= ph[i] * ph[j] * share
    return likelihood, z2


@kernel
def _pool(bank: GaussianSum, to: int, other: int) -> None:
    share = bank.weight[other] / (bank.weight[to] + bank.weight[other])
    for i in range(STATES):
        for j in range(STATES):
            apart = (bank.x[other, i] - bank.x[to, i]) * (bank.x[other, j] - bank.x[to, j])
            bank.p[to, i, j] += share * (
                bank.p[other, i, j] - bank.p[to, i, j] + (1 - share) * apart
            )
    for i in range(STATES):
        bank.x[to, i] += share * (bank.x[other, i] - bank.x[to, i])
    bank.weight[to] += bank.weight[other]


@kernel
def _alike(bank: GaussianSum, component: int, other: int) -> bool:
    for i in range(SLOW):
        narrow, wide = (
            min(bank.p[component, i, i], bank.p[other, i, i]),
            max(bank.p[component, i, i], bank.p[other, i, i]),
        )
        if (
            bank.x[component, i] - bank.x[other, i]
        ) ** 2 > _MERGE_DISTANCE * narrow or wide > _MERGE_RATIO * narrow:
            return False
    return True


@kernel
def reduce(bank: GaussianSum) -> None:
    """Normalise, drop and merge, and work out the MEAN row."""
    whole, kept = 0.0, 0
    for k in range(bank.count):
        whole += bank.weight[k]
    for k in range(bank.count):
        bank.weight[k] /= whole
        if bank.weight[k] < _NEGLIGIBLE:
            continue
        twin = 0
        while twin < kept and not _alike(bank, twin, k):
            twin += 1
        if twin < kept:
            _pool(bank, twin, k)
        else:
            copy(bank, kept, k)
            kept += 1
    bank.count = kept
    copy(bank, MEAN, kept - 1)
    for k in range(kept - 1):
        _pool(bank, MEAN, k)
