"""The measurement step of a Kalman filter whose gradient is mostly zeros."""

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel

Floats = NDArray[np.float64]


@kernel
def fill(values: Floats, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@kernel
def clear(x: Floats, p: Floats) -> None:
    for i in range(len(x)):
        x[i] = 0.0
        for j in range(len(x)):
            p[i, j] = 0.0


@kernel
def variance_along(p: Floats, h: Floats, ph: Floats) -> float:
    """Of a quantity whose gradient is `h`. Leaves p times h in `ph`."""
    variance = 0.0
    fill(ph, 0.0)
    for j in range(len(h)):
        if h[j] != 0:
            for i in range(len(h)):
                ph[i] += p[j, i] * h[j]
    for i in range(len(h)):
        variance += h[i] * ph[i]
    return max(variance, 0.0)


@kernel
def correct(x: Floats, p: Floats, ph: Floats, miss: float, variance: float) -> None:
    """`variance` is that of the miss: the state's and the measurement's together."""
    each = 1 / variance
    for i in range(len(x)):
        x[i] += ph[i] * miss * each
        for j in range(len(x)):
            p[i, j] -= ph[i] * ph[j] * each


@kernel
def invert(a: Floats) -> None:
    """A small positive definite matrix, in place, by Gauss and Jordan."""
    for k in range(len(a)):
        each = 1 / a[k, k]
        a[k, k] = 1.0
        for j in range(len(a)):
            a[k, j] *= each
        for i in range(len(a)):
            factor = a[i, k] * (i != k)
            a[i, k] -= factor
            for j in range(len(a)):
                a[i, j] -= factor * a[k, j]
