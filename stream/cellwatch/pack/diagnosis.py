"""Names what is wrong with a cell, by how it differs from the others in its pack.

Each finding must stand clear of its own sigma, and of the spread among the other cells, and last.
"""

import math
from enum import IntEnum
from typing import NamedTuple

from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Rows
from cellwatch.pack import difference
from cellwatch.pack.difference import LEAK, STRETCH
from cellwatch.pack.member import HIGHEST, Member
from cellwatch.pack.resistance import KNOWN_STEPS

_SIGMAS = 2.0  # by which a finding must pass its limit
_SPREADS = 4.0  # and how many of the others' mean deviations it must lie from their mean
_HOLD_S = 6 * 3600.0
_WEAK_HOLD_S = 86400.0
_YOUNG_S = 6 * 86400.0
_CLEAR_S = 3 * 86400.0  # longer than a cycle, so that what comes and goes with it is one alert
_USUAL_S, _SETTLED_S = 20 * 86400.0, 2 * 86400.0  # the memory of a balance, once it is known
_LEAST_LEAKED = 0.015  # of SOC: a balancer moves a cell by less
_FAR_FALLEN = 0.04  # a cell that has sunk this far leaks, however slowly it got there
_SURELY_FALLEN = 0.1  # and this far, wherever it is seen
_DEEP_WITHIN_S = 10 * 86400.0  # most packs have had a deep discharge by then
_LEAST_BELOW = 0.01  # a balancer drains the cells that are above the others, never those below
_UNSEEN_CELLS, _USUAL_CELLS = 100, 16
_GROWN_SHARE = 0.5  # a sudden growth of resistance counts from this share of the limit


class Finding(IntEnum):
    WEAK_CELL = 0
    SELF_DISCHARGE = 1
    HIGH_RESISTANCE = 2


class Deviation(NamedTuple):
    """Of one cell against the mean of the others, or sums of these over all cells."""

    stretch: float
    leak: float
    balance: float  # at the highest SOC that the pack is used to
    resistance: float
    growth: float  # of resistance, over its usual value


@kernel
def _own(member: Member, top_soc: float) -> Deviation:
    x, steps = member.difference.x, member.resistance
    return Deviation(
        math.log(1 + x[STRETCH]),
        x[LEAK],
        difference.apart(member.difference, top_soc),
        math.log(1 + steps.excess),
        math.log((1 + steps.excess) / (1 + steps.usual_excess)),
    )


@kernel
def _add(to: Deviation, other: Deviation, factor: float, absolute: bool) -> Deviation:
    def part(k: int) -> float:
        return to[k] + factor * (abs(other[k]) if absolute else other[k])

    return Deviation(part(0), part(1), part(2), part(3), part(4))


@kernel
def _mean(members: Rows[Member], stand_ins: bool, top_soc: float) -> tuple[Deviation, int]:
    """Stand-ins are no sample of the pack's cells, and are held against the typical one."""
    mean, count = Deviation(0.0, 0.0, 0.0, 0.0, 0.0), 0
    if stand_ins:
        return mean, _UNSEEN_CELLS
    for k in range(len(members)):
        count += members[k].known
    for k in range(len(members)):
        if members[k].known:
            mean = _add(mean, _own(members[k], top_soc), 1 / count, False)
    return mean, count


@kernel
def _against_others(member: Member, top_soc: float, mean: Deviation, count: int) -> Deviation:
    apart = _add(_own(member, top_soc), mean, -1.0, False)
    return _add(apart, apart, 1 / max(count - 1, 1), False)


@kernel
def deviation(members: Rows[Member], stand_ins: bool, index: int, top_soc: float) -> Deviation:
    mean, count = _mean(members, stand_ins, top_soc)
    return _against_others(members[index], top_soc, mean, count)


@kernel
def has(member: Member, finding: Finding) -> bool:
    return member.firing & (1 << finding.value) != 0


@kernel
def examine(
    members: Rows[Member], stand_ins: bool, model: Model, top_soc: float, at_top: bool, dt_s: float
) -> int:
    """Returns the cell that is too far out of balance for no known cause, or -1.

    `at_top`: the pack is near `top_soc`, and its voltages show charge there.
    """
    mean, count = _mean(members, stand_ins, top_soc)
    # From the typical cell, which a faulty one does not move.
    deviations = Deviation(0.0, 0.0, 0.0, 0.0, 0.0)
    for k in range(len(members)):
        if members[k].known:
            deviations = _add(deviations, _own(members[k], top_soc), 1.0, True)
    limits, odd, furthest, explained = model.alerts, -1, 0.0, False
    for k in range(len(members) if count > 1 else 0):
        member = members[k]
        if not member.usable:
            continue
        its, p = _against_others(member, top_soc, mean, count), member.difference.p
        others = _add(deviations, _own(member, top_soc), -1.0, True)
        spreads = _SPREADS / (count - 1) if len(members) > 4 else 0.0

        # A bad joint makes the same cell the lowest under a load and the highest under a charge.
        if not (stand_ins and has(members[1 - k], Finding.HIGH_RESISTANCE)):
            _watch_resistance(member, its, others, spreads, model, dt_s)
        if stand_ins and k == HIGHEST:
            continue
        member.top_balance = its.balance if at_top else member.top_balance
        member.leaked = max(member.leaked + its.leak * dt_s / 86400, 0.0) if its.leak > 0 else 0.0
        leaks = its.leak > max(limits.cell_leak_per_day, spreads * others.leak)
        # It must really have fallen, and by more if its other differences blur the picture.
        fallen = member.usual_balance - its.balance
        blur = 0.25 * abs(its.stretch) + 0.03 * max(its.resistance, 0.0)
        blur += 0.3 * max(-its.balance, 0.0)  # on a plateau, how far behind it is dawns slowly
        leaks = leaks and min(member.leaked, fallen) > _LEAST_LEAKED + blur
        leaks = leaks or (fallen > _FAR_FALLEN + blur and its.leak > 0.5 * limits.cell_leak_per_day)
        # Near empty, a small cell is low too. Only at the top do the two differ.
        low = max(member.top_balance, its.balance) < -_LEAST_BELOW
        leaks = leaks and (low or fallen > _SURELY_FALLEN + abs(its.stretch))
        member.watched_s += dt_s
        memory_s = _USUAL_S if member.watched_s > _SETTLED_S else 0.2 * _SETTLED_S
        member.usual_balance -= fallen * dt_s / (dt_s + memory_s)
        holds = its.leak < 0.3 * limits.cell_leak_per_day
        member.leak_s = _decide(member, Finding.SELF_DISCHARGE, leaks, holds, member.leak_s, dt_s)

        limit = -math.log(1 - limits.weak_cell_share)
        if stand_ins:  # the least of many sound cells is further down than the least of a few
            limit *= math.sqrt(math.log(max(model.series_cells, 8.0)) / math.log(_USUAL_CELLS))
        elif not spreads:
            limit *= 1.3
        doubt = _SIGMAS * math.sqrt(p[STRETCH, STRETCH])
        weak = its.stretch - doubt > 0.6 * limit
        weak = weak and its.stretch > max(limit, spreads * others.stretch)
        weak = weak and its.stretch + min(member.top_balance, 0.0) > 0.5 * limit  # not just behind
        weak = weak and not has(member, Finding.SELF_DISCHARGE) and member.leak_s == 0
        sound = its.stretch < 0.5 * limit or its.stretch + doubt < 0.8 * limit
        # Before a deep discharge, a small shortfall can look twice as large.
        if weak and member.watched_s < _YOUNG_S and its.stretch < 2 * limit:
            member.weak_s = min(member.weak_s, 0.5 * _WEAK_HOLD_S)
        member.weak_s = _decide(member, Finding.WEAK_CELL, weak, sound, member.weak_s, dt_s)

        sure = _out_of_balance(member, its, model, top_soc, count)
        explained = explained or explains_imbalance(member)
        if sure > furthest:
            odd, furthest = k, sure
    if explained and count == 2:  # each is as far from the other
        return -1
    return odd if furthest > limits.imbalance_soc else -1


@kernel
def _watch_resistance(
    member: Member, its: Deviation, others: Deviation, spreads: float, model: Model, dt_s: float
) -> None:
    limit = math.log(model.alerts.high_resistance_ratio)
    high = its.resistance > max(limit, spreads * others.resistance)
    grown = its.growth > max(_GROWN_SHARE * limit, 2 * spreads * others.growth)
    high = (high or (grown and its.resistance > 0)) and member.resistance.steps > KNOWN_STEPS
    if has(member, Finding.HIGH_RESISTANCE):  # a fault never becomes the usual value
        member.resistance.usual_excess = min(member.resistance.usual_excess, member.sound_excess)
    else:
        member.sound_excess = member.resistance.usual_excess
    sound = its.resistance < 0.7 * limit and its.growth < 0.5 * _GROWN_SHARE * limit
    member.resistance_s = _decide(
        member, Finding.HIGH_RESISTANCE, high, sound, member.resistance_s, dt_s
    )


@kernel
def _out_of_balance(
    member: Member, its: Deviation, model: Model, top_soc: float, count: int
) -> float:
    """By how much SOC the cell surely is, unless a leak or a lack of capacity may be the cause."""
    own, limits = member.difference, model.alerts
    if explains_imbalance(member) or its.leak > limits.cell_leak_per_day or member.weak_s > 0:
        return 0.0
    # From the typical cell: among few, one that is far out also moves the mean of the others.
    scale = 2.0 if count == 2 else 1.0
    top = scale * difference.apart(own, top_soc)
    sure = abs(top) - _SIGMAS * difference.apart_sigma(own, top_soc)
    if max(top, member.top_balance) < -2 * _LEAST_BELOW:
        # On a plateau the top shows only that it is behind, and the bottom shows how far.
        bottom = -scale * difference.apart(own, 0.2) - _SIGMAS * difference.apart_sigma(own, 0.2)
        return max(sure, bottom if its.stretch < 2 * limits.weak_cell_share else 0.0)
    most_stretch = its.stretch + _SIGMAS * math.sqrt(own.p[STRETCH, STRETCH])
    # A small cell fills first too, and only a deep discharge shows that it is one.
    return (
        sure if most_stretch < limits.weak_cell_share and member.watched_s > _DEEP_WITHIN_S else 0.0
    )


@kernel
def explains_imbalance(member: Member) -> bool:
    return has(member, Finding.WEAK_CELL) or has(member, Finding.SELF_DISCHARGE)


@kernel
def _decide(
    member: Member, finding: Finding, on: bool, off: bool, held_s: float, dt_s: float
) -> float:
    """Returns how long a change has now been due."""
    firing, bit = has(member, finding), 1 << finding.value
    if not (off if firing else on):
        return 0.0
    hold_s = _WEAK_HOLD_S if finding == Finding.WEAK_CELL else _HOLD_S
    if held_s + dt_s < (_CLEAR_S if firing else hold_s):
        return held_s + dt_s
    member.episode[finding.value] += not firing
    member.firing ^= bit
    member.changed |= bit
    return 0.0
