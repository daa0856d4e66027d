"""The three agents, and the partitions that they work on."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterable, Coroutine, Iterable
from typing import Any

from aiokafka import TopicPartition, errors

from cellwatch.kafka.batches import Batch
from cellwatch.kafka.insides import client_of
from cellwatch.kafka.topics import TOPICS, check_settings, settings_of
from cellwatch.kafka.worker.bookmarks import check_inputs, rewind
from cellwatch.kafka.worker.context import Context
from cellwatch.kafka.worker.driver import AsIs, BatchApp
from cellwatch.kafka.worker.owner import Owner
from cellwatch.kafka.worker.partition import Partition

log = logging.getLogger(__name__)

_HAND_OVER_S = 25  # within the time that a rebalance waits
_TURNS = 8  # of the event loop after each piece of work: a send takes several to reach the socket


class Worker:
    """A Faust app, with an Owner for each partition that the group gives it."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.owners: dict[int, Owner] = {}
        self.joined = False  # and not in a rebalance
        self.stopping = False
        self.failure: asyncio.Future[None] = asyncio.Future()
        self._tasks: dict[int, asyncio.Task[None]] = {}
        self._generation = 0
        self.app = app = BatchApp(context, self.positions, self.fail)

        def topic(name: str) -> Any:
            full_name = context.settings.kafka.topic(name)
            return app.topic(full_name, acks=False, value_serializer=AsIs())

        # Between pieces, the alerts so far are sent.
        @app.agent(topic("telemetry"))
        async def fast(batches: AsyncIterable[Batch]) -> None:
            await self._work("telemetry", batches, 2000)

        # These two take small pieces, so that a burst of cycles does not hold up an alert.
        @app.agent(topic("cycles"))
        async def slow(batches: AsyncIterable[Batch]) -> None:
            await self._work("cycles", batches, 4)

        @app.agent(topic("health"))
        async def fleet(batches: AsyncIterable[Batch]) -> None:
            await self._work("health", batches, 200)

        app.on_partitions_revoked.connect(self._revoked)
        app.on_partitions_assigned.connect(self._assigned)

    def partitions(self) -> list[Partition]:
        return [o.partition for o in self.owners.values() if o.partition is not None]

    def positions(self) -> dict[TopicPartition, int]:
        """Where each input is to be read next."""
        if self.stopping:
            return {}
        return {s: at for partition in self.partitions() for s, at in partition.positions.items()}

    async def watch_inputs(self) -> None:
        """Between two fetches a log can be replaced, outgrow our position, or change its policy."""
        settings = self.context.settings
        while True:
            await asyncio.sleep(max(settings.worker.checkpoint_s, 2))
            with contextlib.suppress(errors.KafkaError):  # the broker is away
                await check_inputs(settings.kafka, self.partitions())
                told = await settings_of(client_of(self.context.probe), settings.kafka, TOPICS)
                check_settings(settings.kafka, told)

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Run something whose failure ends the worker."""
        task = asyncio.create_task(work)
        task.add_done_callback(
            lambda done: self.fail(None if done.cancelled() else done.exception())
        )
        return task

    def fail(self, error: BaseException | None) -> None:
        if error and not self.failure.done():
            self.stopping = True
            self.release(list(self.owners))  # a stage may be half way through a batch: save nothing
            self.failure.set_exception(error)

    async def save(self) -> bool:
        """Checkpoint every partition. Returns whether all could be."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_HAND_OVER_S):
                return all(await asyncio.gather(*(o.save() for o in self.owners.values())))
        return False

    def release(self, numbers: Iterable[int]) -> list[asyncio.Task[None]]:
        tasks = []
        for number in numbers:
            del self.owners[number]
            tasks.append(self._tasks.pop(number))
            tasks[-1].cancel()
        return tasks

    async def _work(self, name: str, batches: AsyncIterable[Batch], size: int) -> None:
        try:
            async for batch in batches:
                for start in range(0, len(batch) or 1, size):
                    if not await self._apply(name, batch.cut(start, start + size)):
                        break
                    for _ in range(_TURNS):
                        await asyncio.sleep(0)
                self.app.done(batch)
        except Exception as error:  # Faust would restart the agent, and carry on
            self.fail(error)

    async def _apply(self, name: str, batch: Batch) -> bool:
        owner = self.owners.get(0 if name == "health" else batch.source.partition)
        if owner is None or owner.outbox is None:
            return False
        await owner.outbox.room()
        partition = owner.partition
        if partition is None or not self.joined or self.stopping or owner.outbox.failed:
            return False
        if batch.start != partition.positions[batch.source]:
            return False  # fetched before a restore or a rebalance
        if batch.lost and batch.end <= batch.start and batch.source in partition.bookmarks:
            mark = partition.bookmarks[batch.source]
            with contextlib.suppress(errors.KafkaError):  # then the next fetch finds it again
                await rewind(self.context.probe, partition, batch.source, mark)
            return False
        metrics, began = self.context.metrics, time.perf_counter()
        room = self.context.settings.input.max_cells - sum(map(len, self.partitions()))
        try:
            partition.apply(name, batch, room)
        except Exception as error:
            topic, number = batch.source
            error.add_note(f"In {topic}[{number}], offsets {batch.start} to {batch.end - 1}.")
            raise
        metrics.messages.labels(name).inc(len(batch))
        metrics.batch_seconds.labels(name).observe(time.perf_counter() - began)
        return True

    async def _revoked(self, *_: Any, **__: Any) -> None:
        self.joined = False
        await self.save()  # so that the next owner repeats nothing

    async def _assigned(self, app: BatchApp, /, *arguments: Any, **_: Any) -> None:
        (assigned,) = arguments
        if self.stopping:
            return
        telemetry = self.context.settings.kafka.topic("telemetry")
        numbers = {source.partition for source in assigned if source.topic == telemetry}
        # After a missed generation, what is in memory may be behind what another worker saved.
        kept = numbers if app.consumer_generation_id == self._generation + 1 else set()
        self._generation = app.consumer_generation_id
        self.release(self.owners.keys() - kept)
        for number in sorted(numbers - self.owners.keys()):
            self.owners[number] = Owner(self.context, number)
            self._tasks[number] = self.spawn(self.owners[number].run())
        self.joined = True
        log.info("has partitions %s of %d", sorted(numbers), self.context.partitions)
