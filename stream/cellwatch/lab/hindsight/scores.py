"""Score every question that a recording can answer in hindsight."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cellwatch.lab.hindsight import metrics, truth
from cellwatch.lab.hindsight.metrics import HEADLINE, Figures, Run, Watch
from cellwatch.lab.hindsight.recording import Cell, Columns, joined, rows_of
from cellwatch.model.records import known

BASELINE = "baseline"
DISCHARGE_POINTS = (0.25, 0.5, 0.75, 0.9)
LIFE_POINTS = (0.3, 0.5, 0.7, 0.9)
DISCHARGE_TOLERANCE = 0.05
LIFE_TOLERANCE = 0.1
CURVE_POINTS = tuple(k / 20 for k in range(1, 20))
_OF_LONE_CELLS = ("eod", "eod_alert", "soc", "core")


@dataclass(frozen=True)
class Score:
    """The figures of each method on one question. With none, `note` says what was missing."""

    note: str
    methods: dict[str, Figures]
    curves: dict[str, np.ndarray] = field(default_factory=dict)  # mean error at CURVE_POINTS


def score_cells(cells: Sequence[Cell], in_packs: Collection[str] = ()) -> dict[str, Score]:
    """Scores by the names in `questions.QUESTIONS`.

    The cells `in_packs` share their discharges and their references, which are scored once a pack.
    """
    lone = [cell for cell in cells if cell.cell_id not in in_packs]
    scores = _end_of_discharge(lone) | _end_of_life(cells) | _estimates(cells)
    if in_packs and not lone:
        scores = {key: scores[key] for key in scores if key not in _OF_LONE_CELLS}
    return rounded(scores)


def rounded(scores: dict[str, Score]) -> dict[str, Score]:
    for score in scores.values():
        for figures in score.methods.values():
            figures.update({k: known(v, 4) for k, v in figures.items() if isinstance(v, float)})
    return scores


def _methods(columns: Columns, pattern: str) -> dict[str, np.ndarray]:
    """The columns that match, by the method in the pattern's group; the headline has none."""
    matches = ((re.fullmatch(pattern, name), values) for name, values in columns.items())
    return {match[1] or HEADLINE: values for match, values in matches if match}


def _run(
    start: float, end: float, at: np.ndarray, part: Columns, name: str, naive: np.ndarray
) -> Run:
    forecasts = _methods(part, rf"{name}(?:_(?!.*p\d\d$)(\w+))?") | {BASELINE: naive}
    return Run(start, end, at, forecasts, part[f"{name}_p05"], part[f"{name}_p95"])


def _forecast_score(
    note: str, runs: Sequence[Run], points: Sequence[float], tolerance: float, unit: str
) -> Score:
    # A method that never answered, such as the SVR of an untrained profile, has no score.
    answered = {name for run in runs for name, v in run.forecasts.items() if np.isfinite(v).any()}
    listed = dict.fromkeys(name for run in runs for name in run.forecasts)
    names = [name for name in listed if name in answered or name == HEADLINE]
    return Score(
        note,
        {name: metrics.forecast_figures(runs, name, points, tolerance, unit) for name in names},
        {name: metrics.errors_pct(runs, name, CURVE_POINTS).mean(axis=0) for name in names},
    )


def alert_score(watches: Sequence[Watch], unit: str, what: str) -> Score:
    if not any(watch.ended or len(watch.fired) for watch in watches):
        return Score(f"No {what} reached its end or raised the alert.", {})
    note = (
        f"In time: first raised between {metrics.LATEST_ALERT:g} and {metrics.EARLIEST_ALERT:g} "
        f"alert horizons before the end of the {what}. False: earlier than that."
    )
    return Score(note, {HEADLINE: metrics.alert_figures(watches, unit)})


def _firings(cell: Cell, kind: str) -> Iterator[dict]:
    return (a for a in cell.alerts if a["kind"] == kind and a["state"] == "firing")


def _end_of_discharge(cells: Sequence[Cell]) -> dict[str, Score]:
    runs, watches = [], []
    for cell in cells:
        fired = np.array([alert["time"] for alert in _firings(cell, "eod_imminent")], float)
        last_ah, horizon_s = cell.profile.capacity_ah, cell.profile.alerts.eod_horizon_s
        for discharge in truth.discharges(cell):
            start, end = discharge.start, discharge.end
            during = fired[(fired >= start) & (fired <= end)]
            watches.append(Watch(start, end, discharge.scored, during, horizon_s))
            part = rows_of(cell.estimates, discharge.rows(cell.estimates))
            if discharge.scored and (part["time"] < (start + end) / 2).any():
                # Thinned estimates miss both ends, where the current is taken to be the nearest.
                time = np.concatenate(([start], part["time"], [end]))
                drawn_ah = truth.charge_ah(time, np.pad(part["current_a"], 1, "edge"))
                naive = truth.same_charge_as_last_time(time, drawn_ah, last_ah)[1:-1]
                runs.append(_run(start, end, part["time"], part, "eod_s", naive))
                last_ah = drawn_ah[-1]
    note = (
        f"Discharges that reached the cut-off: {len(runs):,}. Errors are shares of the whole "
        "discharge. Baseline: as much charge as last time, at the mean current so far."
        if runs
        else f"No discharge of {truth.SHORTEST_DISCHARGE_S:g} s or more reached the cut-off."
    )
    if skipped := sum(map(truth.clock_ran_back, cells)):
        note += f" Cells left out because their clock ran backwards: {skipped:,}."
    return {
        "eod": _forecast_score(note, runs, DISCHARGE_POINTS, DISCHARGE_TOLERANCE, "s"),
        "eod_alert": alert_score(watches, "s", "discharge"),
    }


def _end_of_life(cells: Sequence[Cell]) -> dict[str, Score]:
    runs, watches = [], []
    for cell in (cell for cell in cells if cell.health):
        cycle, profile = cell.health["cycle"], cell.profile
        start, life = cycle[0] - 1, truth.end_of_life(cell)
        if life and life - start < truth.SHORTEST_LIFE_CYCLES:
            continue
        end = life or cycle[-1]
        fired = np.array([a["figures"]["cycle"] for a in _firings(cell, "eol_approaching")], float)
        horizon = max(profile.life.warning_cycles, profile.life.warning_fraction * end)
        watches.append(Watch(start, end, bool(life), fired[fired <= end], horizon))
        if life:
            part = rows_of(cell.health, cycle < life)
            limit_ah = profile.eol_fraction * profile.capacity_ah
            naive = truth.straight_line(part["cycle"], part["measured_capacity_ah"], limit_ah)
            runs.append(_run(start, life, part["cycle"], part, "rul_cycles", naive))
    note = (
        f"Cells that reached end of life: {len(runs):,}. Errors are shares of the recorded life. "
        "Baseline: a straight line through the later half of the cell's history."
        if runs
        else f"No cell reached end of life after {truth.SHORTEST_LIFE_CYCLES} cycles or more."
    )
    return {
        "eol": _forecast_score(note, runs, LIFE_POINTS, LIFE_TOLERANCE, "cycles"),
        "eol_alert": alert_score(watches, "cycles", "life"),
    }


def _estimates(cells: Sequence[Cell]) -> dict[str, Score]:
    soc, core, voltage, inside = [], [], [], []
    for cell in (cell for cell in cells if cell.estimates):
        e = cell.estimates
        if "reference_soc" in e:
            counted = truth.charge_ah(e["time"], e["current_a"]) / cell.profile.capacity_ah
            methods = _methods(e, r"soc(?:_(?!sigma$)(\w+))?") | {BASELINE: e["soc"][0] - counted}
            if "smo" in methods:
                methods["smo"] = np.where(e["smo_valid"] == 1, methods["smo"], np.nan)
            soc.append(_misses(methods, e["reference_soc"], 100))
            within = np.abs(e["soc"] - e["reference_soc"]) <= 2 * e["soc_sigma"]
            inside.append(within[np.isfinite(e["reference_soc"])])
        if "reference_core_c" in e:
            methods = _methods(e, r"core_temperature(?:_(\w+))?_c") | {BASELINE: e["temperature_c"]}
            core.append(_misses(methods, e["reference_core_c"], 1))
        if "model_voltage_v" in e:
            previous = np.append(np.nan, e["voltage_v"][:-1])
            methods = _methods(e, r"model_voltage(?:_(\w+))?_v") | {BASELINE: previous}
            voltage.append(_misses(methods, e["voltage_v"], 1000))
    scores = {
        "soc": _error_score(soc, "pct", "reference_soc", "counting charge from the first estimate"),
        "core": _error_score(core, "k", "core_temperature_c", "the surface temperature"),
        "voltage": _error_score(voltage, "mv", "voltage_v", "the reading before"),
    }
    if scores["soc"].methods:
        scores["soc"].methods[HEADLINE]["inside_band_pct"] = 100 * np.concatenate(inside).mean()
    return scores


def _misses(methods: dict[str, np.ndarray], reference: np.ndarray, scale: float) -> Columns:
    rows = np.isfinite(reference)
    return {name: scale * (values - reference)[rows] for name, values in methods.items()}


def _error_score(misses: Sequence[Columns], unit: str, column: str, baseline: str) -> Score:
    count = sum(len(cell[HEADLINE]) for cell in misses)
    if not count:
        return Score(f"The recording has no {column} column.", {})
    methods = {name: metrics.error_figures(miss, unit) for name, miss in joined(misses).items()}
    return Score(f"Samples set against {column}: {count:,}. Baseline: {baseline}.", methods)
