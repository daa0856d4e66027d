"""What is known of a cell before it is seen: its likely capacity, and its family of curves.

A built-in profile is one maker's cell, and the owner's is another's. tools/curve_families.py fits
the curves of many makers, each as the charge that is missing from full at a voltage:

    missing(V) = capacity (mean(V) + sum of place[k] component[k](V))
"""

import functools
import tomllib
from collections.abc import Callable
from importlib import resources
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.model.struct import Struct

FILE: Any = resources.files(__package__).joinpath("families.toml")
LEADING = 4  # the components on which each maker has a place. The rest are one Gaussian
KIN_SPREAD = 0.4  # of a cell about the maker most like it, over that of all makers

# A pack's capacity over its label: most are near it, some are worn, and a few labels are wrong.
# It is a judgement, as a sum of Gaussians of one spread.
CAPACITIES = np.array([0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.95, 1.03, 1.2, 1.4, 1.7, 2.0])
CAPACITY_WEIGHTS = np.array([0.2, 0.3, 1, 2, 5, 10, 20, 45, 15, 0.5, 0.2, 0.1, 0.1])
CAPACITY_SPREAD = 0.06
_WORN_ODDS = {"lfp": 0.5}  # it wears more slowly, so fewer such packs are far under their label
_BROAD_CAPACITY, _BROAD_SPREAD = 0.9, 0.18  # the one Gaussian that covers them
LATENTS = 1 + LEADING  # capacity, and the places
_MOST_MAKERS = 40

# On the profile's SOC. They are close together at the ends, where the voltage turns sharply.
KNOTS = np.r_[
    [-0.2, -0.01, 0.02, 0.04, 0.06, 0.08, 0.105, 0.13],
    np.linspace(0.15, 0.9, 16),
    [0.94, 0.97, 0.99, 1.02, 1.2],
]
LAST_KNEE = 0.12  # of SOC, above empty

_STRETCH_SIGMA = 0.05  # of the charge in a stretch, over the root of its length in SOC
_BEYOND_FAMILY = 0.5  # the share of that which is left where there is a family
_MOST_DOUBT = 3.0  # times that variance, for a plateau and for the last knee
# A curve that is too high or low by this much looks warped, the more so where it is flat.
_WARP_V, _MOST_WARP, _WARP_ALIKE = 0.007, 0.1, 0.04
_FLAT_SLOPE_V = 0.8  # flatter stretches are phase changes, whose lengths differ between makers
_EMPTY_V = 3.0  # a label is for the charge down to about this


class Family(NamedTuple):
    voltage_v: NDArray[np.float64]
    mean: NDArray[np.float64]  # at each voltage
    components: NDArray[np.float64]  # a row each, of one sigma
    places: NDArray[np.float64]  # a row for each maker
    weights: NDArray[np.float64]  # of each maker


@functools.cache
def family_of(chemistry: str) -> Family | None:
    """LFP has none: its voltage says too little of its charge. Nor has sodium, for want of data."""
    table = tomllib.loads(FILE.read_text("utf-8")).get(chemistry.lower())
    return Family(**{name: np.array(values) for name, values in table.items()}) if table else None


class CurvePrior(Struct):
    """For pack/typical.py, as a warp at each knot, and for pack/makers.py."""

    warp: Annotated[NDArray[np.float64], len(KNOTS)]
    covariance: Annotated[NDArray[np.float64], (len(KNOTS), len(KNOTS))]
    loadings: Annotated[NDArray[np.float64], (LATENTS, len(KNOTS))]  # of one sigma of each
    makers: int
    noise: Annotated[NDArray[np.float64], LATENTS]
    z: Annotated[NDArray[np.float64], (len(CAPACITIES), _MOST_MAKERS, LATENTS)]
    log_weight: Annotated[NDArray[np.float64], (len(CAPACITIES), _MOST_MAKERS)]


def fill_prior(
    prior: CurvePrior,
    family: Family | None,
    ocv_v: Callable[[NDArray[np.float64]], NDArray[np.float64]],
    empty_soc: float,
    chemistry: str,
) -> None:
    """`ocv_v` is the profile's curve."""
    mean = (1 - KNOTS) / (1 - empty_soc)
    components, places, weights = np.zeros((LEADING, len(KNOTS))), np.zeros((1, LEADING)), [1.0]
    covariance = _shape_doubt(ocv_v, _BEYOND_FAMILY if family else 1.0)
    if family:
        at_v, tables = ocv_v(np.r_[KNOTS, 1.0]), np.vstack([family.mean, family.components])
        rows = np.array([np.interp([*at_v, _EMPTY_V], family.voltage_v, row) for row in tables])
        rows -= rows[:, -2:-1]
        rows = rows[:, :-2] / rows[0, -1]
        mean, components, places, weights = rows[0], rows[1:], family.places, list(family.weights)
    prior.warp[:] = _BROAD_CAPACITY * mean - (1 - KNOTS)
    parts = np.vstack([_BROAD_SPREAD * mean, components])
    prior.covariance[:], prior.loadings[:] = covariance + parts.T @ parts, parts[:LATENTS]

    # Each narrow Gaussian over the broad one, whose sigmas are the units here.
    variance = np.r_[CAPACITY_SPREAD / _BROAD_SPREAD, [KIN_SPREAD] * LEADING] ** 2
    sizes = (CAPACITIES - _BROAD_CAPACITY) / _BROAD_SPREAD
    centres = np.insert(CAPACITIES[:, None, None] * places, 0, sizes[:, None], axis=2)
    prior.makers, prior.noise[:] = len(places), variance / (1 - variance)
    prior.z[:, : len(places)] = centres / (1 - variance)
    worn = np.where(CAPACITIES < _BROAD_CAPACITY, _WORN_ODDS.get(chemistry, 1.0), 1.0)
    prior.log_weight[:, : len(places)] = np.log(np.outer(worn * CAPACITY_WEIGHTS, weights))
    prior.log_weight[:, : len(places)] += 0.5 * np.sum(centres**2 / (1 - variance), axis=2)


def _shape_doubt(
    ocv_v: Callable[[NDArray[np.float64]], NDArray[np.float64]], share: float
) -> NDArray[np.float64]:
    """Each stretch of another maker's curve holds more or less of the whole: a Brownian bridge."""
    inwards = KNOTS + np.where(KNOTS < 0.5, 0.03, -0.02)
    slopes_v = [(ocv_v(soc + 0.005) - ocv_v(soc - 0.005)) / 0.01 for soc in (KNOTS, inwards)]
    slope_v = np.maximum(np.min(slopes_v, axis=0), 1e-3)
    flatness = np.maximum(1.0, _FLAT_SLOPE_V / slope_v)
    by_volts = np.minimum(_WARP_V / slope_v * flatness, _MOST_WARP)
    by_volts[(KNOTS <= 0) | (KNOTS >= 0.98)] = 0.002
    doubt = np.where(KNOTS < LAST_KNEE, _MOST_DOUBT, np.minimum(flatness, _MOST_DOUBT))
    lengths = np.diff(KNOTS, append=0) * ((KNOTS > -0.05) & (KNOTS < 0.98))
    above = np.cumsum((doubt * lengths)[::-1])[::-1] * (share * _STRETCH_SIGMA) ** 2
    bridge = np.minimum.outer(above, above) - np.outer(above, above) / above[0]
    alike = np.exp(-np.abs(np.subtract.outer(KNOTS, KNOTS)) / _WARP_ALIKE)
    return bridge + np.outer(by_volts, by_volts) * alike
