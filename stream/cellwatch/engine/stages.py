"""readings -> pack -> cells -> alerts -> cycles -> life -> health -> fleet"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from cellwatch.engine.room import Room, admit
from cellwatch.engine.state.checkpoint import Restored, State
from cellwatch.engine.state.fleet import Split
from cellwatch.engine.state.format import PIECE_BYTES, Entry
from cellwatch.fast.records.estimate import Estimates, rows_of
from cellwatch.model.pace import Pace
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Readings
from cellwatch.model.records import Gone, Output, Record, fault
from cellwatch.pack.stage import PackStage
from cellwatch.slow.replacement import is_replacement
from cellwatch.slow.stage import SlowStage

# Makes estimates into what their stream is to hold; or keeps them for later, and returns none.
Form = Callable[[Estimates], Sequence[Any]]


class Engine:
    """However its input is cut into batches, each stream gets the same records in one order.

    Cycles and health go straight on to the next stage if it is `joined`. A Kafka worker has a topic
    between the stages, and brings them back to `step_cycles` and `step_health` itself.

    It reads no clock. `now` is the driver's, and only tells later on which cells have gone silent.
    """

    def __init__(self, profiles: ProfileSet, pace: Pace | float, *, joined: bool = True) -> None:
        self.packs, self._life = PackStage(profiles, pace), SlowStage(profiles)
        self.state = State(self.packs, self._life, profiles)
        self.tally: Counter[str] = Counter()  # for the driver's metrics, which may clear it
        self._joined = joined

    def __len__(self) -> int:
        """The cells that count towards input.max_cells."""
        return max(len(self.state.fast.table) + self.packs.table.vacant, len(self.state.slow.table))

    def step(
        self,
        readings: Readings,
        form: Form = Estimates.records,
        *,
        now: float = 0.0,
        room: Room | None = None,
    ) -> Output:
        """Each record comes with the row of the reading or event that caused it."""
        rows, refused = np.arange(len(readings)), list[tuple[int, Record]]()
        if room:
            readings, rows, refused = admit(self.packs, readings, room)
        out: Output = {name: [] for name in ("estimates", "cycles", "packs", "alerts", "rejected")}
        # Until the end, positions count samples, so that a pack's cells keep their order.
        rows, start = rows.repeat(readings.widths()), 0
        for _, piece in readings.pieces():
            for name, records in self._step_piece(piece, form, now).items():
                out[name] += [(start + k, record) for k, record in records] if start else records
            start += int(piece.widths().sum())
        self.state.fast.note(alert for _, alert in out["alerts"] if not alert["pack_id"])
        self.state.packs.note(alert for _, alert in out["alerts"] if alert["pack_id"])
        out = self._pass_on(out, now)
        if refused or len(rows) > len(readings):
            out = {name: moved(records, rows) for name, records in out.items()}
        out["rejected"] = sorted(refused + out["rejected"], key=itemgetter(0))
        return out

    def step_cycles(
        self, cycles: Sequence[Record | Gone], *, now: float = 0.0, room: Room | None = None
    ) -> Output:
        """Each record comes with the position of the cycle that caused it."""
        slow, out = (
            self.state.slow,
            {name: list[Any]() for name in ("health", "alerts", "rejected")},
        )
        most = len(slow.table) + (room.cells if room else len(cycles))
        for k, cycle in enumerate(cycles):
            if isinstance(cycle, Gone):
                said = self._forget_life(cycle.cell_id)
            elif room and len(slow.table) >= most and self._is_new(cycle):
                said = [("rejected", room.refusal(cycle["cell_id"], None))]
            else:
                said = list(self._life.take(cycle))
                slow.note(record for name, record in said if name == "alerts")
                if isinstance(cell_id := cycle.get("cell_id"), str) and cell_id in slow.table:
                    slow.touch(slow.table.slot_of[cell_id], now)
            for name, record in said:
                out[name].append((k, record))
        return self._pass_on(out, now)

    def step_health(self, health: Iterable[Record | Gone], partition: int = 0) -> list[Split]:
        """Returns the cells that have just been found to come on another partition too."""
        return [split for record in health if (split := self.state.fleet.take(record, partition))]

    def fleet(self) -> list[Record]:
        return self.state.fleet.stage.records()

    def forget(self, cell_ids: Iterable[str] = (), pack_ids: Iterable[str] = ()) -> Output:
        """Their alerts end. A later stage hears of it after the cycles that are on their way."""
        gone, table = list(map(Gone, cell_ids)), self.packs.table
        strings = [name for (name,) in gone if name in table and not table.room_of(name)]
        packs = dict.fromkeys([*pack_ids, *strings])
        alerts = [alert for pack_id in packs for alert in self.state.packs.remove(pack_id)]
        for (cell_id,) in gone:
            table.unseat(cell_id)
            alerts += self.state.fast.remove(cell_id)
        return self._pass_on({"alerts": _unplaced(alerts), "cycles": _unplaced(gone)}, 0.0)

    def retire(self, since: float) -> Output:
        """Forget the packs and cells not heard since then."""
        fast, slow = self.state.fast, self.state.slow
        silent = fast.silent(since) + [c for c in slow.silent(since) if c not in fast.table]
        self.tally["retired"] += len(silent)
        return self.forget(silent, self.state.packs.silent(since))

    def snapshot(self, head: Mapping = {}, piece_bytes: int = PIECE_BYTES) -> Iterator[Entry]:
        """What has changed since the last one, as it is at this moment. `head` is the driver's."""
        return self.state.snapshot(head, piece_bytes)

    def restore(self, saved: dict[bytes, bytes], *, reset_state: bool = False) -> Restored:
        """Load, and empty, the latest value of each key of the snapshots. Then `drop_damaged`."""
        return self.state.restore(saved, reset_state)

    def drop_damaged(self) -> Output:
        """Say what could not be restored, and start those cells afresh in every later stage."""
        damage, self.state.damage = self.state.damage, []
        self.tally.update(f"state_resets {each.reason}" for each in damage)

        def lost(stage: str) -> list[str]:
            return [each.name for each in damage if each.stage == stage and each.name is not None]

        said = [pair for cell_id in lost("slow") for pair in self._forget_life(cell_id)]
        own = {name: _unplaced(r for n, r in said if n == name) for name in ("alerts", "health")}
        own["rejected"] = _unplaced(fault("state_reset", d.sentence(), d.name) for d in damage)
        self.step_health(map(Gone, lost("fleet")))
        return merged(self._pass_on(own, 0.0), self.forget(lost("fast"), lost("pack")))

    def _step_piece(self, piece: Readings, form: Form, now: float) -> Output:
        resets = self.packs.filter_resets
        if event := piece.events.get(0):
            out, heard = self.packs.replace(event)
            if "rejected" not in out:
                self.state.packs.latest.pop(event.owner, None)
        else:
            out, estimates, heard = self.packs.step(piece)
            out["estimates"] = list(zip(rows_of(estimates.written), form(estimates), strict=False))
            self.tally["samples"] += len(heard.cells)
        self.tally["filter_resets"] += self.packs.filter_resets - resets
        self.state.fast.touch(heard.cells, now)
        self.state.packs.touch(heard.packs, (record for _, record in out.get("packs", ())), now)
        return out

    def _pass_on(self, out: Output, now: float) -> Output:
        """To the next stage. The cells that are gone for good are then the stream `retired`."""
        if not self._joined:
            return out
        name = "cycles" if "cycles" in out else "health"
        places, items = [k for k, _ in out[name]], [item for _, item in out[name]]
        out[name] = [pair for pair in out[name] if not isinstance(pair[1], Gone)]
        if name == "health":
            self.step_health(items)
            return out
        if gone := [item for item in items if isinstance(item, Gone)]:
            out["retired"] = _unplaced(gone)
        later = self.step_cycles(items, now=now)
        return merged(out, {name: moved(later[name], np.array(places, int)) for name in later})

    def _forget_life(self, cell_id: str) -> list[tuple[str, Any]]:
        ended = [("alerts", alert) for alert in self.state.slow.remove(cell_id)]
        return [*ended, ("health", Gone(cell_id))]

    def _is_new(self, cycle: Record) -> bool:
        known = any(cycle["cell_id"] in part.table for part in (self.state.slow, self.state.fast))
        return not known and not is_replacement(cycle)


def moved(records: list[tuple[int, Any]], places: np.ndarray) -> list[tuple[int, Any]]:
    """With `places[k]` in place of each position k."""
    new = places[list(map(itemgetter(0), records))].tolist() if records else []
    return list(zip(new, map(itemgetter(1), records), strict=True))


def merged(*outputs: Output) -> Output:
    """Each stream in the order of its positions, and of the outputs where those are equal."""
    whole: Output = {}
    for out in outputs:
        for name, records in out.items():
            before = whole.get(name)
            whole[name] = sorted(before + records, key=itemgetter(0)) if before else records
    return whole


def _unplaced(records: Iterable[Any]) -> list[tuple[int, Any]]:
    return [(0, record) for record in records]
