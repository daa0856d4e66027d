"""Gateways over MQTT: the bridge's listener and translator, with the ledger in place of Kafka."""

import asyncio
import concurrent.futures
import contextlib
import functools
import logging
import secrets
import threading
import time
from collections.abc import Callable
from fnmatch import fnmatchcase
from typing import cast

import paho.mqtt.client as paho

from cellwatch.config.settings import Settings
from cellwatch.errors import CellwatchError
from cellwatch.model.ids import cell_id_of
from cellwatch.notify.tasks import first_to_end, in_thread
from cellwatch.site.inbox import Inbox
from cellwatch.site.ledger import Ledger
from cellwatch.sources.gateways.mqtt.listener import Listener
from cellwatch.sources.gateways.mqtt.spool import Spool
from cellwatch.sources.gateways.mqtt.translate import Translator
from cellwatch.wire.rejected import rejected_record

log = logging.getLogger(__name__)

_TICK_S = 1.0
_RETRY_S = 5.0
_KEEP_AWAKE_S = 30.0


class _Listener(Listener):
    """Waits for the disk only where it will acknowledge.

    A gateway sends some twenty values a second at QoS 0, and those share one write.
    """

    deciding = True

    def __init__(
        self, settings: Settings, client_id: str, inbox: Inbox, made_safe: Callable[[], bool]
    ) -> None:
        spool = cast(Spool, inbox)  # a listener only adds to it
        super().__init__(settings.mqtt, client_id, spool, settings.input.max_message_bytes)
        self._made_safe = made_safe

    @property
    def connected(self) -> bool:
        return self._client.is_connected()

    def _stored(self, topic: str, message: paho.MQTTMessage, keep_s: float) -> bool:
        return super()._stored(topic, message, keep_s) and (not message.qos or self._made_safe())


class Gateways:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._settings, self._database = ledger, ledger.settings, ledger.database
        self._inbox = Inbox(ledger.database)
        self._loop = asyncio.get_running_loop()
        self._stopping = threading.Event()
        self._listener: _Listener | None = None
        self._known = functools.cache(ledger.last_times)  # until the ledger is next fed
        # Of its own, so that two sites on one broker do not take each other's session.
        with self._database.transaction():
            own = self._database.get("mqtt_client_id") or f"cellwatch-{secrets.token_hex(4)}"
            self._database.set("mqtt_client_id", own)
        self._client_id = self._settings.mqtt.client_id or own

    @property
    def connected(self) -> bool:
        return bool(self._listener and self._listener.connected)

    async def run(self, ready: asyncio.Event) -> None:
        """Messages are kept from the start, and read once the core is `ready`."""
        try:
            await first_to_end(self._listen(), self._read(ready))
        finally:
            self._stopping.set()
            if self._listener:
                await in_thread(self._listener.stop)
            if not self._ledger.failure:
                self._store()

    async def _listen(self) -> None:
        at_start, warned = self._inbox.stored.number, False
        listener = await self._connect()
        while True:
            await asyncio.sleep(_KEEP_AWAKE_S)
            listener.check()
            listener.keep_awake()
            if not warned and self._inbox.stored.number == at_start:
                warned = True
                log.warning(
                    "nothing has come from a gateway yet. `cellwatch inspect mqtt%s://%s` shows "
                    "what is there, and the settings that read it",
                    "s" * self._settings.mqtt.tls,
                    self._settings.mqtt.broker,
                )

    async def _connect(self) -> _Listener:
        """A broker that has never answered is a mistake. One that has may just be slow to boot."""
        broker, said = self._settings.mqtt.broker, ""
        while True:
            self._listener = _Listener(self._settings, self._client_id, self._inbox, self._safe)
            try:
                await in_thread(self._listener.start)
            except CellwatchError as error:
                if self._database.get("mqtt_broker") != broker:
                    raise
                if said != (said := str(error)):
                    log.warning("%s. Still trying", said)
                await asyncio.sleep(_RETRY_S)
            else:
                with self._ledger.entry():
                    self._database.set("mqtt_broker", broker)
                return self._listener

    def _safe(self) -> bool:
        """In the client's thread: returns True once all that has arrived is on the disk."""

        async def store() -> None:
            self._store()

        stored = asyncio.run_coroutine_threadsafe(store(), self._loop)
        while not self._stopping.is_set():
            if concurrent.futures.wait([stored], 0.1).done:
                break
        return stored.done() and not stored.cancelled() and not stored.exception()

    def _store(self) -> None:
        with self._ledger.entry():
            self._inbox.store()

    async def _read(self, ready: asyncio.Event) -> None:
        while not ready.is_set():
            self._store()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(ready.wait(), _TICK_S)
        inbox = self._inbox
        translator = Translator(self._settings.mqtt.sources, self._settings.input, self._followed)
        translator.resume(lambda after: inbox.read(after, inbox.done)[0], inbox.done.time)
        while True:
            began = time.monotonic()
            with self._ledger.entry():
                inbox.store()
                self._take(translator)
            behind = inbox.done.number < inbox.stored.number
            await asyncio.sleep(0 if behind else began + _TICK_S - time.monotonic())

    def _followed(self, device: str) -> bool | None:
        """A device keeps the ids that it has in this folder, or that the settings give it."""
        known, cell = self._known(), cell_id_of(device, 1)
        if cell in known or device in known:
            return cell in known
        patterns = (group.match for group in self._settings.cells)
        whole = any(fnmatchcase(device, each) and not fnmatchcase(cell, each) for each in patterns)
        return False if whole else None

    def _take(self, translator: Translator) -> None:
        ledger, inbox = self._ledger, self._inbox
        self._known.cache_clear()
        arrivals, position = inbox.read(inbox.done.number, inbox.stored)
        found = list(translator.translate(arrivals, position.time))
        for readings, rejected in found:
            source = {"mqtt_broker": self._settings.mqtt.broker}
            rejected += [rejected_record(fault, source, None) for _, fault in ledger.feed(readings)]
            ledger.reject(rejected)
        if arrivals or found:
            inbox.mark_done(position)
            ledger.metrics.messages.labels("mqtt").inc(len(arrivals))
