"""The loop over a batch of packs' readings: for each cell the pack's estimators, then its own.

The pack counts the charge before its first cell, and takes in the voltages before its last. It
keeps its place in a reading, since releases 0.1.0 and 0.2.0 sent one as a message for each cell.
A reading of the total has one cell, which stands for the whole string.
"""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.cell import Cell
from cellwatch.fast.chain import member as chain
from cellwatch.fast.chain import sensors
from cellwatch.fast.guard.checks import MAX_VOLTAGE_SHARE, Fault
from cellwatch.fast.records import estimate
from cellwatch.jit import entry, kernel
from cellwatch.model.circuit import clip
from cellwatch.model.compiled import Model
from cellwatch.model.pace import SPARSE_STEP_S
from cellwatch.model.reading import Floats, Indices, Reading
from cellwatch.model.struct import Rows, Struct
from cellwatch.pack import grouping, handover, record, step
from cellwatch.pack.member import HIGHEST, LOWEST, STAND_INS, Member
from cellwatch.pack.record import PackRecord
from cellwatch.pack.state import Pack
from cellwatch.pack.table import Place

_LEAST_EXTREME_V = 0.0  # which is what a BMS sends before it has read its cells


class News(IntEnum):
    """Why the loop stopped at a cell: a bit for each thing that the caller must put into words."""

    CYCLE = 1
    HANDED_OVER = 2  # the alerts that the cell had firing while it was alone
    FINDINGS = 4
    GROUPS = 8
    WAITING = 16  # it only ended the reading before it, and is still to do


class Progress(Struct):
    """Through a batch."""

    turn: int  # the reading
    cell: int  # and the place in it
    own: Reading  # that cell's part of it
    records: int  # written so far
    estimates: int
    resets: int


@entry
def run(
    packs: Rows[Pack],
    members: Rows[Member],
    places: Rows[Place],
    cells: Rows[Cell],
    models: Rows[Model],
    profiles: NDArray[np.int32],
    seeds: NDArray[np.uint64],
    readings: Rows[Reading],
    voltages_v: Floats,
    temperatures_c: Floats,
    pack_slots: Indices,
    starts: Indices,
    slots: Indices,
    turns: Indices,
    every_s: float,
    cell_every_s: float,
    sparse_cell_every_s: float,
    faults: NDArray[np.int8],
    estimates: Rows[estimate.Estimate],
    records: Rows[PackRecord],
    progress: Rows[Progress],
) -> int:
    """Step the rows in `turns`, from where `progress` is. Returns at the first news, or else 0.

    `pack_slots` and `starts` are by row; a row's samples start there in `slots` and `faults`.
    """
    done = progress[0]
    own = done.own
    while done.turn < len(turns):
        row = turns[done.turn]
        reading, pack, place = readings[row], packs[pack_slots[row]], places[pack_slots[row]]
        if done.cell == max(reading.cells, 1):
            done.turn, done.cell = done.turn + 1, 0
            continue
        at, by_total = starts[row] + done.cell, reading.cells == 0
        cell, cell_model, seed = cells[slots[at]], models[profiles[slots[at]]], seeds[slots[at]]
        model = cell_model if by_total else models[place.profile]
        index = -1 if by_total else max(reading.only_cell - 1, 0) + done.cell
        _own_part(own, reading, voltages_v, temperatures_c, done.cell)
        # A reading that lacks a cell ends when the next one begins, and then this cell waits.
        cut_short = pack.arrived > 0 and (
            by_total or own.time != pack.reading_time or members[place.first + index].arrived != 0
        )
        if not cut_short:
            _size(pack, members[place.first : place.first + place.cells], reading, index)
        its, news = members[place.first : place.first + pack.cells], 0
        done.resets -= pack.resets + cell.resets
        if by_total and not cut_short:
            _take_total(pack, its, model, cell, own)
        elif not cut_short:
            _take(pack, its, model, index, reading, own)
        complete = cut_short or pack.arrived == pack.expected
        if complete:
            pack.cut_short = cut_short
            by_total = by_total and not cut_short
            model = model if by_total else models[place.profile]
            news = News.FINDINGS.value if _finish(pack, its, model, by_total) else 0
            usable = pack.accepted != 0 and pack.usable != 0
            if usable and sensors.is_due(pack.guard.time, pack.time_before, every_s):
                record.write(records[done.records], at, pack, its, model, by_total)
                done.records += 1
        if cut_short:
            done.resets += pack.resets + cell.resets
            return news | News.WAITING.value

        member = its[max(index, 0)]
        before = cell.guard.time if cell.guard.samples else math.nan
        handed_over = 0 if cell.in_pack else sensors.join(cell, True)
        fault = sensors.check(cell, cell_model, own)
        if fault == Fault.NONE:
            shared = handover.shared(pack, its, index, cell)
            sample, fault, ended = chain.step(cell, member.cloud, cell_model, seed, own, shared)
            news |= News.CYCLE.value if ended else 0
            sparse = cell.guard.usual_step_s > SPARSE_STEP_S
            each_s = every_s if by_total else sparse_cell_every_s if sparse else cell_every_s
            if sensors.is_due(sample.time, before, each_s):
                headline, out = handover.headline(pack, member, by_total), estimates[done.estimates]
                estimate.write_member(out, at, cell, cell_model, sample, shared, headline)
                done.estimates += 1
        faults[at], cell.alerts.changed = fault.value, handed_over
        news |= News.HANDED_OVER.value if handed_over else 0
        done.resets += pack.resets + cell.resets

        if pack.is_string or not by_total:
            handover.hand_back(member, cell, own)
        if (complete or pack.cut_short) and _group(pack, its, own.time):
            news |= News.GROUPS.value
        if news:
            return news
        done.cell += 1
    return 0


@kernel
def _stated_cells(reading: Reading) -> int:
    return int(reading.pack_cells) if reading.pack_cells >= 1 else 0


@kernel
def _own_part(
    own: Reading, reading: Reading, voltages_v: Floats, temperatures_c: Floats, place: int
) -> None:
    own.time, own.current_a, own.ambient_c = reading.time, reading.current_a, reading.ambient_c
    own.voltage_v, own.temperature_c = reading.voltage_v, reading.temperature_c
    own.cell_voltage_min_v = reading.cell_voltage_min_v
    own.cell_voltage_max_v = reading.cell_voltage_max_v
    own.temperature_min_c, own.bms_soc_pct = reading.temperature_min_c, reading.bms_soc_pct
    own.bms_discharge_limit_a = reading.bms_discharge_limit_a
    if reading.cells:
        own.voltage_v = voltages_v[reading.first_cell + place]
        own.temperature_c = temperatures_c[reading.first_cell + place]


@kernel
def _size(pack: Pack, room: Rows[Member], reading: Reading, index: int) -> None:
    if index >= 0 and pack.is_string:  # its cells take over from the stand-ins
        pack.is_string = pack.cells = room[LOWEST].known = room[HIGHEST].known = 0
    if index >= 0:
        pack.cells = max(pack.cells, index + 1, _stated_cells(reading))
    elif pack.cells == 0:
        pack.is_string, pack.cells = 1, STAND_INS


@kernel
def _open(pack: Pack, members: Rows[Member]) -> None:
    pack.warnings.eod.changed = pack.warnings.imbalance.changed = 0
    for k in range(len(members)):
        members[k].changed = 0


@kernel
def _take_total(pack: Pack, members: Rows[Member], model: Model, cell: Cell, own: Reading) -> None:
    _open(pack, members)
    followed = not pack.started and cell.guard.samples > 0 and not cell.in_pack
    step.begin(pack, members, model, own)
    if followed and pack.started:
        step.adopt(pack, cell.charge.soc)
    pack.expected = pack.arrived = 1
    for k in range(STAND_INS * pack.is_string):
        member = members[k]
        voltage_v = own.cell_voltage_min_v if k == LOWEST else own.cell_voltage_max_v
        member.arrived = _LEAST_EXTREME_V < voltage_v < MAX_VOLTAGE_SHARE * model.full_v
        if member.arrived and not member.sent:
            member.sent, member.known = 1, 0
        if not member.sent:
            member.arrived, voltage_v = 1, own.voltage_v / model.series_cells
        member.voltage_v = voltage_v if member.arrived else math.nan
        member.temperature_c = own.temperature_c
        if k == LOWEST and own.temperature_min_c < own.temperature_c:
            member.temperature_c = own.temperature_min_c
        elif math.isnan(own.temperature_c):
            member.temperature_c = own.ambient_c


@kernel
def _take(
    pack: Pack, members: Rows[Member], model: Model, index: int, reading: Reading, own: Reading
) -> None:
    voltage_v = own.voltage_v
    if pack.arrived == 0:
        # Release 0.1.0 did not send the number of cells, so its readings end when the next begins.
        pack.expected, pack.median_v = _stated_cells(reading), reading.pack_median_v
        _open(pack, members)
        own.voltage_v = step.likely_v(pack, model, len(members)) * model.series_cells
        step.begin(pack, members, model, own)
        own.voltage_v = voltage_v
    member = members[index]
    member.arrived, member.voltage_v = 1, voltage_v / model.series_cells
    member.temperature_c = own.ambient_c if math.isnan(own.temperature_c) else own.temperature_c
    pack.arrived += 1


@kernel
def _finish(pack: Pack, members: Rows[Member], model: Model, by_total: bool) -> bool:
    """Returns whether an alert changed."""
    if pack.accepted:
        step.finish(pack, members, model, by_total)
    changed = pack.warnings.eod.changed != 0 or pack.warnings.imbalance.changed != 0
    pack.arrived = 0
    for k in range(len(members)):
        members[k].arrived = 0
        changed = changed or members[k].changed != 0
    return changed


@kernel
def _group(pack: Pack, members: Rows[Member], time: float) -> bool:
    """Returns whether a group changed."""
    dt_s = clip(time - pack.groups.time, 0.0, 3600.0)
    pack.groups.time = time
    return grouping.update(pack.groups, members, dt_s if dt_s == dt_s else 0.0)
