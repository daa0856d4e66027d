"""Sending many messages cheaply, in order, and knowing when they are safe."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping, Sequence

from aiokafka import TopicPartition, errors
from aiokafka.partitioner import murmur2
from aiokafka.producer.message_accumulator import BatchBuilder

from cellwatch.config.kafka import KafkaSettings
from cellwatch.kafka.client import Producer
from cellwatch.model.records import Gone, Record
from cellwatch.wire.encode import encode

Message = tuple[bytes | None, bytes | None]  # key and value

_WAITING_BYTES = 8 << 20


def partition_of(key: bytes, partitions: int) -> int:
    """Where Java's producer would send this key."""
    return (murmur2(key) & 0x7FFFFFFF) % partitions


def message_of(record: Record | Gone) -> Message:
    if isinstance(record, Gone):
        return record.cell_id.encode(errors="replace"), None
    key = record.get("cell_id") or record.get("pack_id") or record.get("profile")
    return key.encode(errors="replace") if isinstance(key, str) else None, encode(record)


def packed(producer: Producer, messages: Iterable[Message], size: int) -> Iterator[BatchBuilder]:
    builder, now_ms = producer.new_batch(size), int(time.time() * 1000)
    for key, value in messages:
        if builder.append(timestamp=now_ms, key=key, value=value) is None:
            yield builder
            builder = producer.new_batch(size)
            builder.append(timestamp=now_ms, key=key, value=value)
    if builder.record_count():
        yield builder


async def send(
    producer: Producer,
    to: TopicPartition,
    messages: Iterable[Message],
    pause: Callable[[], Awaitable[None]] | None = None,
) -> list[int]:
    """Returns each batch's offset, once the broker has them all. None follows one that failed."""
    offsets = []
    for builder in packed(producer, messages, await producer.batch_bytes(to.topic)):
        try:
            sent = await (await producer.send_batch(builder, to.topic, partition=to.partition))
        except errors.MessageSizeTooLargeError as error:
            raise errors.MessageSizeTooLargeError(
                f"{to.topic} refused {builder.size():,} bytes. Raise its max.message.bytes, or "
                "give its limit as kafka.max_message_bytes"
            ) from error
        offsets.append(sent.offset)
        if pause:
            await pause()
    return offsets


class Outbox:
    """Sends what it is given in the background. After one failure it sends nothing more."""

    def __init__(self, producer: Producer, kafka: KafkaSettings) -> None:
        self.producer = producer
        self._kafka = kafka
        self._waiting: dict[TopicPartition, list[Message]] = defaultdict(list)
        self._waiting_bytes = 0
        self._round: asyncio.Task[None] | None = None  # the latest, which may not have begun

    @property
    def failed(self) -> bool:
        return bool(self._round and self._round.done() and self._round.exception())

    def put(self, name: str, partition: int, messages: Sequence[Message]) -> None:
        if messages and not self.failed:
            if not self._waiting:
                self._round = asyncio.create_task(self._send_after(self._round))
                self._round.add_done_callback(lambda done: done.cancelled() or done.exception())
            self._waiting[TopicPartition(self._kafka.topic(name), partition)] += messages
            self._waiting_bytes += sum(len(value) for _, value in messages if value)

    def put_records(self, partition: int, streams: Mapping[str, Iterable[Record]]) -> None:
        for name, records in streams.items():
            self.put(name, 0 if name == "fleet" else partition, list(map(message_of, records)))

    async def room(self) -> None:
        """Wait while too much is unsent. This is what bounds memory when the broker is away."""
        while self._waiting_bytes > _WAITING_BYTES and self._round and not self._round.done():
            await asyncio.wait([self._round], timeout=0.02)

    async def flush(self) -> None:
        """Returns when the broker has everything that was put so far, or raises."""
        if self._round:
            await asyncio.shield(self._round)

    async def _send_after(self, earlier: "asyncio.Task[None] | None") -> None:
        if earlier:
            await earlier
        waiting, self._waiting, self._waiting_bytes = self._waiting, defaultdict(list), 0
        await asyncio.gather(*(send(self.producer, to, queue) for to, queue in waiting.items()))
