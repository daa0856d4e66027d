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

from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import clip, ocv_slope_v, open_circuit_v
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Int32, Struct

_VALID_SOC_ERROR = 0.1  # the most that the likely error in heat may move SOC


class SlidingMode(Struct):
    started: Int32
    valid: Int32  # whether the second stage can be believed
    since_s: float  # the last temperature reading
    running_s: float

    # The estimates.
    core_c: float
    surface_c: float
    heat_w: float
    soc: float
    capacity_ah: float

    # Current and power through the core's filter, and then through the heat's as well.
    quick_current_a: float
    quick_power_w: float
    current_a: float
    power_w: float

    # Current and the rate of SOC through the capacity's filter. Their ratio is the capacity.
    mean_current_a: float
    mean_rate_per_s: float


@kernel
def start(observer: SlidingMode, model: Model, soc: float) -> None:
    observer.started = observer.valid = 0
    observer.soc, observer.capacity_ah = soc, model.capacity_ah
    observer.core_c = observer.heat_w = math.nan
    observer.mean_current_a = observer.mean_rate_per_s = 0.0


@kernel
def update(observer: SlidingMode, model: Model, sample: Sample, air_c: float) -> None:
    observer.since_s += sample.dt_s
    if math.isnan(sample.surface_c):
        observer.valid = 0
    elif not observer.started:
        observer.started, observer.core_c, observer.surface_c = (
            1,
            sample.surface_c,
            sample.surface_c,
        )
        observer.heat_w = observer.quick_current_a = observer.quick_power_w = observer.current_a = (
            observer.power_w
        ) = 0.0
        observer.since_s = observer.running_s = 0.0
    elif observer.since_s > 0:
        _observe_heat(observer, model, sample, air_c, observer.since_s)
        _observe_charge(observer, model, sample, observer.since_s)
        observer.running_s += observer.since_s
        observer.since_s = 0.0
    if not observer.valid:
        observer.soc = clip(observer.soc - sample.charge, 0.0, 1.0)


@kernel
def _observe_heat(
    observer: SlidingMode, model: Model, sample: Sample, air_c: float, dt_s: float
) -> None:
    thermal, tuning = model.thermal, model.filter
    reach_k = tuning.smo_surface_gain_k_s * dt_s
    surface_c = observer.surface_c + clip(sample.surface_c - observer.surface_c, -reach_k, reach_k)
    inflow_w = thermal.surface_j_k * (surface_c - observer.surface_c) / dt_s
    inflow_w += (surface_c - air_c) / thermal.surface_to_air_k_w
    error_k = surface_c + inflow_w * thermal.core_to_surface_k_w - observer.core_c
    quick, slow = dt_s / (dt_s + tuning.smo_core_filter_s), dt_s / (dt_s + tuning.smo_heat_filter_s)
    reach_k = tuning.smo_core_gain_k_s * dt_s
    core_c = observer.core_c + clip(quick * error_k, -reach_k, reach_k)
    heat_w = (
        thermal.core_j_k * (core_c - observer.core_c) / dt_s
        + (core_c - surface_c) / thermal.core_to_surface_k_w
    )
    observer.core_c, observer.surface_c = core_c, surface_c
    observer.heat_w += slow * (heat_w - observer.heat_w)

    current_a = sample.current_c * model.capacity_ah
    observer.quick_current_a += quick * (current_a - observer.quick_current_a)
    observer.quick_power_w += quick * (current_a * sample.voltage_v - observer.quick_power_w)
    observer.current_a += slow * (observer.quick_current_a - observer.current_a)
    observer.power_w += slow * (observer.quick_power_w - observer.power_w)


@kernel
def _observe_charge(observer: SlidingMode, model: Model, sample: Sample, dt_s: float) -> None:
    tuning = model.filter
    slope_v = ocv_slope_v(model, observer.soc, sample.temperature_c)
    heat_error_w = tuning.smo_heat_error_w_ah * model.capacity_ah
    observer.valid = (
        observer.running_s > 3 * (tuning.smo_core_filter_s + tuning.smo_heat_filter_s)
        and abs(observer.current_a) > tuning.rest_current_c * model.capacity_ah
        and heat_error_w <= _VALID_SOC_ERROR * abs(observer.current_a) * slope_v
    )
    if not observer.valid:
        return
    # The filtered heat tells of the OCV a moment ago.
    behind = (
        observer.current_a
        * (tuning.smo_core_filter_s + tuning.smo_heat_filter_s)
        / (3600 * model.capacity_ah)
    )
    miss_v = (observer.heat_w + observer.power_w) / observer.current_a
    miss_v -= open_circuit_v(model, observer.soc + behind, sample.temperature_c)
    reach = tuning.smo_soc_gain_per_s * dt_s
    step = clip(miss_v / slope_v, -reach, reach)
    observer.soc = clip(observer.soc + step, 0.0, 1.0)
    if abs(step) < reach:  # on the surface, where the injection is the true rate
        gain, sign = (
            dt_s / (dt_s + tuning.smo_capacity_filter_s),
            math.copysign(1.0, observer.current_a),
        )
        observer.mean_current_a += gain * (abs(observer.current_a) - observer.mean_current_a)
        observer.mean_rate_per_s += gain * (-sign * step / dt_s - observer.mean_rate_per_s)
        capacity_ah = observer.mean_current_a / (3600 * observer.mean_rate_per_s)
        if 0.2 < capacity_ah / model.capacity_ah < 2:
            observer.capacity_ah = capacity_ah
