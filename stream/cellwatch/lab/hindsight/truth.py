"""What really happened to a battery, and the naive forecasts that any method should beat."""

from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from cellwatch.lab.hindsight.recording import Battery
from cellwatch.model.compiled import compile_profiles
from cellwatch.verdict.facts import cells_behind

SHORTEST_DISCHARGE_S = 300.0
SHORTEST_LIFE_CYCLES = 10
_MEDIAN_CYCLES = 9
_GAP_S = 900.0  # a longer silence is a gap, and a longer rest ends a discharge
_LOAD_C = 0.008
_BRAKING_S = 240.0  # at the most
# Charge is a share of the rating.
_RECHARGE = 0.01  # ends a discharge, unless it came from braking
_FREED = 0.05  # a battery that ran out can do so again once it has taken this much
_TAPER_C = 0.1  # a battery at its full voltage is full once the charge has tapered to this
_TOUCHED_V = 0.002
_NEAR_CUTOFF = 0.075  # of the range from cut-off to full
_LAST_READINGS = 10  # of a discharge; under a restless load the last is seldom the lowest
_COUNTED_S = 2 * 86400.0  # further back, the sensor's offset would spoil the count


@dataclass(frozen=True)
class Discharge:
    """`end` is when it ran out, or else when the load stopped."""

    start: float
    end: float
    ran_out: bool
    rows: slice  # of the estimates
    counted: slice  # those from the fullest point from which charge can be counted to the end
    since: int  # the row from which that point was looked for

    @property
    def scored(self) -> bool:
        return self.ran_out and self.end - self.start >= SHORTEST_DISCHARGE_S


class Truth:
    """Of a lone cell, a string or a pack, from what was measured at each of its estimates."""

    def __init__(self, battery: Battery) -> None:
        e, profile = battery.estimates, battery.profile
        self.battery, self.estimates, self.time = battery, e, e["time"]
        self.current_a = e["current_a"] - np.nan_to_num(e.get("current_offset_a", [0.0])[-1])
        self.drawn_ah = charge_ah(self.time, self.current_a)
        mean_v, series = e["voltage_v"] / max(battery.cells_read, 1), profile.series_cells
        if (battery.pack or battery).cells_read:
            series = cells_behind(float(np.median(np.nan_to_num(mean_v))), profile)
        mean_v = mean_v / series
        extremes = (e.get(f"cell_voltage_{end}_v", mean_v) for end in ("min", "max"))
        self.lowest_v, self.highest_v = (np.where(np.isnan(v), mean_v, v) for v in extremes)
        self._gap_s = _gap_s(self.time)
        # After a clock reset a time no longer names one moment, so nothing can be looked up.
        self.clock_ran_back = bool((np.diff(self.time) < 0).any())
        self.discharges = [] if self.clock_ran_back else self._discharges()
        self.run_outs = [discharge for discharge in self.discharges if discharge.ran_out]

    def left_to_run_out(self, drawn: np.ndarray) -> np.ndarray:
        """Charge or energy, counted back from each run-out. It is NaN at any other time."""
        left = np.full(len(drawn), np.nan)
        for rows in (run_out.counted for run_out in self.run_outs):
            left[rows] = drawn[rows][-1] - drawn[rows]
        return left

    def whole_discharges_ah(self) -> np.ndarray:
        """The charge from full to each run-out, at the row where it began. Elsewhere NaN."""
        profile, whole_ah = self.battery.profile, np.full(len(self.time), np.nan)
        full_v = compile_profiles([profile])[0]["charged_full_v"]
        full = (self.highest_v >= full_v) & (self.current_a > -_TAPER_C * profile.capacity_ah)
        for run_out in self.run_outs:
            # The voltage shows full as the charge ends, which may be before the fullest point.
            rows, fullest = slice(run_out.since, run_out.counted.stop), run_out.counted.start
            drawn_ah = self.drawn_ah[rows] - self.drawn_ah[fullest]
            if full[rows][drawn_ah < _RECHARGE * profile.capacity_ah].any():
                whole_ah[fullest] = drawn_ah[-1]
        return whole_ah

    def _discharges(self) -> list[Discharge]:
        time, drawn = self.time, self.drawn_ah / self.battery.profile.capacity_ah
        gaps = 1 + np.flatnonzero(np.diff(time) > self._gap_s)
        loaded = np.flatnonzero(self.current_a > _LOAD_C * self.battery.profile.capacity_ah)
        pause_s, charged = np.diff(time[loaded]), -np.diff(drawn[loaded])
        recharged = charged > np.where(pause_s > _BRAKING_S, _RECHARGE, _FREED)
        stretches = np.split(loaded, 1 + np.flatnonzero(recharged | (pause_s > self._gap_s)))
        found, out_at = [], None
        for rows in (rows for rows in stretches if len(rows) > 1):
            first, since = int(rows[0]), int(gaps[gaps <= rows[0]].max(initial=out_at or 0))
            if since == out_at and drawn[since] - drawn[since : first + 1].min() < _FREED:
                continue  # it is still empty from the last time
            end, ran_out = self._end(rows)
            stop = int(np.searchsorted(time, end, "right"))
            since = min(max(since, int(np.searchsorted(time, end - _COUNTED_S))), stop - 1)
            counted = slice(since + int(np.argmin(drawn[since:stop])), stop)
            start = self._noted("start_time", first - 1, first).min(initial=time[first])
            found.append(Discharge(start, end, ran_out, slice(first, stop), counted, since))
            out_at = stop - 1 if ran_out else out_at
        return found

    def _end(self, rows: np.ndarray) -> tuple[float, bool]:
        """Of the discharge that has these rows under load, and whether it ran out."""
        profile, time, after = self.battery.profile, self.time[rows], rows[-1] + 1
        margin_v = self.lowest_v[rows] - profile.cutoff_v
        noted = self._noted("cutoff_time", rows[0], after)
        if len(touched := np.append(time[margin_v <= _TOUCHED_V], noted)):
            return touched.min(), True
        # A cycler or a BMS cuts the load between two readings, so the cut-off is often not seen.
        last = min(len(rows) // 10 * 9, max(len(rows) - _LAST_READINGS, 0))
        near = margin_v[last:].min() <= _NEAR_CUTOFF * (profile.full_v - profile.cutoff_v)
        goes_on = after < len(self.time) and self.time[after] - time[-1] <= self._gap_s
        put_on_charge = goes_on and self.current_a[after] < -_LOAD_C * profile.capacity_ah
        return time[-1], bool(near and not put_on_charge)

    def _noted(self, name: str, after: int, before: int) -> np.ndarray:
        """The cycle records' times between two rows. Thinned estimates miss those moments."""
        noted = self.battery.cycles.get(name, np.zeros(0))
        rows = self.time.searchsorted(noted)
        return noted[(rows > after) & (rows <= before) & np.isfinite(noted)]


def _gap_s(time: np.ndarray) -> float:
    """Longer in a sparse or thinned recording, whose ordinary steps are no gaps."""
    return max(_GAP_S, 3 * float(np.median(np.diff(time)))) if len(time) > 1 else _GAP_S


def charge_ah(time: np.ndarray, current_a: np.ndarray) -> np.ndarray:
    """Net charge drawn since the first sample. Nothing is counted across a gap."""
    dt = np.diff(time)
    steps = (
        np.where((dt > 0) & (dt <= _gap_s(time)), dt, 0) * (current_a[1:] + current_a[:-1]) / 7200
    )
    return np.append(0.0, np.cumsum(steps))


def end_of_life(cell: Battery) -> float | None:
    """The first cycle at which the running median of measured capacity is under the limit."""
    if not cell.health:
        return None
    measured = np.isfinite(cell.health["measured_capacity_ah"])
    cycle, capacity = cell.health["cycle"][measured], cell.health["measured_capacity_ah"][measured]
    if not len(cycle):
        return None
    limit_ah = cell.profile.eol_fraction * cell.profile.capacity_ah
    padded = np.pad(capacity, _MEDIAN_CYCLES // 2, constant_values=np.nan)
    median = np.nanmedian(sliding_window_view(padded, _MEDIAN_CYCLES), axis=1)
    if (median < limit_ah).any():
        return float(cycle[np.argmax(median < limit_ah)])
    # Ageing tests often stop on the very cycle that reaches the limit, or the one before.
    stopped_there = capacity[-1] < 1.005 * limit_ah and median[-1] < 1.03 * limit_ah
    return float(cycle[-1] + 1) if stopped_there else None


def counted_soc(battery: Battery) -> np.ndarray:
    """Charge counted against the rating, from the first estimate, and held between 0 and 1."""
    e = battery.estimates
    steps = (np.diff(charge_ah(e["time"], e["current_a"])) / battery.profile.capacity_ah).tolist()
    socs = accumulate(steps, lambda soc, step: min(max(soc - step, 0), 1), initial=e["soc"][0])
    return np.fromiter(socs, float)


def at_mean_current(time: np.ndarray, drawn_ah: np.ndarray, whole_ah: ArrayLike) -> np.ndarray:
    """Seconds until `drawn_ah` reaches `whole_ah`, at the mean current so far."""
    so_far_ah = np.where(drawn_ah > drawn_ah[0], drawn_ah - drawn_ah[0], np.nan)
    return np.maximum(0, np.subtract(whole_ah, drawn_ah)) / so_far_ah * (time - time[0])


def straight_line(cycle: np.ndarray, capacity_ah: np.ndarray, limit_ah: float) -> np.ndarray:
    """Cycles left, at each cycle, by a least-squares line through the later half of life so far."""
    weight = np.isfinite(capacity_ah).astype(float)
    x, y = weight * cycle, np.nan_to_num(capacity_ah)
    totals = np.pad(np.cumsum([weight, x, y, x * x, x * y], axis=1), ((0, 0), (1, 0)))
    n, sx, sy, sxx, sxy = totals[:, 1:] - totals[:, np.searchsorted(cycle, cycle / 2)]
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = (n * sxy - sx * sy) / (n * sxx - sx * sx)
        crossing = (limit_ah - (sy - slope * sx) / n) / slope
    return np.where((n > 1) & (slope < 0), np.maximum(0, crossing - cycle), np.nan)
