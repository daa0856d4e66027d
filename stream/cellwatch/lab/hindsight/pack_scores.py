"""Score the answers about packs: against reference columns, or else against their run-outs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate

import numpy as np

from cellwatch.lab.hindsight import metrics, scores
from cellwatch.lab.hindsight.metrics import HEADLINE, Figures, Run, Watch
from cellwatch.lab.hindsight.pack_recording import PackRun
from cellwatch.lab.hindsight.pack_truth import PackTruth, truth_of
from cellwatch.lab.hindsight.recording import Columns, joined, rows_of
from cellwatch.lab.hindsight.scores import BASELINE, Score
from cellwatch.lab.hindsight.truth import SHORTEST_DISCHARGE_S, charge_ah

_NAMED_AHEAD_S = 600.0
_NO_RUN_OUT = "No pack ran out: record a discharge that takes a cell to the cut-off."


def score_packs(runs: Sequence[PackRun]) -> dict[str, Score]:
    """Scores by the names in `questions.QUESTIONS`."""
    in_order = [run for run in runs if (np.diff(run.readings["time"]) >= 0).all()]
    truths = [truth_of(run) for run in in_order]
    found = {
        "pack_soc": _soc(truths),
        "pack_capacity": _capacity(truths),
        "pack_eod": _time_to_empty(truths),
        "pack_eod_alert": _warnings(truths),
        "pack_energy": _energy(truths),
        "pack_limiting_cell": _limiting_cell(truths),
    }
    if skipped := len(runs) - len(in_order):
        why = f" Packs left out because their clock ran backwards: {skipped:,}."
        found = {key: replace(score, note=score.note + why) for key, score in found.items()}
    return scores.rounded(found)


def _error_score(parts: Sequence[Columns], note: str) -> Score:
    """Each part has the misses of the headline and the baseline, and may have a `sigma`."""
    misses = joined(parts)
    methods = {name: metrics.error_figures(misses[name], "pct") for name in (HEADLINE, BASELINE)}
    if "sigma" in misses:
        inside = np.abs(misses[HEADLINE]) <= 2 * misses["sigma"]
        methods[HEADLINE]["inside_band_pct"] = 100 * inside.mean()
    return Score(note, methods)


def _before_run_outs(truths: Sequence[PackTruth]) -> Iterator[tuple[PackTruth, slice, Columns]]:
    for truth in truths:
        for end in truth.run_outs:
            rows = slice(end.counted_from, end.last + 1)
            yield truth, rows, rows_of(truth.run.readings, rows)


def _counter(truth: PackTruth) -> np.ndarray:
    """Charge counted against the rating, from the first estimate, and held between 0 and 1."""
    r = truth.run.readings
    steps = np.diff(charge_ah(r["time"], r["current_a"])) / truth.run.profile.capacity_ah
    socs = accumulate(
        steps.tolist(), lambda soc, step: min(max(soc - step, 0), 1), initial=r["soc"][0]
    )
    return np.fromiter(socs, float)


def _soc(truths: Sequence[PackTruth]) -> Score:
    parts = []
    for truth in truths:
        r = truth.run.readings
        if (known := np.isfinite(r["reference_soc"])).any():
            said = {HEADLINE: r["soc"], BASELINE: _counter(truth)}
            misses = {name: 100 * (soc - r["reference_soc"]) for name, soc in said.items()}
            parts.append(rows_of(misses | {"sigma": 100 * r["soc_sigma"]}, known))
    baseline = "Baseline: counting charge from the first estimate."
    if parts:
        count = sum(len(part[HEADLINE]) for part in parts)
        return _error_score(parts, f"Readings set against reference_soc: {count:,}. {baseline}")
    counters = {truth.run.pack_id: _counter(truth) for truth in truths}
    for truth, rows, r in _before_run_outs(truths):
        left = (truth.drawn_ah[rows][-1] - truth.drawn_ah[rows]) / r["capacity_ah"]
        said = {HEADLINE: r["soc"], BASELINE: counters[truth.run.pack_id][rows]}
        # No sigma: it is that of the charge left at a slow rate, which this truth falls short of.
        parts.append({name: 100 * (soc - left) for name, soc in said.items()})
    if not parts:
        return Score("The recording has no reference_soc column, and no pack ran out.", {})
    note = (
        f"Run-outs from which charge was counted back: {len(parts):,}. What a load left in the "
        f"pack at the cut-off counts as error. {baseline}"
    )
    return _error_score(parts, note)


def _capacity(truths: Sequence[PackTruth]) -> Score:
    def misses(truth: PackTruth, rows: np.ndarray, true_ah: np.ndarray) -> Columns:
        r = rows_of(truth.run.readings, rows)
        return {
            HEADLINE: 100 * (r["capacity_ah"] / true_ah - 1),
            BASELINE: 100 * (truth.run.profile.capacity_ah / true_ah - 1),
            "sigma": 100 * r["capacity_sigma_ah"] / true_ah,
        }

    parts = []
    for truth in truths:
        true_ah = truth.run.readings["reference_capacity_ah"]
        if len(rows := np.flatnonzero(np.isfinite(true_ah) & (true_ah > 0))):
            parts.append(misses(truth, rows, true_ah[rows]))
    what = "Readings set against reference_capacity_ah"
    for truth in () if parts else truths:
        what = "Discharges from full to a run-out, which under load give less than the capacity"
        if whole := [(end.counted_from, end.last) for end in truth.run_outs if end.from_full]:
            first, last = np.array(whole).T
            parts.append(misses(truth, first, truth.drawn_ah[last] - truth.drawn_ah[first]))
            del parts[-1]["sigma"]  # as for SOC
    if not parts:
        return Score(
            "The recording has no reference_capacity_ah column, and no pack went from full to "
            "the cut-off within two days and without a gap.",
            {},
        )
    count = sum(len(part[HEADLINE]) for part in parts)
    score = _error_score(parts, f"{what}: {count:,}. Baseline: the rating.")
    for name, figures in score.methods.items():
        figures["last_error_pct"] = np.mean([abs(part[name][-1]) for part in parts])
    return score


def _time_to_empty(truths: Sequence[PackTruth]) -> Score:
    runs = []
    for truth in truths:
        for end in truth.run_outs:
            rows = slice(end.first, end.last + 1)
            r, drawn_ah = rows_of(truth.run.readings, rows), truth.drawn_ah[rows]
            time, drawn_ah = r["time"], drawn_ah - drawn_ah[0]
            if time[-1] - time[0] >= SHORTEST_DISCHARGE_S:
                left_ah = r["soc"] * truth.run.profile.capacity_ah
                naive = left_ah * (time - time[0]) / np.where(drawn_ah > 0, drawn_ah, np.nan)
                said = {HEADLINE: r["eod_s"], BASELINE: naive}
                runs.append(Run(time[0], time[-1], time, said, r["eod_s_p05"], r["eod_s_p95"]))
    if not runs:
        return Score(
            f"No pack ran out after a discharge of {SHORTEST_DISCHARGE_S:g} s or more.", {}
        )
    note = (
        f"Discharges that ran out: {len(runs):,}. Errors are shares of the whole discharge. "
        "Baseline: that SOC of the rating, at the mean current so far."
    )
    points, tolerance = scores.DISCHARGE_POINTS, scores.DISCHARGE_TOLERANCE
    names = HEADLINE, BASELINE
    return Score(
        note, {n: metrics.forecast_figures(runs, n, points, tolerance, "s") for n in names}
    )


def _warnings(truths: Sequence[PackTruth]) -> Score:
    watches = []
    for truth in truths:
        time, changes = truth.run.readings["time"], truth.run.warnings
        at = np.array([alert["time"] for alert in changes], float)
        firing = np.array([alert["state"] == "firing" for alert in changes], bool)
        for discharge in truth.discharges:
            start, end = time[discharge.first], time[discharge.last]
            fired = at[firing & (at >= start) & (at <= end)]
            if discharge.ran_out and firing[at < start][-1:].any():  # from before a pause
                fired = np.append(max(start, end - truth.run.horizon_s), fired)
            watches.append(Watch(start, end, discharge.ran_out, fired, truth.run.horizon_s))
    return scores.alert_score(watches, "s", "discharge")


def _energy(truths: Sequence[PackTruth]) -> Score:
    parts = []
    rated_wh = {
        t.run.pack_id: t.run.profile.capacity_ah * np.median(t.run.readings["voltage_v"])
        for t in truths
    }
    for truth, rows, r in _before_run_outs(truths):
        whole_wh = rated_wh[truth.run.pack_id]
        left_wh = truth.drawn_wh[rows][-1] - truth.drawn_wh[rows]
        said = {HEADLINE: r["energy_wh"], BASELINE: r["soc"] * whole_wh}
        parts.append({name: 100 * (wh - left_wh) / whole_wh for name, wh in said.items()})
    if not parts:
        return Score(_NO_RUN_OUT, {})
    note = (
        f"Run-outs from which energy was counted back: {len(parts):,}. Errors are shares of the "
        "rated energy. Baseline: that SOC of the rated energy."
    )
    return _error_score(parts, note)


def _limiting_cell(truths: Sequence[PackTruth]) -> Score:
    right = []
    for _, _, r in _before_run_outs(truths):
        if (row := np.searchsorted(r["time"], r["time"][-1] - _NAMED_AHEAD_S, "right") - 1) >= 0:
            named = np.array([r["limiting_cell"][row], r["lowest_cell"][row]])
            right.append(named == r["lowest_cell"][-1])
    if not right:
        return Score(_NO_RUN_OUT, {})
    shares = zip((HEADLINE, BASELINE), 100 * np.mean(right, axis=0), strict=True)
    methods: dict[str, Figures] = {name: {"right_pct": share} for name, share in shares}
    note = (
        f"Run-outs: {len(right):,}. The cell named {_NAMED_AHEAD_S / 60:g} minutes before each is "
        "set against the one that was lowest at its end. Baseline: the lowest cell at that time."
    )
    return Score(note, methods)
