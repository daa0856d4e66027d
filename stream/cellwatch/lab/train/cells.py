"""The cells that `train` learns from: their cycle events, their ends, and their smoothed lives."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from cellwatch.lab.train.examples import AGES, END, STEP, Examples, Lesson, Lives
from cellwatch.model.life import finite
from cellwatch.model.profile import Profile
from cellwatch.model.records import Record
from cellwatch.model.table import seed_of
from cellwatch.slow import history, replacement
from cellwatch.slow.cell import MAX_SOH, Cell
from cellwatch.slow.health import CellModel
from cellwatch.slow.history import CHECKUP_CYCLES, FALSE_DIP
from cellwatch.slow.methods import network, svm
from cellwatch.slow.numeric import Array, bare
from cellwatch.slow.stage import MAX_CYCLE

MIN_MEASUREMENTS = 3
MIN_LIFE_CYCLES = 10
NEAR_LIMIT = 1.005  # tests are often stopped just short of the limit
SMOOTHING = 0.025  # of life
MOMENTS = 40
MAX_CELLS = 300


@dataclass(frozen=True)
class AgedCell:
    """The arrays have an entry for each event that measured capacity."""

    cell_id: str
    events: list[Record]
    cycle: Array
    soh: Array
    median_soh: Array  # the median of nine cycles around each
    full_cycles: Array  # of throughput so far
    exposure: Array
    temperature_c: Array  # NaN if not measured
    rest_s: Array
    changes: Array  # the inputs of the SVM; NaN rows where there were no curves
    eol_cycle: float  # NaN for a cell still alive
    first_cycle: float
    moments: Array  # cycles spread over its life, the last among them
    inputs: Array  # what the fade network was given at each of those

    @property
    def dead(self) -> bool:
        return not math.isnan(self.eol_cycle)

    @property
    def loss(self) -> float:
        """Of rated capacity, from its highest to its latest."""
        return float(self.median_soh.max() - self.median_soh[-1])


def lives_in(events: Iterable[Record]) -> dict[str, list[Record]]:
    """Each cell's events in order, without repeats. One that replaced another is a new cell."""
    by_life: dict[str, dict[int, Record]] = defaultdict(dict)
    for event in events:
        cell_id, cycle = event.get("cell_id"), finite(event.get("cycle"))
        if isinstance(cell_id, str) and 0 <= cycle <= MAX_CYCLE:
            count = replacement.count_of(event)
            if not replacement.is_replacement(event):
                name = f"{cell_id} (replacement {count})" if count else cell_id
                by_life[name].setdefault(int(cycle), event)
    return {name: [life[n] for n in sorted(life)] for name, life in sorted(by_life.items())}


def aged_cells(events: Iterable[Record], profile: Profile) -> tuple[list[AgedCell], dict[str, str]]:
    """The cells that can be learned from, by id; and why each of the others cannot."""
    lives, model = lives_in(events), CellModel(profile)
    cells, left_out = [], {}
    chosen = set(sorted(lives, key=seed_of)[:MAX_CELLS])  # at random: the living keep their share
    for name, life in lives.items():
        cell = _aged(name, life, model) if name in chosen else f"{MAX_CELLS} cells are enough"
        if isinstance(cell, str):
            left_out[name] = cell
        else:
            cells.append(cell)
    return cells, left_out


def _aged(cell_id: str, events: list[Record], model: CellModel) -> AgedCell | str:
    profile, row = model.profile, np.zeros(1, Cell.dtype)
    state = Cell(row[0])
    used, curves, use = state.usage, state.features, model.now.use
    rows, full_cycles, too_large = [], 0.0, 0
    no_change = [math.nan] * len(curves.change)
    for event in events:
        number = float(int(event["cycle"]))
        model.advance(row, event, number)
        full_cycles += use.full_cycles
        too_large += finite(event.get("capacity_ah")) > MAX_SOH * profile.capacity_ah
        if (measured := model.now.soh) > 0:
            temperature_c = use.temperature_c if used.has_temperature else math.nan
            change = curves.change.tolist() if curves.count >= svm.BASELINE_CYCLES else no_change
            head = number, measured, full_cycles, used.exposure, temperature_c, use.rest_s
            rows.append([*head, *change])
    rated = f"the rated {profile.capacity_ah:g} Ah (see --capacity-ah)"
    if too_large > len(rows):
        return f"its capacity is more than twice {rated}"
    if len(rows) < MIN_MEASUREMENTS:
        return f"its capacity was measured fewer than {MIN_MEASUREMENTS} times"
    table = measurements = np.array(rows)
    median = running_median(table[:, 0], table[:, 1])
    real = median > np.maximum.accumulate(median[::-1])[::-1] - FALSE_DIP
    table, median, limit = table[real], median[real], profile.eol_fraction
    under = np.flatnonzero(median < limit)
    if table[under[0] if len(under) else -1, 0] - table[0, 0] < MIN_LIFE_CYCLES - 1:
        if not len(under):
            return f"it was measured over fewer than {MIN_LIFE_CYCLES} cycles"
        return f"it is under {limit:g} of {rated} within its first {MIN_LIFE_CYCLES} cycles"
    cycle, soh, throughput, exposure, temperature, rest_s = table[:, :6].T
    eol_cycle = cycle[under[0]] if len(under) else math.nan
    if not len(under) and np.median(soh[-3:]) < NEAR_LIMIT * limit:
        eol_cycle = cycle[-1] + 1
    columns = cycle, soh, median, throughput, exposure, temperature, rest_s, table[:, 6:]
    alive = measurements[~(measurements[:, 0] >= eol_cycle)]
    seen = _moments(alive[:, 0], alive[:, 1], limit)
    return AgedCell(cell_id, events, *columns, float(eol_cycle), *seen)


def _moments(cycle: Array, soh: Array, limit: float) -> tuple[float, Array, Array]:
    past, cleaned = history.History.zeros(), history.Cleaned.zeros()
    summary = network.Summary.zeros()
    moments, inputs = [], []
    wanted = set(np.linspace(1, len(cycle) - 1, MOMENTS).round().astype(int).tolist())
    for k, (number, measured) in enumerate(zip(cycle.tolist(), soh.tolist(), strict=True)):
        history.update(bare(past), number, measured, math.nan, 0.0, math.nan, bare(cleaned))
        if k in wanted and history.shows_fade(past):
            curve = cleaned.curve[cleaned.start :]
            network.summarise_curve(curve, bare(past), limit, bare(summary))
            moments.append(number)
            inputs.append(summary.inputs.copy())
    return cycle[0], np.array(moments), np.reshape(inputs, (-1, network.INPUTS))


def running_median(cycle: Array, soh: Array) -> Array:
    """Of nine cycles, or of three check-ups. The first and last check-up stand as they are."""
    checkups = np.median(np.diff(cycle)) >= CHECKUP_CYCLES
    padded = np.pad(soh, 1, "edge") if checkups else np.pad(soh, 4, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 3 if checkups else 9)
    median = np.median(windows, axis=1)
    ends = np.isnan(median)
    median[ends] = np.nanmedian(windows[ends], axis=1)
    return median


def lesson(cell: AgedCell, limit: float, eol_cycle: float, cells: float = 1.0) -> Lesson:
    """What the cell teaches if it ends at `eol_cycle`, which may be a forecast."""
    log_left = np.log((eol_cycle - cell.moments) / cycles_seen(cell))
    seen = Examples(cell.inputs.astype(np.float32), log_left.astype(np.float32))
    alive = cell.cycle <= eol_cycle
    cycle, soh = cell.cycle[alive], cell.median_soh[alive]
    curve = np.polynomial.Polynomial.fit(cycle, soh, min(len(cycle) // 2, 5))
    drift = 1.48 * np.median(np.abs(curve(cycle) - soh))
    life = smoothed_life(cell.cycle, cell.median_soh, limit, None if cell.dead else eol_cycle)
    return Lesson(life, seen, cells, float(drift))


def cycles_seen(cell: AgedCell) -> Array:
    """At each of the cell's moments."""
    return cell.moments - cell.first_cycle + 1


def smoothed_life(
    cycle: Array, median_soh: Array, limit: float, forecast_end: float | None = None
) -> Lives:
    """The life to where it crosses the limit; or for a living cell, to the end that is forecast."""
    end = forecast_end or _crossing(cycle, median_soh, limit)
    cycles = end - cycle[0] + 1
    age = (cycle - cycle[0] + 1) / cycles
    seen = AGES[: max(int(min(age[-1] / STEP, END)), 1) + 1] if forecast_end else AGES[: END + 1]
    # Even spacing first, so that a gap in the record cannot leave the smoother without points.
    even = np.linspace(age[0], min(age[-1], 1.1), 300)
    soh = np.interp(even, age, median_soh)
    line = _local_line(even, soh - limit, max(SMOOTHING, 1.5 / cycles))
    headroom = line(seen.astype(float))
    if not forecast_end:
        headroom -= headroom[-1] * seen**4
    else:  # go on at the present slope, and bend down as far as it takes to end on time
        ahead, span = AGES[len(seen) : END + 1] - seen[-1], max(1 - seen[-1], STEP)
        level, back = max(headroom[-1], 1e-3), len(seen) * 3 // 4
        slope = np.clip((headroom[back] - level) / max(seen[-1] - seen[back], 1e-3), 0, None)
        fall = min(slope * span, level)
        future = level - fall * ahead / span - (level - fall) * (ahead / span) ** 2.5
        headroom = np.concatenate([headroom, future])
    last_slope = max(headroom[END - 20] / 0.1, 0.5 * headroom.max())
    headroom = np.concatenate([headroom, -last_slope * (AGES[END + 1 :] - 1)])
    inside = even[even <= 1][::3]
    miss = np.interp(inside, even, soh - limit) - _local_line(even, soh - limit, 0.02)(inside)
    wobble = 1.48 * np.median(np.abs(miss))
    gap = np.median(np.diff(cycle[: max(int(cycle.searchsorted(end)), 1) + 1]))
    return Lives(headroom[None], *np.array([[cycles], [limit], [wobble], [gap]]))


def _crossing(cycle: Array, soh: Array, limit: float) -> float:
    """Between the measurements on either side; just after the last, if none is under."""
    if not (k := int((soh < limit).argmax())):
        return float(cycle[-1] + 1)
    return float(np.interp(limit, soh[[k, k - 1]], cycle[[k, k - 1]]))


def _local_line(x: Array, y: Array, width: float) -> Callable[[Array], Array]:
    def at(places: Array) -> Array:
        offset = x - places[:, None]
        nearest = (offset**2).min(axis=1, keepdims=True)
        weight = np.exp(-0.5 * (offset**2 - nearest) / width**2)
        s0, s1, s2 = ((weight * offset**power).sum(axis=1, keepdims=True) for power in range(3))
        return (weight * (s2 - offset * s1) / (s0 * s2 - s1 * s1)) @ y

    return at
