"""`cellwatch repartition`."""

from enum import StrEnum
from typing import Annotated

from typer import Option

from cellwatch.cli import options


class Partitioner(StrEnum):
    murmur2 = "murmur2"
    crc32 = "crc32"


def repartition(
    partitions: Annotated[int, Option(min=1, max=10_000, help="How many there are to be.")],
    partitioner: Annotated[
        Partitioner,
        Option(help="How gateways hash a key: murmur2 in Java and cellwatch, crc32 in librdkafka."),
    ] = Partitioner.murmur2,
    broker: options.Broker = None,
    config: options.Config = options.GROUP,
) -> None:
    """Give a fleet more partitions, and keep its state. Stop its workers and gateways first."""
    from cellwatch.kafka import repartition as dealing
    from cellwatch.kafka.client import run_async

    chosen = config.load(kafka__broker=broker)
    done = run_async(dealing.repartition(chosen, partitions, partitioner.value))
    print(
        f"{chosen.kafka.topic('*')} now have {partitions} partitions. {done.moved:,} of "
        f"{done.cells:,} cells moved, and {done.unread:,} unread messages were passed on. "
        "Start the workers and the gateways again."
    )
