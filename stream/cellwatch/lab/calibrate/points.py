"""The samples that the circuit is fitted to, and where each stretch is first thought to lie."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import entry
from cellwatch.lab.calibrate.stretches import AGED_AFTER, Floats, Stretch
from cellwatch.model import circuit
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Rows

MAX_POINTS = 24_000
_BRANCHES = np.dtype((np.record, circuit.Branches.dtype))  # has attributes when not compiled, too


class Place(NamedTuple):
    """A prior on a stretch: soc = start - inverse_soh x drawn, counted from its anchor if any."""

    start: float
    start_sigma: float
    inverse_soh: float
    inverse_soh_sigma: float


class Points(NamedTuple):
    stretch: NDArray[np.intp]
    row: NDArray[np.intp]  # within the stretch
    weight: Floats  # how many independent measurements each stands for
    drawn: Floats
    voltage_v: Floats
    temperature_c: Floats


@entry
def drives(
    models: Rows[Model], dt_s: Floats, current_c: Floats, drawn: Floats, hysteresis: float
) -> Floats:
    """A row for each sample: the fields of circuit.Drive, but for temperature."""
    out = np.empty((len(dt_s), 6))
    branches: circuit.Branches = np.zeros(1, _BRANCHES)[0]
    branches.hysteresis, branches.x1 = hysteresis, current_c[0]
    for k in range(len(dt_s)):
        circuit.relax(models[0], branches, dt_s[k], current_c[k], drawn[k] - drawn[max(k - 1, 0)])
        drive = circuit.drive_of(branches, current_c[k], 0.0)
        for j in range(6):
            out[k, j] = drive[j]
    return out


@entry
def voltages(models: Rows[Model], soc: Floats, drive: Floats, temperature_c: Floats) -> Floats:
    """A row for each sample: the fields of circuit.Terms."""
    out = np.empty((len(soc), 5))
    for k in range(len(soc)):
        d = drive[k]
        now = circuit.Drive(d[0], d[1], d[2], d[3], d[4], d[5], temperature_c[k])
        t = circuit.terms(models[0], soc[k], now)
        for j in range(5):
            out[k, j] = t[j]
    return out


def drive_of(models: NDArray, s: Stretch) -> Floats:
    side = 1.0 if s.full_at == 0 else -1.0 if s.drawn[-1] < -0.5 else 0.0
    return drives(models, s.dt_s, np.ascontiguousarray(s.current_c), s.drawn, side)


def counted(s: Stretch) -> Floats:
    drawn = s.drawn
    return drawn - drawn[s.full_at or 0]


def choose_points(stretches: Sequence[Stretch]) -> Points:
    """Evenly by charge moved, so that a day-long slow test does not outvote a drive cycle."""
    weights = []
    for s in stretches:
        drawn = s.drawn
        weight = np.abs(np.diff(drawn, prepend=0)) / 0.005 + s.dt_s / 1200
        weight *= np.where((drawn > 0.5) & (drawn > drawn.max() - 0.05), 3, 1)  # the knee matters
        weights.append(np.minimum(weight, 1.0))
    spacing = sum(weight.sum() for weight in weights) / MAX_POINTS
    parts = []
    for k, (s, weight) in enumerate(zip(stretches, weights, strict=True)):
        passed = np.diff(np.floor(np.cumsum(weight) / spacing), prepend=0)
        rows = np.flatnonzero(passed)
        values = passed * spacing, counted(s), s.voltage_v, s.temperature_c
        parts.append((np.full(len(rows), k), rows, *(column[rows] for column in values)))
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


def find_places(models: NDArray, stretches: Sequence[Stretch]) -> tuple[list[Place], float]:
    """Each stretch's prior, and the cell's capacity over that which the base profile implies."""
    sizes = {k: found for k, s in enumerate(stretches) if (found := _size(models, s))}
    # The gentlest discharge to the cut-off leaves the least to the base profile's guess.
    size = min(sizes.values(), key=lambda found: found[1])[0] if sizes else 1.0
    referenced = [np.isfinite(s.reference_soc).sum() > 10 for s in stretches]
    places = []
    for k, s in enumerate(stretches):
        inverse_soh, aged = size / sizes[k][0] if k in sizes else 1.0, s.order > AGED_AFTER
        # Held tight, or it would take up what is really charge out of reach. But a charge is
        # counted with another gain, and where references set the scale it is theirs that is held.
        loose = aged or s.drawn[-1] < -0.5
        inverse_soh_sigma = 0.1 if loose else 0.025 if any(referenced) else 0.004
        if referenced[k]:
            places.append(_referenced(s))
        elif s.full_at is not None:
            places.append(Place(1.0, 0.001, inverse_soh if aged else 1.0, inverse_soh_sigma))
        else:
            start = 1 - size * (1 - _best_start(models, s, size, models[0]["empty_soc"]))
            places.append(Place(start, 0.1, 1.0, inverse_soh_sigma))
    return places, size


def _referenced(s: Stretch) -> Place:
    known = np.isfinite(s.reference_soc)
    drawn, soc = counted(s)[known], s.reference_soc[known]
    if np.ptp(drawn) < 0.2 or np.ptp(soc) < 0.1:
        return Place(float(np.mean(soc + drawn)), 0.002, 1.0, 0.01)
    slope, start = np.polyfit(drawn, soc, 1)
    # The reference may count against another capacity. Only where it puts full is taken from it.
    return Place(1 + (1 - start) / slope, 0.002, 1.0, 0.004)


def _size(models: NDArray, s: Stretch) -> tuple[float, float] | None:
    """From full to the cut-off: charge drawn over what the base profile gives, and its last SOC."""
    drawn, cutoff_v = counted(s), models[0]["cutoff_v"]
    near = np.flatnonzero((s.voltage_v < cutoff_v + 0.08) & (drawn > 0.3) & (s.current_c > 0))
    if s.full_at != 0 or not len(near):
        return None
    below = near[s.voltage_v[near] <= cutoff_v]
    last, socs = below[0] if len(below) else near[-1], np.linspace(-0.2, 0.7, 181)
    drive = np.repeat(drive_of(models, s)[last : last + 1], len(socs), 0)
    t = voltages(models, socs, drive, np.full(len(socs), s.temperature_c[last]))
    end = socs[np.argmax(t[:, :4] @ [1, 1, -1, -1] > s.voltage_v[last])]
    return float(drawn[last] / (1 - end)), float(end)


def _best_start(models: NDArray, s: Stretch, size: float, empty_soc: float) -> float:
    """The SOC at which the base profile, with any resistance, best explains the voltage."""
    rows = np.unique(np.linspace(0, len(s.time) - 1, 400).astype(int))
    drive, drawn = drive_of(models, s)[rows], s.drawn[rows] / size

    def misfit(start: float) -> float:
        t = voltages(models, start - drawn, drive, s.temperature_c[rows])
        miss_v, drop_v = t[:, 0] + t[:, 1] - s.voltage_v[rows], t[:, 2] + t[:, 3]
        scale = (miss_v @ drop_v + 0.1) / (drop_v @ drop_v + 0.1)
        return float(np.abs(miss_v - scale * drop_v).mean())

    highest = min(1.0, 1.0 + drawn.min())
    return min(np.linspace(min(empty_soc + drawn.max(), highest), highest, 60), key=misfit)
