"""What passes between a pack's estimators and those of one of its cells."""

import math

from cellwatch.fast.cell import Cell
from cellwatch.fast.charge.fit import UNFIT_SIGMA
from cellwatch.fast.handover import Headline, Shared
from cellwatch.jit import kernel
from cellwatch.model.circuit import clip
from cellwatch.model.reading import Reading
from cellwatch.model.records import Record, known
from cellwatch.pack import answer, difference, grouping, step
from cellwatch.pack.member import Member
from cellwatch.pack.state import Pack
from cellwatch.pack.typical import OFFSET


@kernel
def _is_placed(pack: Pack, member: Member) -> bool:
    return pack.started != 0 and member.full_at > member.empty_at


@kernel
def shared(pack: Pack, member: Member, cell: Cell) -> Shared:
    """A cell that the pack cannot place, as one that has just been replaced, is the typical one."""
    soc, capacity = step.soc(pack), answer.capacity_of(member)
    if _is_placed(pack, member):
        soc = (soc - member.empty_at) / capacity
    elif pack.started:
        soc, capacity = answer.soc_of_pack(pack.answer, soc), pack.answer.capacity
    else:  # every reading so far was dropped, though this cell's was sound
        soc, capacity = cell.ekf.soc if cell.guard.samples else 0.5, 1.0
    load, capacity = pack.load, capacity if capacity > 0.01 else 1.0
    return Shared(pack.typical.x[OFFSET], clip(soc, 0.0, 1.0), capacity, load.recent_c, load.peak_c)


@kernel
def capacity_sigma(pack: Pack, member: Member) -> float:
    """NaN if the pack has no estimate of the cell's capacity."""
    if not _is_placed(pack, member) or grouping.is_unfit(pack.groups):
        return math.nan
    stretch = member.difference.p[difference.STRETCH, difference.STRETCH]
    return answer.capacity_of(member) * math.sqrt(pack.answer.typical_sigma**2 + 4 * stretch)


@kernel
def headline(pack: Pack, member: Member) -> Headline:
    whole, sigma = pack.answer, capacity_sigma(pack, member)
    if not pack.started:
        nan = math.nan
        return Headline(0, UNFIT_SIGMA, nan, nan, nan, nan, nan, nan, nan)
    apart_sigma = difference.apart_sigma(member.difference, step.soc(pack))
    soc_sigma = math.hypot(whole.soc_sigma, apart_sigma)
    soc_sigma = max(soc_sigma, UNFIT_SIGMA) if math.isnan(sigma) else soc_sigma
    energy = math.nan if grouping.is_unfit(pack.groups) else whole.energy / pack.cells
    eod_s, low_s, high_s, full_s = answer.times(whole, pack.guard.time)
    power = whole.power / pack.cells
    return Headline(step.mode(pack), soc_sigma, sigma, eod_s, low_s, high_s, full_s, energy, power)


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
    if math.isnan(sigma := capacity_sigma(pack, member)):
        return {}
    return {
        "capacity_ah": known(answer.capacity_of(member) * rated_ah, 6),
        "capacity_sigma_ah": known(sigma * rated_ah, 6),
        "capacity_method": "pack",
        "pack_id": pack_id,
        "weakest_in_pack": bool(index == pack.answer.weakest),
        "resistance_in_pack": known(1 + member.resistance.excess, 3),
        "leak_per_day": known(member.difference.x[difference.LEAK], 5),
        "voltage_bias_v": known(member.difference.x[difference.BIAS], 5),
    }
