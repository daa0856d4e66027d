"""What passes between a pack's estimators and those of one of its cells."""

import math

from cellwatch.fast.cell import Cell
from cellwatch.fast.charge.fit import UNFIT_SIGMA
from cellwatch.fast.handover import Headline, Shared
from cellwatch.jit import kernel
from cellwatch.model.circuit import clip
from cellwatch.model.reading import Reading
from cellwatch.model.records import Record, known
from cellwatch.model.struct import Rows
from cellwatch.pack import answer, diagnosis, difference, ends, grouping, step
from cellwatch.pack.member import HIGHEST, LOWEST, Member, capacity_of
from cellwatch.pack.state import Pack
from cellwatch.pack.typical import OFFSET

_EXTREMES_LAST_S = 3600.0  # many BMSs send them less often than the total


@kernel
def _is_placed(pack: Pack, member: Member, whole: bool) -> bool:
    return pack.started != 0 and member.full_at > member.empty_at and not whole


@kernel
def extreme_v(pack: Pack, member: Member) -> float:
    """A string's lowest or highest cell. A jump counts at once: the limits do the waiting."""
    if not (math.isnan(member.voltage_v) or member.open_wire):
        return member.voltage_v
    fresh = abs(pack.guard.time - member.apart_time) < _EXTREMES_LAST_S
    return pack.voltage_v + member.apart_v if fresh else pack.guard.voltage_v


@kernel
def _beyond_v(pack: Pack, member: Member, whole: bool) -> float:
    judged = whole and pack.is_string and pack.accepted and member.sent
    return extreme_v(pack, member) - pack.guard.voltage_v if judged else 0.0


@kernel
def shared(pack: Pack, members: Rows[Member], index: int, cell: Cell) -> Shared:
    """An `index` of -1 is the whole string. A cell that is not yet placed is the typical one."""
    member, whole = members[index], index < 0
    soc, capacity = step.soc(pack), capacity_of(member)
    if _is_placed(pack, member, whole):
        soc = (soc - member.empty_at) / capacity
    elif pack.started:
        soc, capacity = ends.soc_of_pack(pack.ends, soc), pack.ends.capacity
    else:  # every reading so far was dropped, though this cell's was sound
        soc, capacity = cell.ekf.soc if cell.guard.samples else 0.5, 1.0
    load, capacity = pack.load, capacity if capacity > 0.01 else 1.0
    under_v = -_beyond_v(pack, members[LOWEST], whole)
    over_v = _beyond_v(pack, members[min(HIGHEST, len(members) - 1)], whole)
    offset_c, soc = pack.typical.x[OFFSET], clip(soc, 0.0, 1.0)
    return Shared(offset_c, soc, capacity, load.recent_c, load.peak_c, under_v, over_v)


@kernel
def capacity_sigma(pack: Pack, member: Member, whole: bool) -> float:
    """NaN if the pack has no estimate of the cell's capacity."""
    if not _is_placed(pack, member, False) or grouping.is_unfit(pack.groups):
        return math.nan
    if whole:
        return pack.ends.capacity_sigma
    stretch = member.difference.p[difference.STRETCH, difference.STRETCH]
    return capacity_of(member) * math.sqrt(pack.ends.typical_sigma**2 + 4 * stretch)


@kernel
def headline(pack: Pack, member: Member, whole: bool) -> Headline:
    out, sigma = pack.answer, capacity_sigma(pack, member, whole)
    if not pack.started:
        nan = math.nan
        return Headline(0, UNFIT_SIGMA, nan, nan, nan, nan, nan, nan, nan)
    apart_sigma = difference.apart_sigma(member.difference, step.soc(pack)) * (not whole)
    soc_sigma = math.hypot(pack.ends.soc_sigma, apart_sigma)
    soc_sigma = max(soc_sigma, UNFIT_SIGMA) if math.isnan(sigma) else soc_sigma
    energy = math.nan if grouping.is_unfit(pack.groups) else out.energy
    eod_s, low_s, high_s, full_s = answer.times(out, pack.guard.time)
    return Headline(
        step.mode(pack), soc_sigma, sigma, eod_s, low_s, high_s, full_s, energy, out.power
    )


@kernel
def hand_back(member: Member, cell: Cell, reading: Reading) -> None:
    """The cell's own alerts, which the pack groups, and the figures behind them."""
    heat = cell.thermal
    member.own_firing, member.sensor = cell.alerts.firing, cell.alerts.sensor
    member.core_c, member.rise_k_s = heat.core_c, heat.rise_k_s
    member.surface_c, member.unexplained_w = heat.surface_c, heat.unexplained_w
    member.own_time, member.power_fade = reading.time, cell.degradation.resistance_ratio
    member.own_open_wire, member.last_voltage_v = member.open_wire, reading.voltage_v


def cycle_fields(pack_id: str, pack: Pack, member: Member, index: int, rated_ah: float) -> Record:
    """The fields of a cell's cycle that its pack knows better, or alone."""
    if math.isnan(sigma := capacity_sigma(pack, member, index < 0)):
        return {}
    capacity = pack.ends.capacity if index < 0 else capacity_of(member)
    fields = {
        "capacity_ah": known(capacity * rated_ah, 6),
        "capacity_sigma_ah": known(sigma * rated_ah, 6),
        "capacity_method": "pack",
        "pack_id": pack_id,
        "weakest_in_pack": bool(index in (-1, pack.ends.weakest)),
        "window_share": known(pack.ends.window_share, 3),
    }
    if index < 0:
        lowest, alert = member, pack.warnings.imbalance
        leaks = diagnosis.has(lowest, diagnosis.Finding.SELF_DISCHARGE) or lowest.leak_s > 0
        return fields | {"out_of_balance": bool(leaks or alert.firing)}
    return fields | {
        "resistance_in_pack": known(1 + member.resistance.excess, 3),
        "leak_per_day": known(member.difference.x[difference.LEAK], 5),
        "voltage_bias_v": known(member.difference.x[difference.BIAS], 5),
    }
