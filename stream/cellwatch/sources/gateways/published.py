"""What `publish` has sent before, so that a recording's cycles are not counted twice.

A worker cannot tell a long recording that comes again from a clock that was set back. So the
topic `published` keeps each stretch of a cell's samples that was sent. One with dates covers its
span of time. One whose clock starts at about zero is known by its first and last samples and its
length, since the next test on that cell will have the same times.
"""

import logging
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from cellwatch.config.kafka import KafkaSettings
from cellwatch.kafka.changelog import read_latest
from cellwatch.kafka.client import new_reader, started
from cellwatch.kafka.outbox import Message
from cellwatch.kafka.record import bounds
from cellwatch.kafka.topics import ensure_topics, sources_of
from cellwatch.model.ids import cell_id_of
from cellwatch.model.reading import Readings

log = logging.getLogger(__name__)

_DATED_S = 1e8  # no test's own clock runs for three years
_STEP_BACK_S = 60  # more than this is a clock that starts again
_GAP_S = 86_400  # and more than this may be a wrong stamp, which must not cover the time between

Mark = tuple[float, float, float]  # a sample's time, voltage and current


class Stretch(msgspec.Struct):
    cell_id: str
    first: Mark
    last: Mark
    samples: int = 0
    format_version: int = 1


def _marks(readings: Readings) -> Iterator[tuple[str, Mark]]:
    """A pack's reading is known by its first sample."""
    rows = readings.rows
    numbers = np.maximum(rows["only_cell"], rows["cells"] > 0).tolist()
    ids = (cell_id_of(o, n) if n else o for o, n in zip(readings.ids, numbers, strict=True))
    columns = np.nan_to_num([rows["time"], readings.first_voltages_v(), rows["current_a"]])
    return zip(ids, zip(*columns.tolist(), strict=True), strict=True)


async def read_stretches(kafka: KafkaSettings) -> list[Stretch]:
    """It makes the topic if that is missing."""
    sources = sources_of(kafka, "published", await ensure_topics(kafka, ["published"]))
    async with started(new_reader(kafka)) as reader:
        saved = await read_latest(kafka, *await bounds(reader, sources))
    stretches = []
    for value in saved.values():
        try:
            stretches.append(msgspec.json.decode(value, type=Stretch))
        except msgspec.MsgspecError:
            log.warning("%s has a record that cannot be read", kafka.topic("published"))
    return stretches


class Published:
    """`recording` is the input, which is read ahead only if an undated stretch may be in it."""

    def __init__(self, earlier: Iterable[Stretch], recording: Iterable[Readings]) -> None:
        self.skipped = 0
        self._times: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self._numbers: dict[str, list[range]] = defaultdict(list)  # of the cell's samples
        self._seen: Counter[str] = Counter()
        self._open: dict[str, tuple[bytes, Stretch]] = {}
        self._unsaved: dict[bytes, Stretch] = {}
        undated = []
        for stretch in earlier:
            if stretch.first[0] > _DATED_S:
                self._times[stretch.cell_id].append((stretch.first[0], stretch.last[0]))
            else:
                undated.append(stretch)
        if undated:
            self._find(undated, recording)

    def new(self, readings: Readings) -> Readings:
        """Those of the next readings that have not been sent before."""
        if not self._times and not self._numbers:
            return readings
        kept = []
        for row, (cell_id, (time, _, _)) in enumerate(_marks(readings)):
            number = self._seen[cell_id]
            self._seen[cell_id] += 1
            covered = any(first <= time <= last for first, last in self._times.get(cell_id, ()))
            if not covered and not any(number in sent for sent in self._numbers.get(cell_id, ())):
                kept.append(row)
        new = readings.take(np.array(kept, np.intp))
        self.skipped += int(readings.widths().sum() - new.widths().sum())
        return new

    def note(self, readings: Readings) -> None:
        """The broker has these."""
        for cell_id, mark in _marks(readings):
            key, stretch = self._open.get(cell_id, (b"", None))
            if stretch is None or not -_STEP_BACK_S <= mark[0] - stretch.last[0] <= _GAP_S:
                key, stretch = uuid.uuid4().hex.encode(), Stretch(cell_id, mark, mark)
                self._open[cell_id] = key, stretch
            stretch.last = mark
            stretch.samples += 1
            self._unsaved[key] = stretch

    def news(self) -> list[Message]:
        unsaved, self._unsaved = self._unsaved, {}
        return [(key, msgspec.json.encode(stretch)) for key, stretch in unsaved.items()]

    def _find(self, stretches: list[Stretch], recording: Iterable[Readings]) -> None:
        starts: dict[tuple[str, Mark], set[int]] = {(s.cell_id, s.first): set() for s in stretches}
        ending, seen = defaultdict(list), Counter[str]()
        for stretch in stretches:
            ending[stretch.cell_id, stretch.last].append(stretch)
        for readings in recording:
            for sample in _marks(readings):
                cell_id = sample[0]
                if sample in starts:
                    starts[sample].add(seen[cell_id])
                seen[cell_id] += 1
                for stretch in ending.get(sample, ()):
                    sent = range(seen[cell_id] - stretch.samples, seen[cell_id])
                    if sent.start in starts[cell_id, stretch.first]:
                        self._numbers[cell_id].append(sent)
