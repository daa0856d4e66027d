"""Putting recordings in time order."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from cellwatch.model.records import fault
from cellwatch.sources.files.batch import Batch

_DATED_S = 1e8  # a later time is a date, since no test runs for three years on one clock
_JUDGED_ROWS = 5000


def oldest_first(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Turn a file round if it is newest first, as dashboards export. That needs it in memory."""
    first = next(batches, None)
    if first is None:
        return
    if not _runs_backwards(first):
        yield from chain([first], batches)
        return
    held = [first, *batches]
    for k, batch in enumerate(reversed(held), 1):
        count = len(batch.readings) or len(batch.cycles)
        yield replace(batch.take(np.arange(count)[::-1]), done=k / len(held))


def _runs_backwards(batch: Batch) -> bool:
    readings = batch.readings[:_JUDGED_ROWS]
    places = chain(
        zip(readings.ids, readings.rows["time"].tolist(), strict=True),
        ((cycle["cell_id"], cycle["cycle"]) for cycle in batch.cycles[:_JUDGED_ROWS]),
    )
    last: dict[str, float] = {}
    back = forth = 0
    for cell_id, at in places:
        before = last.get(cell_id, at)
        back, forth, last[cell_id] = back + (at < before), forth + (at > before), at
    return back >= 3 + 10 * forth


def start_of(batches: Iterator[Batch]) -> tuple[float, float]:
    """A key to sort files by. Those whose clocks start afresh are equal, and keep their order."""
    for batch in batches:
        if len(times := batch.readings.rows["time"]):
            start = np.sort(times[:3])[(len(times[:3]) - 1) // 2]  # one may be wrong
            afresh = times[0] <= min(60, times[-1] / 20) and start < _DATED_S
            return 0 if afresh else start, 0
        if batch.cycles:
            return math.inf, batch.cycles[0]["cycle"]
    return math.inf, 0


class Overlaps:
    """Rejects the start of a file where an earlier file has covered those dates.

    The guard would take so long a run of old samples for a clock that was reset, and count their
    charge twice.
    """

    def __init__(self) -> None:
        self._ends: dict[str, float] = {}

    def trimmed(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        """The batches of the next file."""
        covered = {cell_id: end for cell_id, end in self._ends.items() if end > _DATED_S}
        for batch in batches:
            if not covered.keys().isdisjoint(batch.readings.ids):
                batch = _after(batch, covered)
            times = batch.readings.rows["time"].tolist()
            self._ends.update(zip(batch.readings.ids, times, strict=True))
            yield batch


def _after(batch: Batch, covered: dict[str, float]) -> Batch:
    kept, rejected = [], list(batch.rejected)
    times = batch.readings.rows["time"].tolist()
    for k, (cell_id, time) in enumerate(zip(batch.readings.ids, times, strict=True)):
        if _DATED_S < time < covered.get(cell_id, 0):
            detail = "Another file of this cell already covers this time."
            cell_ids = batch.readings.cell_ids_of(k)
            rejected += [batch.reject(k, fault("late", detail, each, time)) for each in cell_ids]
        else:
            covered.pop(cell_id, None)
            kept.append(k)
    return replace(batch.take(np.array(kept, np.intp)), rejected=rejected)
