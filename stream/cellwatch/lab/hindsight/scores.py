"""Score every question that a recording can answer in hindsight."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from cellwatch.lab.hindsight import metrics, truth
from cellwatch.lab.hindsight.metrics import HEADLINE, Figures, Run, Watch
from cellwatch.lab.hindsight.recording import Battery, Columns, rows_of
from cellwatch.lab.hindsight.truth import Truth
from cellwatch.model.records import known

BASELINE = "baseline"
DISCHARGE_POINTS = (0.25, 0.5, 0.75, 0.9)
LIFE_POINTS = (0.3, 0.5, 0.7, 0.9)
DISCHARGE_TOLERANCE = 0.05
LIFE_TOLERANCE = 0.1
CURVE_POINTS = tuple(k / 20 for k in range(1, 20))
_NAMED_AHEAD_S = 600.0
_NO_RUN_OUT = "No battery ran out: record a discharge that takes a cell to the cut-off."


@dataclass(frozen=True)
class Score:
    """The figures of each method on one question. With none, `note` says what was missing."""

    note: str
    methods: dict[str, Figures]
    curves: dict[str, np.ndarray] = field(default_factory=dict)  # mean error at CURVE_POINTS


def score_all(cells: Sequence[Battery], forecasts_only: bool = False) -> dict[str, Score]:
    """Scores by the names in `questions.QUESTIONS`. What a pack's cells share is scored once."""
    packs = list({cell.pack.id: cell.pack for cell in cells if cell.pack}.values())
    groups = {"pack_": packs, "": [cell for cell in cells if not cell.pack]}
    scores: dict[str, Score] = {}
    for prefix in filter(groups.get, groups):
        truths = [Truth(battery) for battery in groups[prefix] if battery.estimates]
        found = _end_of_discharge(truths, bool(prefix))
        found |= {} if forecasts_only else _contents(truths)
        scores |= {prefix + key: score for key, score in found.items()}
    scores |= _end_of_life(cells)
    if not forecasts_only:
        own = [cell for cell in cells if not (cell.pack and cell.pack.cells_read)]
        scores |= ({"core": _core(own)} if own else {}) | {"voltage": _voltage(cells)}
    for figures in (figures for score in scores.values() for figures in score.methods.values()):
        figures.update({k: known(v, 4) for k, v in figures.items() if isinstance(v, float)})
    return scores


def _contents(truths: Sequence[Truth]) -> dict[str, Score]:
    scores = {"soc": _soc(truths), "capacity": _capacity(truths), "energy": _energy(truths)}
    read = [each for each in truths if each.battery.cells_read]
    return scores | ({"limiting_cell": _limiting_cell(read)} if read else {})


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


def _alert_score(watches: Sequence[Watch], unit: str, what: str) -> Score:
    if not any(watch.ended or len(watch.fired) for watch in watches):
        return Score(f"No {what} reached its end or raised the alert.", {})
    note = (
        f"In time: first raised between {metrics.LATEST_ALERT:g} and {metrics.EARLIEST_ALERT:g} "
        f"alert horizons before the end of the {what}. False: earlier than that."
    )
    return Score(note, {HEADLINE: metrics.alert_figures(watches, unit)})


def _end_of_discharge(truths: Sequence[Truth], of_packs: bool) -> dict[str, Score]:
    runs = [run for each in truths for run in _discharge_runs(each, of_packs)]
    charge = "that SOC of the rating" if of_packs else "as much charge as last time"
    note = (
        f"Discharges that reached the cut-off: {len(runs):,}. Errors are shares of the whole "
        f"discharge. Baseline: {charge}, at the mean current so far."
        if runs
        else f"No discharge of {truth.SHORTEST_DISCHARGE_S:g} s or more reached the cut-off."
    )
    if skipped := sum(each.clock_ran_back for each in truths):
        note += f" Left out because their clock ran backwards: {skipped:,}."
    return {
        "eod": _forecast_score(note, runs, DISCHARGE_POINTS, DISCHARGE_TOLERANCE, "s"),
        "eod_alert": _alert_score([w for t in truths for w in _watches(t)], "s", "discharge"),
    }


def _discharge_runs(t: Truth, of_pack: bool) -> Iterator[Run]:
    """A pack in service seldom starts from where it did last time, so its baseline goes by SOC."""
    last_ah = rated_ah = t.battery.profile.capacity_ah
    for d in (discharge for discharge in t.discharges if discharge.scored):
        part, drawn_ah = rows_of(t.estimates, d.rows), t.drawn_ah[d.rows] - t.drawn_ah[d.counted][0]
        if part["time"][0] < (d.start + d.end) / 2:
            whole_ah = drawn_ah + part["soc"] * rated_ah if of_pack else last_ah
            naive = truth.at_mean_current(part["time"], drawn_ah, whole_ah)
            yield _run(d.start, d.end, part["time"], part, "eod_s", naive)
        last_ah = drawn_ah[-1]


def _watches(t: Truth) -> Iterator[Watch]:
    changes = [alert for alert in t.battery.alerts if alert["kind"] == "eod_imminent"]
    changes.sort(key=lambda alert: alert["time"])  # a pack's come cell by cell
    at = np.array([alert["time"] for alert in changes], float)
    firing = np.array([alert["state"] == "firing" for alert in changes], bool)
    for d in t.discharges:
        # The horizon follows the load, so it is the one that the latest alert went by.
        latest = np.flatnonzero(firing & (at <= d.end))[-1:]
        stated = changes[latest[0]]["figures"].get("horizon_s") if len(latest) else None
        horizon_s = stated or t.battery.profile.alerts.eod_horizon_s
        fired = at[firing & (at >= d.start) & (at <= d.end)]
        if d.ran_out and firing[at < d.start][-1:].any() and not len(fired):  # from before a pause
            fired = np.array([max(d.start, d.end - horizon_s)])
        yield Watch(d.start, d.end, d.ran_out, fired, horizon_s)


def _end_of_life(cells: Sequence[Battery]) -> dict[str, Score]:
    runs, watches = [], []
    for cell in (cell for cell in cells if cell.health):
        cycle, profile = cell.health["cycle"], cell.profile
        start, life = cycle[0] - 1, truth.end_of_life(cell)
        if life and life - start < truth.SHORTEST_LIFE_CYCLES:
            continue
        end = life or cycle[-1]
        raised = (
            a for a in cell.alerts if (a["kind"], a["state"]) == ("eol_approaching", "firing")
        )
        fired = np.array([alert["figures"]["cycle"] for alert in raised], float)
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
        "eol_alert": _alert_score(watches, "cycles", "life"),
    }


def _misses(said: Columns, true: np.ndarray, scale: float | np.ndarray) -> Columns:
    """Of each method, where the truth is known. A `sigma` among them is scaled alike."""
    misses = {name: scale * (v if name == "sigma" else v - true) for name, v in said.items()}
    return rows_of(misses, np.isfinite(true))


def _error_score(parts: Sequence[Columns], unit: str, what: str, baseline: str, lack: str) -> Score:
    """`what` was set against the truth; or else the note is `lack`."""
    if not (count := sum(len(part[HEADLINE]) for part in parts)):
        return Score(lack, {})
    misses = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    sigma = misses.pop("sigma", None)
    methods = {name: metrics.error_figures(miss, unit) for name, miss in misses.items()}
    if sigma is not None:
        methods[HEADLINE]["inside_band_pct"] = 100 * np.mean(np.abs(misses[HEADLINE]) <= 2 * sigma)
    return Score(f"{what.format(count)} Baseline: {baseline}.", methods)


def _having(truths: Sequence[Truth], reference: str) -> list[Truth]:
    return [t for t in truths if np.isfinite(t.estimates.get(reference, np.nan)).any()]


def _soc(truths: Sequence[Truth]) -> Score:
    parts, referenced = [], _having(truths, "reference_soc")
    for t in referenced or [t for t in truths if t.run_outs]:
        e = t.estimates
        said = _methods(e, r"soc(?:_(?!sigma$)(\w+))?") | {BASELINE: truth.counted_soc(t.battery)}
        if "smo" in said:
            said["smo"] = np.where(e["smo_valid"] == 1, said["smo"], np.nan)
        if referenced:
            parts.append(_misses(said | {"sigma": e["soc_sigma"]}, e["reference_soc"], 100))
        else:
            # No sigma: it is that of the charge left at a slow rate, and a load leaves some unused.
            parts.append(_misses(said, t.left_to_run_out(t.drawn_ah) / e["capacity_ah"], 100))
    what = (
        "Samples set against reference_soc: {:,}."
        if referenced
        else f"Run-outs from which charge was counted back: {sum(len(t.run_outs) for t in truths)}."
        " What a load left in the battery at the cut-off counts as error."
    )
    lack = "The recording has no reference_soc column, and no battery ran out."
    return _error_score(parts, "pct", what, "counting charge from the first estimate", lack)


def _capacity(truths: Sequence[Truth]) -> Score:
    parts, referenced = [], _having(truths, "reference_capacity_ah")
    for t in referenced or [t for t in truths if t.run_outs]:
        e = t.estimates
        said = {HEADLINE: e["capacity_ah"], BASELINE: np.array(t.battery.profile.capacity_ah)}
        if referenced:  # only then is there a sigma, as for SOC
            said["sigma"] = e["capacity_sigma_ah"]
        true_ah = e["reference_capacity_ah"] if referenced else t.whole_discharges_ah()
        true_ah = np.where(true_ah > 0, true_ah, np.nan)
        parts.append(_misses(said, true_ah, 100 / true_ah))
    what = (
        "Samples set against reference_capacity_ah: {:,}."
        if referenced
        else "Discharges from full to a run-out: {:,}. Under load they give less than the capacity."
    )
    lack = (
        "The recording has no reference_capacity_ah column, and no battery went from full to "
        "the cut-off within two days and without a gap."
    )
    score = _error_score(parts, "pct", what, "the rating", lack)
    for name, figures in score.methods.items():
        figures["last_error_pct"] = np.mean([abs(p[name][-1]) for p in parts if len(p[name])])
    return score


def _energy(truths: Sequence[Truth]) -> Score:
    parts = []
    for t in truths:
        e = t.estimates
        rated_wh = t.battery.profile.capacity_ah * np.median(e["voltage_v"])
        left_wh = t.left_to_run_out(truth.charge_ah(t.time, t.current_a * e["voltage_v"]))
        said = {HEADLINE: e["energy_wh"], BASELINE: e["soc"] * rated_wh}
        parts.append(_misses(said, left_wh, 100 / rated_wh))
    what = (
        f"Run-outs from which energy was counted back: {sum(len(t.run_outs) for t in truths):,}. "
        "Errors are shares of the rated energy."
    )
    return _error_score(parts, "pct", what, "that SOC of the rated energy", _NO_RUN_OUT)


def _limiting_cell(truths: Sequence[Truth]) -> Score:
    right = []
    for e in (rows_of(t.estimates, run_out.counted) for t in truths for run_out in t.run_outs):
        if (row := np.searchsorted(e["time"], e["time"][-1] - _NAMED_AHEAD_S, "right") - 1) >= 0:
            named = np.array([e["limiting_cell"][row], e["lowest_cell"][row]])
            right.append(named == e["lowest_cell"][-1])
    if not right:
        return Score(_NO_RUN_OUT, {})
    shares = zip((HEADLINE, BASELINE), 100 * np.mean(right, axis=0), strict=True)
    methods: dict[str, Figures] = {name: {"right_pct": share} for name, share in shares}
    note = (
        f"Run-outs: {len(right):,}. The cell named {_NAMED_AHEAD_S / 60:g} minutes before each is "
        "set against the one that was lowest at its end. Baseline: the lowest cell at that time."
    )
    return Score(note, methods)


def _core(cells: Sequence[Battery]) -> Score:
    parts = []
    for e in (cell.estimates for cell in cells if "reference_core_c" in cell.estimates):
        said = _methods(e, r"core_temperature(?:_(\w+))?_c") | {BASELINE: e["temperature_c"]}
        parts.append(_misses(said, e["reference_core_c"], 1))
    what = "Samples set against core_temperature_c: {:,}."
    lack = "The recording has no core_temperature_c column."
    return _error_score(parts, "k", what, "the surface temperature", lack)


def _voltage(cells: Sequence[Battery]) -> Score:
    parts = []
    for e in (cell.estimates for cell in cells if cell.estimates):
        before = {BASELINE: np.append(np.nan, e["voltage_v"][:-1])}
        said = _methods(e, r"model_voltage(?:_(\w+))?_v") | before
        parts.append(_misses(said, e["voltage_v"], 1000))
    what, lack = "Samples set against voltage_v: {:,}.", "The recording has no voltage_v column."
    return _error_score(parts, "mv", what, "the reading before", lack)
