"""The quarter of life by a support vector classifier, and in the last one the life left by SVR.

Source: Patil et al., Applied Energy 159 (2015). The paper feeds both machines two raw features,
which tell cells apart better than ages, and so fail on a cell never seen. Here they get all 21,
each as its change since the cell's first cycles, smoothed. The regressor's kernel is the RBF, as
the paper's tanh is not positive definite.
"""

import itertools
from typing import Any

import numpy as np

from cellwatch.model.life import CURVE_FEATURES, Machine, StageModel, finite
from cellwatch.slow.history import Array

STAGES = "ABCD"
PAIRS = list(itertools.combinations(range(len(STAGES)), 2))
BASELINE_CYCLES = 5
SMOOTHING = 0.1

CURVES = np.dtype(
    [
        ("count", "i8"),
        ("latest", "f4", (3, CURVE_FEATURES)),
        ("baseline", "f4", CURVE_FEATURES),
        ("change", "f4", CURVE_FEATURES),
    ]
)


def track(curves: Any, features: object) -> bool:
    """Take in a cycle's features, if it has any. One that is missing keeps its last value."""
    if not isinstance(features, dict) or len(features) != CURVE_FEATURES:
        return False
    values = np.array([finite(features[name]) for name in sorted(features)])
    latest = curves["latest"]
    latest[:-1] = latest[1:]
    latest[-1] = np.where(np.isnan(values), latest[-1], values)
    curves["count"] += 1
    if curves["count"] >= 3:
        middle = np.sort(latest, axis=0)[1]  # so that one odd discharge counts for nothing
        if curves["count"] <= BASELINE_CYCLES:
            curves["baseline"] += (middle - curves["baseline"]) / (curves["count"] - 2)
        curves["change"] += SMOOTHING * (middle - curves["baseline"] - curves["change"])
    return True


def inputs(curves: Any) -> Array:
    return curves["change"].astype(float)


def scaled(change: Array, centre: Array, spread: Array) -> Array:
    return np.arcsinh((change - centre) / spread)


class _Kernel:
    def __init__(self, machine: Machine) -> None:
        self._gamma, self._biases = machine.gamma, np.array(machine.biases)
        self._vectors = np.array(machine.vectors).reshape(-1, CURVE_FEATURES)
        self._weights = np.array(machine.weights)

    def __call__(self, x: Array) -> Array:
        distance = ((self._vectors - x) ** 2).sum(axis=1)
        return self._weights @ np.exp(-self._gamma * distance) + self._biases


class StageReader:
    """Runs a trained model from its plain numbers."""

    def __init__(self, model: StageModel) -> None:
        self._centre, self._spread = np.array(model.centre), np.array(model.spread)
        self._classifier, self._regressor = _Kernel(model.classifier), _Kernel(model.regressor)

    def stage(self, change: Array) -> str:
        decisions = self._classifier(scaled(change, self._centre, self._spread)).tolist()
        votes = [pair[decision <= 0] for pair, decision in zip(PAIRS, decisions, strict=True)]
        return STAGES[max(range(len(STAGES)), key=votes.count)]

    def percent_left(self, change: Array) -> float:
        """Of life. It has learned from stage D alone."""
        left = float(self._regressor(scaled(change, self._centre, self._spread))[0])
        return min(max(left, 0.0), 100 / len(STAGES))
