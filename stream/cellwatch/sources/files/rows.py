"""The rows of a table as readings, or as capacities per cycle."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.config.input import BMS_FIELDS, CELL_EXTREMES
from cellwatch.errors import CellwatchError
from cellwatch.model.reading import Readings, blank_rows
from cellwatch.model.records import Record
from cellwatch.sources.files.account import Account
from cellwatch.sources.files.batch import Batch
from cellwatch.sources.files.fields import Fields, Parsed, total
from cellwatch.sources.files.header.layout import Layout
from cellwatch.sources.files.numbers import is_blank
from cellwatch.sources.files.recording import Recording
from cellwatch.sources.files.response import Trace
from cellwatch.sources.files.sections import Sections
from cellwatch.sources.files.sign import Sign, find_sign
from cellwatch.sources.files.slots import Slots, is_live
from cellwatch.sources.files.table import Chunk, Table
from cellwatch.wire import packs
from cellwatch.wire.rejected import Refusal, quoted, rejected_record
from cellwatch.wire.units import Floats, convert
from cellwatch.wire.values import bad_time, sound_times


class Rows:
    def __init__(
        self,
        recording: Recording,
        table: Table,
        layout: Layout,
        extra: Sequence[str],
        account: Account,
    ) -> None:
        self._recording, self._layout, self._columns = recording, layout, layout.columns
        self._account = account
        self._extra = [name for name in extra if name in self._columns]
        self._fields = Fields(recording, table, layout, account)
        # A pass that reads ahead leaves this one's clock and account alone.
        self._ahead = lambda: Fields(recording, table, layout, Account())
        self._slots = Slots(lambda: self._ahead().grids(), account)
        self._sections = Sections(layout)
        self._sign: Sign | None = None

    def __iter__(self) -> Iterator[Batch]:
        for chunk in self._fields.chunks():
            with np.errstate(all="ignore"):
                batch = self._cycles(chunk) if self._layout.is_cycles else self._readings(chunk)
            yield batch

    def _traces(self, first: Parsed) -> Iterator[Trace]:
        ahead = self._ahead()
        yield ahead.trace(first)
        chunks = ahead.chunks()
        if len(pair := list(islice(chunks, 2))) == 2:
            ahead.parsed(pair[0])  # for its clock
            yield from (ahead.trace(ahead.parsed(chunk)) for chunk in chain(pair[1:], chunks))

    def _readings(self, chunk: Chunk) -> Batch:
        fields, layout = self._fields, self._layout
        parsed = fields.parsed(chunk)
        if self._sign is None:
            self._sign = find_sign(
                self._traces(parsed), layout, self._recording.settings, self._account
            )
        rows = blank_rows(len(chunk.rows))
        rows["time"], rows["voltage_v"] = parsed.time, parsed.voltage
        rows["current_a"] = convert(self._sign.ours(parsed.current, parsed.marked, chunk.rows), "A")
        for role in self._columns.keys() & {"temperature_c", "ambient_c", *BMS_FIELDS}:
            rows[role] = fields.role(chunk, role)
        for role, extreme in zip(CELL_EXTREMES, (np.fmin, np.fmax), strict=True):
            if role in layout.per_cell and (cells := fields.grid(chunk, role)) is not None:
                rows[role] = extreme.reduce(np.where(is_live(cells), cells, np.nan), axis=1)
        for k in np.flatnonzero(np.isnan(sound_times(rows["time"]))).tolist():
            value = chunk.values_at(k)[self._columns["time"].index]
            chunk.refusals.setdefault(k, bad_time(value or "", float(rows["time"][k])))

        voltages, temperatures = parsed.cells, fields.grid(chunk, "cell_temperatures_c")
        if voltages is not None and layout.summed:
            rows["voltage_v"], voltages = total(voltages), None
        if voltages is None or layout.shared_probes:
            packs.complete(rows, temperatures)
            temperatures = None
        if voltages is not None:
            own = (
                [temperatures]
                if temperatures is not None and temperatures.shape == voltages.shape
                else []
            )
            self._slots.closed_up(parsed.owners, voltages, *own)
            for k in np.flatnonzero(~np.isfinite(voltages).any(axis=1)).tolist():
                refusal = Refusal("bad_shape", "No cell voltage of the pack is a number.")
                chunk.refusals.setdefault(k, refusal)
        ids = np.array(parsed.owners[0], object)[parsed.owners[1]]
        self._sections.refuse_others(chunk, np.isnan(parsed.time) & ~np.isfinite(parsed.current))
        kept, rejected = self._sift(chunk, ids)
        if fields.has_wall_clock():
            kept = self._once(kept, parsed.owners[1], rows, voltages, temperatures)
        readings = Readings(ids.tolist(), rows)
        if voltages is not None:
            readings = packs.with_cells(readings.ids, rows, voltages, temperatures)
            # Packs of several sizes may share a file: places after a row's last value are no cells.
            unused = (~np.isnan(voltages[:, ::-1])).argmax(axis=1)
            rows["pack_cells"] = rows["cells"] = voltages.shape[1] - unused
        return Batch(
            partial(self._reject, chunk, kept),
            chunk.done,
            readings if len(kept) == len(rows) else readings.take(kept),
            rejected=rejected,
            extra={name: fields.role(chunk, name)[kept] for name in self._extra},
        )

    def _once(self, kept: NDArray[np.intp], *columns: NDArray | None) -> NDArray[np.intp]:
        """A logger that writes faster than its clock ticks repeats rows, and that is no fault."""
        same = np.ones(len(kept), bool)
        same[:1] = False
        for values in (column[kept] for column in columns if column is not None and len(kept)):
            bits = np.ascontiguousarray(values).view(np.uint8).reshape(len(kept), -1)
            same[1:] &= (bits[1:] == bits[:-1]).all(axis=1)
        if same.any():
            self._account.note("A row that repeats the one before, time and all, was read once.")
        return kept[~same]

    def _cycles(self, chunk: Chunk) -> Batch:
        owners = self._fields.owners(chunk)
        ids, time = np.array(owners[0], object)[owners[1]], self._fields.time(chunk, owners)
        cycle, capacity = (self._fields.role(chunk, role) for role in ("cycle", "capacity_ah"))
        for k in np.flatnonzero(~np.isnan(time) & np.isnan(sound_times(time))).tolist():
            chunk.refusals.setdefault(k, bad_time(float(time[k]), float(time[k])))
        # Equivalent full cycles come with fractions, which are dropped.
        self._refuse(chunk, ~((cycle >= 0) & (cycle < 2**31)), "cycle", "a count of cycles")
        self._refuse(chunk, np.isinf(capacity), "capacity_ah", "a number")
        if len(ids) > 20 and np.mean((cycle[1:] == cycle[:-1]) & (ids[1:] == ids[:-1])) > 0.8:
            raise CellwatchError(
                "it has many rows a cycle, but no columns for voltage and current. "
                "Name yours with --columns voltage_v=NAME,current_a=NAME"
            )
        kept, rejected = self._sift(chunk, ids)
        columns = (
            ids[kept],
            cycle[kept].astype(int),
            _or_none(time[kept]),
            _or_none(capacity[kept]),
        )
        cycles = [
            {
                "cell_id": cell,
                "cycle": n,
                "time": t,
                "delivered_ah": None,
                "capacity_ah": ah,
                "capacity_method": "reported",
            }
            for cell, n, t, ah in zip(*(column.tolist() for column in columns), strict=True)
        ]
        reject = partial(self._reject, chunk, kept)
        return Batch(reject, chunk.done, cycles=cycles, rejected=rejected)

    def _refuse(self, chunk: Chunk, bad: NDArray, role: str, expected: str) -> None:
        for k in np.flatnonzero(bad).tolist():
            if k not in chunk.refusals:
                value = quoted(chunk.values_at(k)[self._columns[role].index] or "")
                chunk.refusals[k] = Refusal("bad_cycle", f"The {role} {value} is not {expected}.")

    def _sift(self, chunk: Chunk, ids: NDArray) -> tuple[NDArray[np.intp], list[Record]]:
        """The positions of the usable rows, and records for the rest but empty rows and headers."""
        usable = np.ones(len(chunk.rows), bool)
        usable[list(chunk.refusals)] = False
        rejected = []
        for k, refusal in sorted(chunk.refusals.items()):
            values = chunk.values_at(k)
            if refusal.reason == "bad_row" or not all(
                is_blank(value) or str(value).strip("\ufeff ") == self._layout.header[index]
                for index, value in values.items()
            ):
                fault = refusal.fault() | {"cell_id": ids[k]}
                rejected.append(self._reject(chunk, [k], 0, fault))
        return np.flatnonzero(usable), rejected

    def _reject(self, chunk: Chunk, positions: Any, row: int, fault: Record) -> Record:
        position = int(positions[row])
        original = {self._layout.header[k]: v for k, v in chunk.values_at(position).items()}
        source = {"file": self._recording.name, "row": int(chunk.rows[position])}
        return rejected_record(fault, source, original)


def _or_none(values: Floats) -> NDArray[np.object_]:
    return np.where(np.isfinite(values), values.astype(object), None)  # type: ignore[call-overload]
