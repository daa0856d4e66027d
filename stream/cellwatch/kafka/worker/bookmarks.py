"""Telling whether an input is still the log that a position counts in.

A topic that is made anew, or cut short, uses its offsets again. Once it has grown past the
position, only its content shows that the messages before that were never read.
"""

from collections.abc import Iterable, Mapping

from aiokafka import AIOKafkaConsumer, TopicPartition

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.batches import Bookmark, read
from cellwatch.kafka.client import new_consumer, started
from cellwatch.kafka.record import bounds
from cellwatch.kafka.worker.partition import Partition


async def check_inputs(kafka: KafkaSettings, partitions: Iterable[Partition]) -> None:
    """Rewind those that no longer hold the bookmark that was theirs at the last check."""
    held = {source: partition for partition in partitions for source in partition.unchecked}
    if not held:
        return
    older = {source: partition.unchecked[source] for source, partition in held.items()}
    newer = {source: partition.bookmarks[source] for source, partition in held.items()}
    async with started(new_consumer(kafka, auto_offset_reset="none")) as reader:
        try:
            lacking = await _lacking(reader, older)
        except CellwatchError:  # retention took one just now; the next check will do
            return
        for source, partition in held.items():
            if source in lacking:
                await rewind(reader, partition, source, older[source])
            elif partition.unchecked.get(source) is older[source]:
                partition.unchecked[source] = newer[source]


async def rewind(
    reader: AIOKafkaConsumer, partition: Partition, source: TopicPartition, mark: Bookmark
) -> None:
    """To the mark's time, not to the start: what is left of a log cut short has been counted."""
    end = (await reader.end_offsets([source]))[source]
    found = (await reader.offsets_for_times({source: max(mark.time_ms, 0)}))[source]
    # Else it was rewound meanwhile.
    if mark in (partition.unchecked.get(source), partition.bookmarks.get(source)):
        partition.rewind(source, min(found.offset, end) if found else end)


async def _lacking(
    reader: AIOKafkaConsumer, marks: Mapping[TopicPartition, Bookmark]
) -> set[TopicPartition]:
    firsts, ends = await bounds(reader, list(marks))
    # One that retention has deleted shows nothing.
    lacking = {source for source, mark in marks.items() if mark.offset >= firsts[source]}
    starts = {s: marks[s].offset for s in lacking if marks[s].offset < ends[s]}
    async for batch in read(reader, starts, {s: at + 1 for s, at in starts.items()}):
        if len(batch) and batch.bookmark().crc == marks[batch.source].crc:
            lacking.remove(batch.source)
    return lacking
