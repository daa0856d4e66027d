"""Where the pack is empty and full, which is where its owner finds it to be.

Full is `full_v` if that was set, or else where the BMS says 100, or else the cell type's. Empty is
where the first cell reaches the cut-off or the voltage at which the pack stops, or where a BMS that
has measured the pack says 0. Whether it has is never certain, so the two answers are mixed.
"""

import math

from cellwatch.jit import kernel
from cellwatch.model import circuit
from cellwatch.model.circuit import Drive, clip
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Rows, Struct
from cellwatch.pack import bms, curve, difference, typical
from cellwatch.pack.bms import Bms
from cellwatch.pack.member import Member, capacity_of, typical_soc_when
from cellwatch.pack.typical import Typical

SLOW_C = 0.03  # the current at which capacity is stated, and at which a charge ends
_GAIN_SIGMA = 0.005  # of a current sensor, which nothing in the data can reveal
_SOC_FLOOR = 0.006  # the error that the filters cannot see, in SOC and in capacity
_CAPACITY_FLOOR = 0.006
_STICKY = 0.02  # the share by which another cell must be smaller to become the weakest
_NEARLY_FULL = 0.97  # by the BMS
_DRIFTED = 0.1  # a counter that first shows full this far under the pack's highest has only drifted
_TOP_SINKS_PER_SWING = 0.0005
_BMS_TOP_SWINGS = 1.0  # its memory, in charge passed near the top
_BMS_SOC_SIGMA = 0.02


class Ends(Struct):
    """SOC is the typical cell's, on the learned curve. Charge is over rated capacity."""

    cutoff_v: float
    # Where a cell of this pack is empty and full.
    cell_empty: float
    cell_full: float
    type_empty: float  # at the profile's own cut-off
    cell_ahead: float  # of the typical one, the first to be full
    # Where the pack is.
    empty_at: float
    full_at: float

    capacity: float
    capacity_sigma: float
    typical_sigma: float  # of the typical cell's capacity, as a share of it
    soc_sigma: float
    imbalance: float  # what balancing would win back
    weakest: int  # the cell of least capacity, counted from 0
    window_share: float  # of what the cells would hold between the profile's voltages
    bms_trust: float  # the probability that the BMS has measured the pack

    # On the profile's SOC, which stands for a voltage, and so stays put as the curve is learned.
    highest: float  # that a cell has lately been
    hundred: float  # the highest at which the BMS has lately been full; 0 if never, -1 if by drift
    bms_top: float  # where it would be, from the mean of its readings
    bms_top_weight: float


@kernel
def note_top(ends: Ends, shared: Typical, counter: Bms, soc: float, swing: float) -> None:
    """At each window, in which `swing` has passed."""
    sunk = _TOP_SINKS_PER_SWING * swing
    fullest = curve.profile_soc(shared.curve, soc + ends.cell_ahead - shared.spread)
    ends.highest = max(ends.highest - sunk, fullest)
    shown = bms.expected(counter)
    if shown >= 0:
        top = curve.profile_soc(shared.curve, soc + (1 - shown) * bms.capacity(counter)[0])
        if shown >= _NEARLY_FULL and ends.hundred >= 0:
            drifted = ends.hundred == 0 and top < ends.highest - _DRIFTED
            ends.hundred = -1.0 if drifted else max(ends.hundred - sunk, top)
        weight = (swing + 1e-4) / (1 + ((1 - shown) / (1 - _NEARLY_FULL)) ** 2) ** 2
        ends.bms_top_weight += weight - ends.bms_top_weight * min(swing / _BMS_TOP_SWINGS, 1.0)
        ends.bms_top += (top - ends.bms_top) * weight / ends.bms_top_weight


@kernel
def find(
    ends: Ends, shared: Typical, members: Rows[Member], counter: Bms, model: Model, soc: float
) -> None:
    learned, emptying = shared.curve, circuit.steady(SLOW_C, SLOW_C, 25.0)
    near = curve.soc_of(learned, model.empty_soc + 0.1)
    ends.type_empty = curve.soc_at(learned, model, model.cutoff_v, emptying, near, 1.0)
    ends.cell_empty = ends.type_empty
    if ends.cutoff_v > model.cutoff_v:
        ends.cell_empty = curve.soc_at(learned, model, ends.cutoff_v, emptying, near, 1.0)
    type_full = ends.cell_full = max(_type_full(ends, shared, model), ends.cell_empty + 0.1)
    first_empty, first_full = _place_cells(ends, members)
    if first_empty < 0:
        return
    bottom = difference.apart_sigma(members[first_empty].difference, members[first_empty].empty_at)
    top = difference.apart_sigma(members[first_full].difference, members[first_full].full_at)
    ends.cell_ahead = ends.cell_full - members[first_full].full_at
    if ends.hundred > 0 and not (model.window_share or _is_flat(model)):
        ends.cell_full = curve.soc_of(learned, ends.hundred) + ends.cell_ahead
        ends.cell_full, top = max(ends.cell_full, ends.cell_empty + 0.1), 0.0
        first_empty, first_full = _place_cells(ends, members)
    ends.window_share = min((ends.cell_full - ends.cell_empty) / (type_full - ends.type_empty), 1.0)
    ends.empty_at = members[first_empty].empty_at
    ends.full_at = max(members[first_full].full_at, ends.empty_at + 0.01)
    span = ends.capacity = ends.full_at - ends.empty_at
    ends.imbalance = max(capacity_of(members[_weakest(ends, members)]) - span, 0.0)

    share = clip((soc - ends.empty_at) / span, 0.0, 1.0)
    variance = typical.variance_of(shared, 1.0, ends.cell_empty, share - 1, ends.cell_full, -share)
    variance += ((1 - share) * bottom) ** 2 + (share * top) ** 2
    ends.soc_sigma = min(math.sqrt(variance / span**2 + _SOC_FLOOR**2), 0.5)
    variance = typical.variance_of(shared, 0.0, ends.cell_empty, -1.0, ends.cell_full, 1.0)
    variance += _GAIN_SIGMA**2 + _CAPACITY_FLOOR**2
    ends.typical_sigma = math.sqrt(variance) / (ends.cell_full - ends.cell_empty)
    ends.capacity_sigma = math.sqrt(variance + bottom**2 + top**2)
    if ends.bms_top_weight:
        _mix_with_bms(ends, shared, counter, model, soc)


@kernel
def soc_of_pack(ends: Ends, soc: float) -> float:
    return clip((soc - ends.empty_at) / (ends.full_at - ends.empty_at), 0.0, 1.0)


@kernel
def _is_flat(model: Model) -> bool:
    """An LFP cell takes next to nothing on its last knee, and is seldom charged all the way up."""
    return model.full_v - model.rested_full_v > 0.1


@kernel
def _type_full(ends: Ends, shared: Typical, model: Model) -> float:
    """Cells that have been charged past the profile's voltage are of a type that holds more."""
    filling = Drive(-SLOW_C, -SLOW_C, -SLOW_C, -SLOW_C, -SLOW_C, 1.0, 25.0)
    full_v = model.rested_full_v if _is_flat(model) else model.full_v
    full = min(curve.soc_at(shared.curve, model, full_v, filling, 0.95, 1.0), 1.06)
    if _is_flat(model) or model.window_share:
        return full
    return max(full, curve.soc_of(shared.curve, ends.highest))


@kernel
def _place_cells(ends: Ends, members: Rows[Member]) -> tuple[int, int]:
    """Returns the first to be empty and the first to be full, or -1."""
    first_empty = first_full = -1
    for k in range(len(members)):
        member = members[k]
        member.empty_at = typical_soc_when(member, ends.cell_empty)
        member.full_at = typical_soc_when(member, ends.cell_full)
        if member.known and (first_empty < 0 or member.empty_at > members[first_empty].empty_at):
            first_empty = k
        if member.known and (first_full < 0 or member.full_at < members[first_full].full_at):
            first_full = k
    return first_empty, first_full


@kernel
def _weakest(ends: Ends, members: Rows[Member]) -> int:
    """The one that is published stays until another is clearly smaller."""
    weakest = -1
    for k in range(len(members)):
        if members[k].known and (
            weakest < 0 or capacity_of(members[k]) < capacity_of(members[weakest])
        ):
            weakest = k
    if capacity_of(members[weakest]) < (1 - _STICKY) * capacity_of(members[ends.weakest]):
        ends.weakest = weakest
    return weakest


@kernel
def _mix_with_bms(ends: Ends, shared: Typical, counter: Bms, model: Model, soc: float) -> None:
    top, (implied, sigma) = curve.soc_of(shared.curve, ends.bms_top), bms.capacity(counter)
    by_voltage = max(top - ends.empty_at, 0.01)
    label = 1 / model.window_share if model.window_share else 1.0
    trust = ends.bms_trust = bms.gauge_probability(counter, label, by_voltage, ends.capacity_sigma)
    # A gauge's capacity, weighed against the voltage's. It cannot reach past the cut-off.
    variance = sigma**2 + (bms.GAUGE_SIGMA * implied) ** 2
    gain = variance / (variance + ends.capacity_sigma**2 + (bms.RESERVE_SIGMA * by_voltage) ** 2)
    span = implied + gain * ((1 - bms.RESERVE) * by_voltage - implied)
    empty_at = top - min(span, by_voltage + 2 * ends.capacity_sigma)
    full_at = max(ends.full_at if model.window_share else top, empty_at + 0.01)
    variance *= 1 - gain

    def mixed(sigma: float, gauge_variance: float, apart: float) -> float:
        return math.sqrt((1 - trust) * (sigma**2 + trust * apart**2) + trust * gauge_variance)

    share = clip((soc - empty_at) / (full_at - empty_at), 0.0, 1.0)
    doubt = _BMS_SOC_SIGMA**2 + shared.spread**2 + (1 - share) ** 2 * variance
    ends.soc_sigma = mixed(ends.soc_sigma, doubt, share - soc_of_pack(ends, soc))
    ends.capacity_sigma = mixed(ends.capacity_sigma, variance, full_at - empty_at - ends.capacity)
    ends.empty_at += trust * (empty_at - ends.empty_at)
    ends.full_at += trust * (full_at - ends.full_at)
    ends.capacity = ends.full_at - ends.empty_at
