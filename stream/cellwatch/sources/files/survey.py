"""Settling, by a table's first rows, what its names alone leave open."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from itertools import chain

import numpy as np

from cellwatch.config.input import CELL_EXTREMES, InputSettings
from cellwatch.errors import CellwatchError
from cellwatch.sources.files import dates
from cellwatch.sources.files.account import Account, finite_median
from cellwatch.sources.files.directions import directions, has_codes
from cellwatch.sources.files.header.find import lacking, numbered_pattern
from cellwatch.sources.files.header.layout import CURRENT_ROLES, Column, Layout
from cellwatch.sources.files.header.names import ID_NAMES, name_of
from cellwatch.sources.files.ids import check_mixed, hidden_id, id_columns, moments
from cellwatch.sources.files.numbers import Numbers, Values, distinct
from cellwatch.sources.files.slots import is_live
from cellwatch.sources.files.table import Chunk, Table
from cellwatch.wire.rejected import quoted
from cellwatch.wire.units import Floats, convert

_CELL_V = (0.5, 5.5)
_LEAST_MV = 500
_HIGHEST_V = 2000  # no pack has more, so a larger number is in millivolts
_HOTTEST_C = 60  # that a battery usually is
_MOST_AH = 700  # of a cell
_MOST_SPARE = 300
_LEAST_PPM = 20_000  # Leaf Spy's state of charge is in millionths
_NUMBERED = re.compile(r"(.*?)(\d{1,4})(\D*)")
_STEP_NAME = re.compile(
    r"(?:stat(?:e|us)|mode|direction|step(?:name|type|index|number|no)?|command|状态)$"
)


class Survey:
    def __init__(
        self, table: Table, layout: Layout, settings: InputSettings, account: Account
    ) -> None:
        self._table, self._layout, self._settings, self._account = table, layout, settings, account
        likely = {column.index for column in (*layout.likely_cells, *layout.likely_probes)}
        taken = {*layout.indices(), *likely, *(layout.as_cycles or layout).indices()}
        names = layout.header
        self._spare = [
            k for k, name in enumerate(names) if k not in taken and names.count(name) == 1
        ]
        del self._spare[_MOST_SPARE:]
        chunks = table.chunks(sorted({*taken, *self._spare}))
        self._first = next((chunk for chunk in chunks if len(chunk.rows)), None)

    def settled(self) -> Layout:
        layout, chunk = self._layout, self._first
        if chunk is None:
            return layout
        if layout.as_cycles and self._is_a_cycle_a_row(chunk, layout.as_cycles):
            self._layout = layout = layout.as_cycles
        if layout.is_cycles:
            self._capacity_unit(chunk)
        else:
            self._time_of_day(chunk)
            self._cells_by_sum(chunk)
            self._cells(chunk)
            self._probes(chunk)
            self._units(chunk)
            self._soc_unit(chunk)
            self._state(chunk)
        layout.ids = id_columns(self._table, layout, chunk, self._spare)
        if voltage := self._voltage():
            volts = self._read(chunk, voltage)
            if not (layout.ids or layout.cell_id or layout.cycler):
                layout.ids = hidden_id(layout, chunk, self._spare, volts, self._account)
            check_mixed(moments(layout, chunk, layout.ids), volts, self._account)
        return layout

    def is_sparse(self) -> bool:
        """Whether voltage and current mostly have rows of their own, as in a joined query."""
        layout, chunk, voltage = self._layout, self._first, self._voltage()
        if chunk is None or voltage is None or layout.ids or self._table.timed:
            return False
        current = next(layout.columns[role] for role in CURRENT_ROLES if role in layout.columns)
        has_v, has_a = (np.isfinite(self._read(chunk, column)) for column in (voltage, current))
        fewer = min(has_v.sum(), has_a.sum())
        # A sensor that was dead for a while also leaves blanks, but all together.
        changes = np.count_nonzero(np.diff((has_v.astype(int) - has_a)[has_v | has_a]))
        return bool(
            fewer > 2
            and (has_v & has_a).sum() < 0.7 * (has_v | has_a).sum()
            and changes > fewer / 2
        )

    def _voltage(self) -> Column | None:
        cells = self._layout.per_cell.get("cell_voltages_v", [])
        return self._layout.columns.get("voltage_v") or next(filter(None, cells), None)

    def _read(self, chunk: Chunk, column: Column) -> Floats:
        """Roughly: what is ambiguous is refused later, if the column is used."""
        values = chunk.columns[column.index]
        # Whether 3.315 mV has a thousands mark shows in the pack's voltage and current.
        others = [self._layout.columns.get(role) for role in ("voltage_v", "pack_v", "current_a")]
        shown = [
            c for c in (*others * (column.unit == "mV"), column) if c and c.index in chunk.columns
        ]
        small = {c.index: 2 for c in shown if c.unit == "V"}
        numbers = Numbers(self._settings.decimal, self._table.usual_decimal, small)
        with suppress(CellwatchError):
            numbers.learn({c.index: chunk.columns[c.index] for c in shown})
        return convert(numbers.read(column.index, values, column.unit), column.unit)

    def _is_a_cycle_a_row(self, chunk: Chunk, cycles: Layout) -> bool:
        """A table of capacities may have an end voltage and a current too."""
        cycle = self._read(chunk, cycles.columns["cycle"])
        moments = np.column_stack(
            [cycle, distinct(chunk.columns[self._layout.columns["time"].index])[1]]
        )
        return len(cycle) > 2 and len(np.unique(cycle)) > 0.8 * len(np.unique(moments, axis=0)) > 2

    def _time_of_day(self, chunk: Chunk) -> None:
        """Beside a date that is only the day, a column of clock readings needs no known name."""
        columns = self._layout.columns
        days = dates.first_values(chunk.columns[columns["time"].index])
        if "date" in columns or self._table.timed or not days or not all(map(dates.is_day, days)):
            return
        for k in self._spare:
            first = dates.first_values(chunk.columns[k])
            if len(set(map(str, first))) > 1 and all(map(dates.is_clock, first)):
                columns["date"], columns["time"] = columns["time"], Column(k, "s")
                self._spare.remove(k)
                return
        if len(days) > 20 and len(set(days)) < len(days) / 10:
            self._account.check(
                f"{quoted(self._layout.header[columns['time'].index])} has no time of day, so the "
                "rows of a day share one time. Save it with hours, minutes and seconds."
            )

    def _cells_by_sum(self, chunk: Chunk) -> None:
        """Numbered columns of any name are the cells, if they add up to the pack's voltage."""
        layout, pack = self._layout, self._layout.columns.get("voltage_v")
        if layout.likely_cells or layout.is_pack or not pack or layout.cycler:
            return
        if "voltage_v" in self._settings.columns:
            return
        groups: dict[str, dict[int, int]] = defaultdict(dict)
        for k in self._spare:
            if match := _NUMBERED.fullmatch(name_of(layout.header[k]).packed):
                groups[f"{match[1]}*{match[3]}"][int(match[2])] = k
        for group in groups.values():
            indices = [group[n] for n in sorted(group)]
            cells = [
                layout.column(
                    "voltage_v", k, name_of(layout.header[k]).unit("voltage_v"), self._settings
                )
                for k in indices
            ]
            levels = np.array([_level(self._read(chunk, column)) for column in (pack, *cells)])
            levels = np.where(levels > _HIGHEST_V, levels / 1000, levels)
            live = levels[1:][np.isfinite(levels[1:])]
            alike = len(live) > 1 and live.max() < min(1.3 * live.min(), _CELL_V[1])
            if alike and abs(live.sum() / levels[0] - 1) < 0.02:
                layout.likely_cells = cells
                self._spare = [k for k in self._spare if k not in indices]
                return

    def _capacity_unit(self, chunk: Chunk) -> None:
        column = self._layout.columns["capacity_ah"]
        name = self._layout.header[column.index]
        size = _level(self._read(chunk, column))
        if name_of(name).unit("capacity_ah") is None and size > _MOST_AH:
            self._account.check(
                f"{quoted(name)} has no unit, and was read as about {size:,.0f} Ah. "
                "If it is in mAh, add (mAh) to its name."
            )

    def _cells(self, chunk: Chunk) -> None:
        layout, columns = self._layout, self._layout.columns
        has_own = "voltage_v" in columns
        # A cycler's V1 and V2 are its spare inputs.
        if layout.likely_cells and not (layout.cycler and has_own and not layout.named_cells):
            cells, whole = self._confirmed(chunk), self._settings.per_cell is False
            if not cells and not has_own:
                unread = replace(layout, missing=["voltage_v"])
                raise CellwatchError(lacking(unread, self._settings))
            if cells and whole:
                self._account.note(
                    f"The pack is watched as one unit. To watch each of {self._span()}, "
                    "leave out --series-cells."
                )
                layout.per_cell |= {
                    role: list(cells) for role in CELL_EXTREMES if role not in columns
                }
            if cells and not (whole and has_own):
                layout.per_cell["cell_voltages_v"], layout.summed = list(cells), whole
        if layout.is_pack and has_own:
            columns["pack_v"] = columns.pop("voltage_v")

    def _span(self) -> str:
        layout = self._layout
        return " to ".join(quoted(layout.header[layout.likely_cells[k].index]) for k in (0, -1))

    def _confirmed(self, chunk: Chunk) -> list[Column]:
        """The likely cells in their right unit if they hold cells' voltages, or else none."""
        layout = self._layout
        cells, pack = layout.likely_cells, layout.columns.get("voltage_v")
        indices = [column.index for column in (*cells, pack) if column]
        for part in chain([chunk], self._table.chunks(indices)):
            levels = np.array([_level(self._read(part, column)) for column in cells])
            if len(levels := levels[np.isfinite(levels)]):
                break
        else:
            self._account.note(f"{self._span()} never show a voltage, so the pack's own is used.")
            return []
        if np.median(levels) > _LEAST_MV and not cells[0].stated:
            cells, levels = [Column(column.index, "mV") for column in cells], levels / 1000
        cell_v, named = np.median(levels), layout.named_cells and len(levels) > 1
        like_cells = _CELL_V[0] < cell_v < _CELL_V[1]
        if not pack and len(levels) > 2 and np.allclose(np.diff(levels), levels[0], rtol=0.15):
            raise CellwatchError(
                f"{self._span()} rise by a cell's voltage each, as if measured from the pack's "
                "minus pole. Subtract from each the one before, or name the last with "
                "--columns voltage_v=NAME and give --series-cells"
            )
        pack_v = _level(self._read(part, pack)) if pack else np.nan
        if np.isnan(pack_v):
            return cells if like_cells or named else []
        pack_v /= 1000 if pack_v > _HIGHEST_V else 1
        if len(levels) > 1 and abs(pack_v / levels.sum() - 1) < 0.15:
            return cells
        if named and like_cells and pack_v > 1.5 * cell_v:
            if not len(levels) <= round(pack_v / cell_v) <= len(cells):
                total = f"The cells add up to {levels.sum():.4g} V"
                self._account.check(f"{total}, but the pack's voltage is {pack_v:.4g}.")
            return cells
        if named:
            pattern = numbered_pattern([layout.header[k] for k in indices])
            self._account.check(
                f"{self._span()} do not add up to the pack's voltage, and were not read as its "
                f'cells. If they are, name them with --columns "cell_voltages_v={pattern}".'
            )
        return []

    def _probes(self, chunk: Chunk) -> None:
        """Numbered temperatures, less the inputs that have no probe and so are always zero."""
        layout, columns = self._layout, self._layout.columns

        def has_probe(column: Column) -> bool:
            return bool(np.nan_to_num(self._read(chunk, column), posinf=0).any())

        own = columns.get("temperature_c")
        if own and layout.source and layout.source.zero_is_no_probe and not has_probe(own):
            del columns["temperature_c"]
        given = "temperature_c" in self._settings.columns
        if given or "cell_temperatures_c" in (*columns, *layout.per_cell):
            return
        if own and not (layout.likely_cells and layout.is_pack):
            return
        if probes := list(filter(has_probe, layout.likely_probes)):
            slots = len(layout.per_cell.get("cell_voltages_v", []))
            layout.shared_probes = not (layout.named_probes and len(layout.likely_probes) == slots)
            probes = probes if layout.shared_probes else layout.likely_probes
            layout.per_cell["cell_temperatures_c"] = list(probes)
            columns.pop("temperature_c", None)

    def _units(self, chunk: Chunk) -> None:
        """Of a voltage, a temperature or a current whose name has none."""
        layout, columns = self._layout, self._layout.columns

        def is_above(column: Column | None, volts: float) -> bool:
            return bool(column and not column.stated and _level(self._read(chunk, column)) > volts)

        in_mv = [
            role for role in ("voltage_v", "pack_v") if is_above(columns.get(role), _HIGHEST_V)
        ]
        extremes = [role for role in CELL_EXTREMES if is_above(columns.get(role), _LEAST_MV)]
        columns |= {role: Column(columns[role].index, "mV") for role in (*in_mv, *extremes)}
        cells = layout.per_cell.get("cell_voltages_v", [])
        if is_above(next(filter(None, cells), None), _LEAST_MV):
            cells[:] = [Column(column.index, "mV") if column else None for column in cells]
        probe = columns.get("temperature_c")
        if probe and not (
            probe.stated or name_of(layout.header[probe.index]).unit("temperature_c")
        ):
            usual = _level(self._read(chunk, probe))
            if _HOTTEST_C < usual < 130:
                self._account.check(
                    f"{quoted(layout.header[probe.index])} has no unit, and was read as about "
                    f"{usual:.0f} C. If it is in Fahrenheit, set input.temperature_unit "
                    '(CELLWATCH_INPUT_TEMPERATURE_UNIT) to "F".'
                )
        if (current := columns.get("current_a")) and not current.stated:
            sizes = np.abs(self._read(chunk, current))
            sizes = np.append(sizes[np.isfinite(sizes)], 0)
            if not (sizes % 1).any() and np.quantile(sizes, 0.9) > (50 if in_mv else 1000):
                self._account.check(
                    f"{quoted(layout.header[current.index])} has no unit, and was read as up to "
                    f"{sizes.max():,.0f} A. If it is in mA, set input.current_unit "
                    '(CELLWATCH_INPUT_CURRENT_UNIT) to "mA".'
                )

    def _soc_unit(self, chunk: Chunk) -> None:
        """A fraction is never above 1, and only the whole file can show that."""
        column = self._layout.columns.get("bms_soc_pct")
        if column is None or column.stated:
            return
        between = False
        for part in chain([chunk], self._table.chunks([column.index])):
            soc = self._read(part, column)
            soc = soc[np.isfinite(soc) & (soc > 0) & (soc != 65535)]
            if finite_median(soc) > _LEAST_PPM:
                self._layout.columns["bms_soc_pct"] = Column(column.index, "ppm")
            if finite_median(soc) > 1 or np.mean(np.append(soc, 0) > 1.1) > 0.01:
                return
            between = between or bool((soc < 1).any())
        if between:
            self._layout.columns["bms_soc_pct"] = Column(column.index, "fraction")

    def _state(self, chunk: Chunk) -> None:
        """The column that says most about the direction, or else one that tells steps apart."""
        layout, header = self._layout, self._layout.header
        own = [column.index for column in [layout.columns.pop("state", None)] if column]
        if "state" in self._settings.columns:
            layout.columns["state"] = Column(own[0])
            return
        keys = {k: name_of(header[k]).squeezed for k in self._spare}
        named = [*own, *(k for k in keys if _STEP_NAME.search(keys[k]))]
        ways: dict[int, int] = {}
        for k in dict.fromkeys([*named, *keys]):
            values, expected = chunk.columns[k], k in named or has_codes(header[k])
            if expected or (keys[k] not in ID_NAMES and _has_few_words(values)):
                count = len(set(directions(header[k], values).tolist()) - {0})
                ways[k] = count if expected or count == 2 else 0
        best = max(ways, key=lambda k: ways[k], default=None)
        if best is None or not ways[best]:
            # So far there may be only rest. Another source's steps matter only if it has no sign.
            best = next(iter(own if layout.ours or layout.cycler else named), None)
        if best is not None:
            layout.columns["state"] = Column(best)
            self._spare = [k for k in self._spare if k != best]


def _has_few_words(values: Values) -> bool:
    first = dates.first_values(values)[:3]
    words = any(isinstance(value, str) and value.strip()[:1].isalpha() for value in first)
    return words and len(distinct(values)[0]) <= 200


def _level(voltages: Floats) -> float:
    return finite_median(voltages[is_live(voltages)])
