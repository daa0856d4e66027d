"""Values that each have a time of their own, joined into rows.

Home Assistant and InfluxDB export one value a row. Grafana gives each series a column, which is
blank at the times of the others.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.config.input import InputSettings
from cellwatch.errors import CellwatchError
from cellwatch.sources.files.account import Account
from cellwatch.sources.files.batch import BATCH_ROWS
from cellwatch.sources.files.clocks import Owners, each_owner
from cellwatch.sources.files.header.columns import read_header
from cellwatch.sources.files.header.find import lacking
from cellwatch.sources.files.header.layout import CURRENT_ROLES, Column, Layout
from cellwatch.sources.files.header.names import ANY_UNIT, name_of
from cellwatch.sources.files.numbers import Numbers, as_array, distinct, is_blank, listed, taken
from cellwatch.sources.files.table import Chunk, Table
from cellwatch.sources.files.timeline import Timeline
from cellwatch.wire.rejected import Refusal, quoted
from cellwatch.wire.units import Floats
from cellwatch.wire.values import bad_time, sound_times

MAX_VALUES = 20_000_000
MAX_SERIES = 5_000
_LONGEST_POLL_S = 5.0
_MOMENT_S = 2.0**-13
_START_S = 300.0  # all that a source has are expected this soon after its first value
_SILENT_S = 3600.0


@dataclass
class Series:
    time: Floats
    values: NDArray  # numbers, or words
    rows: NDArray[np.integer]


@dataclass
class Store:
    """A file's series, in memory: such a file is often sorted by name, and not by time."""

    series: dict[int, Series] = field(default_factory=dict)  # by place in the header
    refusals: dict[int, Refusal] = field(default_factory=dict)  # by row


class _Gathering:
    def __init__(
        self, table: Table, layout: Layout, settings: InputSettings, account: Account
    ) -> None:
        self._layout, self.store = layout, Store()
        self.numbers = Numbers(settings.decimal, table.usual_decimal, {})
        self._timeline = Timeline(table, layout, self.numbers, settings, account)
        self._parts: dict[Any, list[Series]] = defaultdict(list)
        self._count = 0

    def times(self, chunk: Chunk, owners: Owners, has_number: NDArray[np.bool_]) -> Floats:
        """NaN in a row that is refused. One with no number either is a comment or a header."""
        times = self._timeline.read(chunk, owners)
        for k in np.flatnonzero(np.isnan(sound_times(times)) & has_number).tolist():
            value = chunk.values_at(k)[self._layout.columns["time"].index]
            chunk.refusals.setdefault(k, bad_time(value or "", float(times[k])))
        for k, refusal in chunk.refusals.items():
            self.store.refusals[int(chunk.rows[k])] = Refusal("bad_row", refusal.detail)
            times[k] = np.nan
        return sound_times(times)

    def add(
        self,
        key: Any,
        chunk: Chunk,
        index: int,
        at: NDArray[np.intp],
        times: Floats,
        numbers: Floats,
    ) -> None:
        values: NDArray = numbers[at]
        if np.isinf(values).sum() > len(at) / 2:
            values = np.array(
                [str(word)[:40] for word in listed(taken(chunk.columns[index], at))], object
            )
        self._parts[key].append(Series(times[at], values, chunk.rows[at]))
        self._count += len(at)
        if self._count > MAX_VALUES or len(self._parts) > MAX_SERIES:
            raise CellwatchError(
                f"it is over the limit of {MAX_VALUES:,} values or {MAX_SERIES:,} series for a "
                "file whose values each have their own time. Export fewer, or a shorter time"
            )

    def whole(self) -> dict[Any, Series]:
        found = {}
        for key, parts in self._parts.items():
            time, values, rows = (
                np.concatenate([getattr(p, name) for p in parts])
                for name in ("time", "values", "rows")
            )
            way = -1 if np.sign(np.diff(time)).sum() < 0 else 1
            order = np.lexsort((way * rows, time))
            found[key] = Series(_apart(time[order], values[order]), values[order], rows[order])
        return found


def _apart(time: Floats, values: NDArray) -> Floats:
    """A value that replaces another of the same stamp comes a moment later, so both are read."""
    tied = np.diff(time, prepend=np.nan) == 0
    changes = np.cumsum(tied & (values != np.roll(values, 1)) & (values == values))
    return time + _MOMENT_S * (changes - np.maximum.accumulate(np.where(tied, 0, changes)))


def from_long(
    table: Table, settings: InputSettings, extra: Sequence[str], account: Account
) -> Iterator[tuple[Table, Layout, Account]]:
    """A table of ordinary rows for each battery in a table with one value a row."""
    (long,) = table.layouts
    gathering, value = _Gathering(table, long, settings, account), long.columns["value"].index
    naming = [*long.ids, *(long.columns[r].index for r in ("name", "unit") if r in long.columns)]
    for chunk in table.chunks(long.indices()):
        if len(chunk.rows):
            gathering.numbers.learn({value: chunk.columns[value]})
            numbers = gathering.numbers.read(value, chunk.columns[value])
            owners = _keys(chunk, naming)
            times = gathering.times(chunk, owners, np.isfinite(numbers))
            for key, at in each_owner(owners, np.isfinite(times)):
                gathering.add(key, chunk, value, at, times, numbers)
    found = gathering.whole()
    if not found:
        return
    names = _names(list(found), [long.header[k] for k in naming], "unit" in long.columns)
    gathering.store.series = dict(enumerate(found.values(), 1))
    layouts = read_header(
        [long.header[long.columns["time"].index], *names], settings, extra, dated=0
    )
    if layouts[0].missing or layouts[0].is_long:
        raise CellwatchError(f"it has one value a row, and {lacking(layouts[0], settings)}")
    account.note("The file has one value a row. Each value stands until the next of its name.")
    for layout in layouts:
        layout.ours, own = False, account.copy()
        layout.columns["time"] = Column(0, "s")
        yield _joined(table, layout, gathering.store, own, at_any=True), layout, own
        gathering.store = replace(gathering.store, refusals={})


def from_sparse(table: Table, layout: Layout, settings: InputSettings, account: Account) -> Table:
    gathering = _Gathering(table, layout, settings, account)
    timing = {layout.columns[role].index for role in ("time", "date") if role in layout.columns}
    units = {
        column.index: column.unit for column in layout.each_column() if column.index not in timing
    }
    for chunk in table.chunks(layout.indices()):
        if len(chunk.rows):
            gathering.numbers.learn({k: chunk.columns[k] for k in units})
            numbers = {
                k: gathering.numbers.read(k, chunk.columns[k], unit) for k, unit in units.items()
            }
            has_number = np.isfinite(list(numbers.values())).max(axis=0)
            times = gathering.times(chunk, ([None], np.zeros(len(chunk.rows), np.intp)), has_number)
            for k, values in numbers.items():
                gathering.add(k, chunk, k, np.flatnonzero(~np.isnan(times + values)), times, values)
    gathering.store.series = gathering.whole()
    layout.columns.pop("date", None)
    account.note("Voltage and current have rows of their own. Each value stands until the next.")
    return _joined(table, layout, gathering.store, account, at_any=False)


def _keys(chunk: Chunk, naming: list[int]) -> Owners:
    words, codes = zip(*(distinct(chunk.columns[k]) for k in naming), strict=True)
    kinds, which = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    keys = [
        tuple(
            "" if is_blank(own[code]) else str(own[code]).strip()
            for own, code in zip(words, kind, strict=True)
        )
        for kind in kinds.tolist()
    ]
    return keys, which.ravel()


def _names(keys: list[tuple[str, ...]], columns: list[str], has_unit: bool) -> list[str]:
    """A column's name for each series: the tags that tell it from others, its name and its unit."""
    own = len(columns) - 1 - has_unit
    # Home Assistant puts the unit in InfluxDB's _measurement.
    units = [k for k in range(own) if "measurement" in columns[k]]
    units = [k for k in units if any(name_of(key[k]).squeezed in ANY_UNIT for key in keys)]
    units += [own + 1] * has_unit
    tags = [k for k in range(own) if k not in units and len({key[k] for key in keys}) > 1]
    cells = [k for k in tags if name_of(columns[k]).squeezed.startswith("cell")]
    names = []
    for key in keys:
        texts = [f"{columns[k]} {text}" if text.isdigit() else text for k, text in enumerate(key)]
        words = [*(texts[k] for k in tags if k not in cells), key[own]]
        words += [f"cell {key[k]}" if key[k].isdigit() else key[k] for k in cells]
        words += [f"({key[k]})" for k in units[-1:] if key[k]]
        names.append(" ".join(filter(None, words)))
    return names


def _joined(table: Table, layout: Layout, store: Store, account: Account, *, at_any: bool) -> Table:
    """A row for each poll that has a voltage; or with `at_any`, a current alone."""
    cells = [*layout.likely_cells, *filter(None, layout.per_cell.get("cell_voltages_v", []))]
    lone = [layout.columns[r] for r in ("voltage_v", "cell_voltages_v") if r in layout.columns]
    flows = [layout.columns[r] for r in CURRENT_ROLES if r in layout.columns]
    voltages, currents = (
        [store.series[c.index] for c in group if len(store.series[c.index].time)]
        for group in ([*cells, *lone], flows)
    )
    times, rows = _polls([*voltages, *currents])
    starts = np.array([series.time[0] for series in (*voltages, *currents)])
    kept = times >= starts[starts < starts.min() + _START_S].max()
    for group in voltages, currents:
        known = np.zeros(len(times), bool)
        for series in group:
            if series.values.dtype == float:
                known |= ~np.isnan(_held(series, times))
        kept &= known
    if not at_any:
        latest = np.unique(np.concatenate([series.time for series in voltages]))
        kept &= np.diff(np.searchsorted(latest, times, "right"), prepend=0) > 0
    for column, series in zip(flows, currents, strict=False):
        silent_s = times[-1] - series.time[-1]
        if (
            silent_s > max(_SILENT_S, np.diff(series.time).max(initial=0))
            and series.values[-1]
            and kept[-1]
        ):
            account.check(
                f"{quoted(layout.header[column.index])} has no new value in the last "
                f"{silent_s / 3600:.1f} h, and its last was taken to stand."
            )
    chunks = partial(_chunks, store, layout.columns["time"].index, times[kept], rows[kept])
    return replace(table, layouts=[layout], chunks=chunks, timed=True, usual_decimal=None)


def _polls(group: list[Series]) -> tuple[Floats, NDArray[np.integer]]:
    """The time and row of the last value of each poll, whose values are stamped a moment apart."""
    time, rows = (np.concatenate([getattr(s, name) for s in group]) for name in ("time", "rows"))
    steps = [np.diff(series.time, prepend=np.nan) for series in group]
    replaces = np.concatenate([(own > 0) & (own < 2 * _MOMENT_S) for own in steps])
    order = np.argsort(time, kind="stable")
    time, rows = time[order], rows[order]
    paces = [np.quantile(long, 0.25) for own in steps if len(long := own[own > 2 * _MOMENT_S])]
    period_s = min(paces, default=1.0)
    new = np.diff(time, prepend=-np.inf) >= min(0.4 * period_s, _LONGEST_POLL_S)
    # Values that are spread evenly over the period leave no pause between polls.
    since_s = time - time[np.flatnonzero(new)][np.cumsum(new) - 1]
    new |= np.diff(since_s // period_s, prepend=0) > 0
    new |= replaces[order] & (np.diff(time, prepend=np.nan) > 0)
    last = np.append(new[1:], True)
    return time[last], rows[last]


def _held(series: Series, times: Floats) -> NDArray:
    """The latest value at each time."""
    return np.append(np.nan, series.values)[np.searchsorted(series.time, times, "right")]


def _chunks(
    store: Store, clock: int, times: Floats, rows: NDArray[np.integer], wanted: list[int]
) -> Iterator[Chunk]:
    size = BATCH_ROWS // max(1, len(wanted) // 8)
    for start in range(0, len(times), size):
        part = times[start : start + size]
        held = {k: part if k == clock else _held(store.series[k], part) for k in wanted}
        columns = {k: as_array(v) if v.dtype == float else v.tolist() for k, v in held.items()}
        yield Chunk(columns, rows[start : start + size], (start + len(part)) / len(times))
    if bad := store.refusals:
        yield Chunk(
            {k: [None] * len(bad) for k in wanted},
            np.array(list(bad)),
            1,
            dict(enumerate(bad.values())),
        )
