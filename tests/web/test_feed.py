import asyncio
import contextlib
import time

import orjson
import pytest
from aiokafka import TopicPartition

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import new_consumer, new_producer, started
from cellwatch.kafka.outbox import partition_of
from cellwatch.kafka.topics import TOPICS, ensure_topics
from cellwatch.model.events import Replacement
from cellwatch.web import feed
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.kafka_actions import KafkaActions
from cellwatch.web.keeper import keeping
from cellwatch.web.series import Period
from tests.web.records import alert, estimate, health, pack, send


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.05)


@contextlib.asynccontextmanager
async def following(kafka, view=None, keeper=None):
    view = view or FleetView(time.time)
    task = asyncio.create_task(feed.follow(kafka, view, keeper=keeper))
    yield view
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task


def test_it_reads_all_alerts_and_the_tail_of_estimates_then_follows(broker, prefix, monkeypatch):
    monkeypatch.setattr(feed, "TAIL", 60)
    kafka = KafkaSettings(broker=broker, prefix=prefix, partitions=3)

    async def run():
        await ensure_topics(kafka)
        await send(kafka, "alerts", "old", alert("old", "eol_reached"))
        await send(kafka, "estimates", "c", *(estimate("c", t) for t in range(100)))
        async with following(kafka) as view:
            await until(lambda: view.source["state"] == "live")
            assert view.cell("old")["status"] == "critical"
            assert view.cell("c")["estimates"]["time"].tolist() == list(range(40, 100))

            await send(kafka, "health", "c", b"not JSON", b"[]", health("c", 7))
            await send(kafka, "health", "old", None)
            await until(lambda: view.cell("c")["health"] and not view.cell("old"))
            assert view.unreadable == 2

    asyncio.run(run())


@pytest.mark.skipif("packs" not in TOPICS, reason="workers make no packs topic")
def test_it_follows_packs(broker, prefix):
    kafka = KafkaSettings(broker=broker, prefix=prefix, partitions=1)

    async def run():
        await ensure_topics(kafka)
        await send(kafka, "packs", "p", pack("p"))
        async with following(kafka) as view:
            await until(lambda: "p" in view.packs)
            await send(kafka, "packs", "p", None)
            await until(lambda: not view.packs)

    asyncio.run(run())


def test_it_waits_for_a_worker_to_make_the_topics(broker, prefix):
    kafka = KafkaSettings(broker=broker, prefix=prefix, partitions=1)

    async def run():
        async with following(kafka) as view:
            await until(lambda: "Waiting for a worker" in view.source["detail"])
            await ensure_topics(kafka)
            await send(kafka, "estimates", "c", estimate("c", 0))
            await until(lambda: view.cell("c"))

    asyncio.run(run())


@contextlib.asynccontextmanager
async def dashboard(kafka, folder):
    view = FleetView(time.time)
    async with keeping(kafka, view, folder, 100) as keeper, following(kafka, view, keeper):
        await until(lambda: view.source["state"] == "live")
        yield view, keeper


def test_a_restart_keeps_the_history_and_adds_what_it_missed_once(
    broker, prefix, tmp_path, monkeypatch
):
    kafka = KafkaSettings(broker=broker, prefix=prefix, partitions=2)

    async def run():
        await ensure_topics(kafka)
        await send(kafka, "alerts", "c", alert("c", "over_voltage"), alert("gone", "eol_reached"))
        await send(kafka, "estimates", "c", *(estimate("c", t, soc=0.1) for t in range(30)), b"[]")
        async with dashboard(kafka, tmp_path):
            with pytest.raises(CellwatchError, match="another dashboard has it open"):
                await keeping(kafka, FleetView(float), tmp_path, 100).__aenter__()
        await send(kafka, "estimates", "c", *(estimate("c", t, soc=0.5) for t in range(30, 40)))
        await send(kafka, "health", "gone", None)
        for tail in 35, 5:
            monkeypatch.setattr(feed, "TAIL", tail)
            async with dashboard(kafka, tmp_path) as (view, keeper):
                keeper.save()
                assert (view.cell("c")["status"], view.cell("gone")) == ("critical", None)
                assert view.cell("c")["estimates"]["time"][-5:].tolist() == [35, 36, 37, 38, 39]
                mean = keeper.history.of_cell("c", Period(0, 60)).figures["soc"].item()
                assert mean == pytest.approx((30 * 0.1 + 10 * 0.5) / 40)

    asyncio.run(run())


def test_a_replacement_goes_to_the_partition_of_the_packs_telemetry(broker, prefix, tmp_path):
    kafka = KafkaSettings(broker=broker, prefix=prefix, partitions=2)
    theirs = 1 - partition_of(b"p", 2)  # as a library with another hash might choose

    async def run():
        await ensure_topics(kafka)
        async with started(new_producer(kafka)) as producer:
            for stream, record in ("estimates", estimate("p/3", 0)), ("packs", pack("p")):
                await producer.send_and_wait(
                    kafka.topic(stream), orjson.dumps(record), b"p", theirs
                )
        async with dashboard(kafka, tmp_path) as (view, keeper):
            await KafkaActions(kafka, view, keeper.partitions).replace(
                Replacement("p/3", 9.0, False)
            )
        async with started(new_consumer(kafka)) as consumer, asyncio.timeout(60):
            consumer.assign([TopicPartition(kafka.topic("telemetry"), k) for k in range(2)])
            return await consumer.getone()

    message = asyncio.run(run())
    event = {"cellwatch": 1, "cell_id": "p/3", "time": 9.0, "event": "replaced"}
    assert (message.partition, message.key, orjson.loads(message.value)) == (theirs, b"p", event)
