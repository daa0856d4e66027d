"""Reading a partition in whole batches.

aiokafka's own `getmany` builds an object for each message, which costs more than parsing it. It
does not say which offsets a fetch covered, so a gap left by a transaction looks like a loss. And
it fails on the empty transaction marker that compaction leaves behind.
"""

import asyncio
import contextlib
import random
import zlib
from bisect import bisect_left
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition, errors
from aiokafka.protocol.metadata import MetadataRequest

from cellwatch.errors import CellwatchError
from cellwatch.kafka.insides import client_of, take_fetches

_ABORT = b"\x00\x00"  # the type in a transaction marker's key
_SILENCE_S = 60


class Bookmark(NamedTuple):
    """The last message of a batch."""

    offset: int
    crc: int
    time_ms: int  # as in Batch


@dataclass
class Batch:
    """All the committed messages of one partition from offset `start` up to `end`."""

    source: TopicPartition
    start: int
    end: int
    offsets: list[int] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    values: list[bytes | None] = field(default_factory=list)
    lost: bool = False  # `start` is not in the log, whose first offset is `end`
    time_ms: int = 0  # Kafka's time stamp of the first message that was fetched

    def __len__(self) -> int:
        return len(self.offsets)

    def cut(self, first: int, last: int) -> "Batch":
        """The messages at these indexes, and the offsets up to the next one."""
        part = slice(first, last)
        start = self.offsets[first] if first else self.start
        end = self.offsets[last] if last < len(self) else self.end
        columns = self.offsets[part], self.keys[part], self.values[part]
        return Batch(self.source, start, end, *columns, self.lost, self.time_ms)

    def bookmark(self) -> Bookmark:
        return Bookmark(self.offsets[-1], zlib.crc32(self.values[-1] or b""), self.time_ms)

    def place(self, index: int) -> dict[str, Any]:
        """Where a message came from, as a rejected record states it."""
        topic, partition = self.source
        return {"topic": topic, "partition": partition, "offset": self.offsets[index]}


def unpack(
    source: TopicPartition, start: int, stored: Any, aborted: Iterable[tuple[int, int]]
) -> Batch:
    """`stored` is a fetch's MemoryRecords; `aborted` its (producer, first offset) pairs."""
    ahead = sorted(aborted, key=lambda transaction: -transaction[1])
    skipping: set[int] = set()
    messages: list[Any] = []
    end = start
    while stored.has_next():
        chunk = stored.next_batch()
        if not chunk.validate_crc():
            raise errors.CorruptRecordException(f"{source.topic} is damaged after offset {end}")
        while ahead and ahead[-1][1] < chunk.next_offset:
            skipping.add(ahead.pop()[0])
        if chunk.is_control_batch:
            if any(marker.key[2:4] == _ABORT for marker in chunk):
                skipping.discard(chunk.producer_id)
        elif not (chunk.is_transactional and chunk.producer_id in skipping):
            messages += chunk if end > start else (m for m in chunk if m.offset >= start)
        end = max(end, chunk.next_offset)
    offsets = [message.offset for message in messages]
    keys = [message.key for message in messages]
    values = [message.value for message in messages]
    time_ms = messages[0].timestamp if messages else None
    return Batch(source, start, end, offsets, keys, values, time_ms=time_ms or 0)


async def fetch(
    consumer: AIOKafkaConsumer,
    wanted: Mapping[TopicPartition, int],
    timeout_s: float,
    on_wait: Callable[[], object] = lambda: None,
) -> list[Batch]:
    """What has arrived at the wanted offsets. The consumer's other partitions are paused.

    The consumer must have auto_offset_reset="none".
    """
    batches, missing = await take_fetches(consumer, wanted, timeout_s, on_wait, unpack)
    if missing:
        first = await consumer.beginning_offsets(missing)
        batches += [Batch(source, wanted[source], first[source], lost=True) for source in missing]
    return batches


async def read(
    consumer: AIOKafkaConsumer,
    starts: Mapping[TopicPartition, int],
    ends: Mapping[TopicPartition, int],
) -> AsyncIterator[Batch]:
    """Everything in these ranges of offsets, by a consumer that is in no group."""
    wanted = {source: start for source, start in starts.items() if start < ends[source]}
    if wanted:
        consumer.assign(list(wanted))
    idle_s = 0
    while wanted:
        batches = await fetch(consumer, wanted, 1)
        idle_s = 0 if batches else idle_s + 1
        if idle_s > _SILENCE_S:
            raise errors.KafkaConnectionError(f"nothing has arrived for {_SILENCE_S} s")
        for batch in batches:
            source, end = batch.source, ends[batch.source]
            if batch.lost:
                raise CellwatchError(
                    f"Kafka deleted {source.topic}[{source.partition}] at offset {batch.start} "
                    "while it was being read"
                )
            wanted[source] = batch.end
            if batch.end >= end:
                del wanted[source]
            yield batch if batch.end <= end else batch.cut(0, bisect_left(batch.offsets, end))


async def count_partitions(consumer: AIOKafkaConsumer, topics: list[str]) -> dict[str, int]:
    """As a broker has them now; 0 for a topic that does not exist."""
    client, request = client_of(consumer), MetadataRequest(topics, allow_auto_topic_creation=False)
    nodes = [broker.nodeId for broker in client.cluster.brokers()]
    for node in random.sample(nodes, len(nodes)):
        with contextlib.suppress(errors.KafkaError, TimeoutError):  # another may be up
            async with asyncio.timeout(None if len(nodes) == 1 else 3):
                found = (await client.send(node, request)).to_object()["topics"]
            return {topic["topic"]: len(topic["partitions"]) for topic in found}
    raise errors.KafkaConnectionError("no broker answers")
