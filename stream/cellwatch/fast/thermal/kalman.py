"""The headline core temperature: a Kalman filter on model/heat.py, driven by electrical heat.

Heat is I (OCV - V). A third state, a random walk, is the heat that this does not explain. It takes
up errors in the model, and it is what the runaway alert watches. With no thermometer the model
runs open loop; with no ambient reading, lasting unexplained heat is put down to the air.
"""

import math

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import entry, kernel
from cellwatch.model.circuit import clip
from cellwatch.model.compiled import Model
from cellwatch.model.heat import Transition, transition, warmed
from cellwatch.model.struct import Rows, Struct

Floats = NDArray[np.float64]

_AIR_ADAPTS_S = 1800.0  # slower than a runaway, and faster than a day
_UNEXPLAINED_K = 10.0  # the most that the core is put above the surface with no load to heat it
_STEEPEST_K = 40.0  # and with any load
_RISE_FILTER_S = 10.0  # smooths a probe that reads in whole kelvin


class ThermalFilter(Struct):
    started: int  # 0 with no temperature yet, 1 with only the air's, and 2 with the cell's
    core_c: float
    surface_c: float
    air_c: float
    heat_w: float  # electrical, at the last sample
    unexplained_w: float
    centre_c: float  # what is published: the core, through the profile's lag
    rise_k_s: float  # of the surface

    # The covariance P of core (c), surface (s) and unexplained heat (e).
    p_cc: float
    p_cs: float
    p_ce: float
    p_ss: float
    p_se: float
    p_ee: float


_DTYPE = np.dtype((np.record, ThermalFilter.dtype))  # has attributes when not compiled, too


@kernel
def start(state: ThermalFilter, known: int, temperature_c: float) -> None:
    """`known` is the new value of `started`."""
    state.started = known
    state.centre_c = state.core_c = state.surface_c = state.air_c = temperature_c
    state.p_cc, state.p_ss = 4.0, 1.0
    state.p_cs = state.p_ce = state.p_se = state.p_ee = state.unexplained_w = state.rise_k_s = 0.0


@kernel
def is_sound(state: ThermalFilter) -> bool:
    return math.isfinite(
        state.centre_c
        + state.surface_c
        + state.unexplained_w
        + state.air_c
        + state.p_cc
        + state.p_ee
        + state.rise_k_s
    )


@kernel
def update(
    state: ThermalFilter,
    model: Model,
    dt_s: float,
    heat_w: float,
    surface_c: float,
    ambient_c: float,
) -> None:
    known = 2 if not math.isnan(surface_c) else 1 if not math.isnan(ambient_c) else 0
    if known > state.started:
        start(state, known, surface_c if known == 2 else ambient_c)
    if not math.isnan(ambient_c):
        state.air_c = ambient_c
    else:
        moved_w = state.unexplained_w * dt_s / (dt_s + _AIR_ADAPTS_S)
        state.air_c += moved_w * model.thermal.surface_to_air_k_w
        state.unexplained_w -= moved_w
    before_c, above_k = state.surface_c, state.core_c - state.surface_c
    if state.started and dt_s > 0:
        _predict(state, model, dt_s, 0.5 * (heat_w + state.heat_w))
    state.heat_w = heat_w
    if known == 2:
        _correct(state, model, surface_c)
        # In a large cell, a warming room would otherwise be read as a furnace inside.
        most_k = abs(heat_w) * model.thermal.core_to_surface_k_w + _UNEXPLAINED_K
        most_k = min(max(most_k, above_k), _STEEPEST_K)
        state.core_c = clip(state.core_c, surface_c - _UNEXPLAINED_K, surface_c + most_k)
    lag_s = model.thermal.centre_lag_s
    state.centre_c += (state.core_c - state.centre_c) * (dt_s / (dt_s + lag_s) if lag_s else 1.0)
    state.rise_k_s += (state.surface_c - before_c - state.rise_k_s * dt_s) / (dt_s + _RISE_FILTER_S)


@kernel
def _predict(state: ThermalFilter, model: Model, dt_s: float, heat_w: float) -> None:
    thermal, memo, last = model.thermal, model.memo, model.memo.transition
    if dt_s != memo.warm_s or last[0] == 0:
        memo.warm_s = dt_s
        last[0], last[1], last[2], last[3] = transition(thermal, dt_s)
    f = Transition(last[0], last[1], last[2], last[3])
    state.core_c, state.surface_c = warmed(
        thermal, f, state.core_c, state.surface_c, state.air_c, heat_w + state.unexplained_w
    )
    core_k_w, surface_k_w = warmed(thermal, f, 0.0, 0.0, 0.0, 1.0)
    wander_k2 = model.filter.heat_noise_k**2 * min(dt_s, 600.0) / 60
    state.p_ee = min(
        state.p_ee + wander_k2 * (thermal.core_j_k / 200) ** 2, (thermal.core_j_k / 20) ** 2
    )
    # F P, a row at a time, and then (F P) F'.
    c0 = f.cc * state.p_cc + f.cs * state.p_cs + core_k_w * state.p_ce
    c1 = f.cc * state.p_cs + f.cs * state.p_ss + core_k_w * state.p_se
    c2 = f.cc * state.p_ce + f.cs * state.p_se + core_k_w * state.p_ee
    s0 = f.sc * state.p_cc + f.ss * state.p_cs + surface_k_w * state.p_ce
    s1 = f.sc * state.p_cs + f.ss * state.p_ss + surface_k_w * state.p_se
    s2 = f.sc * state.p_ce + f.ss * state.p_se + surface_k_w * state.p_ee
    state.p_cc = c0 * f.cc + c1 * f.cs + c2 * core_k_w + wander_k2
    state.p_cs = c0 * f.sc + c1 * f.ss + c2 * surface_k_w
    state.p_ss = s0 * f.sc + s1 * f.ss + s2 * surface_k_w
    state.p_ce, state.p_se = c2, s2


@kernel
def _correct(state: ThermalFilter, model: Model, surface_c: float) -> None:
    spread = state.p_ss + model.filter.temperature_noise_k**2
    core, surface, extra = state.p_cs / spread, state.p_ss / spread, state.p_se / spread
    miss_k = surface_c - state.surface_c
    state.core_c += core * miss_k
    state.surface_c += surface * miss_k
    state.unexplained_w += extra * miss_k
    state.p_cc, state.p_ce, state.p_ee = (
        state.p_cc - core * state.p_cs,
        state.p_ce - core * state.p_se,
        state.p_ee - extra * state.p_se,
    )
    state.p_cs, state.p_se, state.p_ss = (
        state.p_cs - core * state.p_ss,
        state.p_se - surface * state.p_se,
        state.p_ss - surface * state.p_ss,
    )


@entry
def track(
    models: Rows[Model], dt_s: Floats, heat_w: Floats, surface_c: Floats, ambient_c: Floats
) -> Floats:
    """The core temperature through a recording, for calibration. A NaN step starts afresh."""
    state: ThermalFilter = np.zeros(1, _DTYPE)[0]
    core_c = np.empty(len(dt_s))
    models[0].memo.warm_s = math.nan  # the caller may have changed the model
    for k in range(len(dt_s)):
        if math.isnan(dt_s[k]):
            state.started = 0
        step_s = dt_s[k] if dt_s[k] > 0 else 0.0
        update(state, models[0], step_s, heat_w[k], surface_c[k], ambient_c[k])
        core_c[k] = state.centre_c
    return core_c
