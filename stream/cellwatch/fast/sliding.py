"""The sliding-mode observers: core temperature and heat, and from that heat, SOC and capacity.

Source: Zhang, Dey, Perez and Moura, "Remaining useful life estimation of lithium-ion batteries
based on thermal dynamics" (ACC 2017), eqs. 10 to 12 and 23 to 25.

    dTs/dt = model + L2 sgn(Ts error)          v = filtered injection = Tc error / (Rc Cs)
    dTc/dt = model + L1 sgn(v)                 Q = Cc x filtered injection
    dSOC/dt = L3 sgn(Q / I + V - OCV(SOC))     capacity = -I / filtered injection

Stepped explicitly, the signs chatter by many kelvin. Each step here is implicit: it takes the
injection that lands on the sliding surface, clipped to the gain. Current and power pass through
the same filters as heat, so that Q / I compares like with like. The second stage divides by the
current, so it runs only where an error in heat would move SOC by little; elsewhere it counts.
"""

import math
from typing import Any

import numpy as np

from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import clip, ocv_slope_v, open_circuit_v

_VALID_SOC_ERROR = 0.1

SLIDING = np.dtype(
    [
        ("started", "i4"),
        ("valid", "i4"),
        ("since_s", "f8"),  # the last temperature reading
        ("running_s", "f8"),
        *((name, "f8") for name in ("core_c", "surface_c", "heat_w", "soc", "capacity_ah")),
        *((name, "f8") for name in ("quick_current_a", "quick_power_w", "current_a", "power_w")),
        ("mean_current_a", "f8"),
        ("mean_rate_per_s", "f8"),
    ]
)


@kernel
def start(o: Any, m: Any, soc: float) -> None:
    o.started = o.valid = 0
    o.soc, o.capacity_ah = soc, m.capacity_ah
    o.core_c = o.heat_w = math.nan
    o.mean_current_a = o.mean_rate_per_s = 0.0


@kernel
def update(o: Any, m: Any, r: Reading, air_c: float) -> None:
    o.since_s += r.dt_s
    if math.isnan(r.surface_c):
        o.valid = 0
    elif not o.started:
        o.started, o.core_c, o.surface_c = 1, r.surface_c, r.surface_c
        o.heat_w = o.quick_current_a = o.quick_power_w = o.current_a = o.power_w = 0.0
        o.since_s = o.running_s = 0.0
    elif o.since_s > 0:
        _observe_heat(o, m, r, air_c, o.since_s)
        _observe_charge(o, m, r, o.since_s)
        o.running_s += o.since_s
        o.since_s = 0.0
    if not o.valid:
        o.soc = clip(o.soc - r.charge, 0.0, 1.0)


@kernel
def _observe_heat(o: Any, m: Any, r: Reading, air_c: float, dt_s: float) -> None:
    th, f = m.thermal, m.filter
    reach_k = f.smo_surface_gain_k_s * dt_s
    surface_c = o.surface_c + clip(r.surface_c - o.surface_c, -reach_k, reach_k)
    inflow_w = th.surface_j_k * (surface_c - o.surface_c) / dt_s
    inflow_w += (surface_c - air_c) / th.surface_to_air_k_w
    error_k = surface_c + inflow_w * th.core_to_surface_k_w - o.core_c
    quick, slow = dt_s / (dt_s + f.smo_core_filter_s), dt_s / (dt_s + f.smo_heat_filter_s)
    reach_k = f.smo_core_gain_k_s * dt_s
    core_c = o.core_c + clip(quick * error_k, -reach_k, reach_k)
    heat_w = (
        th.core_j_k * (core_c - o.core_c) / dt_s + (core_c - surface_c) / th.core_to_surface_k_w
    )
    o.core_c, o.surface_c = core_c, surface_c
    o.heat_w += slow * (heat_w - o.heat_w)

    current_a = r.current_c * m.capacity_ah
    o.quick_current_a += quick * (current_a - o.quick_current_a)
    o.quick_power_w += quick * (current_a * r.voltage_v - o.quick_power_w)
    o.current_a += slow * (o.quick_current_a - o.current_a)
    o.power_w += slow * (o.quick_power_w - o.power_w)


@kernel
def _observe_charge(o: Any, m: Any, r: Reading, dt_s: float) -> None:
    f = m.filter
    slope_v = ocv_slope_v(m, o.soc, r.temperature_c)
    heat_error_w = f.smo_heat_error_w_ah * m.capacity_ah
    o.valid = (
        o.running_s > 3 * (f.smo_core_filter_s + f.smo_heat_filter_s)
        and abs(o.current_a) > f.rest_current_c * m.capacity_ah
        and heat_error_w <= _VALID_SOC_ERROR * abs(o.current_a) * slope_v
    )
    if not o.valid:
        return
    # The filtered heat tells of the OCV a moment ago.
    behind = o.current_a * (f.smo_core_filter_s + f.smo_heat_filter_s) / (3600 * m.capacity_ah)
    miss_v = (o.heat_w + o.power_w) / o.current_a
    miss_v -= open_circuit_v(m, o.soc + behind, r.temperature_c)
    reach = f.smo_soc_gain_per_s * dt_s
    step = clip(miss_v / slope_v, -reach, reach)
    o.soc = clip(o.soc + step, 0.0, 1.0)
    if abs(step) < reach:  # on the surface, where the injection is the true rate
        gain, sign = dt_s / (dt_s + f.smo_capacity_filter_s), math.copysign(1.0, o.current_a)
        o.mean_current_a += gain * (abs(o.current_a) - o.mean_current_a)
        o.mean_rate_per_s += gain * (-sign * step / dt_s - o.mean_rate_per_s)
        capacity_ah = o.mean_current_a / (3600 * o.mean_rate_per_s)
        if 0.2 < capacity_ah / m.capacity_ah < 2:
            o.capacity_ah = capacity_ah
