"""Giving a fleet more partitions. Each cell's state goes where its next message will.

Partitions are added first, and then one transaction moves the state and the unread input. Between
the two, workers refuse to start, and the command can be run again.
"""

import asyncio
import logging
import time
import zlib
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import orjson
from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.admin import NewPartitions

from cellwatch.config.kafka import KafkaSettings
from cellwatch.config.settings import Settings
from cellwatch.engine.state.format import HEAD, LAYOUT, Corrupt, unseal, whose
from cellwatch.errors import CellwatchError
from cellwatch.kafka import topics
from cellwatch.kafka.batches import read
from cellwatch.kafka.changelog import new_writer, read_latest
from cellwatch.kafka.client import Producer, explained, new_consumer, new_reader, started
from cellwatch.kafka.head import Positions, places_in
from cellwatch.kafka.homes import Homes
from cellwatch.kafka.outbox import Message, partition_of, send
from cellwatch.kafka.record import bounds, existing_topics
from cellwatch.wire.decode import Decoder

log = logging.getLogger(__name__)

PARTITIONERS: dict[str, Callable[[bytes, int], int]] = {
    "murmur2": partition_of,
    "crc32": lambda key, partitions: zlib.crc32(key) % partitions,
}
_INPUTS = ("telemetry", "cycles", "health")
_GROWN = tuple(name for name in topics.TOPICS if name != "fleet")
_QUIET_S = 2.0
_KEYS_CHECKED = 200  # of the latest messages of each partition


class Done(NamedTuple):
    cells: int
    moved: int
    unread: int


async def repartition(settings: Settings, count: int, partitioner: str) -> Done:
    kafka = settings.kafka
    with explained(kafka):
        counts = await existing_topics(kafka)
        if count < (most := max(counts.get(name, 0) for name in _GROWN)):
            raise CellwatchError(f"there are {most} partitions, and Kafka cannot take any away")
        await _check_no_workers(settings)
        for number in range(counts.get("state", 0)):  # ends what a killed worker left half written
            async with started(new_writer(kafka, number)):
                pass
        async with (
            started(new_writer(kafka, "repartition")) as writer,
            started(new_consumer(kafka, isolation_level="read_uncommitted")) as probe,
        ):
            deal = _Deal(settings, count, partitioner, probe)
            await deal.survey(counts)
            await _grow(kafka, count)
            return await deal.carry_out(writer)


async def _check_no_workers(settings: Settings) -> None:
    """One that was killed stays in the group until its session ends."""
    deadline = time.monotonic() + settings.worker.session_s + 2
    async with topics.administer(settings.kafka) as admin:
        while True:
            (answer,) = await admin.describe_consumer_groups([settings.kafka.prefix])
            if not answer.to_object()["groups"][0]["members"]:
                return
            if time.monotonic() > deadline:
                raise CellwatchError("workers are running. Stop them first; nothing was changed")
            await asyncio.sleep(0.5)


async def _grow(kafka: KafkaSettings, count: int) -> None:
    async with topics.administer(kafka) as admin:
        counts = await topics.partition_counts(admin, kafka)
        if short := [kafka.topic(name) for name in _GROWN if counts.get(name, count) < count]:
            await admin.create_partitions(dict.fromkeys(short, NewPartitions(count)))
        while any(counts.get(name, count) < count for name in _GROWN):
            await asyncio.sleep(0.1)
            counts = await topics.partition_counts(admin, kafka)


class _Deal:
    def __init__(
        self, settings: Settings, count: int, partitioner: str, probe: AIOKafkaConsumer
    ) -> None:
        self._kafka, self._input, self._count = settings.kafka, settings.input, count
        self._partitioner, self._hash, self._probe = partitioner, PARTITIONERS[partitioner], probe
        self._before = 0  # the count under which the state was saved
        self._positions: Positions = {}
        self._layouts: dict[bytes, bytes] = {}
        self._held: dict[tuple[str, str], int] = {}  # the partition, by stage and id
        self._homes = Homes(self._held, count, self._hash)
        self._heard = 0  # the sum of telemetry's end offsets

    async def survey(self, counts: dict[str, int]) -> None:
        """Find what there is, and refuse before anything is changed."""
        telemetry = topics.sources_of(self._kafka, "telemetry", counts)
        ends, began = await self._ends(telemetry), time.monotonic()
        for number in range(counts.get("state", 0)):
            self._note(number, await self._saved(number))
        if not self._before:
            raise CellwatchError(
                f"{self._kafka.topic('state')} holds no state, so there is none to keep. Give "
                "every topic but fleet the same number of partitions with kafka-topics.sh"
            )
        for (stage, name), number in self._held.items():
            if (
                stage != "fleet"
                and self._hash(self._homes.key(stage, name), self._before) != number
            ):
                raise self._unknown_home(
                    f"{name!r} is not on the partition that {self._partitioner} gives it"
                )
        await self._check_keys(ends)
        await asyncio.sleep(began + _QUIET_S - time.monotonic())
        if await self._ends(telemetry) != ends:
            raise CellwatchError(
                "telemetry is arriving. Stop the gateways first; nothing was changed"
            )
        self._heard = sum(ends.values())

    async def carry_out(self, writer: Producer) -> Done:
        kafka, grown = self._kafka, dict.fromkeys(_INPUTS, self._count)
        for name in (*_INPUTS, "state"):
            while len(await writer.partitions_for(kafka.topic(name))) < self._count:
                await writer.client.force_metadata_update()
        inputs = {name: topics.sources_of(kafka, name, grown) for name in _INPUTS}
        # Workers go on from these ends, after which they find the copies of what was unread.
        ends = await self._ends([source for sources in inputs.values() for source in sources])
        await writer.begin_transaction()
        unread = {name: await self._pass_on(writer, name, inputs[name], ends) for name in _INPUTS}
        for number in range(self._before):
            await self._move(writer, number)
        await self._write_heads(writer, ends)
        await writer.send_offsets_to_transaction(ends, kafka.prefix)
        now = await self._ends(inputs["telemetry"])
        if sum(now.values()) != self._heard + unread["telemetry"]:
            await writer.abort_transaction()
            raise CellwatchError(
                "telemetry arrived meanwhile. Stop the gateways, and run this again"
            )
        await writer.commit_transaction()
        cells = {name: at for (stage, name), at in self._held.items() if stage in ("fast", "slow")}
        moved = sum(self._homes.of("fast", name) != at for name, at in cells.items())
        return Done(len(cells), moved, sum(unread.values()))

    def _unknown_home(self, why: str) -> CellwatchError:
        return CellwatchError(
            f"{why}, so it cannot be told where its messages will go. Every gateway must key them "
            "by the cell's or pack's id, and hash as --partitioner says. Nothing was changed"
        )

    async def _ends(self, sources: list[TopicPartition]) -> Positions:
        return (await bounds(self._probe, sources))[1]

    async def _saved(self, number: int) -> dict[bytes, bytes]:
        source = TopicPartition(self._kafka.topic("state"), number)
        async with started(new_reader(self._kafka)) as reader:  # it ends before our own writes
            return await read_latest(self._kafka, *await bounds(reader, [source]))

    def _note(self, number: int, saved: dict[bytes, bytes]) -> None:
        if not saved:
            return
        try:
            head = orjson.loads(unseal(HEAD, saved.pop(HEAD, b"")))
        except Corrupt:
            raise CellwatchError(
                f"partition {number} has no readable positions. Let a worker run on it first"
            ) from None
        self._before = head["partitions"]
        self._positions |= places_in(head, self._kafka)[0]
        for key, value in saved.items():
            if key.startswith(LAYOUT):
                self._layouts[key] = value
            elif self._held.setdefault(whose(key)[:2], number) != number:
                raise self._unknown_home(f"{whose(key)[1]!r} comes on two partitions")

    async def _check_keys(self, ends: Positions) -> None:
        """With few partitions, a key that is not the id can give the same one by chance."""
        decoder = Decoder(self._input)
        async with started(new_reader(self._kafka)) as reader:
            firsts, ends = await bounds(reader, list(ends))
            starts = {s: max(firsts[s], end - _KEYS_CHECKED) for s, end in ends.items()}
            async for batch in read(reader, starts, ends):
                found = decoder.decode(batch.values, batch.keys, need_key=self._before > 1)
                for row, at in enumerate(found.message.tolist()):
                    cell_id, key = found.readings.cell_ids_of(row)[0], batch.keys[at]
                    known = ("fast", cell_id) in self._held and row not in found.readings.events
                    if known and key != self._homes.key("fast", cell_id):
                        said = f"the key {key.decode(errors='replace')!r}" if key else "no key"
                        raise self._unknown_home(f"{cell_id!r} comes with {said}")

    async def _pass_on(
        self, writer: Producer, name: str, sources: list[TopicPartition], ends: Positions
    ) -> int:
        """Anything already in a cell's new partition is newer than what is in its old one."""
        passed = 0
        async with started(new_reader(self._kafka)) as reader:
            firsts = await reader.beginning_offsets(sources)
            starts = {s: max(firsts[s], self._positions.get(s, 0)) for s in sources}
            if any(starts[source] > ends[source] for source in sources):
                raise CellwatchError(f"{self._kafka.topic(name)} has been made anew or cut short")
            if any(first > self._positions.get(s, first) for s, first in firsts.items()):
                log.warning("Kafka deleted some of %s before it was read", self._kafka.topic(name))
            for already_home in False, True:
                async for batch in read(reader, starts, ends):
                    dealt: dict[int, list[Message]] = defaultdict(list)
                    for key, value in zip(batch.keys, batch.values, strict=True):
                        key_of_cell = self._homes.key("fast", (key or b"").decode(errors="replace"))
                        home = self._hash(
                            key or b"" if name == "telemetry" else key_of_cell, self._count
                        )
                        if (home == batch.source.partition) == already_home:
                            dealt[home].append((key, value))
                    for home, messages in dealt.items():
                        await send(writer, sources[home], messages)
                        passed += len(messages)
        return passed

    async def _move(self, writer: Producer, number: int) -> None:
        dealt: dict[int, list[Message]] = defaultdict(list)
        for key, value in (await self._saved(number)).items():
            if key == HEAD or key in self._layouts:
                continue
            home, placed = self._homes.placed(key, value)
            if (home, placed) != (number, value):
                dealt[home].append((key, placed))
            if home != number:
                dealt[number].append((key, None))
        for home, messages in dealt.items():
            await send(writer, TopicPartition(self._kafka.topic("state"), home), messages)

    async def _write_heads(self, writer: Producer, ends: Positions) -> None:
        for number, head in enumerate(self._homes.heads(self._kafka, ends)):
            to = TopicPartition(self._kafka.topic("state"), number)
            await send(writer, to, [*self._layouts.items(), head])
