"""The readings of packs whose cells' voltages are known."""

import functools
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cellwatch.config.input import CURRENT_LIMITS
from cellwatch.model.ids import MOST_PACK_CELLS, pack_of
from cellwatch.model.reading import Readings
from cellwatch.wire.rejected import Refusal
from cellwatch.wire.units import Floats

_MOST_ABSENT = 32  # or a few bytes could stand for thousands of cells
_BROKEN_PROBE_C = 250  # 255 and 65535 mean "no reading", and must not hide the other probes

_pack_of = functools.lru_cache(1 << 17)(pack_of)


def with_cells(
    ids: list[str], rows: NDArray[np.void], voltages: Floats, temperatures: Floats | None
) -> Readings:
    """`voltages` has a column a cell. `rows` has the rest, and is changed.

    With as many temperatures as cells each has its own; otherwise all have the hottest.
    """
    count, cells = voltages.shape
    complete(rows, temperatures)
    # Sorting puts what is unreadable or missing last.
    ordered, readable = np.sort(voltages, axis=1), np.isfinite(voltages).sum(axis=1)
    low, high = (ordered[np.arange(count), k // 2] for k in (readable - 1, readable))
    rows["pack_median_v"], rows["first_cell"] = low / 2 + high / 2, np.arange(count) * cells
    rows["pack_cells"] = rows["cells"] = cells
    surfaces = rows["temperature_c"].repeat(cells)
    if temperatures is not None and temperatures.shape[1] == cells:
        surfaces = np.where(np.isnan(own := temperatures.ravel()), surfaces, own)
    return Readings(ids, rows, voltages.flatten(), surfaces)


def with_single_cells(readings: Readings) -> Readings:
    """Releases 0.1.0 and 0.2.0 sent a pack as a message for each cell. Give those to the pack."""
    rows = readings.rows
    loose = rows["cells"] == 0
    marked = (loose & np.isfinite(rows["pack_median_v"])).nonzero()[0].tolist()
    seats = {row: seat for row in marked if (seat := _pack_of(readings.ids[row]))}
    stated = rows["pack_cells"][at := list(seats)]
    rows["pack_cells"][loose] = np.nan
    if not seats:
        return readings
    rows["pack_cells"][at] = np.where((stated >= 1) & (stated <= MOST_PACK_CELLS), stated, np.nan)
    rows["cells"][at], rows["only_cell"][at] = 1, [number for _, number in seats.values()]
    rows["first_cell"][at] = len(readings.cell_voltages_v) + np.arange(len(at))
    for row, (pack_id, _) in seats.items():
        readings.ids[row] = pack_id
    voltages = np.concatenate([readings.cell_voltages_v, rows["voltage_v"][at]])
    surfaces = np.concatenate([readings.cell_temperatures_c, rows["temperature_c"][at]])
    rows["voltage_v"][at] = np.nan
    return replace(readings, cell_voltages_v=voltages, cell_temperatures_c=surfaces)


def complete(rows: NDArray[np.void], temperatures: Floats | None = None) -> None:
    """What every source does last: find the hottest surface, and take the sign off the limits.

    The hottest is that of the probes, or else the row's own, or else one of the BMS's extremes.
    """
    if temperatures is not None and temperatures.shape[1]:
        usable = np.where(temperatures < _BROKEN_PROBE_C, temperatures, np.nan)
        hottest = np.fmax.reduce(usable, axis=1)
        # With no sound probe, a broken one is passed on, so that it is reported.
        other = np.where(np.isnan(rows["temperature_c"]), temperatures[:, 0], rows["temperature_c"])
        rows["temperature_c"] = np.where(np.isnan(hottest), other, hottest)
    for name in ("temperature_max_c", "temperature_min_c"):
        lacking = np.isnan(rows["temperature_c"]) & np.isfinite(rows[name])
        np.copyto(rows["temperature_c"], rows[name], where=lacking)
    for name in CURRENT_LIMITS:
        rows[name] = np.abs(rows[name])


def numbered(names: Iterable[str], pattern: str, most: int) -> list[str | None]:
    """The names that match `pattern`, each at the place of the number that its `*` stands for.

    Numbers start at 1, or at 0 if there is one. A missing number leaves None, so that no cell
    takes its neighbour's place.
    """
    before, _, after = pattern.partition("*")
    shape = re.compile(rf"{re.escape(before)}\D*+(\d{{1,9}}){re.escape(after)}", re.ASCII)
    found = {int(match[1]): name for name in names if (match := shape.fullmatch(name))}
    first = 0 if 0 in found else 1
    numbers = range(first, max(found, default=0) + 1)
    check_size(len(numbers), most)
    if len(numbers) > 2 * len(found) + _MOST_ABSENT:
        detail = f"Cells are numbered from 0 or 1, but up to {numbers[-1]} there are {len(found)}."
        raise Refusal("bad_shape", detail)
    return [found.get(n) for n in numbers]


def check_size(cells: float, most: int) -> None:
    if cells > most:
        detail = f"The pack is over the limit of {most} cells (input.max_pack_cells)."
        raise Refusal("too_large", detail)
