"""Run recordings through the engine, score it in hindsight, and hold the scores to limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import orjson

from cellwatch.config.settings import Settings
from cellwatch.engine.stages import Engine
from cellwatch.errors import CellwatchError, file_errors
from cellwatch.lab.hindsight.metrics import HEADLINE
from cellwatch.lab.hindsight.pack_recording import REFERENCES, PackRecording, PackRun
from cellwatch.lab.hindsight.pack_scores import score_packs
from cellwatch.lab.hindsight.questions import QUESTIONS
from cellwatch.lab.hindsight.recording import CHARTED, Columns, Recording
from cellwatch.lab.hindsight.report import about, run_blocks, score_blocks
from cellwatch.lab.hindsight.scores import Score, score_cells
from cellwatch.model.records import Output, streams_of
from cellwatch.pack.state import Pack
from cellwatch.sources.files.read import Batch, read_files
from cellwatch.web.page import Badge, Block, Table, write_page

MAX_ESTIMATES = 2_000_000
_FIELDS = CHARTED + r"|soc_.*|smo_valid|core_temperature_.*|model_voltage_.*"
_REFERENCES = {"reference_soc": "reference_soc", "core_temperature_c": "reference_core_c"}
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
    recording, packs, in_packs = _run(paths, settings, progress)
    cells = recording.cells()
    if not cells:
        first = next(iter(recording.first_rejected.values()), {"detail": "The files are empty."})
        raise CellwatchError(f"no sample could be used. {first['detail']}")
    scores = (score_packs(packs) if in_packs else {}) | score_cells(cells, in_packs)
    table = _limit_table(limits, scores)
    blocks: list[Block] = [*([table] if limits else []), *score_blocks(scores)]
    blocks = run_blocks(recording, cells, before=blocks)
    subtitle = about(recording.profiles)
    report = write_page(out_dir / "report.html", "Validation report", blocks, subtitle=subtitle)
    held = all(limit.holds(scores) for limit in limits)
    document = {
        "format_version": 1,
        "scores": {key: score.methods for key, score in scores.items()},
        "limits": {
            f"{limit.name} {'<=' if limit.is_max else '>='} {limit.bound:g}": limit.holds(scores)
            for limit in limits
        },
    }
    path = out_dir / "scores.json"
    with file_errors(f"write {path}"):
        path.write_bytes(orjson.dumps(document, option=orjson.OPT_INDENT_2))
    return Validation(scores, table, held, recording.rejected.total(), report)


def _run(
    paths: Sequence[Path], settings: Settings, progress: Callable[[float], None]
) -> tuple[Recording, list[PackRun], set[str]]:
    """What was said of the cells and of the packs, and the ids of the cells that are in packs."""
    profiles = settings.profiles()
    engine, recording = Engine(profiles, 0), Recording(profiles, _FIELDS, MAX_ESTIMATES)
    packs = PackRecording(profiles)

    def gather(output: Output) -> None:
        for stream, records in streams_of(output).items():
            recording.add(stream, records)
            packs.add(stream, records)

    for batch in read_files(
        paths, settings.input, extra=tuple(_REFERENCES | dict.fromkeys(REFERENCES))
    ):
        recording.add("rejected", batch.rejected)
        gather(engine.step_cycles(batch.cycles))
        packs.add_readings(batch.readings, batch.extra)
        of_cells = _references_of_cells(batch)
        for start, piece in batch.readings.pieces(_STEP_SAMPLES):
            # The references stay here: the engine sees what a worker would.
            output = engine.step(piece)
            estimates = output.pop("estimates", [])
            chosen = [estimates[k] for k in recording.estimates.choose(len(estimates))]
            rows = start + np.array([row for row, _ in chosen], int)
            references = {name: values[rows] for name, values in of_cells.items()}
            recording.estimates.add([record for _, record in chosen], references)
            recording.estimate_count += len(estimates)
            gather(output)
        progress(batch.done)
    recording.add("fleet", engine.fleet())
    table = engine.packs.table
    runs = [
        packs.run_of(pack_id, Pack(table.packs[table.rows.slot_of[pack_id]]).warnings.horizon_s)
        for pack_id in packs.pack_ids()
    ]
    return recording, runs, packs.members


def _references_of_cells(batch: Batch) -> Columns:
    """Those in a pack's rows are the pack's, and no cell's."""
    lone = batch.readings.rows["cells"] == 0
    return {
        ours: np.where(lone, batch.extra[name], np.nan)
        for name, ours in _REFERENCES.items()
        if name in batch.extra and lone.any()
    }


def _limit_table(limits: Sequence[Limit], scores: dict[str, Score]) -> Table:
    def row(limit: Limit) -> list[object]:
        value = limit.value(scores)
        failure = Badge("not measured" if value is None else "failed", "critical")
        bound = f"at {'most' if limit.is_max else 'least'} {limit.bound:g}"
        return [limit.name, value, bound, Badge("held", "ok") if limit.holds(scores) else failure]

    return Table(["Figure", "Value", "Limit", "Result"], [row(limit) for limit in limits], "Limits")
