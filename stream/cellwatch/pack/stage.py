"""The per-sample stage with packs: the packs' estimators around those of the cells."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.records.alerts import handed_over
from cellwatch.fast.records.estimate import Estimates
from cellwatch.fast.replacement import first_record, note, objection, renew
from cellwatch.fast.stage import FastStage, Work
from cellwatch.model.events import Replacement
from cellwatch.model.ids import MOST_PACK_CELLS
from cellwatch.model.pace import Pace
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Indices, Readings
from cellwatch.model.records import Output, Record, fault
from cellwatch.model.replacement import CELL_REPLACED
from cellwatch.pack import handover, loop, record, sentences
from cellwatch.pack.loop import News, Progress
from cellwatch.pack.member import Member
from cellwatch.pack.replacement import renew_member, renew_pack
from cellwatch.pack.state import Pack
from cellwatch.pack.table import PackTable

_MOST_ID_BYTES = 400_000  # of an alert's `cells`, so that it fits in a message even when escaped


class Heard(NamedTuple):
    """The slots whose state some input has changed."""

    cells: Indices
    packs: list[int]


def _turns(work: Work, in_pack: NDArray[np.bool_]) -> list[Indices]:
    """Rows that can be stepped together: the lone cells', and then the packs'.

    If a cell comes both ways, its order must be kept, and each run of one kind is a turn.
    """
    rows, lone = np.arange(len(in_pack)), work.slots[work.starts[~in_pack]]
    if len(lone) in (0, len(rows)):
        return [rows]
    if np.isin(lone, work.slots[in_pack.repeat(work.readings.widths())]).any():
        return np.split(rows, np.diff(in_pack).nonzero()[0] + 1)
    return [rows[~in_pack], rows[in_pack]]


class PackStage:
    """A pack's records, and its cells', depend only on its own earlier readings and its profile."""

    def __init__(self, profiles: ProfileSet, pace: Pace | float) -> None:
        self._pace = Pace.of(pace)
        self.cells = FastStage(profiles, self._pace.every_s)
        self.table = PackTable(profiles, self.cells.table)
        self._resets = 0
        self._profiles = profiles.for_kernels

    @property
    def filter_resets(self) -> int:
        return self._resets + self.cells.filter_resets

    def step(self, readings: Readings) -> tuple[Output, Estimates, Heard]:
        """For some readings with no events. Positions count samples."""
        packs, slots = self.table.seat(readings)
        work, in_pack = Work(readings, slots), packs >= 0
        for turns in _turns(work, in_pack):
            if in_pack[turns[0]]:
                self._step_packs(work, packs, turns)
            else:
                self.cells.step_lone(work, turns)
        out, estimates = self.cells.finish(work)
        return out, estimates, Heard(slots, np.unique(packs[in_pack]).tolist())

    def replace(self, event: Replacement) -> tuple[Output, Heard]:
        """Start a cell or a pack afresh, with a record in `cycles` for each cell, or refuse."""
        owner, time, _ = event
        slot, cell_ids = self._concerned(event)
        if refusal := self._refusal(event, slot, cell_ids):
            return {"rejected": [(0, fault(*refusal, owner, time))]}, Heard(np.arange(0), [])
        said, alerts, cycles = CELL_REPLACED, [], []
        if event.of_pack or slot is not None:
            said = f"Pack {owner} was replaced, and the new one starts afresh."
        if slot is not None:
            view = self._view(slot)
            note(self.table.replaced(slot), time, view.pack.guard)
            alerts += renew_pack(view, time, said)
        elif not event.of_pack and (seat := self.table.seat_of(owner)):
            view = self._view(slot := seat[0])
            alerts += renew_member(view, seat[1], time) if seat[1] < len(view.members) else ()
        for cell_id in cell_ids:
            cell, past = self.cells.state_of(cell_id)
            alerts += renew(cell_id, cell, past, time, said)
            self.cells.table.annex.load(self.cells.table.slot(cell_id), b"")
            cycles.append(first_record(cell_id, past))
        heard = Heard(self.cells.table.slots(cell_ids), [] if slot is None else [slot])
        return {"cycles": [(0, c) for c in cycles], "alerts": [(0, a) for a in alerts]}, heard

    def _concerned(self, event: Replacement) -> tuple[int | None, list[str]]:
        """The slot of the pack that is replaced whole, if one is, and the cells that are."""
        owner, known = event.owner, self.cells.table
        slot = self.table.rows.slot_of.get(owner)
        if not event.of_pack and (slot is None or self.table.room_of(owner)):
            return None, [owner] if owner in known else []
        cell_ids = [] if slot is None else self.table.cell_ids_of(slot)
        if owner in known and not self.table.seat_of(owner):
            cell_ids.append(owner)  # a string that is known by its total voltage
        return slot, cell_ids

    def _refusal(
        self, event: Replacement, slot: int | None, cell_ids: list[str]
    ) -> tuple[str, str] | None:
        if slot is not None:
            guard = Pack(self.table.packs[slot]).guard
            return objection(event.time, guard, self.table.replaced(slot))
        if cell_ids:
            cell, past = self.cells.state_of(cell_ids[0])
            return objection(event.time, cell.guard, past)
        if event.owner in self.table:
            return (
                "unknown_id",
                "This id is a pack's. To replace the whole pack, send it as pack_id.",
            )
        return "unknown_id", (
            f"No {'pack' if event.of_pack else 'cell'} of this id has sent samples. Check the id, "
            "and on Kafka that the event has the same key as the samples."
        )

    def _step_packs(self, work: Work, packs: Indices, turns: Indices) -> None:
        table, cells, readings = self.table, self.cells.table, work.readings
        if len(cells.annex.rows) > 1:
            chosen = np.zeros(len(packs), bool)
            chosen[turns] = True
            cells.annex.take_back(work.slots[chosen.repeat(readings.widths())])
        due = np.empty(2 * len(turns), record.PackRecord.dtype)  # one may end the reading before
        progress = np.zeros(1, Progress.dtype)
        done = Progress(progress[0])
        done.estimates = work.written
        batch: list[Any] = [
            *(table.packs, table.members, table.places),
            *(cells.arrays["fast"], self.cells.models, cells.profile, cells.seed),
            *(work.rows, readings.cell_voltages_v, readings.cell_temperatures_c),
            *(packs, work.starts, work.slots, turns, *self._pace),
            *(work.faults, work.estimates, due, progress),
        ]
        while news := loop.run(*batch):
            self._describe(work, turns[done.turn], packs[turns[done.turn]], done, news)
            done.cell += not news & News.WAITING
        work.written, due = int(done.estimates), due[: done.records]
        self._resets += int(done.resets)
        places = due["row"].astype(int)
        slots = packs[work.starts.searchsorted(places, "right") - 1].tolist()
        records = record.records(due, [table.rows.ids[slot] for slot in slots])
        work.out["packs"] += zip(places.tolist(), records, strict=True)

    def _describe(self, work: Work, row: int, slot: int, done: Progress, news: int) -> None:
        at, numbers = int(work.starts[row] + done.cell), work.readings.numbers_of(row)
        index = numbers[done.cell] - 1 if numbers else -1
        cell_id, pack_id = self.cells.table.ids[work.slots[at]], self.table.rows.ids[slot]
        alerts: list[Record] = []
        if news & News.CYCLE:
            pack = Pack(self.table.packs[slot])
            member = Member(self.table.members_of(slot)[max(index, 0)])  # or a string's lowest
            rated_ah = self.cells.profile_of(cell_id).capacity_ah
            fields = handover.cycle_fields(pack_id, pack, member, index, rated_ah)
            work.out["cycles"].append((at, self.cells.cycle_of(cell_id, fields)))
        if news & News.HANDED_OVER:
            alerts += handed_over(cell_id, self.cells.state_of(cell_id)[0], done.own)
        if news & News.FINDINGS:
            alerts += sentences.findings(self._view(slot))
        if news & News.GROUPS:
            most = _MOST_ID_BYTES // len(f'"{pack_id}/{MOST_PACK_CELLS}",'.encode())
            grouped = sentences.grouped(self._view(slot), done.own)
            alerts += [alert | {"cells": alert["cells"][:most]} for alert in grouped]
        work.out["alerts"] += [(at, alert) for alert in alerts]

    def _view(self, slot: int) -> sentences.PackView:
        table = self.table
        is_string = table.packs["is_string"][slot]
        members = [Member(member) for member in table.members_of(slot)]
        profile = self._profiles[
            table.profile_of(slot) if is_string else table.places["profile"][slot]
        ]
        return sentences.PackView(table.rows.ids[slot], Pack(table.packs[slot]), members, profile)
