"""The packs' part of report.html: for each its verdict, its cells, its charge and its alerts."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

from cellwatch.lab.hindsight import excerpts
from cellwatch.lab.hindsight.recording import Battery, Log
from cellwatch.model.durations import duration
from cellwatch.model.records import Record
from cellwatch.verdict.facts import Episode, PackRun
from cellwatch.verdict.judge import State, Verdict
from cellwatch.verdict.members import number_of
from cellwatch.verdict.wordings import WORDINGS, amount, label_of, sentence, times
from cellwatch.web.page import (
    Answers,
    Badge,
    Block,
    Events,
    Figure,
    Heading,
    Table,
    Tiles,
    View,
    is_date,
    moment,
)

_MAX_PACK_ROWS = 200
_MAX_CELL_ROWS = 24
_MAX_SINGLED_OUT = 5
_MAX_ALERTS_OF_A_KIND = 4  # more are summed up in one row


def pack_blocks(
    verdicts: Sequence[Verdict], packs: Mapping[str, Battery], logs: Mapping[str, Log]
) -> list[Block]:
    """`logs` has the cells' estimates of the first packs, which are shown in full."""
    blocks = _overview(verdicts, len(logs)) if len(verdicts) > 1 else []
    for verdict in verdicts[: len(logs)]:
        pack, battery = verdict.pack, packs[verdict.pack.pack_id]
        if len(verdicts) > 1:
            blocks.append(Heading(f"Pack {pack.pack_id}"))
        blocks.append(Answers(verdict.headline, verdict.state.tone, _answers(verdict)))
        if pack.cells:
            blocks += _cells(verdict, battery, logs[pack.pack_id])
        elif pack.use.extremes_time is not None:
            extremes = {"part": "extremes", "voltage": excerpts.extremes(battery)}
            blocks += [Heading("Cells"), View("pack", extremes)]
        run_outs = [e.alert["time"] for e in pack.episodes if e.alert["kind"] == "eod_imminent"]
        charge = {"part": "charge", **excerpts.charge(battery), "run_outs": run_outs[-500:]}
        blocks += [Heading("Charge and alerts"), View("pack", charge), _alerts(pack)]
    return blocks


def _overview(verdicts: Sequence[Verdict], charted: int) -> list[Block]:
    def row(verdict: Verdict) -> list[object]:
        pack, reason = verdict.pack, sentence(verdict.reason)
        held = round(100 * pack.last["soh"]) if verdict.capacity and pack.is_measured else None
        full = round(100 * pack.last["soc"]) if verdict.charge and pack.knows_charge else None
        return [pack.pack_id, Badge(verdict.state.words, verdict.state.tone), reason, held, full]

    counts = Counter(verdict.state for verdict in verdicts)
    notes = [f"The first {_MAX_PACK_ROWS} are listed."] * (len(verdicts) > _MAX_PACK_ROWS)
    if charted < len(verdicts):
        notes.append(f"The first {charted} follow in full. Replay another alone to see it so.")
    columns = ["Pack", "Verdict", "Why", "Health (%)", "Charge (%)"]
    rows = [row(verdict) for verdict in verdicts[:_MAX_PACK_ROWS]]
    return [
        Tiles([(state.words, counts[state], "") for state in State]),
        Table(columns, rows, "Worst first", " ".join(notes)),
    ]


def _answers(verdict: Verdict) -> list[tuple[str, str]]:
    pack, last = verdict.pack, verdict.pack.last
    seen = f"{last['cells']:,} cells in series, with {duration(pack.use.recorded_s)} of readings"
    until = f" up to {moment(last['time'])}" if is_date(last["time"]) else ""
    return [*verdict.answers(), ("Recording", f"{seen}{until}.")]


def _cells(verdict: Verdict, pack: Battery, log: Log) -> list[Block]:
    marked, cells = verdict.singled_out(), verdict.side_by_side()
    by_number = {number_of(cell_id): columns for cell_id, columns in log.by_id().items()}
    spread = excerpts.spread(pack, by_number, marked[:_MAX_SINGLED_OUT])
    blocks: list[Block] = [Heading("Cells side by side")]
    if verdict.state == State.CANNOT_TELL:
        blocks.append("These figures are not settled. Do not replace a cell on their word alone.")
    return [
        *blocks,
        View("pack", {"part": "cells", **cells}),
        _cell_table(verdict, cells, marked),
        Heading("Spread over time"),
        View("pack", {"part": "spread", **spread}),
    ]


def _cell_table(verdict: Verdict, cells: Record, marked: Sequence[int]) -> Table:
    faults = verdict.faults_by_cell()

    def scaled(name: str, k: int, factor: float, digits: int) -> Figure | None:
        return None if cells[name][k] is None else Figure(f"{factor * cells[name][k]:z.{digits}f}")

    def row(k: int) -> list[object]:
        ah, sigma_ah, kinds = cells["capacity_ah"][k], cells["capacity_sigma_ah"][k], faults[k]
        found: object = "" if ah else Badge("Not read", "quiet")
        if kinds:
            label = label_of(kinds[0]) + (f" +{len(kinds) - 1}" if kinds[1:] else "")
            found = Badge(label, "critical" if k + 1 in marked else "warning")
        measured = ah and sigma_ah and verdict.pack.is_measured  # or else it repeats the rating
        held = Figure(f"{amount(ah)} ± {amount(2 * sigma_ah, ah)}") if measured else None
        figures = ("soc", 100, 0), ("resistance_in_pack", 1, 2), ("leak_per_day", 100, 2)
        return [str(k + 1), found, held, *(scaled(n, k, by, digits) for n, by, digits in figures)]

    count, note = len(faults), ""
    order = sorted(range(count), key=lambda k: k + 1 not in marked)
    if count > _MAX_CELL_ROWS:
        ah = cells["capacity_ah"]
        order.sort(key=lambda k: (k + 1 not in marked, not faults[k], ah[k] or -math.inf))
        order = order[: _MAX_CELL_ROWS // 2]
        note = f"{len(order)} of the {count} cells: any with a fault, and then the smallest."
    columns = ["Cell", "Fault", "Capacity (Ah)", "Charge (%)", "Resistance (ratio)", "Leak (%/day)"]
    return Table(columns, [row(k) for k in order], "At the end of the recording", note)


def _alerts(pack: PackRun) -> Block:
    by_kind = pack.episodes_by_kind()
    run_outs, items = by_kind.pop("eod_imminent", []), []
    order = {kind: place for place, kind in enumerate(WORDINGS)}
    for kind in sorted(by_kind, key=lambda kind: order.get(kind, len(order))):
        episodes, label = by_kind[kind], label_of(kind)
        many = len(episodes) > _MAX_ALERTS_OF_A_KIND
        for group in [episodes] if many else [[episode] for episode in episodes]:
            first = group[0].alert
            said = first["message"]
            if pack.cells and pack.pack_id not in said:
                said = f"Cell {number_of(first['cell_id'])}: {said}"
            if many:
                count = len({cell_id for e in group for cell_id in e.alert["cells"]})
                where = f", on {count} cells" if count > 1 else ""
                said = f"Raised {times(len(group))}{where}. The first: {said}"
            items.append(_item(label, group, said))
    if run_outs:
        said = f"The pack came close to its cut-off {times(len(run_outs))}."
        if pack.cells:
            cell_id, count = Counter(e.alert["cell_id"] for e in run_outs).most_common(1)[0]
            often = "each time" if count == len(run_outs) else times(count)
            said += f" Cell {number_of(cell_id)} was the nearest to it"
            said += f" {often}." if run_outs[1:] else "."
        items.append(
            _item(label_of("eod_imminent"), run_outs, f"{said} That is use, and not a fault.")
        )
    return Events("Alerts, as they were raised", items) if items else "No alert was raised."


def _item(label: str, episodes: Sequence[Episode], said: str) -> tuple[Badge, str, str]:
    first, last = episodes[0], episodes[-1]
    going_on = any(episode.end is None for episode in episodes)
    end = "still on at the end" if going_on else last.end and f"until {_when(last.end)}"
    tone = first.alert["severity"] if going_on else "quiet"
    return Badge(label, tone), f"From {_when(first.alert)}, {end}", said


def _when(alert: Record) -> str | None:
    time = alert["time"]
    return (
        moment(time) if time is None or is_date(time) or time < 86400 else f"day {time / 86400:.1f}"
    )
