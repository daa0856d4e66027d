"""Decides which of a reading's cell voltages can be believed.

A broken sense wire is shared by two neighbours, so one reads high by as much as the other reads
low. At the end of the string, or with some BMSs, the cell simply reads nothing.
"""

import math

from cellwatch.fast.guard.checks import MAX_VOLTAGE_SHARE, PERSISTS
from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Rows
from cellwatch.pack.member import Member

_JUMP_V = 0.25  # no cell leaves the others this fast, unless they move too
_DEAD_V = 0.5
_PAIR_WITHIN = 0.3  # the share by which the two halves of an open wire may differ
_MENDED_V = 0.1


@kernel
def check(members: Rows[Member], model: Model, typical_v: float, typical_step_v: float) -> int:
    """Sets each member's `usable` and `open_wire`. Returns how many are usable."""
    count, usable = len(members), 0
    allowed_v = _JUMP_V + 3 * abs(typical_step_v)
    for k in range(count):
        member = members[k]
        if not member.arrived:
            member.voltage_v, member.usable = math.nan, 0
            continue
        jump_v = member.voltage_v - typical_v - member.apart_v
        possible = -0.5 <= member.voltage_v <= MAX_VOLTAGE_SHARE * model.full_v
        if member.open_wire:
            member.open_wire = not abs(jump_v) < _MENDED_V
        elif abs(jump_v) > allowed_v:
            member.open_wire = possible and member.voltage_v < _DEAD_V and member.jumps == 0
            for other in (k - 1, k + 1):
                if 0 <= other < count and members[other].arrived:
                    other_v = members[other].voltage_v - typical_v - members[other].apart_v
                    member.open_wire |= abs(jump_v + other_v) < _PAIR_WITHIN * abs(jump_v)
        member.jumps = member.jumps + 1 if abs(jump_v) > allowed_v else 0
        believed = member.jumps == 0 or member.jumps >= PERSISTS
        member.usable = possible and believed and not member.open_wire
        usable += member.usable
    return usable
