"""The changelog's record of where a partition stands in each input."""

from collections.abc import Mapping

from aiokafka import TopicPartition

from cellwatch.config.kafka import KafkaSettings
from cellwatch.kafka.batches import Bookmark

Positions = dict[TopicPartition, int]
Bookmarks = dict[TopicPartition, Bookmark]


def places_to_save(partitions: int, positions: Positions, bookmarks: Bookmarks) -> Mapping:
    names = {s: f"{s.topic.rpartition('.')[2]}/{s.partition}" for s in positions}
    return {
        "positions": {names[source]: at for source, at in positions.items()},
        "bookmarks": {names[source]: list(mark) for source, mark in bookmarks.items()},
        "partitions": partitions,
    }


def places_in(head: Mapping, kafka: KafkaSettings) -> tuple[Positions, Bookmarks]:
    positions, bookmarks = {}, {}
    for where, offset in head.get("positions", {}).items():
        name, partition = where.split("/")
        source = TopicPartition(kafka.topic(name), int(partition))
        positions[source] = offset
        if mark := head.get("bookmarks", {}).get(where):
            bookmarks[source] = Bookmark(*mark)
    return positions, bookmarks
