"""The bridge as a whole, and its Kafka side."""

import asyncio
import contextlib
import functools
import hashlib
import logging
from collections import Counter, defaultdict
from pathlib import Path

import platformdirs
from aiokafka.errors import KafkaError

from cellwatch.config.settings import Settings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import new_producer, started
from cellwatch.kafka.outbox import Message, Outbox, message_of, partition_of
from cellwatch.kafka.topics import ensure_topics, watching_counts
from cellwatch.model.records import Record
from cellwatch.sources.gateways.mqtt.listener import Listener
from cellwatch.sources.gateways.mqtt.spool import Position, Spool
from cellwatch.sources.gateways.mqtt.translate import Translator
from cellwatch.wire.telemetry import to_messages

log = logging.getLogger(__name__)

_POLL_S = 0.05
_KEEP_AWAKE_S = 30
_PATIENCE_S = 5


async def run_bridge(settings: Settings) -> None:
    """Runs until it is cancelled. It needs MQTT at the start, but not Kafka."""
    mqtt = settings.mqtt
    client_id = mqtt.client_id or f"{settings.kafka.prefix}-bridge"
    path = mqtt.spool_file or _default_spool(mqtt.broker, client_id, settings.kafka.prefix)
    with contextlib.closing(Spool(path, mqtt.max_spool_bytes)) as spool:
        listener = Listener(mqtt, client_id, spool, settings.input.max_message_bytes)
        listener.start()
        forwarder = _Forwarder(settings, spool)
        forwarding = asyncio.create_task(forwarder.run())
        try:
            while not (await asyncio.wait([forwarding], timeout=_KEEP_AWAKE_S))[0]:
                listener.check()
                listener.keep_awake()
            forwarding.result()
        finally:
            listener.stop()
            # Cutting a send short would have it repeated at the next start.
            forwarder.stopping = True
            await asyncio.wait([forwarding], timeout=_PATIENCE_S if forwarder.sending else 0)
            forwarding.cancel()
            await asyncio.wait([forwarding])
            sent = forwarder.sent
            log.info("sent %d readings, rejected %d messages", sent["telemetry"], sent["rejected"])
            if spool.waiting_bytes:
                log.info("%d bytes wait in %s for the next start", spool.waiting_bytes, path)


def _default_spool(*identity: str) -> Path:
    name = hashlib.blake2b(" ".join(identity).encode(), digest_size=6).hexdigest()
    return platformdirs.user_state_path("cellwatch") / f"bridge-{name}.spool"


class _Forwarder:
    def __init__(self, settings: Settings, spool: Spool) -> None:
        self._settings, self._kafka, self._spool = settings, settings.kafka, spool
        self.sent: Counter[str] = Counter()
        self._reasons: set[str] = set()
        self._home = functools.lru_cache(1 << 17)(partition_of)
        self.stopping = self.sending = False

    async def run(self) -> None:
        problem = None
        while not self.stopping:
            try:
                counts = await ensure_topics(self._kafka, ["telemetry", "rejected"])
                async with (
                    started(new_producer(self._kafka)) as producer,
                    watching_counts(self._kafka, counts) as grown,
                ):
                    problem = None
                    log.info("sending to %s", self._kafka.topic("telemetry"))
                    await self._forward(Outbox(producer, self._kafka), counts, grown)
            except (CellwatchError, KafkaError, OSError) as error:
                if problem != str(error):
                    problem = str(error)
                    log.warning("%s. Messages are kept in %s", problem, self._spool.path)
                await asyncio.sleep(1)

    async def _forward(
        self, outbox: Outbox, counts: dict[str, int], grown: "asyncio.Task[None]"
    ) -> None:
        translator = Translator(self._settings.mqtt.sources, self._settings.input)
        sent = self._spool.sent
        translator.resume(lambda after: self._spool.read(after, sent.number)[0], sent.time)
        while not (self.stopping or grown.done()):
            arrivals, position = self._spool.read(self._spool.sent.number)
            queues: dict[tuple[str, int], list[Message]] = defaultdict(list)
            for readings, rejected in translator.translate(arrivals, position.time):
                self._mention(rejected)
                streams = {
                    "telemetry": to_messages(readings),
                    "rejected": map(message_of, rejected),
                }
                for name, messages in streams.items():
                    for message in messages:
                        queues[name, self._home(message[0] or b"", counts[name])].append(message)
            if arrivals or queues:
                await self._send(outbox, queues, position)
            await asyncio.sleep(0 if self._spool.waiting_bytes else _POLL_S)

    async def _send(
        self, outbox: Outbox, queues: dict[tuple[str, int], list[Message]], position: Position
    ) -> None:
        for (name, partition), messages in queues.items():
            outbox.put(name, partition, messages)
        late = asyncio.get_running_loop().call_later(
            _PATIENCE_S,
            log.warning,
            "Kafka does not answer. Messages are kept in %s",
            self._spool.path,
        )
        self.sending = True
        try:
            await outbox.flush()
        finally:
            self.sending = False
            late.cancel()
        self._spool.mark_sent(position)
        for (name, _), messages in queues.items():
            self.sent[name] += len(messages)

    def _mention(self, rejected: list[Record]) -> None:
        """The first of each kind, since a wrong setting would otherwise look like silence."""
        for record in rejected:
            if record["reason"] not in self._reasons:
                self._reasons.add(record["reason"])
                topic, more = record["source"]["mqtt_topic"], self._kafka.topic("rejected")
                log.warning("rejected at %.200r: %s See %s", topic, record["detail"], more)
