"""Recorded files, sent to Kafka as a gateway would send them."""

import asyncio
import functools
import itertools
import time
from collections import Counter, defaultdict
from collections.abc import Coroutine, Iterable, Iterator
from typing import Any

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import explained, new_producer, started
from cellwatch.kafka.outbox import Message, Outbox, message_of, partition_of
from cellwatch.kafka.topics import ensure_topics
from cellwatch.model.reading import Readings
from cellwatch.sources.files.read import Batch
from cellwatch.sources.gateways.published import Published
from cellwatch.wire.telemetry import to_messages

LONGEST_WAIT_S = 60.0  # a gap of weeks, or one wild time stamp, must not stop the recording
_PATIENCE_S = 120


class Pace:
    """Says when each reading is due, by its own pack's clock run `speed` times as fast."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._cells: dict[str, tuple[float, float]] = {}  # its last time, and when that was due
        self._latest_s = 0.0

    def split(self, readings: Readings) -> Iterator[tuple[float, Readings]]:
        """Runs of readings, each with the seconds after the start at which to send it."""
        due_s = []
        for cell_id, at in zip(readings.ids, readings.rows["time"].tolist(), strict=True):
            last, last_due_s = self._cells.get(cell_id, (at, self._latest_s))
            own_s = last_due_s + min(max(0.0, (at - last) / self._speed), LONGEST_WAIT_S)
            self._cells[cell_id] = at, own_s
            self._latest_s = max(self._latest_s, own_s)
            due_s.append(round(self._latest_s, 2))
        start = 0
        for run_due_s, run in itertools.groupby(due_s):
            end = start + len(list(run))
            yield run_due_s, readings[start:end]
            start = end


async def publish(
    kafka: KafkaSettings,
    batches: Iterable[Batch],
    speed: float | None = None,
    published: Published | None = None,
) -> Counter[str]:
    """Returns how many messages went to each topic, once the broker has them all.

    What is in `published` is left out, and what is sent is added to it.
    """
    counts = await ensure_topics(kafka, ["telemetry"])
    sent: Counter[str] = Counter()
    home = functools.lru_cache(1 << 20)(partition_of)
    pace, began = Pace(speed) if speed else None, None
    lone: set[str] = set()  # the cells whose readings have gone under their own keys

    async def put(name: str, messages: Iterable[Message]) -> None:
        if name not in counts:
            counts.update(await ensure_topics(kafka, [name]))
        by_partition = defaultdict(list)
        for message in messages:
            by_partition[home(message[0] or b"", counts[name])].append(message)
        for partition, queue in by_partition.items():
            outbox.put(name, partition, queue)
        try:
            await asyncio.wait_for(outbox.flush(), _PATIENCE_S)
        except TimeoutError:
            raise CellwatchError(
                f"Kafka at {kafka.broker} stopped answering after {sent.total()} messages"
            ) from None
        sent[name] += sum(map(len, by_partition.values()))

    async def put_readings(readings: Readings) -> None:
        lone.update(_lone_cells(readings))
        await put("telemetry", to_messages(readings, lone))
        if published:
            published.note(readings)
            await put("published", published.news())

    with explained(kafka):
        async with started(new_producer(kafka)) as producer:
            outbox = Outbox(producer, kafka)
            for batch in batches:
                began = began or time.monotonic()
                for name, records in (("rejected", batch.rejected), ("cycles", batch.cycles)):
                    if records:
                        await put(name, map(message_of, records))
                new = published.new(batch.readings) if published else batch.readings
                for due_s, readings in pace.split(new) if pace else [(0, new)]:
                    await asyncio.sleep(began + due_s - time.monotonic())
                    await _whole(put_readings(readings))
    del sent["published"]
    return sent


async def _whole(work: Coroutine[Any, Any, None]) -> None:
    """Ctrl-C lets it finish, so that what was sent is also noted."""
    task = asyncio.ensure_future(work)
    try:
        await asyncio.shield(task)
    finally:
        await asyncio.wait([task], timeout=10)


def _lone_cells(readings: Readings) -> Iterable[str]:
    readings = readings.without_events()
    return itertools.compress(readings.ids, (readings.rows["cells"] == 0).tolist())
