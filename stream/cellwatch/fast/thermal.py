"""The headline core temperature: a Kalman filter on model/heat.py, driven by electrical heat.

Heat is I (OCV - V). A third state, a random walk, is the heat that this does not explain. It takes
up errors in the model, and it is what the runaway alert watches. With no thermometer the model
runs open loop; with no ambient reading, lasting unexplained heat is put down to the air.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import entry, kernel
from cellwatch.model.heat import transition, warmed

_AIR_ADAPTS_S = 1800.0
_RISE_FILTER_S = 10.0

THERMAL = np.dtype(
    [
        ("started", "i8"),
        *((name, "f8") for name in ("core_c", "surface_c", "air_c", "heat_w", "extra_w")),
        ("centre_c", "f8"),  # what is published
        ("rise_k_s", "f8"),  # of the surface
        # The covariance of core, surface and extra heat.
        *((name, "f8") for name in ("cc", "cs", "ce", "ss", "se", "ee")),
    ]
)


@kernel
def start(t: Any, known: int, temperature_c: float) -> None:
    """`known` is 0 with no temperature yet, 1 with only the air's, and 2 with the cell's."""
    t.started = known
    t.centre_c = t.core_c = t.surface_c = t.air_c = temperature_c
    t.cc, t.ss = 4.0, 1.0
    t.cs = t.ce = t.se = t.ee = t.extra_w = t.rise_k_s = 0.0


@kernel
def is_sound(t: Any) -> bool:
    return math.isfinite(t.centre_c + t.surface_c + t.extra_w + t.air_c + t.cc + t.ee + t.rise_k_s)


@kernel
def update(t: Any, m: Any, dt_s: float, heat_w: float, surface_c: float, ambient_c: float) -> None:
    known = 2 if not math.isnan(surface_c) else 1 if not math.isnan(ambient_c) else 0
    if known > t.started:
        start(t, known, surface_c if known == 2 else ambient_c)
    if not math.isnan(ambient_c):
        t.air_c = ambient_c
    else:
        moved_w = t.extra_w * dt_s / (dt_s + _AIR_ADAPTS_S)
        t.air_c += moved_w * m.thermal.surface_to_air_k_w
        t.extra_w -= moved_w
    before_c = t.surface_c
    if t.started and dt_s > 0:
        _predict(t, m, dt_s, 0.5 * (heat_w + t.heat_w))
    t.heat_w = heat_w
    if known == 2:
        _correct(t, m, surface_c)
    lag_s = m.thermal.centre_lag_s
    t.centre_c += (t.core_c - t.centre_c) * (dt_s / (dt_s + lag_s) if lag_s else 1.0)
    t.rise_k_s += (t.surface_c - before_c - t.rise_k_s * dt_s) / (dt_s + _RISE_FILTER_S)


@kernel
def _predict(t: Any, m: Any, dt_s: float, heat_w: float) -> None:
    th = m.thermal
    f = transition(th, dt_s)
    t.core_c, t.surface_c = warmed(th, f, t.core_c, t.surface_c, t.air_c, heat_w + t.extra_w)
    core_k_w, surface_k_w = warmed(th, f, 0.0, 0.0, 0.0, 1.0)
    wander_k2 = m.filter.heat_noise_k**2 * min(dt_s, 600.0) / 60
    t.ee = min(t.ee + wander_k2 * (th.core_j_k / 200) ** 2, (th.core_j_k / 20) ** 2)
    # F P, a row at a time, and then (F P) F'.
    c0 = f.cc * t.cc + f.cs * t.cs + core_k_w * t.ce
    c1 = f.cc * t.cs + f.cs * t.ss + core_k_w * t.se
    c2 = f.cc * t.ce + f.cs * t.se + core_k_w * t.ee
    s0 = f.sc * t.cc + f.ss * t.cs + surface_k_w * t.ce
    s1 = f.sc * t.cs + f.ss * t.ss + surface_k_w * t.se
    s2 = f.sc * t.ce + f.ss * t.se + surface_k_w * t.ee
    t.cc = c0 * f.cc + c1 * f.cs + c2 * core_k_w + wander_k2
    t.cs = c0 * f.sc + c1 * f.ss + c2 * surface_k_w
    t.ss = s0 * f.sc + s1 * f.ss + s2 * surface_k_w
    t.ce, t.se = c2, s2


@kernel
def _correct(t: Any, m: Any, surface_c: float) -> None:
    spread = t.ss + m.filter.temperature_noise_k**2
    core, surface, extra = t.cs / spread, t.ss / spread, t.se / spread
    miss_k = surface_c - t.surface_c
    t.core_c += core * miss_k
    t.surface_c += surface * miss_k
    t.extra_w += extra * miss_k
    t.cc, t.ce, t.ee = t.cc - core * t.cs, t.ce - core * t.se, t.ee - extra * t.se
    t.cs, t.se, t.ss = t.cs - core * t.ss, t.se - surface * t.se, t.ss - surface * t.ss


@entry
def track(
    models: NDArray, dt_s: NDArray, heat_w: NDArray, surface_c: NDArray, ambient_c: NDArray
) -> NDArray:
    """The core temperature through a recording, for calibration. A NaN step starts afresh."""
    state, core_c = np.zeros(1, THERMAL), np.empty(len(dt_s))
    for k in range(len(dt_s)):
        if math.isnan(dt_s[k]):
            state[0].started = 0
        step_s = dt_s[k] if dt_s[k] > 0 else 0.0
        update(state[0], models[0], step_s, heat_w[k], surface_c[k], ambient_c[k])
        core_c[k] = state[0].centre_c
    return core_c
