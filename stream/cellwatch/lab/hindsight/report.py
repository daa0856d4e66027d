"""report.html: each pack's verdict, and what was said of each lone cell beside what happened."""

import math
from collections.abc import Container, Sequence
from pathlib import Path

from cellwatch.fleet.planning import plan
from cellwatch.lab.hindsight.excerpts import excerpt
from cellwatch.lab.hindsight.pack_excerpts import read_histories
from cellwatch.lab.hindsight.pack_report import pack_blocks
from cellwatch.lab.hindsight.packs import latest_health, verdicts_of
from cellwatch.lab.hindsight.questions import QUESTIONS
from cellwatch.lab.hindsight.recording import CHARTED, Cell, Recording
from cellwatch.lab.hindsight.scores import BASELINE, CURVE_POINTS, HEADLINE, Score, score_cells
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Record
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
    path, recording = path or out_dir / "report.html", Recording(profiles, CHARTED, MAX_ESTIMATES)
    packs = [verdict.pack for verdict in verdicts]
    planned = planning_blocks(plan(latest_health(out_dir)))
    if not packs:
        recording.read(out_dir)
        cells = recording.cells()
        blocks = run_blocks(recording, cells, after=planned + _scores(cells))
        return write_page(path, "Replay report", blocks, subtitle=about(profiles))
    histories = read_histories(out_dir, packs, MAX_CHARTED_PACKS, recording)
    blocks = pack_blocks(verdicts, histories) + planned
    if cells := recording.cells():
        strings = {pack.pack_id for pack in packs if pack.is_string}
        blocks.append(Heading("Watched as single cells"))
        blocks += run_blocks(recording, cells, after=_scores(cells), told=strings)
    elif recording.rejected:
        blocks += [Heading("Rejected input"), _rejected_table(recording)]
    title = f"Pack {packs[0].pack_id}" if len(packs) == 1 else f"{len(packs):,} packs"
    return write_page(path, title, blocks, subtitle=about(profiles))


def _scores(cells: Sequence[Cell]) -> list[Block]:
    cycles = sum(1 + len(cell.cycles.get("time", ())) for cell in cells)
    scored = cells[:: max(1, math.ceil(cycles / MAX_SCORED_CYCLES))]
    scores = score_cells(scored)
    blocks = score_blocks({key: scores[key] for key in scores if key.startswith(("eod", "eol"))})
    if len(scored) < len(cells):
        blocks.append(
            f"Scored on {len(scored):,} of the {len(cells):,} cells; validate scores all."
        )
    return blocks


def run_blocks(
    recording: Recording,
    cells: Sequence[Cell],
    before: Sequence[Block] = (),
    after: Sequence[Block] = (),
    told: Container[str] = (),
) -> list[Block]:
    """`before` and `after` stand around the part about the cells.

    The alerts of the cells in `told` are listed elsewhere on the page.
    """
    cells = sorted(cells, key=_need_of_attention)
    raised = [alert for cell in cells for alert in cell.alerts if alert["state"] == "firing"]
    firing = sum(len(_still_firing(cell)) for cell in cells)
    cycles = sum(len((cell.cycles or cell.health).get("time", ())) for cell in cells)
    share = recording.estimates.share
    thinned = f"{100 * share:.2g} % of them used here" if share < 1 else ""
    tiles = [
        ("Cells", len(cells), ""),
        ("Estimates", recording.estimate_count, thinned),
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
    raised = [alert for alert in raised if alert["cell_id"] not in told]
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
        f"{p.name}: {p.capacity_ah:g} Ah, cut-off {p.cutoff_v:g} V, "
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
        blocks.append("Not scored. " + " ".join(missing))
    return blocks


def _error_chart(key: str, score: Score) -> Chart:
    what = {"eod": "discharge", "eol": "life"}[key]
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


def _still_firing(cell: Cell) -> list[Record]:
    latest = {alert["kind"]: alert for alert in cell.alerts}
    firing = [alert for alert in latest.values() if alert["state"] == "firing"]
    return sorted(firing, key=lambda alert: alert["severity"] != "critical")


def _need_of_attention(cell: Cell) -> tuple:
    ever_critical = any(alert["severity"] == "critical" for alert in cell.alerts)
    return not ever_critical, not _still_firing(cell), cell.last_health.get("soh") or 2


def _badge(alert: Record) -> Badge:
    return Badge(label_of(alert["kind"]), alert["severity"])


def _cell_table(cells: Sequence[Cell]) -> Table:
    def row(cell: Cell) -> list[object]:
        health, firing = cell.last_health, _still_firing(cell)
        status = _badge(firing[0]) if firing else Badge("Normal", "ok")
        soh = None if health.get("soh") is None else 100 * health["soh"]
        life = [health.get(f"rul_cycles{end}") for end in ("", "_p05", "_p95")]
        return [cell.cell_id, status, health.get("cycle"), health.get("capacity_ah"), soh, *life]

    columns = [
        "Cell",
        "Status",
        "Cycle",
        "Capacity (Ah)",
        "Health (%)",
        "Cycles left",
        "At least",
        "At most",
    ]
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
