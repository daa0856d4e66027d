"""Looking at the broker and the worker once a second, for the gauges and the watchdog."""

import asyncio
import logging
import time

from aiokafka import TopicPartition, errors

from cellwatch.config.settings import Settings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import complaints, reach
from cellwatch.kafka.doctor import first_fault
from cellwatch.kafka.worker.agents import Worker
from cellwatch.kafka.worker.monitoring.endpoints import Health

log = logging.getLogger(__name__)


async def explain_stalls(settings: Settings, health: Health) -> None:
    """The clients retry in silence, so a stall is put to the checks of `cellwatch doctor`."""
    while True:
        await asyncio.sleep(0.5)
        if health.stalling:
            said = complaints.latest(settings.worker.stall_s)
            health.cause = health.cause or (said and f"the Kafka client says: {said}")
            if (cause := await first_fault(settings)) and health.stalling:
                if cause != health.cause:
                    log.error("%s", cause)
                health.cause = cause
            await asyncio.sleep(settings.worker.stall_s / 8)


class Monitor:
    def __init__(self, worker: Worker, health: Health) -> None:
        self._worker, self._context, self._health = worker, worker.context, health
        self._ends: dict[TopicPartition, int] = {}
        self._goals: dict[TopicPartition, tuple[int, float]] = {}
        self._waiting: dict[str, object] = {}
        self._excused = False  # from making progress, while the broker is away
        self._unreached = ""
        self._heard_from = time.time()  # silence while the broker is away is not the cells'

    async def run(self) -> None:
        while True:
            await self._probe()
            self._watch()
            self._measure()
            await asyncio.sleep(1 if self._health.ready else 0.1)

    async def _probe(self) -> None:
        context, health = self._context, self._health
        sources, asked = list(self._worker.positions()), time.time()
        try:
            async with asyncio.timeout(min(10, context.settings.worker.stall_s / 4)):
                try:
                    await self._ask(sources)
                except errors.KafkaConnectionError:  # a broker hangs up when a token expires
                    await self._ask(sources)
        except (TimeoutError, errors.KafkaError) as error:
            if health.broker_up:
                log.warning("the broker does not answer; waiting for it (%r)", error)
            health.broker_up = False
            self._excused = not await self._answers_others()
            return
        self._excused = False
        if not health.broker_up:
            log.info("the broker is back")
            self._heard_from, self._unreached = asked, ""
        health.broker_up = True
        self._note_caught_up(asked)

    async def _ask(self, sources: list[TopicPartition]) -> None:
        await self._context.check_topics()
        self._ends = await self._context.probe.end_offsets(sources) if sources else {}

    async def _answers_others(self) -> bool:
        """If so, the fault is in our clients, which never look for a cluster that has moved."""
        try:
            await reach(self._context.settings.kafka.model_copy(update={"connect_s": 1.0}))
        except CellwatchError as error:
            if str(error) != self._unreached:  # such as a password that has been changed
                log.warning("%s", error)
            self._unreached = str(error)
            return False
        return True

    def _note_caught_up(self, asked: float) -> None:
        """A partition that reaches the end seen at some time has had all that was sent by then."""
        settings = self._context.settings
        settled = asked - self._heard_from >= min(settings.worker.retire_s or 0, 600)
        for number, owner in self._worker.owners.items():
            source = TopicPartition(settings.kafka.topic("telemetry"), number)
            if owner.partition is not None and source in self._ends:
                end, at = self._goals.setdefault(source, (self._ends[source], asked))
                if owner.partition.positions[source] >= end:
                    del self._goals[source]
                    owner.caught_up = at if settled else 0

    def _watch(self) -> None:
        """Feed the watchdog once everything that was waiting has moved."""
        worker, health, progress = self._worker, self._health, self._context.saved
        waiting: dict[str, object] = {} if worker.joined else {"joining the group": None}
        overdue = time.monotonic() - self._context.settings.worker.checkpoint_s
        for number, owner in worker.owners.items():
            if owner.partition is None:
                waiting[f"the restore of partition {number}"] = self._context.restored
            elif (since := owner.unsaved_since) and since < overdue:
                waiting[f"the checkpoint of partition {number}"] = since, progress
        # Not once nothing is waiting: under a backlog, some checkpoint may always be overdue.
        restored = len(worker.partitions()) == len(worker.owners)
        health.ready = health.ready or (worker.joined and restored)
        for source, position in worker.positions().items():
            if position < self._ends.get(source, 0):
                waiting[f"{source.topic}[{source.partition}]"] = position
        if not health.broker_up:
            waiting["a broker that answers new connections"] = None
        stuck = [what for what, mark in self._waiting.items() if waiting.get(what, ...) == mark]
        health.waiting_on = stuck[0] if stuck else "the event loop"
        if not stuck or self._excused:
            health.feed()
            self._waiting = waiting

    def _measure(self) -> None:
        context, metrics = self._context, self._context.metrics
        partitions = self._worker.partitions()
        lags = {
            (context.name_of(source), str(source.partition)): max(0, self._ends[source] - position)
            for source, position in self._worker.positions().items()
            if source in self._ends
        }
        metrics.show(metrics.lag, lags)  # type: ignore[arg-type]
        now = time.monotonic()
        oldest = min((o.unsaved_since or now for o in self._worker.owners.values()), default=now)
        metrics.checkpoint_age.set(now - oldest)
        metrics.partitions.set(len(partitions))
        metrics.show_engines([p.engine for p in partitions], context.settings, time.time())
        metrics.packs.set(sum(len(p.state.packs) for p in partitions))
        metrics.show_packs(record for p in partitions for record in p.state.packs.latest.values())
