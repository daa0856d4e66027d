"""Weibull survival, S(t) = exp(-(t / scale)^shape), fitted to right-censored lives.

Source: PLOS ONE, doi 10.1371/journal.pone.0343872, which fits bootstrap samples of two cells.
Here each cell counts once, and a living cell says only that its life is longer than its age.
The fit is by maximum likelihood. Intervals come from the observed information of log scale and
1 / shape, with Student's quantile in place of the normal one, since failures are often few.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

MAX_SHAPE = 200.0  # lives that are all alike have no finite estimate
_Z95 = 1.6448536


@dataclass(frozen=True)
class Weibull:
    shape: float
    scale: float
    covariance: NDArray[np.float64]  # of (log scale, log shape)
    failures: int

    def shape_interval(self) -> tuple[float, float]:
        return self._interval(self.shape, self.covariance[1, 1])

    def life(self, failed_share: float) -> tuple[float, float, float]:
        """The age by which this share has failed, and its 90 % interval."""
        offset = math.log(-math.log1p(-failed_share)) / self.shape
        gradient = np.array([1.0, -offset])
        life = self.scale * math.exp(offset)
        return life, *self._interval(life, gradient @ self.covariance @ gradient)

    def expected_failures(self, ages: NDArray[np.float64], horizon: float) -> float:
        """How many cells now alive at `ages` fail within `horizon`."""
        later = np.exp(np.minimum(self.shape * np.log((ages + horizon) / self.scale), 50))
        hazard = later * (1 - (ages / (ages + horizon)) ** self.shape)
        return float(-np.expm1(-hazard).sum())

    def _interval(self, value: float, log_variance: float) -> tuple[float, float]:
        freedom = max(self.failures - 1, 1)
        student = _Z95 + 1.524 / freedom + 1.42 / freedom**2 + 1.2 / freedom**3
        reach = student * math.sqrt(log_variance * self.failures / freedom)
        return value * math.exp(-min(reach, 50)), value * math.exp(min(reach, 50))


def fit_weibull(ages: NDArray[np.float64], failed: NDArray[np.bool_]) -> Weibull | None:
    """None unless there are failures, and the lives differ enough to have a shape."""
    failures = int(failed.sum())
    if not failures:
        return None
    logs = np.log(ages / ages.max())
    mean_failed = logs[failed].mean()

    def score(shape: float) -> float:  # rises with shape, and is zero at the best one
        power = np.exp(shape * logs)
        return float((power * logs).sum() / power.sum() - 1 / shape - mean_failed)

    low, high = 0.01, MAX_SHAPE
    if score(high) <= 0:
        return None
    for _ in range(36):
        shape = math.sqrt(low * high)
        low, high = (shape, high) if score(shape) < 0 else (low, shape)
    log_scale = math.log(np.exp(shape * logs).sum() / failures) / shape
    z = shape * (logs - log_scale)
    cross = -shape * (z * np.exp(z)).sum()
    information = [[failures * shape**2, cross], [cross, failures + (z * z * np.exp(z)).sum()]]
    scale = float(ages.max() * math.exp(log_scale))
    return Weibull(shape, scale, np.linalg.inv(np.array(information)), failures)


def kaplan_meier(
    ages: NDArray[np.float64], failed: NDArray[np.bool_]
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each age at which a cell failed, and the share surviving it, with no model assumed."""
    at, deaths = np.unique(ages[failed], return_counts=True)
    at_risk = len(ages) - np.searchsorted(np.sort(ages), at)
    return at, np.cumprod(1 - deaths / at_risk, dtype=np.float64)
