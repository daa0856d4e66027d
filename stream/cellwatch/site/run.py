"""A site as a whole: what starts in which order, and how it stops."""

import asyncio
import contextlib
import ipaddress
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from pathlib import Path

from cellwatch import warm
from cellwatch.config.settings import Settings
from cellwatch.notify.channel import channels_of
from cellwatch.notify.database import LOCK, Database, StorageError
from cellwatch.notify.home_assistant import publishing
from cellwatch.notify.notifier import Notifier, send_to_all
from cellwatch.notify.tasks import first_to_end, in_thread
from cellwatch.site.actions import SiteActions
from cellwatch.site.ledger import Ledger
from cellwatch.site.load import Loaded, load
from cellwatch.site.mqtt import Gateways
from cellwatch.site.routes import Routes
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.server import serving, url_of

log = logging.getLogger(__name__)

_STARTING = "Starting. A first start also compiles, which can take minutes."
_TELL_STOP_EVERY_S = 6 * 3600  # a service manager may start it again every few seconds
_SETTLED_S = 600.0  # after a start, before any cell is retired: its samples may be on their way


@contextlib.contextmanager
def opened(
    folder: Path, settings: Settings, *, reset_state: bool = False, create: bool = True
) -> Iterator[Ledger]:
    channels = channels_of(settings.notify.all_routes())
    with contextlib.closing(Database(folder, "serve", create=create)) as database:
        silent_s = settings.silent_after_s()
        view = FleetView(time.time, silent_after_s=silent_s, known_profiles=settings.profiles())
        notifier = Notifier(database, channels, settings)
        yield Ledger(database, settings, view, notifier, reset_state)


def link_of(listener: socket.socket) -> str:
    """The address of the pages. If that is "any", a phone needs this machine's name."""
    host, port = listener.getsockname()[:2]
    if ipaddress.ip_address(host).is_unspecified:
        return f"http://{socket.gethostname()}:{port}/"
    return url_of(listener)


class Service:
    def __init__(self, ledger: Ledger, *, compile_side_by_side: bool = False) -> None:
        self._ledger, self._side_by_side = ledger, compile_side_by_side
        self._ready = asyncio.Event()
        self._gateways = Gateways(ledger) if ledger.settings.mqtt.sources else None

    async def load(self, paths: Sequence[Path], progress: Callable[[float], None]) -> Loaded:
        """Before `run`."""
        await self.prepare()
        return await load(self._ledger, paths, progress)

    async def prepare(self) -> None:
        if not self._ready.is_set():
            await warm.compile_apart(side_by_side=self._side_by_side)
            await in_thread(warm.load)
            self._ledger.recover()
            self._ready.set()

    async def run(
        self,
        listener: socket.socket,
        token: str,
        source: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Until it is cancelled, or the file cannot be written, or `source` returns.

        That is a source of samples beside MQTT and HTTP. It then tells the view how things stand.
        """
        ledger, notifier = self._ledger, self._ledger.notifier
        ledger.view.set_source("starting", _STARTING)
        routes = Routes(ledger, token, self._ready, self._connected).all()
        actions = SiteActions(ledger, self._ready)
        try:
            async with serving(
                ledger.view, listener, token, history=ledger.history, actions=actions, routes=routes
            ):
                work = [self._start(source), self._watch(), notifier.run()]
                work += [self._gateways.run(self._ready)] if self._gateways else []
                with publishing(ledger.settings, notifier):
                    await first_to_end(*work)
        except StorageError as error:
            await self._tell_stop(ledger.failure or error)
            raise ledger.failure or error from None
        finally:
            if self._ready.is_set() and not ledger.failure:
                with contextlib.suppress(StorageError):  # the journal has it all
                    ledger.checkpoint()

    def _connected(self) -> bool:
        return not self._gateways or self._gateways.connected

    async def _start(self, source: Callable[[], Awaitable[None]] | None) -> None:
        await self.prepare()
        self._ledger.notifier.start_listening()
        await (source or self._report)()

    async def _report(self) -> None:
        view, broker = self._ledger.view, self._ledger.settings.mqtt.broker
        log.info("watching; %d cells are known", len(self._ledger.engine))
        while True:
            if self._connected():
                view.set_source("live", f"MQTT at {broker}" if self._gateways else "HTTP")
            else:
                view.set_source("down", f"MQTT at {broker} does not answer.")
            await asyncio.sleep(1 if self._connected() else 0.2)

    async def _watch(self) -> None:
        """Ends the site after a failed entry, and retires the cells that have long been silent."""
        ledger, retire_s = self._ledger, self._ledger.settings.worker.retire_s
        listening_s = 0.0
        while not ledger.failure:
            await asyncio.sleep(1)
            listening_s = listening_s + 1 if self._ready.is_set() and self._connected() else 0
            if retire_s and listening_s > min(retire_s, _SETTLED_S):
                since = time.time() - retire_s
                if ledger.engine.state.has_silent(since):
                    with ledger.entry():
                        ledger.retire(since)
        raise ledger.failure

    async def _tell_stop(self, cause: BaseException) -> None:
        """When it may next be told is kept as a file's time, which takes no room on a full disk."""
        notifier, mark = self._ledger.notifier, self._ledger.database.folder / LOCK
        with contextlib.suppress(OSError):
            now = time.time()
            if now < mark.stat().st_mtime <= now + _TELL_STOP_EVERY_S:
                return
            os.utime(mark, (now, now + _TELL_STOP_EVERY_S))
        await send_to_all(notifier.channels, notifier.writer.stopped(str(cause)))
