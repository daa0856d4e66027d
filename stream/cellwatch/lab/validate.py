"""Run recordings through the engine, score it in hindsight, and hold the scores to limits."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import orjson

from cellwatch.config.settings import Settings
from cellwatch.engine.stages import Engine
from cellwatch.errors import CellwatchError, file_errors
from cellwatch.lab.hindsight.metrics import HEADLINE
from cellwatch.lab.hindsight.questions import QUESTIONS
from cellwatch.lab.hindsight.recording import CHARTED, Columns, Recording, rows_of
from cellwatch.lab.hindsight.report import about, run_blocks, score_blocks
from cellwatch.lab.hindsight.scores import Score, score_all
from cellwatch.model.ids import pack_of
from cellwatch.model.records import Output, Record, streams_of
from cellwatch.sources.files.read import read_files
from cellwatch.web.page import Badge, Block, Table, write_page

MAX_ESTIMATES = 2_000_000
_FIELDS = CHARTED + r"|soc_.*|smo_valid|core_temp.*|model_voltage_.*|capacity(_sigma)?_ah|energy_wh"
_REFERENCES = ("reference_soc", "reference_capacity_ah", "core_temperature_c")
_RENAMED = {"core_temperature_c": "reference_core_c"}  # an estimate has that name too
_STEP_SAMPLES = 20_000  # each sample gives a record, and those are large


@dataclass(frozen=True)
class Limit:
    """A bound on one of the headline's figures, such as eod.mean_error_pct."""

    name: str
    bound: float
    is_max: bool

    @classmethod
    def parse(cls, text: str, is_max: bool) -> "Limit":
        name, _, number = (part.strip() for part in text.partition("="))
        question, _, figure = name.partition(".")
        if question not in QUESTIONS:
            raise CellwatchError(
                f"limit {text!r} must be like eod.mean_error_pct=2, "
                f"and start with one of {', '.join(QUESTIONS)}"
            )
        if figure not in (figures := QUESTIONS[question].labels):
            raise CellwatchError(f"limit {text!r}: {question} has {', '.join(figures)}")
        try:
            bound = float(number)
        except ValueError:
            bound = math.nan
        if not math.isfinite(bound):
            raise CellwatchError(f"limit {text!r} needs a number, as in {name}=2")
        return cls(name, bound, is_max)

    def value(self, scores: dict[str, Score]) -> float | None:
        question, _, figure = self.name.partition(".")
        methods = scores[question].methods if question in scores else {}
        return methods.get(HEADLINE, {}).get(figure)

    def holds(self, scores: dict[str, Score]) -> bool:
        """A limit on something that the recording cannot show does not hold."""
        value = self.value(scores)
        return value is not None and (value <= self.bound if self.is_max else value >= self.bound)


@dataclass(frozen=True)
class Validation:
    scores: dict[str, Score]
    limits: Table
    held: bool
    rejected: int
    report: Path


def validate(
    paths: Sequence[Path],
    settings: Settings,
    limits: Sequence[Limit],
    out_dir: Path,
    progress: Callable[[float], None] = lambda done: None,
) -> Validation:
    """Write report.html and scores.json to `out_dir`."""
    recording = _run(paths, settings, progress)
    cells, packs = recording.batteries()
    if not cells:
        first = next(iter(recording.first_rejected.values()), {"detail": "The files are empty."})
        raise CellwatchError(f"no sample could be used. {first['detail']}")
    scores = named = score_all(cells)
    if not all(pack.cells_read for pack in packs.values()):
        # Release 0.2.0 scored a string as a cell, and limits that were set on it must still apply.
        named = {k: scores[f"pack_{k}"] for k in QUESTIONS if f"pack_{k}" in scores} | scores
    table = _limit_table(limits, named)
    blocks: list[Block] = [*([table] if limits else []), *score_blocks(scores)]
    blocks = run_blocks(recording, cells, before=blocks)
    subtitle = about(recording.profiles)
    report = write_page(out_dir / "report.html", "Validation report", blocks, subtitle=subtitle)
    held = all(limit.holds(named) for limit in limits)
    document = {
        "format_version": 1,
        "scores": {key: score.methods for key, score in named.items()},
        "limits": {
            f"{limit.name} {'<=' if limit.is_max else '>='} {limit.bound:g}": limit.holds(named)
            for limit in limits
        },
    }
    path = out_dir / "scores.json"
    with file_errors(f"write {path}"):
        path.write_bytes(orjson.dumps(document, option=orjson.OPT_INDENT_2))
    return Validation(scores, table, held, recording.rejected.total(), report)


def _run(paths: Sequence[Path], settings: Settings, progress: Callable[[float], None]) -> Recording:
    profiles = settings.profiles()
    engine, recording = Engine(profiles, 0), Recording(profiles, _FIELDS, MAX_ESTIMATES, math.inf)
    for batch in read_files(paths, settings.input, extra=_REFERENCES):
        recording.add("rejected", batch.rejected)
        _gather(recording, engine.step_cycles(batch.cycles), {}, np.zeros(0, bool))
        extra = {_RENAMED.get(n, n): batch.extra[n] for n in _REFERENCES if n in batch.extra}
        for start, piece in batch.readings.pieces(_STEP_SAMPLES):
            # The references stay here: the engine sees what a worker would.
            references = rows_of(extra, slice(start, start + len(piece)))
            _gather(recording, engine.step(piece), references, piece.rows["cells"] > 0)
        progress(batch.done)
    recording.add("fleet", engine.fleet())
    return recording


def _gather(recording: Recording, output: Output, references: Columns, in_pack: np.ndarray) -> None:
    """The references in a pack's rows are the pack's, and no cell's."""
    said = streams_of(output)
    for stream, records in said.items():
        recording.add(stream, records)
    if estimates := said.get("estimates", []):
        own = {n: np.where(in_pack, np.nan, v) for n, v in references.items() if not in_pack.all()}
        recording.estimates.add(estimates, rows_of(own, _rows(output["estimates"])))
    if packs := said.get("packs"):
        shown = rows_of(references, _rows(output["packs"]))
        recording.packs.add(packs, shown | _cell_numbers(packs, estimates))


def _rows(placed: Sequence[tuple[int, Record]]) -> np.ndarray:
    return np.array([row for row, _ in placed])


def _cell_numbers(packs: Sequence[Record], estimates: Sequence[Record]) -> Columns:
    """Of the cell that each record names as limiting, and of the one with its lowest voltage."""
    seat_of, voltages = functools.cache(pack_of), defaultdict(list)
    for estimate in estimates:
        if (seat := seat_of(estimate["cell_id"])) and estimate["voltage_v"] is not None:
            voltages[seat[0], estimate["time"]].append((estimate["voltage_v"], seat[1]))
    limiting, lowest = np.full((2, len(packs)), np.nan)
    for k, record in enumerate(packs):
        if seat := seat_of(record["limiting_cell"] or ""):
            limiting[k] = seat[1]
        # Not the least of all, which may be an open sense wire.
        if record["cells_read"] and (cells := voltages[record["pack_id"], record["time"]]):
            lowest[k] = min((abs(v - record["cell_voltage_min_v"]), n) for v, n in cells)[1]
    return {"limiting_cell": limiting, "lowest_cell": lowest}


def _limit_table(limits: Sequence[Limit], scores: dict[str, Score]) -> Table:
    def row(limit: Limit) -> list[object]:
        value = limit.value(scores)
        failure = Badge("not measured" if value is None else "failed", "critical")
        bound = f"at {'most' if limit.is_max else 'least'} {limit.bound:g}"
        return [limit.name, value, bound, Badge("held", "ok") if limit.holds(scores) else failure]

    return Table(["Figure", "Value", "Limit", "Result"], [row(limit) for limit in limits], "Limits")
