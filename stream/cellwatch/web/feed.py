"""Keeps a FleetView up to date from the output topics. It joins no group."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import explained, new_consumer, reach, started
from cellwatch.kafka.moves import Moves
from cellwatch.kafka.topics import administer, partition_counts, sources_of, watching_counts
from cellwatch.verdict.readable import KEYS
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.keeper import Keeper

TAIL = 300_000  # records read at the start, of each stream in _TAILED; the others are read whole
CATCH_UP = 3_000_000  # the same for a history that is behind
_TAILED = ("estimates", "packs", "cycles")
_NEEDED = set(KEYS) - {"packs"}  # which an older worker does not make
_CHECK_S = 5.0

Take = Callable[[str, Any, float], None]
Offsets = dict[TopicPartition, int]


async def follow(
    kafka: KafkaSettings, view: FleetView, take: Take | None = None, keeper: Keeper | None = None
) -> None:
    """Run until cancelled. `take` is given each record, in place of `view.add`."""
    counts = await _wait_for_topics(kafka, view)
    stream_of = {part: stream for stream in KEYS for part in sources_of(kafka, stream, counts)}
    with explained(kafka):
        async with (
            started(new_consumer(kafka)) as consumer,
            watching_counts(kafka, counts) as grown,
        ):
            consumer.assign(list(stream_of))
            ends = await consumer.end_offsets(list(stream_of))
            firsts = await consumer.beginning_offsets(list(stream_of))
            at = _starts(stream_of, firsts, ends, keeper.resume(ends) if keeper else {})
            for part, offset in at.items():
                consumer.seek(part, offset)
            history = sum(ends.values()) - sum(at.values())
            unread, checked, moves = history, time.monotonic(), Moves("kind")
            while True:
                if grown.done():
                    grown.result()
                if unread:
                    unread = await _unread(consumer, ends)
                if unread:
                    view.set_source("starting", f"Reading history: {1 - unread / history:.0%}")
                elif view.source["state"] == "starting":
                    view.set_source("live", _about(kafka))
                if not unread:
                    moves.caught_up()
                batches = await consumer.getmany(timeout_ms=500, max_records=2000)
                for part, messages in batches.items():
                    _take_all(view, take or view.add, keeper, stream_of[part], messages, moves)
                    at[part] = messages[-1].offset + 1
                if batches:
                    _skip_backlog(consumer, stream_of, at, 2 * (CATCH_UP if unread else TAIL))
                    checked = time.monotonic()
                    view.set_source("starting" if unread else "live", _about(kafka))
                elif time.monotonic() - checked > _CHECK_S:
                    await _check_broker(kafka, view)
                    checked = time.monotonic()
                if keeper:
                    keeper.save_if_due()
                await asyncio.sleep(0)  # with records waiting, getmany never lets the server run


def _starts(
    stream_of: dict[TopicPartition, str], firsts: Offsets, ends: Offsets, kept: Offsets
) -> Offsets:
    """Where to begin. `kept` is how far the history has come."""
    starts = {part: max(first, kept.get(part, 0)) for part, first in firsts.items()}
    for stream in _TAILED:
        parts = [part for part in stream_of if stream_of[part] == stream]
        starts |= _last(CATCH_UP if kept else TAIL, parts, starts, ends)
        if stream == "estimates":  # a cell's latest stretch is held in memory alone
            starts |= {p: min(starts[p], at) for p, at in _last(TAIL, parts, firsts, ends).items()}
    return starts


def _last(most: int, parts: list[TopicPartition], starts: Offsets, ends: Offsets) -> Offsets:
    """Where the last `most` records begin. A busier partition gives more of them."""
    total = max(sum(ends[part] - starts[part] for part in parts), most)
    return {part: ends[part] - (ends[part] - starts[part]) * most // total for part in parts}


def _skip_backlog(
    consumer: AIOKafkaConsumer, stream_of: dict[TopicPartition, str], at: Offsets, most: int
) -> None:
    """The present matters more than a backlog."""
    for stream in _TAILED:
        parts = [part for part in stream_of if stream_of[part] == stream]
        ends = {part: max(consumer.highwater(part) or 0, at[part]) for part in parts}
        if sum(ends[part] - at[part] for part in parts) > most:
            for part, offset in _last(TAIL, parts, at, ends).items():
                consumer.seek(part, offset)
                at[part] = offset


def _about(kafka: KafkaSettings) -> str:
    return f"{kafka.topic('*')} at {kafka.broker}"


async def _wait_for_topics(kafka: KafkaSettings, view: FleetView) -> dict[str, int]:
    # Not ours to create: the worker's settings decide their partitions.
    async with administer(kafka) as admin:
        while _NEEDED - set(counts := await partition_counts(admin, kafka)):
            view.set_source("starting", f"Waiting for a worker to create {_about(kafka)}")
            await asyncio.sleep(0.5)
    return counts


async def _unread(consumer: AIOKafkaConsumer, ends: Offsets) -> int:
    return sum([max(0, end - await consumer.position(part)) for part, end in ends.items()])


def _take_all(
    view: FleetView,
    take: Take,
    keeper: Keeper | None,
    stream: str,
    messages: list[Any],
    moves: Moves,
) -> None:
    for message in messages:
        heard, record = message.timestamp / 1000, None
        if moves.is_superseded(message):
            pass
        elif message.value is None and message.key and stream in ("health", "fleet", "packs"):
            key = message.key.decode(errors="replace")
            view.drop(stream, key, heard)
            if keeper:
                keeper.drop(stream, key, heard)
        else:
            try:
                record, unreadable = orjson.loads(message.value), view.unreadable
            except orjson.JSONDecodeError:
                view.unreadable += 1
            else:
                take(stream, record, heard)
                record = record if view.unreadable == unreadable else None
        if keeper:
            keeper.take(stream, record, heard, message)


async def _check_broker(kafka: KafkaSettings, view: FleetView) -> None:
    """A consumer retries in silence, so quiet topics and a lost broker look the same to it."""
    try:
        await reach(kafka.model_copy(update={"connect_s": 2.0}))
    except CellwatchError:
        view.set_source("down", f"Kafka at {kafka.broker} does not answer.")
    else:
        view.set_source("live", _about(kafka))
