"""The estimators, for notebooks and other pipelines."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson

from cellwatch.config.input import BMS_FIELDS, InputSettings
from cellwatch.config.toml import checked
from cellwatch.engine.stages import Engine
from cellwatch.errors import CellwatchError
from cellwatch.model.ids import MOST_PACK_CELLS
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.reading import Readings
from cellwatch.model.records import Output, Record, streams_of
from cellwatch.wire import packs
from cellwatch.wire.decode import Decoder
from cellwatch.wire.rejected import Refusal, rejected_record
from cellwatch.wire.values import parse_number

_COLUMNS = ("time", "voltage_v", "current_a", "temperature_c", "ambient_c")
_PICKLE_VERSION = 1


@dataclass(frozen=True)
class Records:
    """What some input gave: the same dicts as the messages on the topics of these names."""

    estimates: list[Record] = field(default_factory=list)
    cycles: list[Record] = field(default_factory=list)
    health: list[Record] = field(default_factory=list)
    alerts: list[Record] = field(default_factory=list)
    rejected: list[Record] = field(default_factory=list)
    packs: list[Record] = field(default_factory=list)


class Monitor:
    """Watches any number of cells or packs of one profile, and keeps their state between calls.

    It gives one estimate a cell per `every_s` seconds of sample time, or with 0, one a sample.
    It can be pickled, and later releases open that.
    """

    def __init__(self, profile: Profile, *, every_s: float = 0.0) -> None:
        if not isinstance(profile, Profile):
            raise CellwatchError("Monitor takes a Profile, such as load_profile('generic-nmc')")
        if not 0 <= every_s < math.inf:
            raise CellwatchError(f"every_s must be 0 or more seconds, not {every_s}")
        self._profile, self._every_s = profile, every_s
        self._engine = Engine(ProfileSet(profile), every_s)
        self._decoder = Decoder(InputSettings())
        self._saved: dict[bytes, bytes] = {}  # as of the last snapshot, which has only the changes

    def __getstate__(self) -> Record:
        latest = self._saved | dict(self._engine.snapshot())
        self._saved = {key: value for key, value in latest.items() if value is not None}
        return {
            "format_version": _PICKLE_VERSION,
            "profile": self._profile.model_dump(mode="json", exclude_none=True),
            "every_s": self._every_s,
            "state": self._saved,
        }

    def __setstate__(self, saved: Record) -> None:
        if saved["format_version"] != _PICKLE_VERSION:
            raise CellwatchError("this Monitor was pickled by a newer cellwatch. Upgrade")
        profile = checked(Profile, saved["profile"], "the pickled Monitor's profile")
        Monitor.__init__(self, profile, every_s=saved["every_s"])
        self._saved = saved["state"]
        self._engine.restore(dict(self._saved))
        for damage in self._engine.state.damage:
            raise CellwatchError(f"the pickled Monitor is damaged: its state {damage.detail}")

    def feed(self, messages: Mapping[str, Any] | Iterable[Mapping[str, Any]]) -> Records:
        """Take one telemetry message or several: samples, frames, packs or events."""
        if hasattr(messages, "columns"):
            raise CellwatchError("feed takes messages; give a table to feed_table")
        given = [messages] if isinstance(messages, Mapping) else list(messages)
        values = [orjson.dumps(message, default=_plain) for message in given]
        decoded = self._decoder.decode(values, [None] * len(values), need_key=False)
        output = self._engine.step(decoded.readings)
        output["rejected"] = decoded.faults(output)
        return _records(output, values)

    def feed_table(self, table: Any, *, cell_id: str = "cell", pack_id: str = "pack") -> Records:
        """Take readings as columns: a pandas frame, an Arrow table or a dict of arrays.

        A pack has `cell_voltages_v`: a list in each row, or columns that are numbered from 1.
        A BMS's figures, such as `cell_voltage_min_v`, have the names that they have in a message.
        `cell_id` or `pack_id` names the cell or the pack if the table has no such column.
        """
        names = set(getattr(table, "column_names", None) or getattr(table, "columns", table))
        # A table that also has voltage_v was always one cell, or a string known by its total.
        voltages = None if "voltage_v" in names else _grid(table, names, "cell_voltages_v")
        needed = ("time", "voltage_v", "current_a") if voltages is None else ("time", "current_a")
        if missing := [name for name in needed if name not in names]:
            raise CellwatchError(f"the table has no column {', '.join(missing)}")
        columns = {name: _numbers(name, table[name]) for name in _COLUMNS if name in names}
        columns |= {name: _figures(name, table[name]) for name in BMS_FIELDS if name in names}
        # A string, with a BMS's figures, goes by its pack's name unless it is given a cell's.
        lone = names.isdisjoint(BMS_FIELDS) or "cell_id" in names or cell_id != "cell"
        column, owner = ("cell_id", cell_id) if voltages is None and lone else ("pack_id", pack_id)
        ids = np.asarray(table[column] if column in names else owner).astype(str)
        surfaces = None if voltages is None else _grid(table, names, "cell_temperatures_c")
        grids = [grid[:, 0] for grid in (voltages, surfaces) if grid is not None]
        if len({array.shape for array in (*columns.values(), ids, *grids) if array.ndim}) != 1:
            raise CellwatchError("the table's columns must be equally long")
        readings = Readings.from_columns(ids.tolist(), **columns)
        if voltages is None:
            packs.complete(readings.rows)
        else:
            readings = packs.with_cells(readings.ids, readings.rows, voltages, surfaces)
        output = self._engine.step(readings)
        return _records(output, {row: _input_of(readings, row) for row, _ in output["rejected"]})

    def feed_cycles(self, cycles: Iterable[Mapping[str, Any]]) -> Records:
        """Take capacities measured elsewhere: `cell_id`, `cycle`, `capacity_ah`, maybe `time`."""
        events = [orjson.loads(orjson.dumps(dict(cycle), default=_plain)) for cycle in cycles]
        return _records(self._engine.step_cycles(events), events)

    def fleet(self) -> Record | None:
        """The reliability of all cells so far, or None before any has finished a cycle."""
        return next(iter(self._engine.fleet()), None)


def _records(output: Output, inputs: Sequence[Any] | Mapping[int, Any]) -> Records:
    faults = output.pop("rejected")
    rejected = [rejected_record(fault, {"row": k}, inputs[k]) for k, fault in faults]
    return Records(**streams_of(output), rejected=rejected)


def _input_of(readings: Readings, row: int) -> Record:
    given = {name: readings.rows[name][row].item() for name in _COLUMNS}
    voltages = readings.cell_voltages_v[readings.cells_of(row)].tolist()
    return given | {"cell_voltages_v": voltages} if voltages else given


def _grid(table: Any, names: set[Any], name: str) -> np.ndarray | None:
    """A column for each cell, or None if the table has no such values."""
    if name in names:
        lines = [_numbers(name, line) for line in np.asarray(table[name], object)]
        if any(line.shape != (lines[0].size,) or not line.size for line in lines):
            raise CellwatchError(f"column {name} must have a list of one length in each row")
        return np.array(lines) if lines else np.zeros((0, 1))
    try:
        found = packs.numbered(map(str, names), f"{name}*", MOST_PACK_CELLS)
    except Refusal as refusal:
        raise CellwatchError(refusal.detail) from None
    columns = {each: _numbers(each, table[each]) for each in found if each}
    if len({column.shape for column in columns.values()}) > 1:
        raise CellwatchError("the table's columns must be equally long")
    absent = np.nan * next(iter(columns.values()), 0)
    return np.column_stack([columns.get(each or "", absent) for each in found]) if found else None


def _plain(value: Any) -> Any:
    """What JSON lacks: numpy's values, pandas' times, and anything else as text."""
    if hasattr(value, "timestamp"):
        return value.timestamp()
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _figures(name: str, column: Any) -> np.ndarray:
    """An optional column. As in a message, what is no number does not cost the reading."""
    try:
        return _numbers(name, column)
    except CellwatchError:
        return np.array([parse_number(value) for value in np.asarray(column, object).tolist()])


def _numbers(name: str, column: Any) -> np.ndarray:
    values = np.asarray(column)
    if values.dtype.kind == "M":
        return (values - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "s")
    try:
        if values.dtype.kind == "O" and values.ndim:
            values = np.array([v.timestamp() if hasattr(v, "timestamp") else v for v in values])
        return values.astype(float)
    except (TypeError, ValueError) as error:
        raise CellwatchError(f"column {name} must hold numbers: {error}") from error
