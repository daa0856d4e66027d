"""The loop over a batch of packs' readings: for each cell the pack's estimators, then its own.

The pack counts the charge before its first cell, and takes in the voltages before its last. It
keeps its place in a reading, since releases 0.1.0 and 0.2.0 sent one as a message for each cell.
"""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.cell import Cell
from cellwatch.fast.chain import member as chain
from cellwatch.fast.chain import sensors
from cellwatch.fast.guard.checks import Fault
from cellwatch.fast.records import estimate
from cellwatch.jit import entry, kernel
from cellwatch.model.circuit import clip
from cellwatch.model.compiled import Model
from cellwatch.model.pace import SPARSE_STEP_S
from cellwatch.model.reading import Floats, Indices, Reading
from cellwatch.model.struct import Rows, Struct
from cellwatch.pack import grouping, handover, record, step
from cellwatch.pack.member import Member
from cellwatch.pack.record import PackRecord
from cellwatch.pack.state import Pack
from cellwatch.pack.table import Place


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
        if done.cell == reading.cells:
            done.turn, done.cell = done.turn + 1, 0
            continue
        model, at, source = models[place.profile], starts[row] + done.cell, reading.first_cell
        index, cell = max(reading.only_cell - 1, 0) + done.cell, cells[slots[at]]
        own.time, own.current_a, own.ambient_c = reading.time, reading.current_a, reading.ambient_c
        own.voltage_v = voltages_v[source + done.cell]
        own.temperature_c = temperatures_c[source + done.cell]
        # A reading that lacks a cell ends when the next one begins, and then this cell waits.
        cut_short = pack.arrived > 0 and (
            own.time != pack.reading_time or members[place.first + index].arrived != 0
        )
        if not cut_short:
            pack.cells = max(pack.cells, index + 1, _stated_cells(reading))
        its, news = members[place.first : place.first + pack.cells], 0
        done.resets -= pack.resets + cell.resets
        if not cut_short:
            _take(pack, its, model, index, reading, own)
        complete = cut_short or pack.arrived == pack.expected
        if complete:
            pack.cut_short = cut_short
            news = News.FINDINGS.value if _finish(pack, its, model) else 0
            usable = pack.accepted != 0 and pack.usable != 0
            if usable and sensors.is_due(pack.guard.time, pack.time_before, every_s):
                record.write(records[done.records], at, pack, its, model)
                done.records += 1
        if cut_short:
            done.resets += pack.resets + cell.resets
            return news | News.WAITING.value

        member, cell_model, seed = its[index], models[profiles[slots[at]]], seeds[slots[at]]
        before = cell.guard.time if cell.guard.samples else math.nan
        handed_over = 0 if cell.in_pack else sensors.join(cell, True)
        fault = sensors.check(cell, cell_model, own)
        if fault == Fault.NONE:
            shared = handover.shared(pack, member, cell)
            sample, fault, ended = chain.step(cell, member.cloud, cell_model, seed, own, shared)
            news |= News.CYCLE.value if ended else 0
            sparse = cell.guard.usual_step_s > SPARSE_STEP_S
            if sensors.is_due(sample.time, before, sparse_cell_every_s if sparse else cell_every_s):
                headline, out = handover.headline(pack, member), estimates[done.estimates]
                estimate.write_member(out, at, cell, cell_model, sample, shared, headline)
                done.estimates += 1
        faults[at], cell.alerts.changed = fault.value, handed_over
        news |= News.HANDED_OVER.value if handed_over else 0
        done.resets += pack.resets + cell.resets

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
def _take(
    pack: Pack, members: Rows[Member], model: Model, index: int, reading: Reading, own: Reading
) -> None:
    voltage_v = own.voltage_v
    if pack.arrived == 0:
        # Release 0.1.0 did not send the number of cells, so its readings end when the next begins.
        pack.expected, pack.median_v = _stated_cells(reading), reading.pack_median_v
        pack.warnings.eod.changed = pack.warnings.imbalance.changed = 0
        for k in range(len(members)):
            members[k].changed = 0
        own.voltage_v = step.likely_v(pack, model, len(members)) * model.series_cells
        step.begin(pack, members, model, own)
        own.voltage_v = voltage_v
    member = members[index]
    member.arrived, member.voltage_v = 1, voltage_v / model.series_cells
    member.temperature_c = own.ambient_c if math.isnan(own.temperature_c) else own.temperature_c
    pack.arrived += 1


@kernel
def _finish(pack: Pack, members: Rows[Member], model: Model) -> bool:
    """Returns whether an alert changed."""
    if pack.accepted:
        step.finish(pack, members, model)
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
