"""A chunk's columns as ids, times and numbers in our units."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.errors import CellwatchError
from cellwatch.sources.files.account import Account
from cellwatch.sources.files.clocks import Owners
from cellwatch.sources.files.directions import directions
from cellwatch.sources.files.header.layout import CURRENT_ROLES, Column, Layout
from cellwatch.sources.files.numbers import Numbers, distinct, listed, number
from cellwatch.sources.files.recording import SET_ENCODING, Recording
from cellwatch.sources.files.response import Trace
from cellwatch.sources.files.slots import Grid, is_live
from cellwatch.sources.files.table import Chunk, Table
from cellwatch.sources.files.timeline import Timeline
from cellwatch.wire import packs
from cellwatch.wire.rejected import Refusal, quoted
from cellwatch.wire.units import Floats, convert
from cellwatch.wire.values import parse_id

_TEXT_ROLES = ("state", "cell_voltages_v", "cell_temperatures_c")
_SUMMARIES = {"total", "totals", "grand total", "sum", "summe", "average", "mean", "min", "max"}
_UNSEEN = "\u200b\u2060\ufeff"  # spaces of no width


@dataclass
class Parsed:
    chunk: Chunk
    owners: Owners  # a cell or a pack; None where the row is refused for its id
    time: Floats
    voltage: Floats  # of the cell, or of the whole pack
    cells: Floats | None
    current: Floats  # in the file's own sign
    marked: NDArray[np.int8]


class Fields:
    """One pass through a table."""

    def __init__(
        self, recording: Recording, table: Table, layout: Layout, account: Account
    ) -> None:
        self._recording, self._table, self._layout = recording, table, layout
        self._settings, self._columns = recording.settings, layout.columns
        # There are packs of over 1,000 V but not 2,000, and 1,100 Ah is a cell of 1.1.
        small = {column.index: 2 for column in layout.each_column() if column.unit == "V"}
        if (capacity := self._columns.get("capacity_ah")) and capacity.unit != "mAh":
            small[capacity.index] = 1
        self._numbers = Numbers(self._settings.decimal, table.usual_decimal, small)
        self._timeline = None
        if "time" in self._columns:
            self._timeline = Timeline(table, layout, self._numbers, self._settings, account)
        self._codes: dict[Any, int] = {}

    def chunks(self) -> Iterator[Chunk]:
        text = {
            *self._layout.ids,
            *(self._columns[r].index for r in _TEXT_ROLES if r in self._columns),
        }
        for chunk in self._table.chunks(self._layout.indices()):
            if len(chunk.rows):
                self._numbers.learn({k: v for k, v in chunk.columns.items() if k not in text})
                yield chunk

    def parsed(self, chunk: Chunk) -> Parsed:
        owners, cells, voltage = self.voltages(chunk)
        flow = next(role for role in CURRENT_ROLES if role in self._columns)
        if pair := self._layout.pair:
            out, into = (np.abs(self.role(chunk, role)) for role in pair)
            # The one that is not flowing may be left blank.
            current = np.where(np.isnan(out), -into, np.where(np.isnan(into), out, out - into))
        else:
            current = self.role(chunk, flow)
        if flow.endswith("_w"):
            whole = voltage if cells is None else np.where(np.isnan(voltage), total(cells), voltage)
            current = current / whole
        marked = np.zeros(len(chunk.rows), np.int8)
        if state := self._columns.get("state"):
            marked = directions(self._layout.header[state.index], chunk.columns[state.index])
        return Parsed(chunk, owners, self.time(chunk, owners), voltage, cells, current, marked)

    def voltages(self, chunk: Chunk) -> tuple[Owners, Floats | None, Floats]:
        lone = self.role(chunk, "pack_v" if self._layout.is_pack else "voltage_v")
        return self.owners(chunk), self.grid(chunk, "cell_voltages_v"), lone

    def grids(self) -> Iterator[Grid]:
        for owners, cells, pack_v in map(self.voltages, self.chunks()):
            assert cells is not None
            yield owners, cells, pack_v

    def trace(self, parsed: Parsed) -> Trace:
        chunk, (names, codes) = parsed.chunk, parsed.owners
        voltage = parsed.voltage
        if parsed.cells is not None:
            voltage = total(parsed.cells) / is_live(parsed.cells).sum(axis=1)
        step = np.zeros(len(codes), np.intp)
        if state := self._columns.get("state"):
            step = self._coded(*distinct(chunk.columns[state.index]))
        voltage = np.where(np.isfinite(voltage), voltage, np.nan)
        soc = np.nan_to_num(self.role(chunk, "bms_soc_pct"), nan=np.nan, posinf=np.nan)
        owner = self._coded(names, codes)
        return Trace(
            owner, parsed.time, parsed.current, voltage, soc, parsed.marked, step, chunk.rows
        )

    def _coded(self, names: list[Any], codes: NDArray[np.intp]) -> NDArray[np.intp]:
        """Numbers that mean the same in every chunk."""
        return np.array([self._codes.setdefault(name, len(self._codes)) for name in names])[codes]

    def time(self, chunk: Chunk, owners: Owners) -> Floats:
        if self._timeline is None:
            return np.full(len(chunk.rows), np.nan)
        return self._timeline.read(chunk, owners) + 0.0

    def has_wall_clock(self) -> bool:
        return bool(self._timeline and self._timeline.is_wall_clock)

    def role(self, chunk: Chunk, role: str) -> Floats:
        return self._floats(chunk, self._columns.get(role))

    def _floats(self, chunk: Chunk, column: Column | None) -> Floats:
        if column is None:
            return np.full(len(chunk.rows), np.nan)
        return convert(
            self._numbers.read(column.index, chunk.columns[column.index], column.unit), column.unit
        )

    def grid(self, chunk: Chunk, role: str) -> Floats | None:
        """A pack's per-cell values, from numbered columns or from one column of lists."""
        if role in self._layout.per_cell:
            return np.column_stack([self._floats(chunk, c) for c in self._layout.per_cell[role]])
        if role not in self._columns:
            return None
        lines = [_items(value) for value in listed(chunk.columns[self._columns[role].index])]
        for k, line in enumerate(lines):
            try:
                packs.check_size(len(line), self._settings.max_pack_cells)
            except Refusal as refusal:
                chunk.refusals[k], lines[k] = refusal, []
        grid = np.full((len(lines), max(1, *map(len, lines))), np.nan)
        for k, line in enumerate(lines):
            grid[k, : len(line)] = list(map(number, line))
        return convert(grid, self._columns[role].unit)

    def owners(self, chunk: Chunk) -> Owners:
        layout = self._layout
        parts: list[tuple[Any, ...]] = [(layout.cell_id or self._recording.cell_id(),)]
        codes = np.zeros(len(chunk.rows), np.intp)
        for place, index in enumerate(layout.ids):
            names, own = distinct(chunk.columns[index])
            pairs, codes = np.unique(codes * len(names) + own, return_inverse=True)
            parts = [
                (*parts[k // len(names)][:place], names[k % len(names)]) for k in pairs.tolist()
            ]
        counts, refusals = np.bincount(codes), {}
        ids: dict[str | None, int] = {}  # "A" and "A " are one
        merged = np.zeros(len(parts), np.intp)
        for code, values in enumerate(parts):
            try:
                name = self._id([*values, *filter(None, [layout.device])], counts[code])
            except Refusal as refusal:
                name, refusals[code] = None, refusal
            merged[code] = ids.setdefault(name, len(ids))
        for k in np.flatnonzero(np.isin(codes, list(refusals))).tolist():
            chunk.refusals.setdefault(k, refusals[codes[k]])
        return list(ids), merged[codes]

    def _id(self, values: list[Any], rows: int) -> str:
        most = self._settings.max_id_length
        most -= self._layout.is_pack * len(f"/{self._settings.max_pack_cells}")
        for value in values:
            # Two bytes of GBK may also happen to be a control character in UTF-8.
            if isinstance(value, str) and re.search("[\ufffd\x80-\x9f]", value):
                problem = (
                    f"The id {quoted(value)} is not in {self._recording.encoding}. {SET_ENCODING}"
                )
                raise CellwatchError(problem) if rows > 1 else Refusal("bad_id", f"{problem}.")
        trimmed = (v.strip().strip(_UNSEEN) if isinstance(v, str) else v for v in values)
        text = parse_id("/".join(parse_id(value, most) for value in trimmed), most)
        if rows == 1 and text.casefold().rstrip(":") in _SUMMARIES:
            raise Refusal("bad_row", f"The row {quoted(text)} is a summary, not a reading.")
        return text


def total(cells: Floats) -> Floats:
    return np.where(is_live(cells), cells, 0).sum(axis=1)


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return re.split(r"\s*;\s*" if ";" in value else r"\s*,\s*|\s+", value.strip("[] "))
    return value if isinstance(value, list) else [value]
