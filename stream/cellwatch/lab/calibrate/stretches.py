"""Test data, cleaned by the guard and cut into stretches over which charge can be counted."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from cellwatch.config.input import InputSettings
from cellwatch.engine.stages import Engine
from cellwatch.errors import CellwatchError
from cellwatch.fast.guard.checks import MIN_GAP_S
from cellwatch.fast.records.alerts import SIGN_REMEDY
from cellwatch.model.compiled import compile_profiles
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.reading import Floats
from cellwatch.sources.files.read import read_files

_EXTRA = ("reference_soc", "core_temperature_c")
_NEVER_S = 1e18
_MIN_SAMPLES = 20
# Of a cell's stretches in like conditions, only the first are used: later ones have aged.
_MOST_ALIKE = 3
AGED_AFTER = 6


@dataclass(frozen=True)
class Stretch:
    """Samples of one cell with no gap, and no full charge but at either end. Per cell, and in C."""

    name: str
    order: int  # among the stretches of its cell
    time: Floats
    voltage_v: Floats
    current_c: Floats
    surface_c: Floats
    ambient_c: Floats
    reference_soc: Floats
    core_c: Floats
    full_at: int | None  # a sample at which the cell is full

    @property
    def dt_s(self) -> Floats:
        return np.diff(self.time, prepend=self.time[0])

    @property
    def drawn(self) -> Floats:
        """Since the first sample, over rated capacity."""
        mean_c = (self.current_c + np.r_[0, self.current_c[:-1]]) / 2
        return np.cumsum(mean_c * self.dt_s) / 3600

    @property
    def temperature_c(self) -> Floats:
        """As the estimators take it: the surface, or else the air, or else 25 C."""
        for values in self.surface_c, self.ambient_c:
            if np.isfinite(values).any():
                return filled(values)
        return np.full(len(self.time), 25.0)


def filled(values: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])


def read_stretches(
    paths: Sequence[Path], settings: InputSettings, profile: Profile
) -> tuple[list[Stretch], Counter[str]]:
    """The stretches worth fitting, and how many samples were rejected for each reason."""
    stretches: list[Stretch] = []
    rejected: Counter[str] = Counter()
    model, hint = compile_profiles([profile])[0], ""
    for path in paths:
        cells, faults = _read(path, settings, profile)
        rejected.update(fault["reason"] for fault in faults)
        hint = hint or "".join(f" {path.name}: {fault['detail']}" for fault in faults[:1])
        for cell_id, columns in cells.items():
            name = path.stem if len(cells) == 1 else f"{path.stem}: {cell_id}"
            stretches += _early(_cut(name, columns, model))
    if not stretches:
        raise CellwatchError(
            f"the files hold no run of {_MIN_SAMPLES} usable samples in which current flows. "
            f"Is the cell's capacity {profile.capacity_ah:g} Ah?{hint}"
        )
    _check_sign(stretches)
    return stretches, rejected


def _read(
    path: Path, settings: InputSettings, profile: Profile
) -> tuple[dict[str, Floats], list[dict]]:
    """For each cell, rows in the order of Stretch's arrays."""
    engine, faults = Engine(ProfileSet(profile), _NEVER_S, joined=False), []
    parts: dict[str, list[Floats]] = {}
    for batch in read_files([path], settings, extra=_EXTRA):
        if batch.cycles:
            raise CellwatchError(f"{path} holds capacity per cycle, which is for `train`")
        rows, absent = batch.readings.rows, np.full(len(batch.readings), np.nan)
        columns = np.array(
            [rows["time"], rows["voltage_v"] / profile.series_cells]
            + [rows["current_a"] / profile.capacity_ah, rows["temperature_c"], rows["ambient_c"]]
            + [batch.extra.get(name, absent) for name in _EXTRA]
        )
        found = engine.step(batch.readings)["rejected"]
        faults += batch.rejected + [fault for _, fault in found]
        keep = np.isfinite(rows["voltage_v"])  # an event has none
        for row, fault in found:
            keep[row] = fault["reason"] == "impossible_temperature"
        columns[3:5][~((columns[3:5] > -39) & (columns[3:5] < 150))] = np.nan
        ids = np.array(batch.readings.ids, object)
        for cell_id in dict.fromkeys(batch.readings.ids):
            mine = keep & (ids == cell_id)
            parts.setdefault(cell_id, []).append(columns[:, mine])
    cells = {cell_id: np.hstack(columns) for cell_id, columns in parts.items()}
    if any((np.abs(columns[5]) > 1.5).any() for columns in cells.values()):
        raise CellwatchError(f"{path}: reference_soc must run from 0 to 1, not in per cent")
    return cells, faults


def _cut(name: str, columns: Floats, model: np.void) -> Iterator[Stretch]:
    time, voltage_v, current_c = columns[:3]
    if len(time) < _MIN_SAMPLES:
        return
    dt_s = np.diff(time)
    usual_s = np.minimum(np.r_[dt_s[0], dt_s[:-1]], np.r_[dt_s[1:], dt_s[-1]])
    gaps = 1 + np.flatnonzero((dt_s < 0) | (dt_s > np.clip(5 * usual_s, MIN_GAP_S, 3600)))
    order = 0
    for start, end in pairwise([0, *gaps, len(time)]):
        v, c = voltage_v[start:end], current_c[start:end]
        full = _full_points(time[start:end], v, c, model)
        ends = sorted({0, *full, len(v) - 1})
        # A cycler's gain differs by direction, so a whole charge is counted from its own end.
        drawn = np.cumsum(c * np.diff(time[start:end], prepend=time[start])) / 3600
        turns = {a + int(np.argmax(drawn[a : b + 1])) for a, b in pairwise(ends) if b in full}
        turns = {
            k + int(np.argmax(c[k:] < -0.01)) - 1 for k in turns if v[k] < model["cutoff_v"] + 0.3
        }
        for first, last in pairwise(sorted({*ends, *(k for k in turns if k > 0)})):
            if last - first >= _MIN_SAMPLES and np.abs(np.diff(drawn[first:last])).sum() > 0.01:
                full_at = 0 if first in full else last - first if last in full else None
                part = columns[:, start + first : start + last + 1]
                yield Stretch(
                    f"{name} #{order + 1}" if order else name, order, *part, full_at=full_at
                )  # type: ignore[misc]
                order += 1


def _full_points(time: Floats, voltage_v: Floats, current_c: Floats, model: np.void) -> list[int]:
    """The start if the cell is full there, and the end of each charge that tapered."""
    points = [0] if voltage_v[0] >= model["rested_full_v"] and current_c[0] > -0.07 else []
    held = (voltage_v >= model["charged_full_v"]) & (current_c > -0.07) & (current_c < 0.005)
    edges = np.flatnonzero(np.diff(np.r_[False, held, False]))
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        at_the_top = voltage_v[first:end].max() >= model["full_v"] - 0.02
        if time[end - 1] - time[first] >= 60 and at_the_top and current_c[first:end].min() < -0.01:
            points.append(int(first + np.argmin(np.cumsum(current_c[first:end]))))
    return points


def _early(stretches: Iterator[Stretch]) -> Iterator[Stretch]:
    seen: Counter[tuple] = Counter()
    conditions = set()
    for stretch in stretches:
        drawn, highest_c = stretch.drawn, np.quantile(np.abs(stretch.current_c), 0.9)
        air_c = stretch.ambient_c if np.isfinite(stretch.ambient_c).any() else stretch.surface_c
        kind = (
            round(np.nanmin(air_c) / 12) if np.isfinite(air_c).any() else None,
            round(math.log2(max(highest_c, 0.02))),
            round(2 * drawn.max()),
            round(2 * drawn.min()),
        )
        seen[kind] += 1
        new = kind[:2] not in conditions
        if seen[kind] <= _MOST_ALIKE and (
            stretch.order <= AGED_AFTER or (new and np.ptp(drawn) > 0.25)
        ):
            conditions.add(kind[:2])
            yield stretch


def _check_sign(stretches: Sequence[Stretch]) -> None:
    for stretch in stretches:
        step_c, step_v = np.diff(stretch.current_c), np.diff(stretch.voltage_v)
        agree = np.sign(step_c * step_v)[np.abs(step_c) > 0.2]
        drawn, rise_v = stretch.drawn[-1], stretch.voltage_v[-1] - stretch.voltage_v[0]
        swept = abs(drawn) > 0.6 and rise_v * np.sign(drawn) > 0.4
        if swept or (len(agree) >= 5 and agree.mean() > 0.5):
            raise CellwatchError(
                f"in {stretch.name} the voltage rises with discharge, so the current's sign is "
                f"the other way round. {SIGN_REMEDY}"
            )
