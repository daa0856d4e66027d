"""The few thousand points of a pack's recording that its charts in the report need."""

import math
import warnings
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import orjson
from numpy.typing import NDArray

from cellwatch.lab.hindsight.excerpts import thinned
from cellwatch.lab.hindsight.packs import key_in, key_of, lines_in
from cellwatch.lab.hindsight.recording import Recording
from cellwatch.model.records import Record
from cellwatch.verdict.facts import PackRun

_PACK_FIELDS = ("time", "soc", "soc_sigma", "cell_voltage_min_v", "cell_voltage_max_v")
_CELL_FIELDS = ("time", "soc", "capacity_ah")
_PACK_ROWS, _PACK_POINTS = 20_000, 1600
_CELL_ROWS_IN_ALL = 100_000
_FEWEST_CELL_ROWS, _MOST_CELL_ROWS = 100, 800


@dataclass
class Rows:
    """Some fields of every `stride`-th line that it is given."""

    fields: tuple[str, ...]
    stride: int
    seen: int = 0
    kept: list[list[float | None]] = field(default_factory=list)

    def add(self, line: bytes) -> None:
        if self.seen % self.stride == 0:
            record = orjson.loads(line)
            self.kept.append([record.get(name) for name in self.fields])
        self.seen += 1

    def columns(self) -> dict[str, NDArray[np.float64]]:
        table = np.array(self.kept, float).reshape(-1, len(self.fields))
        return dict(zip(self.fields, table.T, strict=True))


@dataclass
class History:
    pack: Rows
    cells: dict[str, Rows]

    def charge(self) -> Record:
        return thinned(self.pack.columns(), ("time", "soc", "soc_sigma"), "soc", _PACK_POINTS)

    def voltage_spread(self) -> Record:
        columns = self.pack.columns()
        columns["spread_v"] = columns["cell_voltage_max_v"] - columns["cell_voltage_min_v"]
        return thinned(columns, ("time", "spread_v"), "spread_v", _PACK_POINTS)

    def differences(self, singled_out: Container[int]) -> Record:
        """From the median cell: a line for each cell that is singled out, a band for the rest."""
        cells = {n: rows.columns() for n, rows in enumerate(self.cells.values(), 1) if rows.kept}
        if not cells:
            return {"time": []}
        time = np.unique(max((columns["time"] for columns in cells.values()), key=len))
        soc, ah = (
            np.array([_at(time, columns["time"], columns[name]) for columns in cells.values()])
            for name in ("soc", "capacity_ah")
        )
        with warnings.catch_warnings(action="ignore"):  # of moments at which no cell is known
            return {
                "time": time,
                "soc": _lines(soc - np.nanmedian(soc, axis=0), list(cells), singled_out),
                "capacity": _lines(ah / np.nanmedian(ah, axis=0) - 1, list(cells), singled_out),
            }


def _at(wanted: np.ndarray, time: np.ndarray, values: np.ndarray) -> NDArray[np.float64]:
    """A cell that missed readings has its rows at other times than the rest."""
    order = np.argsort(time, kind="stable")
    return np.interp(wanted, time[order], values[order], left=np.nan, right=np.nan)


def _lines(apart: np.ndarray, numbers: list[int], singled_out: Container[int]) -> Record:
    percent, own = (100 * apart).round(2), np.array([n in singled_out for n in numbers])
    rest = percent if own.all() else percent[~own]
    return {
        "low": np.nanmin(rest, axis=0),
        "high": np.nanmax(rest, axis=0),
        "cells": {str(numbers[k]): percent[k] for k in np.flatnonzero(own)},
    }


def _estimates_a_reading(folder: Path, packs: Sequence[PackRun]) -> float:
    """About how many a cell has for each record of its pack, which may be written more often."""
    most = sum(pack.use.records * len(pack.cells) for pack in packs)
    lines = next(lines_in(folder, "estimates"), [])
    if not (most and lines):
        return 1.0
    count = len(lines) * (folder / "estimates.jsonl").stat().st_size / sum(map(len, lines))
    return min(count / most, 1.0)


def read_histories(
    folder: Path, packs: Sequence[PackRun], most: int, others: Recording
) -> list[History]:
    """Those of the first `most` packs. What is not about a cell of any pack goes to `others`."""
    charted = packs[:most]
    share = _CELL_ROWS_IN_ALL // max(sum(len(pack.cells) for pack in charted), 1)
    cell_rows = min(max(share, _FEWEST_CELL_ROWS), _MOST_CELL_ROWS)
    each = _estimates_a_reading(folder, packs)
    histories = [
        History(
            Rows(_PACK_FIELDS, -(-pack.use.records // _PACK_ROWS)),
            {
                cell_id: Rows(_CELL_FIELDS, math.ceil(each * pack.use.records / cell_rows))
                for cell_id in pack.cells
            },
        )
        for pack in charted
    ]
    of_pack = {key_of("pack_id", p.pack_id): h.pack for p, h in zip(packs, histories, strict=False)}
    for lines in lines_in(folder, "packs"):
        for line in lines:
            if rows := of_pack.get(key_in(line)):
                rows.add(line)

    members = {cell_id for pack in packs for cell_id in pack.cells}
    of_cell: dict[bytes, Rows | None] = {key_of("cell_id", cell_id): None for cell_id in members}
    of_cell |= {key_of("cell_id", c): rows for h in histories for c, rows in h.cells.items()}
    for lines in lines_in(folder, "estimates"):
        lone = []
        for line in lines:
            if rows := of_cell.get(key := key_in(line)):
                rows.add(line)
            elif key not in of_cell:
                lone.append(line)
        others.estimate_count += len(lone)
        others.estimates.add([orjson.loads(lone[k]) for k in others.estimates.choose(len(lone))])
    for stream in "cycles", "health", "alerts", "rejected", "fleet":
        for lines in lines_in(folder, stream):
            records = map(orjson.loads, lines)
            kept = [r for r in records if stream == "rejected" or r.get("cell_id") not in members]
            others.add(stream, kept)
    return histories
