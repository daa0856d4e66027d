"""Finds discharges in the current alone.

A discharge opens with the first load after a charge. It ends when it first reaches the cut-off,
when a charge has clearly begun, or after a day at rest. Braking and stops do not end it. After the
cut-off the cell is spent, and no load opens another until some charge has gone back in.
"""

import math
from enum import IntEnum

from cellwatch.fast.discharge import features
from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Int32, Struct

CUTOFF_WITHIN_V = 0.002  # a tester that stops at the cut-off may log its last sample just above
CHARGING_S = 240.0  # longer than any braking
# Charge is a share of rated capacity throughout.
_RECHARGED = 0.02  # put back by a charger, this ends a discharge
_SURELY_RECHARGED = 0.15  # and this does, however it came
_IDLE_ENDS_S = 86400.0  # longer than a night's stop
# A blip of load, such as a charger's test pulse, should not date the discharge that follows.
_BLIP_DRAWN = 0.002
_BLIP_OVER_S = 600.0
# Anything less is not counted as a cycle.
_MIN_DURATION_S = 30.0
_MIN_DRAWN = 0.03
_MIN_DRAWN_TO_CUTOFF = 0.01


class Event(IntEnum):
    NONE = 0
    OPENED = 1
    ENDED = 2


class Cycle(Struct):
    number: Int32  # of discharges that have ended
    open: Int32  # a discharge is going on
    spent: Int32  # the cut-off was reached, and no charge has come since

    # Of the open discharge, or else the last.
    from_full: Int32
    unbroken: Int32  # by any gap
    reached: Int32  # the cut-off

    throughput: float  # all charge ever drawn
    returned: float  # since the deepest point
    charging_s: float  # since the last load
    unloaded_s: float  # the same, at rest or charging
    idle_s: float  # since the last discharge ended

    # Of the open discharge, or else the last.
    start_time: float
    end_time: float
    elapsed_s: float
    loaded_s: float  # from its start to its deepest point
    drawn: float  # net of braking
    deepest: float  # the most that `drawn` has been
    rest_s: float  # before it
    charged: float  # put in before it
    temperature_cs: float  # the integral of temperature over time
    temperature_s: float  # and the time for which it was known
    features: features.Features


@kernel
def skip(cycle: Cycle, gap_s: float, recharged: bool) -> bool:
    """A gap has passed. Returns whether that ended a discharge worth telling of."""
    cycle.idle_s += gap_s
    cycle.unloaded_s += gap_s
    cycle.unbroken = 0
    if recharged:
        cycle.spent = 0
    return (
        cycle.open != 0 and (recharged or cycle.unloaded_s > _IDLE_ENDS_S) and _close(cycle, False)
    )


@kernel
def update(cycle: Cycle, model: Model, sample: Sample, drawn: float, is_full: bool) -> Event:
    """`drawn` is the reading's charge, less the sensor's offset."""
    loaded, charging = (
        sample.load_c > model.filter.rest_current_c,
        sample.load_c < -model.filter.rest_current_c,
    )
    cycle.throughput += max(drawn, 0.0) if loaded or cycle.unloaded_s == 0 else 0.0
    cycle.unloaded_s = 0.0 if loaded else cycle.unloaded_s + sample.dt_s
    cycle.charging_s = 0.0 if loaded else cycle.charging_s + sample.dt_s * charging
    cycle.returned = max(cycle.returned - drawn, 0.0)
    cycle.idle_s += 0.0 if loaded or charging else sample.dt_s
    recharged = cycle.returned > (
        _RECHARGED if cycle.charging_s > CHARGING_S else _SURELY_RECHARGED
    )
    if recharged:
        cycle.spent = 0
    if not cycle.open:
        if not loaded or cycle.spent:
            return Event.NONE
        _open(cycle, sample, is_full)
        return Event.OPENED

    cycle.drawn += drawn
    cycle.elapsed_s += sample.dt_s
    if not math.isnan(sample.surface_c) or not math.isnan(sample.ambient_c):
        cycle.temperature_cs += sample.temperature_c * sample.dt_s
        cycle.temperature_s += sample.dt_s
    if loaded:
        current_a = sample.load_c * model.capacity_ah
        features.add(
            cycle.features,
            cycle.elapsed_s,
            sample.dt_s,
            sample.voltage_v,
            current_a,
            sample.surface_c,
        )
        if cycle.drawn >= cycle.deepest:
            cycle.deepest, cycle.end_time, cycle.loaded_s = (
                cycle.drawn,
                sample.time,
                cycle.elapsed_s,
            )
    reached = loaded and sample.voltage_v <= model.cutoff_v + CUTOFF_WITHIN_V
    blip = cycle.deepest < _BLIP_DRAWN and cycle.unloaded_s > _BLIP_OVER_S
    if reached or recharged or blip or cycle.unloaded_s > _IDLE_ENDS_S:
        cycle.end_time = sample.time if reached else cycle.end_time
        return Event.ENDED if _close(cycle, reached) else Event.NONE
    return Event.NONE


@kernel
def _open(cycle: Cycle, sample: Sample, is_full: bool) -> None:
    cycle.open, cycle.unbroken, cycle.from_full = 1, 1, is_full
    cycle.start_time = cycle.end_time = sample.time
    cycle.rest_s, cycle.charged = cycle.idle_s, cycle.returned
    cycle.returned = cycle.drawn = cycle.deepest = cycle.elapsed_s = cycle.loaded_s = 0.0
    cycle.temperature_cs = cycle.temperature_s = 0.0
    features.start(cycle.features)
    features.add(cycle.features, 0.0, 0.0, sample.voltage_v, 0.0, sample.surface_c)


@kernel
def _close(cycle: Cycle, reached: bool) -> bool:
    cycle.open, cycle.reached = 0, reached
    least = _MIN_DRAWN_TO_CUTOFF if reached else _MIN_DRAWN
    if cycle.deepest < least or cycle.loaded_s < _MIN_DURATION_S:
        cycle.returned += cycle.charged
        return False
    cycle.number += 1
    cycle.spent, cycle.idle_s = reached, 0.0
    return True
