"""The voltage at which the pack stops, which is often above the cut-off that we were told.

An inverter has a limit of its own, and a pack that is known only by its total stops for a cell
that we cannot see. A stop is a load that ends at the lowest voltage of late, and stays away.
"""

from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Struct
from cellwatch.pack.load import IDLE_C

_STAYS_AWAY_S = 300.0
_UNSEEN_S = 3600.0  # a silence that long may be a gateway that lost its power too
_LOAD_C = 3 * IDLE_C
_STANDBY_SHARE = 0.1  # of the load, that may stay on
# On the last knee a stop is plain, and stops differ by the load and by a peak between readings.
_KNEE_SOC, _KNEE_SAME_V = 0.12, 0.08
# Higher up, a car may just have been parked, so it takes several that are much alike.
_HIGHEST_SOC, _SAME_V, _SURE = 0.35, 0.012, 3
_AT_CUTOFF_V = 0.025  # a pack that stops at the cut-off is last read up to this far above it
_RISES, _FALLS = 0.1, 0.5  # towards a new stop. The lowest are those that no unseen peak ended
_DISPROVED_V, _DISPROVED_S = 0.04, 600.0  # so far under the voltage, under load, for so long
_DEEPEST_RISES_V_PER_DAY = 0.002


class Stops(Struct):
    """Voltages are of the lowest cell that is seen. All zeros is "never"."""

    voltage_v: float
    count: int
    last_v: float  # when the load ended, until that has been judged
    last_c: float
    idle_s: float
    deepest_v: float
    under_s: float


@kernel
def cutoff_v(stops: Stops, model: Model) -> float:
    higher = stops.count >= _SURE and stops.voltage_v > model.cutoff_v + _AT_CUTOFF_V
    return stops.voltage_v if higher else model.cutoff_v


@kernel
def watch(
    stops: Stops, dt_s: float, current_c: float, lowest_v: float, dip_v: float, soc: float
) -> None:
    """At each reading; `dt_s` may be a gap. `soc` is the most that may be left to the cut-off."""
    on_knee, loaded = soc < _KNEE_SOC, current_c > _LOAD_C
    same_v = _KNEE_SAME_V if on_knee else _SAME_V
    stops.idle_s += dt_s
    if abs(current_c) > max(IDLE_C, _STANDBY_SHARE * stops.last_c) and dt_s < _UNSEEN_S:
        stops.last_v = 0.0  # it goes on, has only eased, or has turned into a charge
    elif stops.last_v and stops.idle_s >= _STAYS_AWAY_S:
        if stops.last_v < stops.deepest_v + same_v and soc < _HIGHEST_SOC:
            _note(stops, same_v, on_knee)
        stops.last_v = 0.0
    stops.deepest_v += _DEEPEST_RISES_V_PER_DAY * min(dt_s / 86400, 1.0) * (stops.deepest_v > 0)
    if loaded:
        stops.deepest_v = min(stops.deepest_v, lowest_v) if stops.deepest_v else lowest_v
        stops.last_v, stops.last_c = dip_v if on_knee else lowest_v, current_c
        stops.idle_s, under = 0.0, lowest_v < stops.voltage_v - _DISPROVED_V
        stops.under_s = stops.under_s + min(dt_s, 0.5 * _DISPROVED_S) if under else 0.0
        if stops.under_s >= _DISPROVED_S:
            stops.voltage_v, stops.count = 0.0, 0


@kernel
def _note(stops: Stops, same_v: float, sure: bool) -> None:
    if stops.count and abs(stops.last_v - stops.voltage_v) < same_v:
        stops.count += 1
        miss_v = stops.last_v - stops.voltage_v
        stops.voltage_v += miss_v * (_RISES if miss_v > 0 else _FALLS)
    elif stops.count < _SURE or stops.last_v < stops.voltage_v:
        stops.voltage_v, stops.count = stops.last_v, _SURE if sure else 1
