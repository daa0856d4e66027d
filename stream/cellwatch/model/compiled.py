"""A profile as one numpy record, with its tables on even grids, for compiled code to read."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellwatch.model.family import CurvePrior, family_of, fill_prior
from cellwatch.model.physics import Thermal
from cellwatch.model.profile import Profile
from cellwatch.model.struct import Struct
from cellwatch.model.tuning import Alerts, Filter

SOC_MIN, SOC_STEP, SOC_POINTS = -0.2, 0.0025, 541
COLDEST_C, TEMPERATURE_STEP_K, TEMPERATURE_POINTS = -30.0, 5.0, 19
SOC_GRID = SOC_MIN + SOC_STEP * np.arange(SOC_POINTS)
TEMPERATURE_GRID_C = COLDEST_C + TEMPERATURE_STEP_K * np.arange(TEMPERATURE_POINTS)

# The columns of the table.
OCV, HYSTERESIS, SERIES, BRANCH_1, BRANCH_8, BRANCH_60, BRANCH_600, ERROR = range(8)

_OFFSET_SIGMA_A, _LEAST_OFFSET_SIGMA_C = 0.4, 0.002

_SCALARS = ("capacity_ah", "cutoff_v", "full_v", "series_cells")


class Memo(Struct):
    """The last results of some slow functions. A pack's cells ask for the same ones in turn.

    A result of zero has not been worked out. Nothing here changes any answer.
    """

    relax_s: float
    kept: Annotated[NDArray[np.float64], 4]  # of each branch's current, after that time
    x1: float
    kinetic_c: float
    warm_s: float
    transition: Annotated[NDArray[np.float64], 4]


class Model(Struct):
    """The first five fields and the three sections are the profile's own."""

    capacity_ah: float
    cutoff_v: float
    full_v: float
    series_cells: float
    hysteresis_width: float
    shift_sigma: float  # of the curve along SOC; above 0 it is another maker's
    offset_sigma_c: float  # likely for a sensor on a cell of this size
    rested_full_v: float  # a cell first seen at this voltage is full
    charged_full_v: float  # and so is one that takes little current at this
    empty_soc: float  # where the slowest discharge at 25 C meets the cut-off
    window_share: float  # of the label, under the owner's full_v; 0 if that is not set
    max_discharge_c: float  # infinite if there is no limit
    memo: Memo
    thermal: Thermal
    filter: Filter
    alerts: Alerts
    # The SOC by which the electrode's surface trails at 1 C, after 60 s and 600 s.
    lag_per_c: Annotated[NDArray[np.float64], (TEMPERATURE_POINTS, 2)]
    table: Annotated[NDArray[np.float32], (TEMPERATURE_POINTS, SOC_POINTS, 8)]
    prior: CurvePrior


def compile_profiles(profiles: list[Profile]) -> NDArray[np.void]:
    models = np.zeros(len(profiles), Model.dtype)
    for model, profile in zip(models, profiles, strict=True):
        _fill(model, profile)
    return models


def _fill(model: np.void, profile: Profile) -> None:
    for name in _SCALARS:
        model[name] = getattr(profile, name)
    thermal = profile.thermal.sized(profile.capacity_ah)
    for name, part in ("thermal", thermal), ("filter", profile.filter), ("alerts", profile.alerts):
        model[name] = tuple(part.model_dump().values())
    _size_sensor(model, profile)
    model["shift_sigma"] = profile.ocv.shift_sigma
    ocv, circuit = profile.ocv, profile.circuit
    model["hysteresis_width"] = ocv.hysteresis_width

    curves = np.array([monotone_spline(ocv.soc, row, SOC_GRID) for row in ocv.voltage_v])
    model["table"][..., OCV] = weights(ocv.temperature_c, TEMPERATURE_GRID_C) @ curves
    # Resistance is near exponential in temperature, so it is the logarithm that is interpolated.
    by_temperature = weights(circuit.temperature_c, TEMPERATURE_GRID_C)
    grids = [circuit.hysteresis_v, circuit.series_ohm_ah, *circuit.branch_ohm_ah, circuit.error_v]
    fine = np.exp(by_temperature @ np.log(grids) @ weights(circuit.soc, SOC_GRID).T)
    model["table"][..., HYSTERESIS:] = np.moveaxis(fine, 0, -1)
    model["lag_per_c"] = np.exp(by_temperature @ np.log(circuit.lag_per_c))

    warm_v, full_v = weights(ocv.temperature_c, [25.0])[0] @ curves, profile.full_v
    nearly_full_v = np.interp(0.975, SOC_GRID, warm_v)
    model["rested_full_v"] = np.clip(nearly_full_v, full_v - 0.15, full_v - 0.04)
    model["charged_full_v"] = np.clip(nearly_full_v + 0.05, full_v - 0.1, full_v - 0.02)
    discharged_v = warm_v - model["table"][list(TEMPERATURE_GRID_C).index(25), :, HYSTERESIS]
    model["empty_soc"] = SOC_GRID[np.argmax(discharged_v > profile.cutoff_v)]
    model["window_share"] = profile.window_share or 0.0
    model["max_discharge_c"] = (profile.max_discharge_a or np.inf) / profile.capacity_ah
    fill_prior(
        CurvePrior(model["prior"]),
        family_of(profile.chemistry) if ocv.shift_sigma else None,
        lambda soc: np.interp(soc, SOC_GRID, warm_v),
        model["empty_soc"],
        profile.chemistry,
    )


def _size_sensor(model: np.void, profile: Profile) -> None:
    """The defaults are shares of capacity, but a large battery's sensor is not that much worse.

    Without this, a house's night load would pass for rest, or for the sensor's offset.
    """
    tuning, default = profile.filter, Filter()
    model["offset_sigma_c"] = tuning.offset_sigma_c
    if tuning.offset_sigma_c == default.offset_sigma_c:
        likely_c = max(_OFFSET_SIGMA_A / profile.capacity_ah, _LEAST_OFFSET_SIGMA_C)
        model["offset_sigma_c"] = min(tuning.offset_sigma_c, likely_c)
    if tuning.rest_current_c == default.rest_current_c:
        model["filter"]["rest_current_c"] *= model["offset_sigma_c"] / tuning.offset_sigma_c


def weights(knots: ArrayLike, at: ArrayLike) -> NDArray[np.float64]:
    """The matrix that takes values at the knots to values `at`: linear, and level beyond them."""
    axis, points = np.asarray(knots, float), np.asarray(at, float)
    return np.stack([np.interp(points, axis, unit) for unit in np.eye(len(axis))], -1)


def monotone_spline(knots: ArrayLike, values: ArrayLike, at: NDArray) -> NDArray[np.float64]:
    """Fritsch and Butland's cubic through rising values, continued in straight lines.

    Inside, it is scipy's PchipInterpolator, whose import would add half a second to every start.
    """
    x, y = np.asarray(knots, float), np.asarray(values, float)
    width, chord = np.diff(x), np.diff(y) / np.diff(x)
    left, right = 2 * width[1:] + width[:-1], width[1:] + 2 * width[:-1]
    slope = np.r_[chord[0], (left + right) / (left / chord[:-1] + right / chord[1:]), chord[-1]]
    inside = np.clip(at, x[0], x[-1])
    k = np.clip(np.searchsorted(x, inside) - 1, 0, len(x) - 2)
    u = (inside - x[k]) / width[k]
    bend = (slope[k] - chord[k]) * (1 - u) - (slope[k + 1] - chord[k]) * u
    beyond = (at - inside) * np.where(at < inside, slope[0], slope[-1])
    return y[k] + width[k] * u * (chord[k] + (1 - u) * bend) + beyond
