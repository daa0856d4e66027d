"""Replay of a stretch of the telemetry topic. It joins no group, and leaves the workers alone."""

import contextlib
import math
from collections import Counter
from pathlib import Path

from aiokafka import AIOKafkaConsumer

from cellwatch.config.kafka import KafkaSettings
from cellwatch.config.settings import Settings
from cellwatch.config.toml import checked
from cellwatch.engine.stages import Engine
from cellwatch.errors import CellwatchError
from cellwatch.kafka.batches import read
from cellwatch.kafka.client import explained, new_producer, new_reader, run_async, started
from cellwatch.kafka.head import Positions
from cellwatch.kafka.intake import Intake
from cellwatch.kafka.outbox import Outbox
from cellwatch.kafka.record import bounds, existing_topics
from cellwatch.kafka.topics import ensure_topics, sources_of
from cellwatch.model.records import STREAMS, Streams
from cellwatch.wire.folder import writing_records
from cellwatch.wire.values import parse_time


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
        to_file = outbox = None
        if out is not None:
            to_file = stack.enter_context(writing_records(out))
        if to_prefix is not None:
            target, partitions = await _target(kafka, to_prefix, len(sources))
            outbox = Outbox(await stack.enter_async_context(started(new_producer(target))), target)

        async def emit(partition: int, streams: Streams) -> None:
            for name, records in streams.items():
                counts[name] += len(records)
                if to_file:
                    to_file(name, records)
            if outbox:
                for name, records in streams.items():
                    outbox.put_records(partition % partitions[name], {name: records})
                await outbox.flush()

        for source in sources:
            async for batch in read(reader, {source: starts[source]}, ends):
                counts["telemetry"] += len(batch)
                await emit(source.partition, intake.telemetry(batch, engine.step))
        await emit(0, {"fleet": engine.fleet()})
    return counts


async def _offsets(
    reader: AIOKafkaConsumer, bound: str, settings: Settings, firsts: Positions, lasts: Positions
) -> Positions:
    if bound.isdecimal():
        return {source: min(max(int(bound), firsts[source]), lasts[source]) for source in firsts}
    at = parse_time(bound, "s", settings.input.zone()) if "-" in bound[1:] else math.nan
    if not math.isfinite(at):
        raise CellwatchError(f"{bound!r} is neither an offset nor a time like 2026-01-31T08:00:00Z")
    found = await reader.offsets_for_times(dict.fromkeys(firsts, max(0, round(at * 1000))))
    return {s: min(found[s].offset, lasts[s]) if found[s] else lasts[s] for s in firsts}


async def _target(
    live: KafkaSettings, prefix: str, partitions: int
) -> tuple[KafkaSettings, dict[str, int]]:
    """Make the topics under another prefix. Returns their settings and partition counts."""
    changes = {"prefix": prefix, "partitions": partitions}
    kafka = checked(KafkaSettings, dict(live) | changes, "--to-prefix")
    if {"telemetry", "state"} & (await ensure_topics(kafka, [])).keys():
        raise CellwatchError(f"the topics under {prefix!r} are a live fleet's; pick another prefix")
    return kafka, await ensure_topics(kafka, STREAMS)
