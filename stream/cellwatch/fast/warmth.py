"""The estimators of temperature, in the order in which one sample passes through them."""

import math
from typing import Any

from cellwatch.alerts import rules
from cellwatch.fast import sliding, thermal
from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import open_circuit_v

_HEAT_LINGERS_S = 120.0


@kernel
def update(cell: Any, m: Any, r: Reading) -> None:
    t = cell.thermal
    ocv_v = open_circuit_v(m, cell.charge.soc, r.temperature_c)
    heat_w = r.load_c * m.capacity_ah * (ocv_v - r.voltage_v)
    thermal.update(t, m, r.dt_s, heat_w, r.surface_c, r.ambient_c)
    if not thermal.is_sound(t):
        cell.resets += 1
        thermal.start(t, 0, 0.0)
    sliding.update(cell.sliding, m, r, t.air_c)
    lingering_w = cell.recent_heat_w * _HEAT_LINGERS_S / (_HEAT_LINGERS_S + r.dt_s)
    cell.recent_heat_w = max(abs(heat_w), lingering_w)
    if not math.isnan(r.surface_c):
        rules.watch_heat(cell.alerts, m, r.dt_s, t, cell.recent_heat_w)
