"""The estimators of temperature, in the order in which one sample passes through them."""

import math

from cellwatch.alerts import rules
from cellwatch.fast.cell import Cell
from cellwatch.fast.sample import Sample
from cellwatch.fast.thermal import kalman, sliding_mode
from cellwatch.jit import kernel
from cellwatch.model.circuit import open_circuit_v
from cellwatch.model.compiled import Model

_HEAT_LINGERS_S = 120.0  # a load's heat takes about this long to reach the surface


@kernel
def update(cell: Cell, model: Model, sample: Sample) -> None:
    state = cell.thermal
    ocv_v = open_circuit_v(model, cell.charge.soc, sample.temperature_c)
    heat_w = sample.load_c * model.capacity_ah * (ocv_v - sample.voltage_v)
    kalman.update(state, model, sample.dt_s, heat_w, sample.surface_c, sample.ambient_c)
    if not kalman.is_sound(state):
        cell.resets += 1
        kalman.start(state, 0, 0.0)
    sliding_mode.update(cell.sliding_mode, model, sample, state.air_c)
    lingering_w = cell.recent_heat_w * _HEAT_LINGERS_S / (_HEAT_LINGERS_S + sample.dt_s)
    cell.recent_heat_w = max(abs(heat_w), lingering_w)
    if not math.isnan(sample.surface_c):
        heat = rules.Heat(
            state.core_c, state.surface_c, state.air_c, state.rise_k_s, state.unexplained_w
        )
        rules.watch_heat(cell.alerts, model, sample.dt_s, heat, cell.recent_heat_w)
