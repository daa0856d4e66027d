"""Run the packs' estimator over a recording, and keep what it went through and what it learned."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellwatch.config.input import InputSettings
from cellwatch.engine.stages import Engine
from cellwatch.errors import CellwatchError
from cellwatch.model.circuit import Drive
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.reading import Readings
from cellwatch.pack import ends, step, window
from cellwatch.pack.state import Pack
from cellwatch.pack.typical import SOC
from cellwatch.sources.files.read import read_files

_NEVER_S = 1e18
_POINT_S = 600.0
_POINT_CHARGE = 0.02  # of rated capacity
_STEP_C = 0.1


class Point(NamedTuple):
    """The typical cell, over the last few readings."""

    time: float
    cycles: float  # equivalent full cycles so far
    soc: float  # on the learned curve
    pack_soc: float
    voltage_v: float
    drive: Drive


@dataclass
class History:
    """One pack. `state` is its estimator's, after the last reading."""

    pack_id: str
    state: Pack
    points: list[Point] = field(default_factory=list)
    load_steps: int = 0


@dataclass
class Followed:
    packs: list[History]
    lone_samples: int
    rejected: Counter[str]
    first_fault: str


def holds_a_pack(paths: Sequence[Path], settings: InputSettings) -> bool:
    batches = (batch for path in paths for batch in read_files([path], settings))
    return any(batch.readings.rows["cells"].any() for batch in batches)


def follow(
    paths: Sequence[Path], settings: InputSettings, base: Profile, progress: Callable[[float], None]
) -> Followed:
    engine = Engine(ProfileSet(base), _NEVER_S, joined=False)
    found = Followed([], 0, Counter(), "")
    histories: dict[str, History] = {}
    for batch in read_files(paths, settings):
        if batch.cycles:
            raise CellwatchError("one of the files holds capacity per cycle, which is for `train`")
        faults = list(batch.rejected)
        found.lone_samples += len(batch.readings)
        for pack_id, rows in batch.readings.rows_by_pack():
            history = histories.setdefault(pack_id, History(pack_id, Pack.zeros()))
            faults += _advance(engine, history, batch.readings.take(rows), base.capacity_ah)
            found.lone_samples -= len(rows)
        found.rejected.update(fault["reason"] for fault in faults)
        found.first_fault = found.first_fault or (faults[0]["detail"] if faults else "")
        progress(batch.done)
    found.packs = list(histories.values())
    return found


def _advance(engine: Engine, history: History, readings: Readings, rated_ah: float) -> list[dict]:
    """Feed one pack's readings in pieces, with a point after each. Returns the rejections."""
    current_c = np.nan_to_num(readings.rows["current_a"], posinf=0, neginf=0) / rated_ah
    history.load_steps += int(np.sum(np.abs(np.diff(current_c)) > _STEP_C))
    dt_s = np.nan_to_num(np.diff(readings.rows["time"])).clip(0, _POINT_S)
    passed = np.cumsum(dt_s * (1 / _POINT_S + np.abs(current_c[1:]) / 3600 / _POINT_CHARGE))
    cuts = 1 + np.flatnonzero(np.diff(np.floor(passed), prepend=0))
    table, faults = engine.packs.table, []
    for start, end in zip([0, *cuts], [*cuts, len(readings)], strict=True):
        faults += [fault for _, fault in engine.step(readings[start:end])["rejected"]]
        history.state = pack = Pack(table.packs[table.rows.slot_of[history.pack_id]].copy())
        if pack.accepted and pack.usable:
            history.points.append(_point(pack))
    return faults


def _point(pack: Pack) -> Point:
    recent, soc = pack.window, step.soc(pack)
    whole = pack.guard.time, pack.typical.cycles
    pack_soc = ends.soc_of_pack(pack.ends, soc)
    if not recent.readings:
        return Point(*whole, soc, pack_soc, pack.voltage_v, step.drive(pack))
    # A mean, since voltage and current may have been read at different moments.
    soc = pack.typical.x[SOC] - recent.charge_sum / recent.readings
    mean_v = recent.voltage_v / recent.readings
    return Point(*whole, soc, pack_soc, mean_v, window.mean_drive(recent))
