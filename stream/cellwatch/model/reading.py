"""Telemetry: what every source produces and the engine consumes."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellwatch.model.events import Event
from cellwatch.model.ids import cell_id_of
from cellwatch.model.struct import Int32, Struct

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]


class Reading(Struct):
    """One moment of one pack. NaN is "not sent"; infinity is "sent, but not a number".

    A lone cell is a pack of one, and has no `cells`; nor has a string that is known by its total.
    """

    time: float  # in seconds
    voltage_v: float  # in total
    current_a: float  # positive is discharge
    temperature_c: float  # of the hottest surface
    ambient_c: float
    cell_voltage_min_v: float
    cell_voltage_max_v: float
    temperature_min_c: float
    temperature_max_c: float
    bms_soc_pct: float
    bms_discharge_limit_a: float
    bms_charge_limit_a: float
    pack_median_v: float  # of the cells' voltages
    pack_cells: float  # how many cells the pack has. Release 0.1.0 did not say

    cells: Int32  # whose voltages came with it
    first_cell: Int32  # where those start in the batch's arrays
    # Releases 0.1.0 and 0.2.0 sent a message for each cell, and this is that cell's number.
    only_cell: int  # 0 in a whole reading


MEASURED = tuple(name for name, kind in Reading.__annotations__.items() if kind is float)
_BLANK = np.array([(*[np.nan] * len(MEASURED), 0, 0, 0)], Reading.dtype)
_BYTES = np.dtype(f"V{Reading.dtype.itemsize}")  # numpy copies these far quicker than records


def blank_rows(count: int) -> NDArray[np.void]:
    """Readings with nothing sent."""
    return _BLANK.view(_BYTES).repeat(count).view(Reading.dtype)


def runs(starts: NDArray[np.integer], counts: NDArray[np.integer]) -> Indices:
    """So many positions from each start, one run after another."""
    ends = counts.cumsum()
    return (starts - ends + counts).repeat(counts) + np.arange(ends[-1] if len(ends) else 0)


@dataclass(frozen=True)
class Readings:
    """A batch of any number of packs, in order of arrival: row k is a Reading of `ids[k]`.

    An event has a row too, which holds only its time. A "sample" is one cell's part of a reading.
    """

    ids: list[str]
    rows: NDArray[np.void]
    cell_voltages_v: Floats = field(default_factory=lambda: np.zeros(0))
    cell_temperatures_c: Floats = field(default_factory=lambda: np.zeros(0))
    events: Mapping[int, Event] = field(default_factory=dict)  # by row, in order

    @classmethod
    def from_columns(cls, ids: str | Sequence[str], **columns: ArrayLike) -> "Readings":
        """From arrays or scalars that are named after the fields of a Reading."""
        rows = blank_rows(np.size(columns["time"]))
        for name, values in columns.items():
            rows[name] = values
        return cls([ids] * len(rows) if isinstance(ids, str) else list(ids), rows)

    @classmethod
    def of_event(cls, event: Event) -> "Readings":
        return replace(cls.from_columns(event.owner, time=event.time), events={0: event})

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        """One after another."""
        if len(parts) < 2:
            return parts[0] if parts else cls([], blank_rows(0))
        rows = np.concatenate([part.rows.view(_BYTES) for part in parts]).view(Reading.dtype)
        lengths = np.array([(len(part), len(part.cell_voltages_v)) for part in parts])
        row_starts, cell_starts = (lengths.cumsum(axis=0) - lengths).T
        rows["first_cell"] += cell_starts.repeat(lengths[:, 0])
        return cls(
            [owner for part in parts for owner in part.ids],
            rows,
            np.concatenate([part.cell_voltages_v for part in parts]),
            np.concatenate([part.cell_temperatures_c for part in parts]),
            {
                start + row: event
                for start, part in zip(row_starts.tolist(), parts, strict=True)
                for row, event in part.events.items()
            },
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice) -> "Readings":
        if self.events or part.step:
            return self.take(np.arange(*part.indices(len(self))))
        return replace(self, ids=self.ids[part], rows=self.rows[part])

    def take(self, positions: NDArray[np.integer]) -> "Readings":
        """These rows. The cells' arrays are shared, and not copied."""
        chosen, rows = positions.tolist(), self.rows.view(_BYTES).take(positions)
        events = self.events and {
            row: self.events[k] for row, k in enumerate(chosen) if k in self.events
        }
        ids = list(map(self.ids.__getitem__, chosen))
        return replace(self, ids=ids, rows=rows.view(Reading.dtype), events=events)

    def without_events(self) -> "Readings":
        events = list(self.events)
        return self.take(np.delete(np.arange(len(self)), events)) if events else self

    def rows_by_pack(self) -> Iterator[tuple[str, Indices]]:
        """Of the packs whose cells are read."""
        rows = self.rows["cells"].nonzero()[0]
        pack_ids, which = np.unique(np.array(self.ids, object)[rows], return_inverse=True)
        return ((pack_id, rows[which == k]) for k, pack_id in enumerate(pack_ids))

    def widths(self) -> NDArray[np.int32]:
        """How many samples each row is."""
        return np.maximum(self.rows["cells"], 1)

    def count_samples(self) -> int:
        return int(self.widths().sum()) - len(self.events)

    def pieces(self, most_samples: int | None = None) -> Iterator[tuple[int, "Readings"]]:
        """Each with the row at which it starts. An event is a piece by itself."""
        cuts = {0, len(self), *self.events, *(row + 1 for row in self.events)}
        if most_samples:
            cuts.update((np.diff(self.widths().cumsum() // most_samples).nonzero()[0] + 1).tolist())
        for start, end in pairwise(sorted(cuts)):
            yield start, self if len(cuts) == 2 else self[start:end]

    def numbers_of(self, row: int) -> range:
        """Of the cells whose voltages the row has."""
        first = max(int(self.rows["only_cell"][row]), 1)
        return range(first, first + int(self.rows["cells"][row]))

    def cell_ids_of(self, row: int) -> list[str]:
        """Of the row's samples."""
        return [cell_id_of(self.ids[row], n) for n in self.numbers_of(row)] or [self.ids[row]]

    def cells_of(self, row: int) -> slice:
        """Where the row's cells are in the arrays."""
        first = int(self.rows["first_cell"][row])
        return slice(first, first + int(self.rows["cells"][row]))

    def first_voltages_v(self) -> Floats:
        """Of each row's first sample."""
        voltages_v, in_pack = self.rows["voltage_v"].copy(), self.rows["cells"] > 0
        voltages_v[in_pack] = self.cell_voltages_v[self.rows["first_cell"][in_pack]]
        return voltages_v
