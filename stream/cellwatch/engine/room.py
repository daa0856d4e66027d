"""Keeping within input.max_cells.

A pack has a place for every cell up to its highest number, or as many as its messages say, and
each takes memory. So a place counts as a cell, even if that cell has never been heard.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from cellwatch.model.ids import cell_id_of
from cellwatch.model.reading import Indices, Readings
from cellwatch.model.records import Record, fault, known
from cellwatch.pack.stage import PackStage
from cellwatch.pack.table import places_needed


class Room(NamedTuple):
    cells: int  # new ones
    when_full: str  # what is said of the rest

    def refusal(self, cell_id: str, time: float | None) -> Record:
        return fault("too_many_cells", self.when_full, cell_id, time)


def admit(
    stage: PackStage, readings: Readings, room: Room
) -> tuple[Readings, Indices, list[tuple[int, Record]]]:
    """The readings that fit, their rows, and a fault for each row of which anything does not.

    A new pack fits whole or not at all. One that cannot grow goes on with the cells that it has.
    """
    needed, rows = places_needed(readings), np.arange(len(readings))
    if np.maximum(needed, 1).sum() <= room.cells:
        return readings, rows, []
    asks = list(zip(readings.ids, needed.tolist(), strict=True))
    for row in readings.events:  # they make no state
        asks[row] = "", -1
    if not (short := _short(stage, list(dict.fromkeys(asks)), max(room.cells, 0))):
        return readings, rows, []
    readings, kept, refused = readings.take(rows), np.ones(len(rows), bool), []
    for row, ask in enumerate(asks):
        if ask in short:
            line, size = readings.rows[row], short[ask]
            fitting = sum(number <= size for number in readings.numbers_of(row))
            if left_out := readings.cell_ids_of(row)[fitting:]:
                refused.append((row, room.refusal(left_out[0], known(line["time"], 6))))
            line["cells"], line["pack_cells"], kept[row] = fitting, size, fitting > 0
    return readings.take(rows[kept]), rows[kept], refused


def _short(stage: PackStage, asks: list[tuple[str, int]], room: int) -> dict[tuple[str, int], int]:
    """An ask is an id and the places that its pack needs, or 0 for a lone cell.

    Returns those that do not fit, each with the places that there are.
    """
    cells, short = stage.cells.table, {}
    sizes: dict[str, int] = {}
    for owner, needed in asks:
        size = sizes.get(owner, stage.table.room_of(owner)) if needed else 0
        unheard = (n for n in range(size, needed) if cell_id_of(owner, n + 1) not in cells)
        cost = len(list(islice(unheard, room + 1))) if needed else int(owner not in cells)
        if cost > room:
            short[owner, needed] = size
            continue
        room -= cost
        if needed > size:
            sizes[owner] = needed
    return short
