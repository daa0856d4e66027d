"""What all the parts of a worker share."""

import asyncio

from aiokafka import AIOKafkaConsumer, TopicPartition

from cellwatch.config.settings import Settings
from cellwatch.kafka.batches import count_partitions
from cellwatch.kafka.client import close, new_producer
from cellwatch.kafka.intake import Intake
from cellwatch.kafka.outbox import Outbox
from cellwatch.kafka.topics import TOPICS, check_partitions
from cellwatch.kafka.worker.assignor import inputs_of
from cellwatch.kafka.worker.idle import IdleTime
from cellwatch.metrics import Metrics
from cellwatch.model.profile import ProfileSet


class Context:
    probe: AIOKafkaConsumer  # asks about topics and offsets, and reads nothing

    def __init__(
        self, settings: Settings, profiles: ProfileSet, partitions: int, reset_state: bool
    ) -> None:
        self.settings = settings
        self.profiles = profiles
        self.partitions = partitions
        self.reset_state = reset_state
        self.intake = Intake(settings.input, partitions)
        self.metrics = Metrics()
        self.idle = IdleTime()
        self.restored = self.saved = 0  # changelog records: signs of progress for the watchdog
        # Each holds a second copy of one partition's state, so they take turns.
        self.restoring, self.saving = asyncio.Lock(), asyncio.Lock()
        self._outbox: Outbox | None = None
        self._connecting = asyncio.Lock()

    def name_of(self, source: TopicPartition) -> str:
        return source.topic.rpartition(".")[2]

    def sources(self, number: int) -> list[TopicPartition]:
        inputs = inputs_of(number, self.partitions).items()
        return [TopicPartition(self.settings.kafka.topic(n), p) for n, own in inputs for p in own]

    async def check_topics(self) -> None:
        kafka = self.settings.kafka
        found = await count_partitions(self.probe, [kafka.topic(name) for name in TOPICS])
        counts = {name: count for name in TOPICS if (count := found[kafka.topic(name)])}
        check_partitions(kafka, counts, self.partitions)

    async def outbox(self) -> Outbox:
        """The one that all partitions share, made anew if it has failed."""
        async with self._connecting:
            if self._outbox is None or self._outbox.failed:
                await self.close_outbox()
                producer = new_producer(self.settings.kafka)
                try:
                    await producer.start()
                except BaseException:
                    await close(producer)
                    raise
                self._outbox = Outbox(producer, self.settings.kafka)
            return self._outbox

    async def close_outbox(self) -> None:
        outbox, self._outbox = self._outbox, None
        if outbox:
            await close(outbox.producer)
