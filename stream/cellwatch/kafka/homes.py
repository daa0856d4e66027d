"""Dealing saved state to partitions: each cell's goes where its next message will."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator

from aiokafka import TopicPartition

from cellwatch.config.kafka import KafkaSettings
from cellwatch.engine.state.fleet import rehomed
from cellwatch.engine.state.format import Entry, head_of, whose
from cellwatch.kafka.head import Positions, places_to_save
from cellwatch.kafka.worker.assignor import inputs_of
from cellwatch.model.ids import pack_of


class Homes:
    """`held` has the stage and the id of all that is saved."""

    def __init__(
        self, held: Collection[tuple[str, str]], count: int, hashed: Callable[[bytes, int], int]
    ) -> None:
        self._held, self._count, self._hash = held, count, hashed

    def key(self, stage: str, name: str) -> bytes:
        """That of its telemetry."""
        place = None if stage == "pack" else pack_of(name)
        return (place[0] if place and ("pack", place[0]) in self._held else name).encode()

    def of(self, stage: str, name: str) -> int:
        return self._hash(self.key(stage, name), self._count)

    def placed(self, key: bytes, value: bytes) -> tuple[int, bytes]:
        """The partition of a saved value, and what it is there."""
        stage, name, _ = whose(key)
        home = self.of(stage, name)
        # The first partition has the whole fleet, and each cell's home.
        return (0, rehomed(key, value, home)) if stage == "fleet" else (home, value)

    def heads(self, kafka: KafkaSettings, positions: Positions) -> Iterator[Entry]:
        """For each partition in turn."""
        counts: dict[int, Counter[str]] = defaultdict(Counter)
        for stage, name in self._held:
            counts[0 if stage == "fleet" else self.of(stage, name)][stage] += 1
        for number in range(self._count):
            inputs = inputs_of(number, self._count).items()
            sources = [TopicPartition(kafka.topic(n), p) for n, own in inputs for p in own]
            places = places_to_save(self._count, {s: positions[s] for s in sources}, {})
            yield head_of(places, counts[number])
