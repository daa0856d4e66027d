"""Telling whether an input is still the log that a saved position counts in.

A topic that is made anew starts its offsets again. Once it has grown past the position, only its
content shows that the messages before that were never read.
"""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

from aiokafka import AIOKafkaConsumer, TopicPartition

from cellwatch.kafka.batches import Batch, read


class Bookmark(NamedTuple):
    """The last message that was read."""

    offset: int
    crc: int


def bookmark(batch: Batch) -> Bookmark:
    return Bookmark(batch.offsets[-1], zlib.crc32(batch.values[-1] or b""))


async def replaced(
    reader: AIOKafkaConsumer,
    marks: Mapping[TopicPartition, Bookmark],
    firsts: Mapping[TopicPartition, int],
    ends: Mapping[TopicPartition, int],
) -> set[TopicPartition]:
    """The inputs that hold something else at the bookmark. One outside the log shows nothing."""
    starts = {s: mark.offset for s, mark in marks.items() if firsts[s] <= mark.offset < ends[s]}
    found = {}
    async for batch in read(reader, starts, {s: at + 1 for s, at in starts.items()}):
        if len(batch):
            found[batch.source] = bookmark(batch)
    return {source for source in starts if found.get(source) != marks[source]}
