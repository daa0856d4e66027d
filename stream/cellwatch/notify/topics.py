"""Feeding a notifier from the workers' topics. It joins no group, and writes to none."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable, Sequence

import orjson
from aiokafka import ConsumerRecord

from cellwatch.config.kafka import KafkaSettings
from cellwatch.kafka.client import explained, new_consumer, started
from cellwatch.kafka.moves import Moves
from cellwatch.kafka.topics import administer, partition_counts, sources_of, while_counts_hold
from cellwatch.model.records import Record
from cellwatch.notify.database import Database
from cellwatch.notify.notifier import Notifier
from cellwatch.notify.tasks import first_to_end
from cellwatch.verdict.readable import is_readable

log = logging.getLogger(__name__)

_SIGNS = ("packs", "estimates")  # of life
_MOST_BEHIND = 50_000  # past this, a partition's signs of life are skipped: only the present counts


async def follow(kafka: KafkaSettings, database: Database, notifier: Notifier) -> None:
    """Runs until it is cancelled."""
    async with administer(kafka) as admin:
        waited = False
        while {"alerts", "estimates"} - set(counts := await partition_counts(admin, kafka)):
            if not waited:
                log.info("waiting for a worker to create %s", kafka.topic("alerts"))
            waited = True
            await asyncio.sleep(0.5)
    caught_up = asyncio.Event()
    with explained(kafka):
        await first_to_end(
            _read_alerts(kafka, counts, database, notifier, caught_up),
            _read_signs(kafka, counts, database, notifier, caught_up),
            while_counts_hold(kafka, counts),
        )


async def _read_alerts(
    kafka: KafkaSettings,
    counts: dict[str, int],
    database: Database,
    notifier: Notifier,
    caught_up: asyncio.Event,
) -> None:
    """The positions are committed with the notices, so none is lost or made twice."""
    sources, name = sources_of(kafka, "alerts", counts), f"positions/{kafka.topic('alerts')}"
    positions: dict[str, int] = database.get(name, {})
    async with started(new_consumer(kafka)) as consumer:
        consumer.assign(sources)
        ends, moves = await consumer.end_offsets(sources), Moves("id")
        for source in sources:
            # Past the end, the topic has been made anew.
            if 0 < (position := positions.get(str(source.partition), 0)) <= ends[source]:
                consumer.seek(source, position)
        while True:
            if not caught_up.is_set() and all(
                [await consumer.position(s) >= ends[s] for s in ends]
            ):
                caught_up.set()
                moves.caught_up()
            if batches := await consumer.getmany(timeout_ms=500, max_records=2000):
                with database.transaction():
                    for source, messages in batches.items():
                        values = [m.value for m in messages if not moves.is_superseded(m)]
                        if len(alerts := list(_readable("alerts", values))) < len(values):
                            log.warning("%s has messages that are not alerts", source.topic)
                        notifier.take({"alerts": alerts})
                        positions[str(source.partition)] = messages[-1].offset + 1
                    database.set(name, positions)
            await asyncio.sleep(0)


async def _read_signs(
    kafka: KafkaSettings,
    counts: dict[str, int],
    database: Database,
    notifier: Notifier,
    caught_up: asyncio.Event,
) -> None:
    await caught_up.wait()  # or an alert of the past would be told before its end was read
    streams = {s: name for name in (*_SIGNS, "cycles") for s in sources_of(kafka, name, counts)}
    async with started(new_consumer(kafka, auto_offset_reset="latest")) as consumer:
        consumer.assign(list(streams))
        await consumer.seek_to_end()
        notifier.start_listening()
        log.info("following %s at %s", kafka.topic("*"), kafka.broker)
        while True:
            if batches := await consumer.getmany(timeout_ms=500, max_records=5000):
                with database.transaction():
                    for source, messages in batches.items():
                        _take_signs(notifier, streams[source], messages)
            for source, messages in batches.items():
                end = consumer.highwater(source) or 0
                if streams[source] in _SIGNS and end - messages[-1].offset > _MOST_BEHIND:
                    consumer.seek(source, end)
            await asyncio.sleep(0)


def _take_signs(notifier: Notifier, stream: str, messages: Sequence[ConsumerRecord]) -> None:
    latest = {(m.key or b"").decode(errors="replace"): m.value for m in messages}
    if stream == "cycles":  # where a worker says that it retired a cell
        for cell_id in (key for key, value in latest.items() if value is None):
            notifier.forget(cell_id)
        return
    if stream == "estimates":
        latest = {k: value for k, value in latest.items() if not notifier.presence.in_pack(k)}
    notifier.take({stream: list(_readable(stream, latest.values()))})


def _readable(stream: str, values: Iterable[bytes | None]) -> Iterable[Record]:
    for value in values:
        with contextlib.suppress(orjson.JSONDecodeError):
            if is_readable(stream, record := orjson.loads(value or b"")):
                yield record
