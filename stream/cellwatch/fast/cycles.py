"""Finds discharges in the current alone.

A discharge opens with the first load after a charge. It ends when it first reaches the cut-off,
when a charge has clearly begun, or after a day at rest. Braking and stops do not end it. After the
cut-off the cell is spent, and no load opens another until some charge has gone back in.
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from cellwatch.fast import features
from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel

CUTOFF_WITHIN_V = 0.002  # a tester that stops at the cut-off may log its last sample just above
CHARGING_S = 240.0
_RECHARGED = 0.02
_SURELY_RECHARGED = 0.15
_IDLE_ENDS_S = 86400.0
_MIN_DURATION_S = 30.0
_MIN_DRAWN = 0.03
_MIN_DRAWN_TO_CUTOFF = 0.01


class Event(IntEnum):
    NONE = 0
    OPENED = 1
    ENDED = 2


CYCLE = np.dtype(
    [
        *((name, "i4") for name in ("number", "open", "spent", "from_full", "whole", "reached")),
        ("throughput", "f8"),  # all charge ever drawn; like every charge here, over rated capacity
        ("returned", "f8"),  # since the deepest point
        ("charging_s", "f8"),
        ("unloaded_s", "f8"),
        ("idle_s", "f8"),  # since the last discharge ended
        # Of the open discharge, or else the last.
        ("start_time", "f8"),
        ("end_time", "f8"),
        ("elapsed_s", "f8"),
        ("loaded_s", "f8"),  # from its start to its deepest point
        ("drawn", "f8"),
        ("deepest", "f8"),
        ("rest_s", "f8"),
        ("charged", "f8"),  # put in before it
        ("temperature_cs", "f8"),
        ("temperature_s", "f8"),
        ("features", features.FEATURES),
    ]
)


@kernel
def skip(c: Any, gap_s: float, recharged: bool) -> bool:
    """A gap has passed. Returns whether that ended a discharge worth telling of."""
    c.idle_s += gap_s
    c.unloaded_s += gap_s
    c.whole = 0
    if recharged:
        c.spent = 0
    return c.open != 0 and (recharged or c.unloaded_s > _IDLE_ENDS_S) and _close(c, False)


@kernel
def update(c: Any, m: Any, r: Reading, drawn: float, is_full: bool) -> Event:
    """`drawn` is the reading's charge, less the sensor's offset."""
    loaded, charging = r.load_c > m.filter.rest_current_c, r.load_c < -m.filter.rest_current_c
    c.throughput += max(drawn, 0.0) if loaded or c.unloaded_s == 0 else 0.0
    c.unloaded_s = 0.0 if loaded else c.unloaded_s + r.dt_s
    c.charging_s = 0.0 if loaded else c.charging_s + r.dt_s * charging
    c.returned = max(c.returned - drawn, 0.0)
    c.idle_s += 0.0 if loaded or charging else r.dt_s
    recharged = c.returned > (_RECHARGED if c.charging_s > CHARGING_S else _SURELY_RECHARGED)
    if recharged:
        c.spent = 0
    if not c.open:
        if not loaded or c.spent:
            return Event.NONE
        _open(c, r, is_full)
        return Event.OPENED

    c.drawn += drawn
    c.elapsed_s += r.dt_s
    if not math.isnan(r.surface_c) or not math.isnan(r.ambient_c):
        c.temperature_cs += r.temperature_c * r.dt_s
        c.temperature_s += r.dt_s
    if loaded:
        current_a = r.load_c * m.capacity_ah
        features.add(c.features, c.elapsed_s, r.dt_s, r.voltage_v, current_a, r.surface_c)
        if c.drawn >= c.deepest:
            c.deepest, c.end_time, c.loaded_s = c.drawn, r.time, c.elapsed_s
    reached = loaded and r.voltage_v <= m.cutoff_v + CUTOFF_WITHIN_V
    # A blip of load, such as a charger's test pulse, should not date the discharge that follows.
    blip = c.deepest < 0.002 and c.unloaded_s > 600
    if reached or recharged or blip or c.unloaded_s > _IDLE_ENDS_S:
        c.end_time = r.time if reached else c.end_time
        return Event.ENDED if _close(c, reached) else Event.NONE
    return Event.NONE


@kernel
def _open(c: Any, r: Reading, is_full: bool) -> None:
    c.open, c.whole, c.from_full = 1, 1, is_full
    c.start_time = c.end_time = r.time
    c.rest_s, c.charged = c.idle_s, c.returned
    c.returned = c.drawn = c.deepest = c.elapsed_s = c.loaded_s = 0.0
    c.temperature_cs = c.temperature_s = 0.0
    features.start(c.features)
    features.add(c.features, 0.0, 0.0, r.voltage_v, 0.0, r.surface_c)


@kernel
def _close(c: Any, reached: bool) -> bool:
    c.open, c.reached = 0, reached
    least = _MIN_DRAWN_TO_CUTOFF if reached else _MIN_DRAWN
    if c.deepest < least or c.loaded_s < _MIN_DURATION_S:
        c.returned += c.charged
        return False
    c.number += 1
    c.spent, c.idle_s = reached, 0.0
    return True
