"""What the buttons on a site's pages do."""

import asyncio
import time
from collections.abc import Sequence

from cellwatch.config.notify import Silence
from cellwatch.errors import CellwatchError
from cellwatch.model.events import Replacement
from cellwatch.model.reading import Readings
from cellwatch.notify.notifier import send_test
from cellwatch.site.ledger import Ledger
from cellwatch.web.actions import REPLACE, SILENCE, TEST


class SiteActions:
    def __init__(self, ledger: Ledger, ready: asyncio.Event) -> None:
        self._ledger, self._notifier, self._ready = ledger, ledger.notifier, ready
        self.offered = [SILENCE, REPLACE] + [TEST] * bool(ledger.notifier.channels)

    def silences(self) -> Sequence[Silence]:
        return self._notifier.silences.active(time.time())

    async def silence(self, silence: Silence) -> None:
        with self._ledger.entry():
            self._notifier.silences.put(silence, time.time())

    async def replace(self, event: Replacement) -> None:
        await self._ready.wait()
        # The pages know the time of the last record, and a backlog may have run on past that.
        at = max(event.time, self._ledger.last_times().get(event.owner, event.time))
        with self._ledger.entry():
            faults = self._ledger.feed(Readings.of_event(event._replace(time=at)))
        if faults:
            raise CellwatchError(faults[0][1]["detail"])

    async def send_test(self) -> str:
        return await send_test(self._notifier.channels, self._notifier.writer)
