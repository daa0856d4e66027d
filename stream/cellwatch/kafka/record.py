"""Reading a topic as it stands now."""

import asyncio
import time
from collections.abc import AsyncIterator
from pathlib import Path

from aiokafka import AIOKafkaConsumer, TopicPartition, errors

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError, file_errors
from cellwatch.kafka.batches import Batch, read
from cellwatch.kafka.client import explained, new_reader, started
from cellwatch.kafka.topics import committed, ensure_topics, sources_of

_PATIENCE_S = 300  # a worker's first start compiles


async def existing_topics(kafka: KafkaSettings) -> dict[str, int]:
    if counts := await ensure_topics(kafka, []):
        return counts
    raise CellwatchError(
        f"Kafka at {kafka.broker} has no topic {kafka.topic('*')}. "
        "Start a worker or publish something, or check kafka.prefix"
    )


async def bounds(
    reader: AIOKafkaConsumer, sources: list[TopicPartition]
) -> tuple[dict[TopicPartition, int], dict[TopicPartition, int]]:
    """The first offset of each partition, and the one after its last."""
    if not sources:
        return {}, {}
    return await reader.beginning_offsets(sources), await reader.end_offsets(sources)


async def wait_for_workers(kafka: KafkaSettings, patience_s: float = _PATIENCE_S) -> None:
    """Returns once all that follows from the telemetry so far has been published."""
    async with started(new_reader(kafka)) as reader:
        for name in ("telemetry", "cycles", "health"):
            sources = sources_of(kafka, name, await existing_topics(kafka))
            starts, ends = await bounds(reader, sources)
            left, deadline = -1, 0.0
            while left != 0:
                try:
                    done = starts | await committed(kafka, sources)
                except errors.KafkaError as error:
                    if not error.retriable:
                        raise
                    done = starts
                before, left = left, sum(max(0, ends[s] - max(done[s], starts[s])) for s in sources)
                if left != before:
                    deadline = time.monotonic() + patience_s
                elif time.monotonic() > deadline:
                    raise CellwatchError(
                        f"no worker has got on with {kafka.topic(name)} for {patience_s:.0f} s"
                    )
                await asyncio.sleep(0.2 if left else 0)


async def read_topic(kafka: KafkaSettings, name: str) -> AsyncIterator[Batch]:
    """One partition after another, up to where each ends now."""
    sources = sources_of(kafka, name, await existing_topics(kafka))
    async with started(new_reader(kafka)) as reader:
        starts, ends = await bounds(reader, sources)
        for source in sources:
            async for batch in read(reader, {source: starts[source]}, ends):
                yield batch


async def record(kafka: KafkaSettings, name: str, out: Path, *, wait: bool = False) -> int:
    """Write each message as a line. Returns how many there were."""
    count = 0
    with explained(kafka):
        await (wait_for_workers(kafka) if wait else existing_topics(kafka))
        with file_errors(f"write {out}"):
            out.parent.mkdir(parents=True, exist_ok=True)
            with out.open("wb") as file:
                async for batch in read_topic(kafka, name):
                    lines = [b" ".join(v.splitlines()) + b"\n" for v in batch.values if v]
                    file.writelines(lines)
                    count += len(lines)
    return count
