"""The measures of a forecast, an estimate and an alert.

Alpha-lambda accuracy and prognostic horizon follow Saxena et al., "Metrics for offline
evaluation of prognostic performance", Int. J. Prognostics and Health Management 1 (2010).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Figures = dict[str, float | None]

HEADLINE = "headline"
ALPHA = 0.2
EARLIEST_ALERT = 3.0  # times the alert's horizon
LATEST_ALERT = 0.2


@dataclass(frozen=True)
class Run:
    """One discharge or one life: the forecasts of what was left, made at each `at`."""

    start: float
    end: float
    at: np.ndarray
    forecasts: dict[str, np.ndarray]
    low: np.ndarray
    high: np.ndarray

    def miss(self, method: str) -> np.ndarray:
        """How far off each forecast was; infinite where there was none."""
        miss = np.abs(self.forecasts.get(method, np.nan) - (self.end - self.at))
        return np.where(np.isnan(miss), np.inf, miss)

    def rows_at(self, points: Sequence[float]) -> np.ndarray:
        """The last forecast made by each of these shares of the run, or else the first."""
        at = self.start + (self.end - self.start) * np.array(points)
        return np.maximum(np.searchsorted(self.at, at, "right") - 1, 0)


def errors_pct(runs: Sequence[Run], method: str, points: Sequence[float]) -> np.ndarray:
    """A row a run, as shares of it. No forecast counts as 100 % wrong, and none as more."""
    errors = [run.miss(method)[run.rows_at(points)] / (run.end - run.start) for run in runs]
    return 100 * np.minimum(errors, 1)


def forecast_figures(
    runs: Sequence[Run], method: str, points: Sequence[float], tolerance: float, unit: str
) -> Figures:
    """The horizon starts where the error stays within `tolerance` of the whole run."""
    close, inside, widths, horizons = [], [], [], []
    for run in runs:
        whole, left = run.end - run.start, run.end - run.at
        miss, rows = run.miss(method), run.rows_at(points)
        close.append(miss[rows] <= ALPHA * left[rows])
        inside.append(((run.low <= left) & (left <= run.high))[rows])
        widths.append(np.fmin((run.high - run.low)[rows] / whole, 1))
        # At the very end there is nothing left to forecast.
        wrong = np.flatnonzero((miss > tolerance * whole) & (left > 0.02 * whole))
        horizon = np.append(left, 0)[wrong[-1] + 1 if len(wrong) else 0]
        horizons.append((horizon, horizon / whole))
    error = errors_pct(runs, method, points)
    banded = method == HEADLINE
    return {
        "mean_error_pct": error.mean(),
        "p95_error_pct": np.quantile(error, 0.95),
        "inside_band_pct": 100 * np.concatenate(inside).mean() if banded else None,
        "band_width_pct": 100 * np.median(np.concatenate(widths)) if banded else None,
        "alpha_lambda_pct": 100 * np.concatenate(close).mean(),
        f"horizon_{unit}": np.median(horizons, axis=0)[0],
        "horizon_pct": 100 * np.median(horizons, axis=0)[1],
    }


def error_figures(miss: np.ndarray, unit: str) -> Figures:
    """`miss` is NaN where the method gave no answer."""
    answered = miss[np.isfinite(miss)]
    return {
        f"rmse_{unit}": np.sqrt(np.mean(answered**2)) if len(answered) else None,
        f"worst_{unit}": np.abs(answered).max() if len(answered) else None,
        "answered_pct": 100 * len(answered) / len(miss),
    }


@dataclass(frozen=True)
class Watch:
    """An alert's firings during one discharge or life. Unless `ended`, `end` is the last seen."""

    start: float
    end: float
    ended: bool
    fired: np.ndarray
    horizon: float


def alert_figures(watches: Sequence[Watch], unit: str) -> Figures:
    """An alert is false if the cell carried on for over three horizons, whether it ended or not."""
    leads, in_time, late, false, repeated = [], 0, 0, 0, 0
    for watch in watches:
        lead = watch.end - watch.fired
        early = lead > EARLIEST_ALERT * watch.horizon
        false += int(early.sum())
        repeated += max(0, int((~early).sum()) - 1)
        if watch.ended and len(lead):
            # A short run cannot give as much notice as a long one.
            enough = LATEST_ALERT * min(watch.horizon, watch.end - watch.start)
            leads.append(lead.max())
            late += bool(lead.max() < enough)
            in_time += bool(lead.max() >= enough and not early.any())
    ends = sum(watch.ended for watch in watches)
    return {
        "in_time_pct": 100 * in_time / ends if ends else None,
        f"median_lead_{unit}": np.median(leads) if leads else None,
        f"shortest_lead_{unit}": min(leads, default=None),
        "missed": ends - len(leads),
        "late": late,
        "false": false,
        "repeated": repeated,
    }
