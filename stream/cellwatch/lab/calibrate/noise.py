"""The noise levels that the filters assume, from what the fit leaves unexplained."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cellwatch.lab.calibrate.stretches import Floats, Stretch
from cellwatch.lab.calibrate.tables import TEMPERATURES_C
from cellwatch.model.compiled import weights

_INFLATION = 1.5  # for the next cell, which is not the one that was tested
_FLOOR_V = 0.003
_WINDOW_S = 60.0
_BASE_WEIGHT = 0.002  # as much as this share of a discharge


class Residuals(NamedTuple):
    """Means over short windows."""

    soc: Floats
    miss_v: Floats
    temperature_c: Floats
    weight: Floats  # as a share of a discharge


def by_minute(
    stretches: Sequence[Stretch], socs: Sequence[Floats], misses: Sequence[Floats]
) -> Iterator[Residuals]:
    """Minute-long means of each stretch's residual."""
    for s, soc, miss_v in zip(stretches, socs, misses, strict=True):
        window = np.unique((s.time - s.time[0]) // _WINDOW_S, return_inverse=True)[1]
        counts = np.bincount(window)
        mean_soc, mean_v, mean_c = (
            np.bincount(window, values) / counts for values in (soc, miss_v, s.temperature_c)
        )
        moved = np.bincount(window, np.abs(np.diff(s.drawn, prepend=0))).astype(float)
        # A discharge is what gets forecast, and a slow test flatters any model.
        load_c = np.bincount(window, np.abs(s.current_c)) / counts
        yield Residuals(mean_soc, mean_v, mean_c, moved * np.clip(load_c / 0.2, 0.2, 1))


def error_table(knots: Floats, base_error_v: Floats, residuals: Iterable[Residuals]) -> Floats:
    """Their RMS, by temperature and SOC. Where nothing was seen, it is the base profile's."""
    squares, seen = np.zeros((2, *base_error_v.shape))
    for soc, miss_v, temperature_c, weight in residuals:
        nearness = np.exp(-0.5 * ((TEMPERATURES_C[:, None] - temperature_c) / 8) ** 2)
        by_temperature, by_soc = nearness * weight, weights(knots, soc)
        squares += (by_temperature * miss_v**2) @ by_soc
        seen += by_temperature @ by_soc
    # Each knot borrows from its neighbours: a few minutes of small residual prove little.
    blur = np.eye(len(knots)) + 0.25 * (np.eye(len(knots), k=1) + np.eye(len(knots), k=-1))
    measured = (squares / (seen + 1e-9)) * _INFLATION**2 + _FLOOR_V**2
    trust = seen / (seen + _BASE_WEIGHT)
    logs = trust * np.log(measured) / 2 + (1 - trust) * np.log(base_error_v)
    return np.exp(logs @ blur / blur.sum(0))


def sensor_noise(readings: Sequence[Floats], currents: Sequence[Floats]) -> float | None:
    """From second differences while the current holds still."""
    bends = np.concatenate(
        [
            np.diff(values, 2)[np.abs(np.diff(c[1:])) + np.abs(np.diff(c[:-1])) < 0.01]
            for values, c in zip(readings, currents, strict=True)
        ]
    )
    bends = np.abs(bends[np.isfinite(bends)])
    return float(np.quantile(bends, 0.9) / 1.645 / 6**0.5) if len(bends) > 100 else None
