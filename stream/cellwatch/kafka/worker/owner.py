"""Owning a partition: fence the last owner, restore, and save, in the order that loses nothing."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterable, Iterator

from aiokafka import TopicPartition, errors

from cellwatch.errors import CellwatchError
from cellwatch.kafka.changelog import new_writer, read_latest
from cellwatch.kafka.client import Producer, started
from cellwatch.kafka.outbox import Message, Outbox, send
from cellwatch.kafka.record import bounds
from cellwatch.kafka.topics import committed
from cellwatch.kafka.worker.bookmarks import check_inputs
from cellwatch.kafka.worker.context import Context
from cellwatch.kafka.worker.partition import Partition

log = logging.getLogger(__name__)

_SAVED_BYTES_PER_S = 50_000  # a small state is saved often, so that a crash repeats little
_SOONEST_S = 0.5
_LATE = 1.5  # times checkpoint_s
_STRIKES = 5
_DENIED = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
)


class Owner:
    """Keeps one partition. After any failure it drops the state and goes back to the changelog."""

    def __init__(self, context: Context, number: int) -> None:
        self.number = number
        self.partition: Partition | None = None  # None while it is being restored
        self.outbox: Outbox | None = None
        self._saving_since: float | None = None
        self._context = context
        self._kafka = context.settings.kafka
        self._changelog = TopicPartition(self._kafka.topic("state"), number)
        self._hurry = asyncio.Event()
        self._strikes = 0
        self._written = -1  # an offset that the changelog is known to have had
        self._retired_at = 0.0
        self.caught_up = 0.0  # the last Unix time at which no telemetry was waiting

    @property
    def unsaved_since(self) -> float | None:
        if self.partition is None:
            return None
        return self._saving_since or self.partition.unsaved_since

    async def save(self) -> bool:
        """Checkpoint now. Returns False if the state was dropped instead."""
        if self.partition is None:
            return True
        while self.unsaved_since:
            self._hurry.set()
            await asyncio.sleep(0.02)
        return self.partition is not None

    async def run(self) -> None:
        while True:
            try:
                await self._own()
            except errors.KafkaError as error:
                away = error.retriable or isinstance(error, errors.KafkaTimeoutError)
                self._strikes += not away
                if isinstance(error, _DENIED) or self._strikes >= _STRIKES:
                    raise CellwatchError(f"partition {self.number}: Kafka: {error}") from error
                if not away:
                    log.warning("partition %d goes back to its checkpoint: %s", self.number, error)
            await asyncio.sleep(2)  # if it has a new owner, the group says so meanwhile

    async def _own(self) -> None:
        outbox = await self._context.outbox()
        # Starting under this id aborts what the last owner left half written, and makes the broker
        # refuse whatever it writes later. Only then is the changelog safe to read.
        writer = new_writer(self._kafka, self.number)
        async with started(writer):
            partition = await self._restore(outbox)
            self.partition, self.outbox = partition, outbox
            try:
                await self._keep(partition, outbox, writer)
            finally:
                self.partition = self._saving_since = None
                self.caught_up = 0.0

    async def _keep(self, partition: Partition, outbox: Outbox, writer: Producer) -> None:
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_SOONEST_S / 2):
                    await self._hurry.wait()
            if outbox.failed:
                await outbox.flush()
            retire_before = self._retire_before(partition)
            if self._due(partition) or retire_before:
                async with self._context.saving:
                    await self._checkpoint(partition, outbox, writer)
            if retire_before:  # the checkpoint has just shown that we are still the owner
                partition.retire(retire_before)
            self._hurry.clear()

    async def _checkpoint(self, partition: Partition, outbox: Outbox, writer: Producer) -> None:
        batch_bytes = await writer.batch_bytes(self._changelog.topic)
        self._saving_since = partition.unsaved_since
        # 1. State and positions are copied at one instant. The agents then carry on.
        state, positions = partition.snapshot(batch_bytes), dict(partition.positions)
        # 2. Both are written in a transaction, which a restore does not see yet.
        await writer.begin_transaction()
        self._follow(await send(writer, self._changelog, self._counted(state), self._give_way))
        await writer.send_offsets_to_transaction(positions, self._kafka.prefix)
        partition.publish_fleet()  # only here, so that a fenced worker cannot have the last word
        # 3. The broker has every record that the input before those positions gave rise to.
        await partition.backlog.flush(self._give_way)
        await outbox.flush()
        # 4. No cell has been sent to another partition.
        await self._context.check_topics()
        # 5. Only now does the checkpoint count.
        await writer.commit_transaction()
        self._saving_since, self._strikes = None, 0
        self._context.metrics.checkpoints.inc()

    def _follow(self, offsets: list[int]) -> None:
        """A checkpoint holds only what has changed, so it is of no use in a new log."""
        for offset in offsets:
            if 0 <= offset <= self._written:  # a batch that was sent twice may have no offset
                raise CellwatchError(
                    f"{self._changelog.topic} was deleted and made anew, or cut short, so saved "
                    "state is gone. The next start says how to go on"
                )
            self._written = max(self._written, offset)

    async def _give_way(self) -> None:
        """To telemetry, unless the checkpoint is asked for, or a backlog has made it late."""
        age_s = time.monotonic() - (self._saving_since or 0)
        late = age_s > _LATE * self._context.settings.worker.checkpoint_s
        await (asyncio.sleep(0) if late or self._hurry.is_set() else self._context.idle.turn())

    def _due(self, partition: Partition) -> bool:
        if partition.unsaved_since is None:
            return False
        wait_s = max(_SOONEST_S, partition.state.unsaved_bytes / _SAVED_BYTES_PER_S)
        wait_s = min(wait_s, self._context.settings.worker.checkpoint_s)
        return self._hurry.is_set() or time.monotonic() - partition.unsaved_since >= wait_s

    def _retire_before(self, partition: Partition) -> float | None:
        retire_s = self._context.settings.worker.retire_s
        if retire_s is None:
            return None
        # Silence is judged as of the last moment at which no input was waiting.
        before = self.caught_up - retire_s
        recent = time.monotonic() - self._retired_at < min(retire_s, 60)
        if recent or not partition.state.has_silent(before):
            return None
        self._retired_at = time.monotonic()
        return before

    def _counted(self, messages: Iterable[Message]) -> Iterator[Message]:
        written = 0
        for message in messages:
            size = len(message[1] or b"")
            written += size
            self._context.saved += 1
            yield message
        self._context.metrics.checkpoint_bytes.inc(written)

    async def _restore(self, outbox: Outbox) -> Partition:
        context = self._context
        async with context.restoring:
            began = time.monotonic()
            saved = await self._read_changelog()
            used = bool(saved)
            partition = Partition(context, self.number, outbox)
            placed = await asyncio.to_thread(partition.restore, saved)
        if not placed:
            partition.place(await self._other_positions(used))
        await check_inputs(self._kafka, [partition])
        partition.report_damage()
        partition.publish_fleet()
        context.metrics.restores.inc()
        context.restored += 1
        if used:
            took_s = time.monotonic() - began
            log.info(
                "partition %d: restored %d cells in %.1f s", self.number, len(partition), took_s
            )
        return partition

    async def _read_changelog(self) -> dict[bytes, bytes]:
        def progress(offsets: int) -> None:
            self._context.restored += offsets

        starts, ends = await bounds(self._context.probe, [self._changelog])
        self._written = ends[self._changelog] - 1
        return await read_latest(self._kafka, starts, ends, progress)

    async def _other_positions(self, has_state: bool) -> dict[TopicPartition, int]:
        """Where to read when the changelog does not say. The group's offsets are a second copy."""
        context, sources = self._context, self._context.sources(self.number)
        offsets = await committed(self._kafka, sources)
        where = f"{self._changelog.topic}[{self.number}]"
        if not has_state and not any(offsets.values()):
            return await context.probe.beginning_offsets(sources)
        if has_state and len(offsets) == len(sources):
            log.error("%s has no readable positions; taking the group's offsets", where)
            return offsets
        if has_state:
            problem = f"{where} has saved state but no readable positions"
            remedy = "keep that state and skip the input that has come so far"
        else:
            problem = f"{where} is empty, though workers have saved state in it"
            remedy = "start its cells afresh from where those workers stopped"
        if not context.reset_state:
            raise CellwatchError(f"{problem}. Add --reset-state to {remedy}")
        log.error("%s; going on, to %s", problem, remedy)
        context.metrics.state_resets.labels("missing").inc()
        return await context.probe.end_offsets(sources) | ({} if has_state else offsets)
