"""report.html: each pack's verdict, and what was said of each lone cell beside what happened."""

import math
from collections.abc import Sequence
from pathlib import Path

from cellwatch.fleet.planning import plan
from cellwatch.lab.hindsight.excerpts import excerpt
from cellwatch.lab.hindsight.pack_report import pack_blocks
from cellwatch.lab.hindsight.packs import verdicts_of
from cellwatch.lab.hindsight.questions import QUESTIONS
from cellwatch.lab.hindsight.recording import CHARTED, Battery, Log, Recording
from cellwatch.lab.hindsight.scores import BASELINE, CURVE_POINTS, HEADLINE, Score, score_all
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Record
from cellwatch.verdict.facts import label_ah
from cellwatch.verdict.judge import Verdict
from cellwatch.verdict.wordings import label_of
from cellwatch.verdict.words import method_label
from cellwatch.web.page import Badge, Block, Chart, Heading, Table, Tiles, View, moment, write_page
from cellwatch.web.planning.blocks import planning_blocks

# These keep the page's size, and the time to write it, about the same for any recording.
MAX_ESTIMATES = 300_000
MAX_SCORED_CYCLES = 4000
MAX_CHARTED_CELLS = 24
MAX_CHARTED_PACKS = 8
MAX_ROWS = 200
_MAX_MEMBER_ESTIMATES = 20_000  # of all the cells of one pack


def write_report(
    out_dir: Path,
    profiles: ProfileSet,
    verdicts: Sequence[Verdict] | None = None,
    path: Path | None = None,
) -> Path:
    """Write report.html from the .jsonl files of a replay, beside them or else to `path`.

    `verdicts` are those of its packs, if the caller has them already.
    """
    verdicts = verdicts_of(out_dir, profiles) if verdicts is None else verdicts
    runs = {verdict.pack.pack_id: verdict.pack for verdict in verdicts}
    charted = list(runs)[:MAX_CHARTED_PACKS]
    logs = {pack_id: Log("time|soc|capacity_ah", _MAX_MEMBER_ESTIMATES) for pack_id in charted}
    members = {cell_id: logs.get(run.pack_id) for run in runs.values() for cell_id in run.cells}
    members |= {run.pack_id: None for run in runs.values() if run.is_string}
    recording = Recording(profiles, CHARTED, MAX_ESTIMATES, MAX_ESTIMATES)
    recording.read(out_dir, members, charted)
    cells, packs = recording.batteries()
    cells = [cell for cell in cells if cell.id not in members]
    planned = planning_blocks(plan(list(recording.last_health.values())))
    if not runs:
        title, blocks = (
            "Replay report",
            run_blocks(recording, cells, after=planned + _scores(cells)),
        )
    else:
        title = f"Pack {charted[0]}" if len(runs) == 1 else f"{len(runs):,} packs"
        blocks = pack_blocks(verdicts, packs, logs) + planned
        if cells:
            blocks.append(Heading("Watched as single cells"))
            blocks += run_blocks(recording, cells, after=_scores(cells))
        elif recording.rejected:
            blocks += [Heading("Rejected input"), _rejected_table(recording)]
    return write_page(path or out_dir / "report.html", title, blocks, subtitle=about(profiles))


def _scores(cells: Sequence[Battery]) -> list[Block]:
    cycles = sum(1 + len(cell.cycles.get("time", ())) for cell in cells)
    scored = cells[:: max(1, math.ceil(cycles / MAX_SCORED_CYCLES))]
    blocks = score_blocks(score_all(scored, forecasts_only=True))
    if len(scored) < len(cells):
        blocks.append(f"Scored on {len(scored):,} of {len(cells):,} cells; validate scores all.")
    return blocks


def run_blocks(
    recording: Recording,
    cells: Sequence[Battery],
    before: Sequence[Block] = (),
    after: Sequence[Block] = (),
) -> list[Block]:
    """`before` and `after` stand around the part about the cells."""
    cells = sorted(cells, key=_need_of_attention)
    raised = [alert for cell in cells for alert in cell.alerts if alert["state"] == "firing"]
    firing = sum(len(_still_firing(cell)) for cell in cells)
    cycles = sum(len((cell.cycles or cell.health).get("time", ())) for cell in cells)
    share = recording.estimates.share
    thinned = f"{100 * share:.2g} % of them used here" if share < 1 else ""
    tiles = [
        ("Cells", len(cells), ""),
        ("Estimates", recording.estimates.seen, thinned),
        ("Cycles", cycles, ""),
        ("Alerts raised", len(raised), f"{firing:,} firing at the end"),
        ("Rejected", recording.rejected.total(), "listed below" if recording.rejected else ""),
    ]
    blocks: list[Block] = [Tiles(tiles)]
    if cells:
        charted = cells[:MAX_CHARTED_CELLS]
        blocks += [*before, Heading("Cells")]
        if len(charted) < len(cells):
            blocks.append(f"Charts are of the {len(charted)} cells that most need attention.")
        blocks += [View("cells", [excerpt(cell, len(charted)) for cell in charted])]
        blocks += [_cell_table(cells)]
        if len(cells) > 1 and recording.fleet:
            blocks.append(View("survival", list(recording.fleet.values())))
        blocks += after
    else:
        blocks.append("No sample could be used, so there is nothing to show.")
    if raised or recording.rejected:
        blocks.append(Heading("Alerts and rejected input"))
    if raised:
        blocks.append(_alert_table(raised))
    if recording.rejected:
        blocks.append(_rejected_table(recording))
    return blocks


def _rejected_table(recording: Recording) -> Table:
    rows = [
        (label_of(reason), count, recording.first_rejected[reason]["detail"])
        for reason, count in recording.rejected.most_common()
    ]
    return Table(["Reason", "Count", "First case"], rows, "Rejected input")


def about(profiles: ProfileSet) -> str:
    return "; ".join(
        f"{p.name}: rated {label_ah(p):g} Ah, cut-off {p.cutoff_v:g} V, "
        f"end of life at {100 * p.eol_fraction:g} %"
        for p in profiles.profiles
    )


def score_table(key: str, score: Score) -> Table:
    labels = QUESTIONS[key].labels
    rows = [
        [method_label(name), *map(figures.get, labels)] for name, figures in score.methods.items()
    ]
    return Table(["Method", *labels.values()], rows, QUESTIONS[key].title, score.note)


def score_blocks(scores: dict[str, Score]) -> list[Block]:
    blocks: list[Block] = [Heading("Forecasts against what happened")]
    blocks += [_error_chart(key, score) for key, score in scores.items() if score.curves]
    blocks += [score_table(key, score) for key, score in scores.items() if score.methods]
    if missing := [score.note for score in scores.values() if not score.methods]:
        blocks.append("Not scored. " + " ".join(dict.fromkeys(missing)))
    return blocks


def _error_chart(key: str, score: Score) -> Chart:
    what = "life" if key == "eol" else "discharge"
    styles = {HEADLINE: {"width": 2.6}, BASELINE: {"width": 1.6, "dash": "dash", "color": "gray"}}
    points = [100 * point for point in CURVE_POINTS]
    lines = [
        {"name": method_label(name), "x": points, "y": y, "mode": "lines"}
        | {"line": styles.get(name, {"width": 1})}
        for name, y in score.curves.items()
    ]
    layout = {
        "xaxis": {"title": {"text": f"Share of the {what} gone (%)"}},
        "yaxis": {"title": {"text": "Mean error (%)"}, "rangemode": "tozero", "hoverformat": ".2f"},
        "hovermode": "x unified",
    }
    title = f"{QUESTIONS[key].title}: error of each method"
    return Chart(title, {"data": lines, "layout": layout})


def _still_firing(cell: Battery) -> list[Record]:
    latest = {alert["kind"]: alert for alert in cell.alerts}
    firing = [alert for alert in latest.values() if alert["state"] == "firing"]
    return sorted(firing, key=lambda alert: alert["severity"] != "critical")


def _need_of_attention(cell: Battery) -> tuple:
    ever_critical = any(alert["severity"] == "critical" for alert in cell.alerts)
    return not ever_critical, not _still_firing(cell), cell.last_health.get("soh") or 2


def _badge(alert: Record) -> Badge:
    return Badge(label_of(alert["kind"]), alert["severity"])


def _cell_table(cells: Sequence[Battery]) -> Table:
    def row(cell: Battery) -> list[object]:
        health, firing = cell.last_health, _still_firing(cell)
        status = _badge(firing[0]) if firing else Badge("Normal", "ok")
        soh = None if health.get("soh") is None else 100 * health["soh"]
        life = [health.get(f"rul_cycles{end}") for end in ("", "_p05", "_p95")]
        held = health.get("capacity_ah"), health.get("capacity_sigma_ah")
        return [cell.id, status, health.get("cycle"), *held, soh, *life]

    # With its sigma, since an estimate starts at the rating and may not have left it yet.
    columns = ["Cell", "Status", "Cycle", "Estimated capacity (Ah)", "Sigma (Ah)", "Health (%)"]
    columns += ["Cycles left", "At least", "At most"]
    rows = [row(cell) for cell in cells[:MAX_ROWS]]
    note = f"At least and at most bound the 90 % band of the cycles left. {_cut_note(cells)}"
    return Table(columns, rows, "At the end of the recording", note.rstrip())


def _alert_table(raised: Sequence[Record]) -> Table:
    # One eod_imminent a discharge is routine, and would bury the rest.
    raised = sorted(
        raised, key=lambda a: (a["severity"] != "critical", a["kind"] == "eod_imminent")
    )
    rows = [(a["cell_id"], _badge(a), moment(a["time"]), a["message"]) for a in raised[:MAX_ROWS]]
    return Table(["Cell", "Alert", "Time", "Message"], rows, "Alerts raised", _cut_note(raised))


def _cut_note(rows: Sequence[object]) -> str:
    return f"The first {MAX_ROWS} of {len(rows):,}." if len(rows) > MAX_ROWS else ""
