"""The per-sample stage with packs: the packs' estimators around those of the cells."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.records.alerts import handed_over
from cellwatch.fast.records.estimate import Estimates, rows_of
from cellwatch.fast.replacement import first_record, note, objection, renew
from cellwatch.fast.stage import FastStage, Work
from cellwatch.model.pace import Pace
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Output, Record
from cellwatch.model.replacement import CELL_REPLACED, Replacement, in_turn
from cellwatch.model.samples import MOST_PACK_CELLS, Sample, Samples, pack_of
from cellwatch.pack import handover, loop, record, sentences
from cellwatch.pack.loop import News, Seat
from cellwatch.pack.member import Member
from cellwatch.pack.replacement import renew_member, renew_pack
from cellwatch.pack.seating import Seating
from cellwatch.pack.state import Pack
from cellwatch.pack.strings import string_records
from cellwatch.pack.table import PackTable

_MOST_ID_BYTES = 400_000  # of an alert's `cells`, so that it fits in a message even when escaped


Slots = NDArray[np.int64]
Form = Callable[[Estimates], Sequence[Any]]


def _turns(slots: Slots, in_pack: NDArray[np.bool_]) -> Iterator[tuple[Slots | None, Slots | None]]:
    """The lone cells' rows and the packs', each as slots with -1 for the rest, or None.

    The two can be done one after the other, but for a cell that comes both ways.
    """
    if not in_pack.any() or in_pack.all():
        yield (None, slots) if in_pack.any() else (slots, None)
        return
    both = np.flatnonzero(np.isin(slots, np.intersect1d(slots[in_pack], slots[~in_pack])))
    changes = both[1:][in_pack[both[1:]] != in_pack[both[:-1]]].tolist()
    for start, end in pairwise([0, *changes, len(slots)]):
        part = np.full(len(slots), -1)
        part[start:end] = slots[start:end]
        yield np.where(in_pack, -1, part), np.where(in_pack, part, -1)


class PackStage:
    """A pack's records, and its cells', depend only on its own earlier readings and its profile."""

    def __init__(self, profiles: ProfileSet, pace: Pace | float) -> None:
        self._pace = Pace.of(pace)
        self.cells = FastStage(profiles, self._pace.every_s)
        self.table = PackTable(profiles.index_of)
        self.stepped: list[int] = []  # the slots of the packs that the last batch had
        self._resets = 0
        self._profiles = profiles.profiles
        self._series = np.array([profile.series_cells for profile in profiles.profiles])
        self._seating = Seating(self.cells.table, self.table)

    @property
    def filter_resets(self) -> int:
        return self._resets + self.cells.filter_resets

    def step(self, samples: Samples, form: Form = Estimates.records) -> Output:
        """`form` makes the estimates into what their stream is to hold."""
        return in_turn(samples, partial(self._step_readings, form), self.replace)

    def advance(self, samples: Samples, slots: NDArray[np.int64]) -> tuple[Output, Estimates]:
        """As `step`, for readings alone, given their slots. The estimates are not yet records."""
        work, packs = Work(samples, slots), []
        in_pack, self.stepped = self._seating.seat(samples, slots)
        for lone, members in _turns(slots, in_pack):
            if lone is not None:
                self.cells.step_lone(work, lone)
            if members is not None:
                packs += self._step_packs(work, members)
        out, estimates = self.cells.finish(work)
        if self._series.max() > 1:
            rows_due = rows_of(estimates.written)
            profiles = self.cells.table.profile[slots[rows_due]]
            strings = (self._series[profiles] > 1) & ~in_pack[rows_due]
            found = string_records(
                estimates, strings, [self._profiles[k] for k in profiles[strings]]
            )
            packs = sorted(packs + found, key=itemgetter(0))
        return out | {"packs": packs}, estimates

    def replace(self, event: Replacement) -> Output:
        """Start a cell or a pack afresh, with a record in `cycles` for each cell, or refuse."""
        owner, time, _ = event
        self.stepped = []
        slot, cell_ids = self._concerned(event)
        if refusal := self._refusal(event, slot, cell_ids):
            reason, detail = refusal
            fault = {"cell_id": owner, "time": time, "reason": reason, "detail": detail}
            return {"rejected": [(0, fault)]}
        said, alerts, cycles = CELL_REPLACED, [], []
        if event.of_pack:
            said = f"Pack {owner} was replaced, and the new one starts afresh."
        if slot is not None:
            view, self.stepped = self._view(slot), [slot]
            note(self.table.replaced(slot), time, view.pack.guard)
            alerts += renew_pack(view, time, said)
        elif not event.of_pack and (place := pack_of(owner)) and place[0] in self.table:
            slot = self.table.slot(place[0])
            if place[1] <= len(self.table.members_of(slot)):
                self.stepped = [slot]
                alerts += renew_member(self._view(slot), place[1] - 1, time)
        for cell_id in cell_ids:
            cell, past = self.cells.state_of(cell_id)
            alerts += renew(cell_id, cell, past, time, said)
            self.cells.table.annex.load(self.cells.table.slot(cell_id), b"")
            cycles.append(first_record(cell_id, past))
        return {"cycles": [(0, c) for c in cycles], "alerts": [(0, a) for a in alerts]}

    def has_room_for(self, samples: Samples) -> bool:
        """True if the batch needs no more than there is. False is no proof that it does."""
        return self._seating.has_room_for(samples)

    def remove(self, pack_id: str) -> None:
        self._seating.leave(self.table.slot(pack_id))
        self.table.remove(pack_id)

    def _step_readings(self, form: Form, samples: Samples) -> Output:
        out, estimates = self.advance(samples, self.cells.table.slots(samples.cell_ids))
        rows = rows_of(estimates.written)
        return {"estimates": list(zip(rows, form(estimates), strict=True)), **out}

    def _concerned(self, event: Replacement) -> tuple[int | None, list[str]]:
        """The slot of the pack that is replaced whole, if one is, and the cells that are."""
        owner, known = event.owner, self.cells.table
        if not event.of_pack:
            return None, [owner] if owner in known else []
        slot = self.table.rows.slot_of.get(owner)
        count = 0 if slot is None else len(self.table.members_of(slot))
        cell_ids = [c for n in range(1, count + 1) if (c := f"{owner}/{n}") in known]
        if owner in known and not self.cells.state_of(owner)[0].in_pack:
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

    def _step_packs(self, work: Work, slots: NDArray[np.int64]) -> list[tuple[int, Record]]:
        """Step the rows for which `slots` is not -1. Returns the packs' records."""
        table, cells, seats = self.table, self.cells.table, self._seating.seats
        if len(cells.annex.rows) > 1:
            cells.annex.take_back(slots[slots >= 0])
        due = np.empty(len(slots) + len(self.stepped), record.PackRecord.dtype)
        tallies = np.array([(0, work.written, 0)], loop.Tally.dtype)
        batch: list[Any] = [
            *(table.packs, table.members, table.places, seats),
            *(cells.arrays["fast"], self.cells.models, cells.profile, cells.seed),
            *(slots, work.rows, *self._pace, work.faults, work.estimates, due, tallies),
        ]
        row, news = 0, 0
        while row >= 0:
            row, news = loop.run(row, *batch)
            if row >= 0:
                self._describe(work, row, Seat(seats[slots[row]]), news)
                row += not news & News.WAITING
        written, work.written, resets = tallies[0].item()
        self._resets += resets
        at_rows = due["row"][:written].astype(int)
        ids = [table.ids[slot] for slot in seats["pack"][slots[at_rows]].tolist()]
        return list(zip(at_rows.tolist(), record.records(due[:written], ids), strict=True))

    def _describe(self, work: Work, row: int, seat: Seat, news: int) -> None:
        cell_id = work.cell_ids[row]
        alerts: list[Record] = []
        if news & News.CYCLE:
            pack, member = self.table.packs[seat.pack], self.table.members_of(seat.pack)[seat.index]
            rated_ah = self.cells.profile_of(cell_id).capacity_ah
            fields = handover.cycle_fields(
                self.table.ids[seat.pack], Pack(pack), Member(member), seat.index, rated_ah
            )
            work.out["cycles"].append((row, self.cells.cycle_of(cell_id, fields)))
        if news & News.HANDED_OVER:
            cell = self.cells.state_of(cell_id)[0]
            alerts += handed_over(cell_id, cell, Sample(work.rows[row]))
        if news & News.FINDINGS:
            alerts += sentences.findings(self._view(seat.pack))
        if news & News.GROUPS:
            view = self._view(seat.pack)
            most = _MOST_ID_BYTES // len(f'"{view.pack_id}/{MOST_PACK_CELLS}",'.encode())
            grouped = sentences.grouped(view, work.rows[row])
            alerts += [alert | {"cells": alert["cells"][:most]} for alert in grouped]
        work.out["alerts"] += [(row, alert) for alert in alerts]

    def _view(self, slot: int) -> sentences.PackView:
        table = self.table
        members = [Member(member) for member in table.members_of(slot)]
        profile = self._profiles[table.rows.profile[slot]]
        return sentences.PackView(table.ids[slot], Pack(table.packs[slot]), members, profile)
