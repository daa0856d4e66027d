"""The one thing that the Kafka dashboard can do: publish the `replaced` event."""

import asyncio
from collections.abc import Mapping, Sequence

from cellwatch.config.kafka import KafkaSettings
from cellwatch.config.notify import Silence
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import explained, new_producer, started
from cellwatch.model.events import Replacement
from cellwatch.model.ids import cell_id_of
from cellwatch.web.actions import REPLACE
from cellwatch.web.fleet_view import FleetView
from cellwatch.wire.telemetry import event_message

_PATIENCE_S = 10
_NO_MESSAGES = "the dashboard sends no messages"


class KafkaActions:
    offered = (REPLACE,)

    def __init__(
        self, kafka: KafkaSettings, view: FleetView, partitions: Mapping[str, int]
    ) -> None:
        """`partitions` are where the cells' records came from."""
        self._kafka, self._view, self._partitions = kafka, view, partitions

    async def replace(self, event: Replacement) -> None:
        owner, cell = event.owner, self._view.cells.get(event.owner)
        lone = [owner] if cell and not self._view.pack_id_of(cell) else []
        key, value = event_message(event, lone)
        # Not by the key, if it can be helped: a gateway's library may hash that in another way.
        partition = self._partitions.get(owner, self._partitions.get(cell_id_of(owner, 1)))
        try:
            with explained(self._kafka):
                async with asyncio.timeout(_PATIENCE_S), started(new_producer(self._kafka)) as to:
                    await to.send_and_wait(self._kafka.topic("telemetry"), value, key, partition)
        except TimeoutError:
            raise CellwatchError(f"Kafka at {self._kafka.broker} does not answer") from None

    def silences(self) -> Sequence[Silence]:
        return ()

    async def silence(self, silence: Silence) -> None:
        raise CellwatchError(_NO_MESSAGES)

    async def send_test(self) -> str:
        raise CellwatchError(_NO_MESSAGES)
