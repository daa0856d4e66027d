"""Moving a site to Kafka. Its checkpoint is already a worker's, and is dealt to the partitions."""

from collections import defaultdict
from collections.abc import Callable, Iterable

import orjson
from aiokafka import TopicPartition

from cellwatch.config.kafka import KafkaSettings
from cellwatch.engine.state.format import HEAD, LAYOUT, Entry, whose
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import explained, new_producer, new_reader, started
from cellwatch.kafka.head import Positions
from cellwatch.kafka.homes import Homes
from cellwatch.kafka.outbox import Outbox, message_of, partition_of, send
from cellwatch.kafka.record import bounds, read_topic
from cellwatch.kafka.topics import prepare, sources_of

_COPIED = ("cycles", "health", "alerts")


async def move(
    kafka: KafkaSettings, state: dict[bytes, bytes], lines_of: Callable[[str], Iterable[bytes]]
) -> int:
    """`lines_of` gives the records of a stream so far. Returns the number of partitions."""
    layouts = {key: value for key, value in state.items() if key.startswith(LAYOUT)}
    held = {key: value for key, value in state.items() if key != HEAD and key not in layouts}
    with explained(kafka):
        count = await prepare(kafka)
        await _check_unused(kafka)
        homes = Homes({whose(key)[:2] for key in held}, count, partition_of)
        async with started(new_producer(kafka)) as producer:
            outbox = Outbox(producer, kafka)
            for stream in _COPIED:
                for record in map(orjson.loads, lines_of(stream)):
                    outbox.put(stream, homes.of("fast", record["cell_id"]), [message_of(record)])
                    await outbox.room()
            await outbox.flush()
        # Workers start after the records that were copied, and before any telemetry that waits.
        positions: Positions = {}
        async with started(new_reader(kafka)) as reader:
            for name in "telemetry", "cycles", "health":
                starts, ends = await bounds(reader, sources_of(kafka, name, {name: count}))
                positions |= starts if name == "telemetry" else ends
        dealt: dict[int, list[Entry]] = defaultdict(list)
        for key, value in held.items():
            number, placed = homes.placed(key, value)
            dealt[number].append((key, placed))
        # One transaction, so that a move which is cut short leaves no state, and can be run again.
        name = f"{kafka.topic('state')}-move"
        async with started(new_producer(kafka, transactional_id=name)) as writer:
            await writer.begin_transaction()
            for number, head in enumerate(homes.heads(kafka, positions)):
                to = TopicPartition(kafka.topic("state"), number)
                await send(writer, to, [*layouts.items(), *dealt[number], head])
            await writer.send_offsets_to_transaction(positions, kafka.prefix)
            await writer.commit_transaction()
    return count


async def _check_unused(kafka: KafkaSettings) -> None:
    if [batch async for batch in read_topic(kafka, "state") if len(batch)]:
        raise CellwatchError(
            f"{kafka.topic('state')} already holds state, from a worker or an earlier move. "
            "Move the site before the first worker starts, or under another kafka.prefix"
        )
