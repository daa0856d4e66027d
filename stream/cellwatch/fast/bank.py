"""A weighted bank of Kalman filters: a Gaussian sum (Alspach and Sorenson, 1972).

One filter cannot hold "either end of the plateau", or "a sensor offset or a small load". Each
guess here can be one of those. Guesses that lose are dropped and those that meet are merged, so a
cell whose state is known costs one filter.
"""

import math
from typing import Any

import numpy as np

from cellwatch.jit import kernel

# The state of a guess.
SOC = 0
OFFSET = 1  # of the current sensor, in C
FADE = 2  # rated capacity over the cell's
SLOW = 3  # the slow voltage drop over what the profile and the cell's resistance give
BIAS = 4  # the model's present error, in units of the profile's error_v
PAST = 5  # the error in the slowest branch, in C: the load before joining was not seen
STATES = 6

GUESSES = 13
MEAN = GUESSES  # one more row holds the mean and covariance of the whole bank
_NEGLIGIBLE = 1e-4

BANK = np.dtype(
    [
        ("count", "i8"),
        ("weight", "f4", GUESSES + 1),
        ("x", "f4", (GUESSES + 1, STATES)),
        ("p", "f4", (GUESSES + 1, STATES, STATES)),
    ]
)


@kernel
def copy(b: Any, to: int, source: int) -> None:
    b.weight[to] = b.weight[source]
    for i in range(STATES):
        b.x[to, i] = b.x[source, i]
        for j in range(STATES):
            b.p[to, i, j] = b.p[source, i, j]


@kernel
def branch(b: Any, source: int, weight: float) -> int:
    """Add a copy of a guess, in place of the weakest if the bank is full. Returns its row."""
    to = b.count
    if to == GUESSES:
        to = 1 if source == 0 else 0
        for k in range(GUESSES):
            if k != source and b.weight[k] < b.weight[to]:
                to = k
    else:
        b.count += 1
    copy(b, to, source)
    b.weight[to] = weight
    return to


@kernel
def assume(b: Any, k: int, state: int, value: float, sigma: float) -> None:
    """Replace what a guess knows of one state."""
    for i in range(STATES):
        b.p[k, i, state] = b.p[k, state, i] = 0.0
    b.x[k, state], b.p[k, state, state] = value, sigma * sigma


@kernel
def add_into(b: Any, k: int, state: int, other: int, factor: float) -> None:
    """The covariance's part of: state += factor x other."""
    for i in range(STATES):
        b.p[k, state, i] += factor * b.p[k, other, i]
    for i in range(STATES):
        b.p[k, i, state] += factor * b.p[k, i, other]


@kernel
def measure(b: Any, k: int, h: tuple, miss: float, noise: float) -> tuple[float, float]:
    """Correct a guess by a measurement with gradient `h`. Returns the likelihood and z squared.

    The likelihood is Student's, and an outlier moves the state no more than a modest miss would.
    """
    p = b.p

    def along(i: int) -> float:
        whole = 0.0
        for j in range(STATES):
            whole += p[k, i, j] * h[j]
        return whole

    ph = (along(0), along(1), along(2), along(3), along(4), along(5))
    spread = noise
    for i in range(STATES):
        spread += h[i] * ph[i]
    z2 = miss * miss / spread
    likelihood = 0.38 / (math.sqrt(spread) * (1 + z2 / 5) ** 3)
    share = 1 / (spread * max(1.0, math.sqrt(z2) / 2.5))
    for i in range(STATES):
        b.x[k, i] += ph[i] * miss * share
        for j in range(STATES):
            p[k, i, j] -= ph[i] * ph[j] * share
    return likelihood, z2


@kernel
def _pool(b: Any, to: int, other: int) -> None:
    share = b.weight[other] / (b.weight[to] + b.weight[other])
    for i in range(STATES):
        for j in range(STATES):
            apart = (b.x[other, i] - b.x[to, i]) * (b.x[other, j] - b.x[to, j])
            b.p[to, i, j] += share * (b.p[other, i, j] - b.p[to, i, j] + (1 - share) * apart)
    for i in range(STATES):
        b.x[to, i] += share * (b.x[other, i] - b.x[to, i])
    b.weight[to] += b.weight[other]


@kernel
def _alike(b: Any, k: int, other: int) -> bool:
    for i in range(SLOW):
        narrow, wide = min(b.p[k, i, i], b.p[other, i, i]), max(b.p[k, i, i], b.p[other, i, i])
        if (b.x[k, i] - b.x[other, i]) ** 2 > 0.3 * narrow or wide > 2 * narrow:
            return False
    return True


@kernel
def settle(b: Any) -> None:
    """Normalise, drop and merge, and work out the MEAN row."""
    whole, kept = 0.0, 0
    for k in range(b.count):
        whole += b.weight[k]
    for k in range(b.count):
        b.weight[k] /= whole
        if b.weight[k] < _NEGLIGIBLE:
            continue
        twin = 0
        while twin < kept and not _alike(b, twin, k):
            twin += 1
        if twin < kept:
            _pool(b, twin, k)
        else:
            copy(b, kept, k)
            kept += 1
    b.count = kept
    copy(b, MEAN, kept - 1)
    for k in range(kept - 1):
        _pool(b, MEAN, k)
