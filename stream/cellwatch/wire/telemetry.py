"""Readings as telemetry messages. Decoding them gives the same readings, bit for bit."""

from collections.abc import Container, Iterator
from itertools import repeat
from typing import Any

import numpy as np
import orjson

from cellwatch.model.events import REPLACED, Event
from cellwatch.model.ids import cell_id_of, pack_of
from cellwatch.model.reading import MEASURED, Readings

# A message with this field is already in our names, units and sign, so that [input] is applied
# once: by whoever read the file or the gateway, and not again by the worker.
MARK = "cellwatch"
VERSION = 1

_ALWAYS = ("time", "voltage_v", "current_a")
_OF_SINGLE_CELLS = ("cell_id", "voltage_v", "pack_median_v", "pack_cells")


def to_messages(readings: Readings, lone: Container[str] = ()) -> Iterator[tuple[bytes, bytes]]:
    """A (key, value) pair for each row, in order."""
    rows = readings.rows
    sent = [name for name in MEASURED if name in _ALWAYS or not np.isnan(rows[name]).all()]
    names = (MARK, "cell_id", *sent)
    lines = zip(repeat(VERSION), readings.ids, *(_plain(rows[name]) for name in sent))
    for row, (line, cells) in enumerate(zip(lines, rows["cells"].tolist(), strict=True)):
        if row in readings.events:
            yield event_message(readings.events[row], lone)
            continue
        message = dict(zip(names, line, strict=False))
        yield line[1].encode(), orjson.dumps(_of_pack(readings, row, message) if cells else message)


def event_message(event: Event, lone: Container[str] = ()) -> tuple[bytes, bytes]:
    """That of a cell like "van/1" has its pack's key, unless it is one of the `lone` cells."""
    owner, time, of_pack = event
    place = None if of_pack or owner in lone else pack_of(owner)
    message = {MARK: VERSION, "pack_id" if of_pack else "cell_id": owner, "time": time}
    return (place[0] if place else owner).encode(), orjson.dumps(message | {"event": REPLACED})


def _of_pack(readings: Readings, row: int, message: dict[str, Any]) -> dict[str, Any]:
    cells, pack_id = readings.cells_of(row), message["cell_id"]
    voltages, surfaces = (
        _plain(readings.cell_voltages_v[cells]),
        readings.cell_temperatures_c[cells],
    )
    if number := int(readings.rows["only_cell"][row]):  # it goes on as it came
        return message | {"cell_id": cell_id_of(pack_id, number), "voltage_v": voltages[0]}
    whole = {MARK: VERSION, "pack_id": pack_id}
    whole |= {name: value for name, value in message.items() if name not in _OF_SINGLE_CELLS}
    whole["cell_voltages_v"] = voltages
    if surfaces.tobytes() != readings.rows["temperature_c"][row].tobytes() * len(surfaces):
        whole["cell_temperatures_c"] = _plain(surfaces)
    return whole


def _plain(values: np.ndarray) -> list[Any]:
    """NaN is written as null. Infinity would be too, and so be taken for "not sent"."""
    plain = values.tolist()
    for k in np.flatnonzero(np.isinf(values)).tolist():
        plain[k] = "unreadable"
    return plain
