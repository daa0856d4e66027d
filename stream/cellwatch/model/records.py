"""What the stages produce."""

import math
from typing import Any, NamedTuple

STREAMS = ("estimates", "cycles", "health", "alerts", "rejected", "fleet", "packs")

# One message, as plain JSON values. What is unknown is None.
Record = dict[str, Any]

# For each stream, its records in input order, each with the position of the input that caused it.
Output = dict[str, list[tuple[int, Any]]]
Streams = dict[str, list[Any]]  # the same, without the positions


class Gone(NamedTuple):
    """In place of a record of `cycles` or `health`: the next stage is to forget the cell."""

    cell_id: str


def streams_of(output: Output) -> Streams:
    return {name: [record for _, record in pairs] for name, pairs in output.items()}


def fault(
    reason: str, detail: str, cell_id: str | None = None, time: float | None = None
) -> Record:
    """The start of a rejected record. The driver adds where the input came from."""
    return {"cell_id": cell_id, "time": time, "reason": reason, "detail": detail}


def known(value: float, digits: int) -> float | None:
    """A number as it is published: rounded, or None where it is not finite."""
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None
