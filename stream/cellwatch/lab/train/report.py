"""What `train` says of its work: a few lines, and a page."""

import math
from collections import Counter
from pathlib import Path

from cellwatch.lab.train.learn import Training
from cellwatch.slow.forecast import Z95
from cellwatch.web.page import Block, Chart, Table, write_page

MAX_LISTED = 5
MAX_DRAWN = 100
_TOPICS = {
    "network": ("the shapes of lives", "no cell is far enough through its life"),
    "stages": ("life stage by SVM and SVR", "that takes the telemetry of a whole life"),
    "fade_per_cycle": ("the rate of fade", "no cell has faded"),
    "recovery": ("recovery after rest", "no rests are seen to give capacity back"),
    "activation_j_mol": ("the effect of temperature", "that takes cells aged 5 K or more apart"),
}


def summary(training: Training, rejected: Counter[str]) -> list[str]:
    lines = _of_cells(training) if training.cells else []
    lines += _of_packs(training) if training.packs else []
    left_out = list(training.left_out.items())
    lines += [f"Left out {cell_id!r}: {why}." for cell_id, why in left_out[:MAX_LISTED]]
    if len(left_out) > MAX_LISTED:
        lines.append(f"Left out {len(left_out) - MAX_LISTED} more.")
    if rejected:
        counts = ", ".join(f"{count} {reason}" for reason, count in rejected.most_common())
        lines.append(f"Rejected rows: {counts}.")
    return lines


def _of_packs(training: Training) -> list[str]:
    rate, packs = training.profile.life.pack_rate, training.packs
    assert rate
    reach = math.exp(Z95 * rate.spread)
    years = max(pack.years[-1] for pack in packs)
    lines = [
        f"Packs: {len(packs)}, followed for up to {years:.1f} years.",
        f"They age at {rate.multiple:.2g} times the usual rate for their chemistry, temperature "
        f"and use. Expect {rate.multiple / reach:.2g} to {rate.multiple * reach:.2g} of another.",
    ]
    if not (score := training.pack_score):
        return [*lines, "The gain is not known: it takes two packs to leave one out."]
    return [
        *lines,
        f"On packs left out, the fade was wrong by {score.trained:.2f} % of capacity a year, "
        f"against {score.prior:.2f} % by the built-in prior.",
    ]


def _of_cells(training: Training) -> list[str]:
    lives = [cell.eol_cycle for cell in training.cells if cell.dead]
    span = f" (at cycles {min(lives):.0f} to {max(lives):.0f})" if lives else ""
    limit_ah = training.profile.eol_fraction * training.profile.capacity_ah
    learned = [topic for field, (topic, _) in _TOPICS.items() if field in training.learned]
    lines = [
        f"Cells: {len(lives)} fell under {limit_ah:.4g} Ah{span}, "
        f"{len(training.cells) - len(lives)} still alive.",
        f"Learned: {', '.join(learned) or 'nothing'}.",
    ]
    for field, (topic, why) in _TOPICS.items():
        if field not in training.learned:
            lines.append(f"Unchanged: {topic} ({why}).")
    if (score := training.score) and (prior := training.prior_score):
        methods = ", ".join(f"{name} {pct:.1f}" for name, pct in score.method_error_pct.items())
        lines += [
            f"On cells left out, from 20 to 95 % of life: mean error {score.mean_error_pct:.1f} % "
            f"of life, 95th percentile {score.p95_error_pct:.1f} %.",
            f"The 90 % band held {score.inside_band_pct:.0f} % of them, and was "
            f"{score.band_width_pct:.0f} % of life wide.",
            f"The built-in prior, on the same forecasts: mean error {prior.mean_error_pct:.1f} %, "
            f"with a band that held {prior.inside_band_pct:.0f} % and was "
            f"{prior.band_width_pct:.0f} % wide.",
            f"Mean error of each method alone, in %: {methods}.",
        ]
        if score.mean_error_pct >= prior.mean_error_pct:
            lines.append(
                "Training gained nothing on these cells. More ended lives may change that."
            )
    else:
        lines.append("The error is not known: it takes two ended lives to leave one out.")
    return lines


def write_report(path: Path, training: Training, rejected: Counter[str]) -> Path:
    blocks: list[Block] = [*summary(training, rejected)]
    blocks += _cell_blocks(training) if training.cells else []
    blocks += _pack_blocks(training) if training.packs else []
    return write_page(path, f"Training of {training.profile.name}", blocks)


def _chart(title: str, curves: list[dict], x: str, y: str, **more: object) -> Chart:
    axes = {"xaxis": {"title": {"text": x}}, "yaxis": {"title": {"text": y}}}
    return Chart(title, {"data": curves, "layout": axes | more | {"showlegend": False}}, wide=True)


def _pack_blocks(training: Training) -> list[Block]:
    curves = []
    for pack in training.packs[:MAX_DRAWN]:
        every = max(len(pack.years) // 300, 1)
        points = {"x": pack.years[::every].round(3), "y": (100 * pack.soh[::every]).round(2)}
        curves.append({**points, "mode": "lines", "name": pack.pack_id, "line": {"width": 1}})
    rows = [
        (p.pack_id, *(round(100 * x, 2) for x in (p.measured_loss_per_year, p.usual_loss_per_year)))
        for p in training.packs
    ]
    return [
        _chart("The packs it learned from", curves, "Years followed", "Capacity (% of rating)"),
        Table(["Pack", "Measured fade (% a year)", "Usual fade (% a year)"], rows),
    ]


def _cell_blocks(training: Training) -> list[Block]:
    profile = training.profile
    curves = []
    for cell in training.cells[:MAX_DRAWN]:
        every = max(len(cell.cycle) // 300, 1)
        capacity_ah = (cell.median_soh[::every] * profile.capacity_ah).round(5)
        dash = "solid" if cell.dead else "dot"
        line = {"mode": "lines", "name": cell.cell_id, "line": {"width": 1, "dash": dash}}
        curves.append({"x": cell.cycle[::every], "y": capacity_ah, **line})
    limit_ah = profile.eol_fraction * profile.capacity_ah
    limit = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": limit_ah, "y1": limit_ah}
    shapes = [limit | {"line": {"dash": "dash", "width": 1, "color": "gray"}}]
    rows = [
        (cell.cell_id, int(cell.cycle[-1]), int(cell.eol_cycle) if cell.dead else "alive")
        for cell in training.cells
    ]
    return [
        _chart("The lives it learned from", curves, "Cycle", "Capacity (Ah)", shapes=shapes),
        Table(["Cell", "Last cycle", "End of life"], rows),
    ]
