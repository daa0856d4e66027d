"""Replay of a stretch of the telemetry topic. It joins no group, and leaves the workers alone."""

import contextlib
import math
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable
from pathlib import Path

from aiokafka import AIOKafkaConsumer, TopicPartition

from cellwatch.config.kafka import KafkaSettings
from cellwatch.config.settings import Settings
from cellwatch.config.toml import checked
from cellwatch.engine.stages import Engine
from cellwatch.errors import CellwatchError
from cellwatch.kafka.batches import read
from cellwatch.kafka.client import explained, new_producer, new_reader, run_async, started
from cellwatch.kafka.intake import Intake
from cellwatch.kafka.outbox import Outbox
from cellwatch.kafka.record import bounds, existing_topics
from cellwatch.kafka.topics import ensure_topics, sources_of
from cellwatch.model.records import STREAMS, Streams
from cellwatch.wire.folder import writing_records
from cellwatch.wire.values import parse_time

Sink = Callable[[int, Streams], Awaitable[None]]
Offsets = dict[TopicPartition, int]


def replay_topic(
    settings: Settings,
    *,
    start: str | None = None,
    end: str | None = None,
    out: Path | None = None,
    to_prefix: str | None = None,
) -> Counter[str]:
    """Run the messages from `start` up to, but without, `end` through fresh state.

    Each is an offset, which holds for every partition, or an RFC 3339 time, which is compared with
    Kafka's time stamps. Returns the number of messages read, as "telemetry", and of each stream.
    """
    if out is None and to_prefix is None:
        raise CellwatchError("say where the records go, with --out or --to-prefix")
    with explained(settings.kafka):
        return run_async(_replay(settings, start, end, out, to_prefix))


async def _replay(
    settings: Settings, start: str | None, end: str | None, out: Path | None, to_prefix: str | None
) -> Counter[str]:
    kafka, engine = settings.kafka, Engine(settings.profiles(), settings.pace())
    sources = sources_of(kafka, "telemetry", await existing_topics(kafka))
    intake, counts = Intake(settings.input, len(sources)), Counter[str]()
    async with contextlib.AsyncExitStack() as stack:
        reader = await stack.enter_async_context(started(new_reader(kafka)))
        firsts, lasts = await bounds(reader, sources)
        starts = await _offsets(reader, start, settings, firsts, lasts) if start else firsts
        ends = await _offsets(reader, end, settings, firsts, lasts) if end else lasts
        if all(starts[source] >= ends[source] for source in sources):
            held = f"offsets {min(firsts.values(), default=0)} to {max(lasts.values(), default=0)}"
            raise CellwatchError(f"{kafka.topic('telemetry')} has nothing in that range ({held})")
        sinks = []
        if out is not None:
            sinks.append(await stack.enter_async_context(_files(out)))
        if to_prefix is not None:
            sinks.append(await stack.enter_async_context(_topics(kafka, to_prefix, len(sources))))

        async def emit(partition: int, streams: Streams) -> None:
            counts.update({name: len(records) for name, records in streams.items()})
            for sink in sinks:
                await sink(partition, streams)

        for source in sources:
            async for batch in read(reader, {source: starts[source]}, ends):
                counts["telemetry"] += len(batch)
                await emit(source.partition, intake.telemetry(batch, engine.step))
        await emit(0, {"fleet": engine.fleet()})
    return counts


async def _offsets(
    reader: AIOKafkaConsumer, bound: str, settings: Settings, firsts: Offsets, lasts: Offsets
) -> Offsets:
    if bound.isdecimal():
        return {source: min(max(int(bound), firsts[source]), lasts[source]) for source in firsts}
    at = parse_time(bound, "s", settings.input.zone()) if "-" in bound[1:] else math.nan
    if not math.isfinite(at):
        raise CellwatchError(f"{bound!r} is neither an offset nor a time like 2026-01-31T08:00:00Z")
    found = await reader.offsets_for_times(dict.fromkeys(firsts, max(0, round(at * 1000))))
    return {s: min(found[s].offset, lasts[s]) if found[s] else lasts[s] for s in firsts}


@contextlib.asynccontextmanager
async def _files(out: Path) -> AsyncIterator[Sink]:
    async def write(partition: int, streams: Streams) -> None:
        for name, records in streams.items():
            to_file(name, records)

    with writing_records(out) as to_file:
        yield write


@contextlib.asynccontextmanager
async def _topics(live: KafkaSettings, prefix: str, partitions: int) -> AsyncIterator[Sink]:
    changes = {"prefix": prefix, "partitions": partitions}
    kafka = checked(KafkaSettings, dict(live) | changes, "--to-prefix")
    if {"telemetry", "state"} & (await ensure_topics(kafka, [])).keys():
        raise CellwatchError(f"the topics under {prefix!r} are a live fleet's; pick another prefix")
    counts = await ensure_topics(kafka, STREAMS)

    async def write(partition: int, streams: Streams) -> None:
        for name, records in streams.items():
            outbox.put_records(partition % counts[name], {name: records})
        await outbox.flush()

    async with started(new_producer(kafka)) as producer:
        outbox = Outbox(producer, kafka)
        yield write
