"""How SOC error and forecast life move when one assumption is wrong.

Source: PLOS ONE, doi 10.1371/journal.pone.0343872, section 5. The same input goes through one
engine for each change, side by side, so that a recording is read only once.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cellwatch.config.input import InputSettings
from cellwatch.engine.stages import Engine
from cellwatch.errors import CellwatchError
from cellwatch.model.life import finite, relative_inverse_rt
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.reading import Readings
from cellwatch.model.records import Output, Record
from cellwatch.slow.numeric import Array
from cellwatch.sources.files.read import read_files
from cellwatch.sources.simulator.fleet import SimulatedFleet

CAPACITY, OCV, THERMOMETER = "Initial capacity (%)", "OCV error (mV)", "Thermometer error (K)"
GAIN, TEMPERATURE = "OCV gain", "Running temperature (K)"
CHANGES = {
    CAPACITY: (-10, -5, 0, 5, 10),
    OCV: (-20, -10, 0, 10, 20),
    THERMOMETER: (-10, -5, 0, 5, 10),
    GAIN: (0, 0.2, 0.5, 0.8, 1),
    TEMPERATURE: (-10, -5, 0, 5, 10),
}
EVERY_S = 120.0
SIMULATED_OFFSET_C = 0.01  # without a drift to correct, the OCV gain would have nothing to do


class Piece(NamedTuple):
    """Some input. `true_soc` has a value or NaN for each sample."""

    readings: Readings
    true_soc: Array
    cycles: list[Record]


class Row(NamedTuple):
    """NaN is what the input cannot show."""

    factor: str
    change: float
    soc_rmse_pct: float
    coulomb_rmse_pct: float
    life_cycles: float
    life_change_pct: float


class Study(NamedTuple):
    rows: list[Row]
    has_truth: bool  # if not, SOC is compared with the headline of the unchanged run


@dataclass
class _Run:
    engine: Engine
    offset_k: float = 0.0
    # By whether the truth was known: the count, and the squared errors of the two SOCs.
    errors: Array = field(default_factory=lambda: np.zeros((2, 3)))
    lives: dict[str, dict[int, float]] = field(default_factory=lambda: defaultdict(dict))

    def feed(self, piece: Piece) -> Output:
        if piece.cycles:
            out = self.engine.step_cycles(piece.cycles)
        else:
            rows = piece.readings.rows.copy()
            rows["temperature_c"] += self.offset_k
            rows["ambient_c"] += self.offset_k
            surfaces = piece.readings.cell_temperatures_c + self.offset_k
            out = self.engine.step(replace(piece.readings, rows=rows, cell_temperatures_c=surfaces))
        for _, health in out.get("health", []):
            life = health["cycle"] + finite(health["rul_cycles"])
            if health["eol_reached"]:
                life = finite(health["eol_cycle"])
            self.lives[health["cell_id"]][health["cycle"]] = life
        return out


def simulated(profile: Profile) -> Iterator[Piece]:
    """Three cells of this profile over most of a short life."""
    fleet = SimulatedFleet(profile, 3, step_s=20.0, life_cycles=60)
    for _ in range(6):
        samples = fleet.advance(3000)
        samples.rows["current_a"] += SIMULATED_OFFSET_C * profile.capacity_ah
        yield Piece(samples, fleet.truth()["soc"], [])


def recorded(
    files: list[Path], settings: InputSettings, progress: Callable[[float], None]
) -> Iterator[Piece]:
    for batch in read_files(files, settings, extra=("reference_soc",)):
        unknown = np.full(len(batch.readings), np.nan)
        yield Piece(batch.readings, batch.extra.get("reference_soc", unknown), batch.cycles)
        progress(batch.done)


def study(pieces: Iterable[Piece], profile: Profile) -> Study:
    plain = _Run(Engine(ProfileSet(profile), EVERY_S))
    runs = {
        (factor, change): _changed(profile, factor, change) or plain
        for factor, changes in CHANGES.items()
        for change in changes
    }
    temperatures_c: list[float] = []
    for piece in pieces:
        out = plain.feed(piece)
        events = piece.cycles or [event for _, event in out["cycles"]]
        temperatures_c += [finite(event.get("mean_temperature_c")) for event in events]
        unchanged = {row: estimate["soc"] for row, estimate in out.get("estimates", [])}
        _count_errors(plain, out, piece.true_soc, unchanged)
        for (factor, _), run in runs.items():
            if run is not plain and (factor == CAPACITY or not piece.cycles):
                _count_errors(run, run.feed(piece), piece.true_soc, unchanged)

    has_truth, asked = bool(plain.errors[1, 0]), _mid_life(plain)
    if not asked and not plain.errors[:, 0].any():
        raise CellwatchError("the input gives no SOC and no forecast of life to study")
    usual_c = float(np.median([t for t in temperatures_c if -60 < t < 120] or [25.0]))
    usual_life, rows = _mean_life(plain, asked), []
    for (factor, change), run in runs.items():
        count, *squares = run.errors[int(has_truth)]
        soc, coulomb = (100 * math.sqrt(x / count) if count else math.nan for x in squares)
        life = _mean_life(run, asked)
        if factor == TEMPERATURE:
            colder = relative_inverse_rt(usual_c + change) - relative_inverse_rt(usual_c)
            life = _mean_life(plain, asked, math.exp(profile.life.activation_j_mol * colder))
            soc = coulomb = math.nan
        if count or factor in (CAPACITY, TEMPERATURE):
            rows.append(Row(factor, change, soc, coulomb, life, 100 * (life / usual_life - 1)))
    return Study(rows, has_truth)


def _changed(profile: Profile, factor: str, change: float) -> _Run | None:
    """None where the change leaves the run as it is."""
    update: dict[str, object] = {}
    if factor == CAPACITY:
        update["capacity_ah"] = profile.capacity_ah * (1 + change / 100)
    elif factor == OCV:
        voltage_v = (np.array(profile.ocv.voltage_v) + change / 1000).tolist()
        update["ocv"] = profile.ocv.model_copy(update={"voltage_v": voltage_v})
    elif factor == GAIN:
        update["filter"] = profile.filter.model_copy(update={"ocv_gain": change})
    changed, offset_k = profile.model_copy(update=update), change * (factor == THERMOMETER)
    if changed == profile and not offset_k:
        return None
    return _Run(Engine(ProfileSet(changed), EVERY_S), offset_k)


def _count_errors(run: _Run, out: Output, true_soc: Array, unchanged: dict[int, float]) -> None:
    for row, estimate in out.get("estimates", []):
        is_true = math.isfinite(true_soc[row])
        truth = true_soc[row] if is_true else finite(unchanged.get(row))
        misses = [(finite(estimate[name]) - truth) ** 2 for name in ("soc", "soc_coulomb")]
        if math.isfinite(sum(misses)):
            run.errors[int(is_true)] += 1, *misses


def _mid_life(run: _Run) -> dict[str, int]:
    """The cycle of each cell's last forecast in the first half of its life, as last forecast."""
    asked = {}
    for cell_id, lives in run.lives.items():
        half = lives[max(lives)] / 2
        if early := [cycle for cycle, life in lives.items() if cycle <= half and life > cycle]:
            asked[cell_id] = early[-1]
    return asked


def _mean_life(run: _Run, asked: dict[str, int], stretch: float = 1.0) -> float:
    """`stretch` multiplies the cycles that are left."""
    lives = [at + stretch * (run.lives[cell].get(at, math.nan) - at) for cell, at in asked.items()]
    known = [life for life in lives if life > 0]
    return sum(known) / len(known) if known else math.nan
