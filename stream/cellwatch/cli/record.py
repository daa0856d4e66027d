"""`cellwatch record`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cellwatch.cli import options
from cellwatch.errors import CellwatchError
from cellwatch.model.records import STREAMS

_NAMES = (*STREAMS, "telemetry")


def record(
    name: Annotated[str, Argument(help=f"One of {', '.join(_NAMES)}.")],
    out: Annotated[Path, Option(metavar="FILE", help="Gets one message a line.")],
    broker: options.Broker = None,
    wait: Annotated[
        bool, Option("--wait", help="First let the workers finish what has been published.")
    ] = False,
    config: options.Config = options.GROUP,
) -> None:
    """Save a topic, up to its present end, as JSON Lines."""
    from cellwatch.kafka import record as reading
    from cellwatch.kafka.client import run_async

    kafka = config.load(kafka__broker=broker).kafka
    name = name.removeprefix(kafka.topic(""))
    if name not in _NAMES:
        raise CellwatchError(f"{name!r} is not one of {', '.join(_NAMES)}")
    count = run_async(reading.record(kafka, name, out, wait=wait))
    hint = "" if count or wait else " (--wait lets the workers catch up first)"
    print(f"Wrote {count:,} messages of {kafka.topic(name)} to {out}{hint}")
