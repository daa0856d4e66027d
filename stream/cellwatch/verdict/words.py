"""The words that pages and tables show in place of the names in the records."""

import orjson

from cellwatch.alerts.record import SEVERITY
from cellwatch.verdict.wordings import label_of

_METHODS = {
    "headline": "cellwatch",
    "baseline": "Naive baseline",
    "coulomb": "Charge counting",
    "ekf": "Kalman filter",
    "smo": "Sliding-mode observer",
    "pf": "Particle filter",
    "shapes": "Past lives",
    "trend": "Recent trend",
    "rls": "Least squares",
    "arrhenius": "Arrhenius fit",
    "svr": "Support vectors",
}


def method_label(name: str) -> str:
    return _METHODS.get(name, label_of(name))


def words_script() -> str:
    """The same words for the pages' scripts."""
    words = {"kinds": {kind: label_of(kind) for kind in SEVERITY}, "methods": _METHODS}
    return f"export const WORDS = {orjson.dumps(words).decode()};"
