"""From a batch of messages to a stage's input, and from its output to records."""

from collections.abc import Callable, Iterable
from operator import itemgetter

import orjson

from cellwatch.config.input import InputSettings
from cellwatch.kafka.batches import Batch
from cellwatch.model.reading import Readings
from cellwatch.model.records import Gone, Output, Record, Streams, fault, streams_of
from cellwatch.wire.decode import Decoder
from cellwatch.wire.rejected import rejected_record


def rejections(batch: Batch, faults: Iterable[tuple[int, Record]]) -> list[Record]:
    """Whole rejected records, from faults by message index.

    One for each message and reason: each quotes the message, and a frame may hold 100,000 faults.
    """
    alike: dict[tuple[int, str], list[Record]] = {}
    for index, found in sorted(faults, key=itemgetter(0)):
        alike.setdefault((index, found["reason"]), []).append(found)
    records = []
    for (index, _), (found, *more) in alike.items():
        if more:
            detail = f"{found['detail']} The message has {len(more)} more like it."
            found = found | {"detail": detail}
        records.append(rejected_record(found, batch.place(index), batch.values[index]))
    return records


class Intake:
    """Reads the messages of a topic that has `partitions` partitions."""

    def __init__(self, settings: InputSettings, partitions: int) -> None:
        self._settings = settings
        self._decoder = Decoder(settings)
        self._need_key = partitions > 1

    def telemetry(self, batch: Batch, step: Callable[[Readings], Output]) -> Streams:
        decoded = self._decoder.decode(batch.values, batch.keys, need_key=self._need_key)
        faults = decoded.faults(output := step(decoded.readings))
        return streams_of(output) | {"rejected": rejections(batch, faults)}

    def records(
        self, batch: Batch, stream: str
    ) -> tuple[list[Record | Gone], list[int], list[tuple[int, Record]]]:
        """Those of the cycles or health topic, the index of each one's message, and the faults."""
        items: dict[int, Record | Gone] = {}
        faults = []
        for index, (key, value) in enumerate(zip(batch.keys, batch.values, strict=True)):
            if value is None:
                items[index] = Gone((key or b"").decode(errors="replace"))
            elif record := self._record(value):
                items[index] = record
            else:
                reason = "bad_cycle" if stream == "cycles" else "bad_health"
                detail = "The message is not a JSON object with a usable cell_id."
                faults.append((index, fault(reason, detail)))
        return list(items.values()), list(items), faults

    def _record(self, value: bytes) -> Record | None:
        try:
            record = orjson.loads(value)
        except orjson.JSONDecodeError:
            return None
        cell_id = record.get("cell_id") if isinstance(record, dict) else None
        usable = isinstance(cell_id, str) and 0 < len(cell_id) <= self._settings.max_id_length
        return record if usable else None
