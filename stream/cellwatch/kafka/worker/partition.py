"""One partition's engine, and its place in each input: batches in, messages to the outbox."""

import logging
import time
from collections.abc import Iterator, Sequence

from aiokafka import TopicPartition

from cellwatch.engine.room import Room
from cellwatch.engine.stages import Engine
from cellwatch.engine.state.format import PIECE_BYTES, Entry
from cellwatch.fast.records.estimate import Estimates
from cellwatch.kafka.batches import Batch, Bookmark
from cellwatch.kafka.client import BATCH_BYTES
from cellwatch.kafka.head import places_in, places_to_save
from cellwatch.kafka.intake import rejections
from cellwatch.kafka.outbox import Outbox
from cellwatch.kafka.topics import recounted
from cellwatch.kafka.worker.backlog import Backlog
from cellwatch.kafka.worker.context import Context
from cellwatch.model.records import Record, Streams, fault, streams_of
from cellwatch.wire.rejected import rejected_record

log = logging.getLogger(__name__)

_WAITING_ESTIMATES = 4  # for each cell
_FULL = (
    "This worker has reached its limit of {} cells. "
    "Add a worker, raise input.max_cells or set worker.retire_s."
)
_SPLIT = (
    "cell %r comes on partitions %d and %d, and is followed as two cells. "
    "Make its producers agree on a partitioner"
)


class Partition:
    """Its state always reflects exactly the messages before `positions`."""

    def __init__(self, context: Context, number: int, outbox: Outbox) -> None:
        self.number = number
        self.positions: dict[TopicPartition, int] = {}
        self.bookmarks: dict[TopicPartition, Bookmark] = {}
        self.unchecked: dict[TopicPartition, Bookmark] = {}  # the oldest not yet looked for
        self.unsaved_since: float | None = None
        self.engine = Engine(context.profiles, context.settings.pace(), joined=False)
        self.state = self.engine.state
        self.backlog = Backlog(lambda records: self._publish({"estimates": records}), context.idle)
        self._context, self._metrics, self._outbox = context, context.metrics, outbox

    def __len__(self) -> int:
        return len(self.engine)

    def apply(self, name: str, batch: Batch, room: int) -> None:
        """Take the next batch of the topic `name`, with room for so many new cells."""
        if batch.lost and batch.end <= batch.start:
            self.rewind(batch.source, batch.end)
        elif batch.lost:
            self._metrics.lost.inc(batch.end - batch.start)
            deleted = f"offsets {batch.start} to {batch.end - 1}"
            self._lose(batch.source, f"Kafka deleted {deleted} before they were read.")
        else:
            full = _FULL.format(self._context.settings.input.max_cells)
            self._publish(self._step(name, batch, Room(room, full)))
        self.positions[batch.source] = batch.end
        if len(batch):
            self.bookmarks[batch.source] = batch.bookmark()
            self.unchecked.setdefault(batch.source, self.bookmarks[batch.source])
        self._changed()

    def rewind(self, source: TopicPartition, offset: int) -> None:
        """Go on from here, in an input that is no longer the log that was being read."""
        detail = (
            f"The log lacks what was read before offset {self.positions[source]}, so it was cut "
            f"short or made anew. Reading goes on at offset {offset}."
        )
        self._lose(source, detail)
        self._metrics.rewinds.inc()
        self.positions[source] = offset
        self._changed()

    def place(self, positions: dict[TopicPartition, int]) -> None:
        """Start here, for want of saved positions."""
        self.positions = positions
        self._changed()

    def retire(self, since: float) -> None:
        before = len(self.state.fast.table)
        self._publish(streams_of(self.engine.retire(since)))
        self._changed()
        gone = before - len(self.state.fast.table)
        log.info("partition %d: retired %d silent cells", self.number, gone)

    def publish_fleet(self) -> None:
        self._publish({"fleet": self.state.fleet.news()})

    def snapshot(self, batch_bytes: int = BATCH_BYTES) -> Iterator[Entry]:
        """What has changed since the last one, in values that fit such a batch with their keys."""
        self.unsaved_since = None
        places = places_to_save(self._context.partitions, self.positions, self.bookmarks)
        return self.engine.snapshot(places, min(PIECE_BYTES, batch_bytes * 3 // 4))

    def restore(self, saved: dict[bytes, bytes]) -> bool:
        """Load, and empty, the changelog's latest records. Returns whether it had the positions."""
        head, warnings = self.engine.restore(saved, reset_state=self._context.reset_state)
        if head and head["partitions"] != self._context.partitions:
            raise recounted(head["partitions"], self._context.partitions)
        self.positions, self.bookmarks = places_in(head, self._context.settings.kafka)
        self.unchecked = dict(self.bookmarks)
        for warning in warnings:
            log.warning("partition %d: %s", self.number, warning)
            self._changed()
        return bool(head)

    def report_damage(self) -> None:
        topic = self._context.settings.kafka.topic("state")
        place = {"topic": topic, "partition": self.number, "offset": None}
        streams = streams_of(self.engine.drop_damaged())
        streams["rejected"] = [rejected_record(f, place, None) for f in streams["rejected"]]
        self._publish(streams)

    def _step(self, name: str, batch: Batch, room: Room) -> Streams:
        intake, engine, now = self._context.intake, self.engine, time.time()
        if name == "telemetry":
            return intake.telemetry(
                batch, lambda r: engine.step(r, self._defer, now=now, room=room)
            )
        items, indexes, faults = intake.records(batch, name)
        out = {}
        if name == "cycles":
            out = engine.step_cycles(items, now=now, room=room)
            faults += [(indexes[k], found) for k, found in out.pop("rejected")]
        else:
            for split in engine.step_health(items, batch.source.partition):
                log.error(_SPLIT, *split, batch.source.partition)
        return streams_of(out) | {"rejected": rejections(batch, faults)}

    def _defer(self, estimates: Estimates) -> Sequence[Record]:
        self.backlog.add(estimates, most=_WAITING_ESTIMATES * len(self))
        return ()

    def _lose(self, source: TopicPartition, detail: str) -> None:
        self.bookmarks.pop(source, None)
        self.unchecked.pop(source, None)
        log.error("%s[%d]: %s", *source, detail)
        place = source._asdict() | {"offset": self.positions[source]}
        self._publish({"rejected": [rejected_record(fault("input_lost", detail), place, None)]})

    def _publish(self, streams: Streams) -> None:
        self._outbox.put_records(self.number, streams)
        self._metrics.count(streams, self.engine.tally)

    def _changed(self) -> None:
        self.unsaved_since = self.unsaved_since or time.monotonic()
