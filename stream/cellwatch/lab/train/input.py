"""The cycle events that `train` reads: from recordings, from a run's records, or from Kafka."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from pathlib import Path

import orjson

from cellwatch.config.input import InputSettings
from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.records import Record
from cellwatch.sources.files.read import read_files
from cellwatch.wire.tables import records_of

NO_ESTIMATES_S = 1e12
CELLS_A_PACK = 3  # they age together, and all of a fleet's would not fit in memory
_HEAD_BYTES = 1 << 16
_TABLES = ".csv", ".parquet"


class Cycles:
    """Gathers the events of the cells that match a pattern, and counts what was rejected."""

    def __init__(self, only: str = "*") -> None:
        self.events: list[Record] = []
        self.rejected: Counter[str] = Counter()
        self._only = only
        self._kept: dict[str, set[str]] = defaultdict(set)

    def add(self, records: Iterable[object]) -> None:
        for record in records:
            if not isinstance(record, dict) or not isinstance(record.get("cell_id"), str):
                self.rejected["bad_cycle"] += 1
            elif fnmatchcase(record["cell_id"], self._only):
                self._keep(record)

    def add_lines(self, lines: Iterable[bytes | None]) -> None:
        for line in lines:
            try:
                self.add([orjson.loads(line)] if line and line.strip() else [])
            except orjson.JSONDecodeError:
                self.rejected["not_json"] += 1

    def _keep(self, record: Record) -> None:
        if isinstance(pack_id := record.get("pack_id"), str):
            kept = self._kept[pack_id]
            if len(kept) < CELLS_A_PACK:
                kept.add(record["cell_id"])
            if record["cell_id"] not in kept:
                return
            record.pop("features", None)
        self.events.append(record)


def read_cycles(
    paths: Iterable[Path],
    settings: InputSettings,
    profile: Profile,
    progress: Callable[[float], None] = lambda _: None,
    only: str = "*",
    records: Iterable[Record] = (),
) -> tuple[list[Record], Counter[str]]:
    """The events of `paths` and of `records`, and how many rows were rejected for each reason."""
    cycles, recordings = Cycles(only), []
    cycles.add(records)
    for path in paths:
        if path.is_dir():
            _read_records(_cycles_in(path), cycles)
        elif _holds_cycle_records(path):
            _read_records(path, cycles)
        else:
            recordings.append(path)
    engine = None
    for batch in read_files(recordings, settings):
        cycles.add(batch.cycles)
        cycles.rejected.update(record["reason"] for record in batch.rejected)
        if len(batch.readings):
            from cellwatch.engine.stages import Engine  # compiles, so only for telemetry

            if engine is None:
                engine = Engine(ProfileSet(profile), NO_ESTIMATES_S, joined=False)
            out = engine.step(batch.readings)
            cycles.add(record for _, record in out["cycles"])
            cycles.rejected.update(record["reason"] for _, record in out["rejected"])
        progress(batch.done)
    return cycles.events, cycles.rejected


def read_cycles_topic(kafka: KafkaSettings, only: str = "*") -> tuple[list[Record], Counter[str]]:
    """As `read_cycles`, up to the topic's present end. It joins no group."""
    from cellwatch.kafka.client import explained, run_async
    from cellwatch.kafka.record import read_topic

    cycles = Cycles(only)

    async def read() -> None:
        async for batch in read_topic(kafka, "cycles"):
            cycles.add_lines(batch.values)

    with explained(kafka):
        run_async(read())
    return cycles.events, cycles.rejected


def _cycles_in(folder: Path) -> Path:
    """The latest, if it has been replayed into in several formats."""
    found = [path for form in (".jsonl", *_TABLES) if (path := folder / f"cycles{form}").is_file()]
    if not found:
        raise CellwatchError(
            f"{folder} has no cycles.jsonl, so it is not the --out of a replay; nor is it the "
            "--data of `serve`. To learn from recordings in it, name the files"
        )
    return max(found, key=lambda path: path.stat().st_mtime)


def _holds_cycle_records(path: Path) -> bool:
    """Read as a recording, they would lose their temperature, their throughput and their pack."""
    try:
        if not path.is_file():  # a pipe can be read only once
            return False
        first = next(records_of(path), None) if path.suffix in _TABLES else _first_line(path)
    except (OSError, ValueError):
        return False
    return isinstance(first, dict) and {"cell_id", "cycle", "capacity_method"} <= first.keys()


def _first_line(path: Path) -> object:
    with path.open("rb") as file:
        return orjson.loads(file.readline(_HEAD_BYTES))


def _read_records(path: Path, cycles: Cycles) -> None:
    try:
        if path.suffix in _TABLES:
            return cycles.add(records_of(path))
        with path.open("rb") as file:
            cycles.add_lines(file)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise CellwatchError(f"cannot read {path}: {cause}") from error
