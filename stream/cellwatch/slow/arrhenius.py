"""Arrhenius capacity fade and resistance growth, with a bootstrapped life.

Source: PLOS ONE, doi 10.1371/journal.pone.0343872:

    Q = Q0 - alpha X^n        R = R0 + gamma X^m

X is the ageing clock. Each cycle adds its throughput times exp(-E / RT) at its own temperature, so
the rate is piecewise in temperature. For each exponent on a grid the fit is linear; the best is
kept. Departure: neighbouring cycles err together, so the bootstrap reweighs stretches of the
history, not single cycles, whose band would be far too narrow.
"""

import math

import numpy as np
from numpy.random import Generator

from cellwatch.slow.history import EXPOSURE, RESISTANCE, RESISTANCE_WEIGHT, SOH, WEIGHT, Array

EXPONENTS = np.geomspace(0.4, 6.25, 19)
REPLICATES = 41
STRETCHES = 8
MIN_ROWS = 6


def remaining_exposure(curve: Array, exposure: float, limit: float, rng: Generator) -> Array:
    """The 5th, 50th and 95th percentiles of the clock's run to the limit; inf if it never falls."""
    if len(curve) < MIN_ROWS:
        return np.full(3, math.nan)
    stretch = np.arange(len(curve)) * STRETCHES // len(curve)
    weights = rng.standard_exponential((REPLICATES, STRETCHES))[:, stretch] * curve[:, WEIGHT]
    start, slope, exponent = fit_power(curve[:, EXPOSURE] / exposure, curve[:, SOH], weights)
    falls = slope < -1e-12
    at_end = (np.maximum(start - limit, 0) / np.where(falls, -slope, 1)) ** (1 / exponent)
    left = np.sort(np.where(falls, exposure * np.maximum(at_end - 1, 0), math.inf))
    return left[[2, REPLICATES // 2, -3]]


def resistance_ratios(curve: Array, exposure: float, ahead: float) -> tuple[float, float]:
    """Resistance now, and when the clock has run `ahead`, over that when first seen."""
    rows = curve[curve[:, RESISTANCE_WEIGHT] > 0]
    if len(rows) < MIN_ROWS:
        return math.nan, math.nan
    clock = rows[:, EXPOSURE] / exposure
    fit = fit_power(clock, rows[:, RESISTANCE], rows[None, :, RESISTANCE_WEIGHT], EXPONENTS[:12])
    start, slope, exponent = (float(value[0]) for value in fit)
    first, now, then = (start + slope * x**exponent for x in (clock[0], 1, 1 + ahead / exposure))
    if first <= 0 or now <= 0:
        return math.nan, math.nan
    return now / first, then / first if slope >= 0 else math.nan


def fit_power(
    x: Array, y: Array, weights: Array, exponents: Array = EXPONENTS
) -> tuple[Array, Array, Array]:
    """For each row of weights, the least-squares start, slope and n of y = start + slope x^n."""
    weights = weights / weights.sum(axis=1, keepdims=True)
    power = x[:, None] ** exponents
    mean_y, mean_power = weights @ y, weights @ power
    variance = np.maximum(weights @ (power * power) - mean_power**2, 1e-18)
    covariance = (weights * (y - mean_y[:, None])) @ power
    best = np.arange(len(weights)), (covariance**2 / variance).argmax(axis=1)
    slope = covariance[best] / variance[best]
    return mean_y - slope * mean_power[best], slope, exponents[best[1]]
