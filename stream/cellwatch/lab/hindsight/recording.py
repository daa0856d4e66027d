"""The output of a run, gathered by cell into columns, in bounded memory."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import orjson
from numpy.typing import NDArray

from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.records import Record
from cellwatch.wire.folder import lines_of

Columns = dict[str, NDArray[np.float64]]

CHARTED = r"time|voltage_v|current_a|(core_)?temperature_c|soc|soc_sigma|eod_s.*"
_CYCLE_FIELDS = r"time|start_time|cutoff_time"
_HEALTH_FIELDS = r"time|cycle|(measured_)?capacity_ah|rul_cycles.*"


class Log:
    """The numbers in one stream. Past `limit` rows it keeps a random share of them.

    At random, since every n-th row of interleaved cells could miss some cells altogether.
    """

    def __init__(self, fields: str, limit: float = np.inf) -> None:
        self.share = 1.0
        self.limit = limit
        self._fields = re.compile(fields)
        self._number_of: dict[str, int] = {}
        self._chunks: list[Columns] = []
        self._rows = 0
        self._random = np.random.default_rng(0)

    def choose(self, count: int) -> list[int]:
        """Which of the next `count` records to add."""
        return np.flatnonzero(self._random.random(count) < self.share).tolist()

    def add(self, records: Sequence[Record], extra: Mapping[str, np.ndarray] = {}) -> None:
        if not records:
            return
        chunk = {
            name: np.array([record.get(name) for record in records], float)
            for name in filter(self._fields.fullmatch, records[0])
        }
        number = self._number_of
        chunk["cell"] = np.array([number.setdefault(r["cell_id"], len(number)) for r in records])
        self._chunks.append({**chunk, **extra})
        self._rows += len(records)
        if self._rows > self.limit:
            self.share /= 2
            for chunk in self._chunks:
                keep = self._random.random(len(chunk["cell"])) < 0.5
                chunk.update({name: values[keep] for name, values in chunk.items()})
            self._rows = sum(len(chunk["cell"]) for chunk in self._chunks)

    def by_cell(self) -> dict[str, Columns]:
        """Each cell's columns, in the order they came. This empties the log."""
        chunks, self._chunks = self._chunks, []
        if not chunks:
            return {}
        sizes = [len(chunk["cell"]) for chunk in chunks]
        numbers = np.concatenate([chunk.pop("cell") for chunk in chunks])
        order = np.argsort(numbers, kind="stable")
        edges = np.searchsorted(numbers[order], np.arange(len(self._number_of) + 1))
        columns = {}
        for name in dict.fromkeys(name for chunk in chunks for name in chunk):
            parts = [
                chunk.pop(name) if name in chunk else np.full(size, np.nan)
                for chunk, size in zip(chunks, sizes, strict=True)
            ]
            columns[name] = np.concatenate(parts)[order]
        return {
            cell_id: rows_of(columns, slice(edges[k], edges[k + 1]))
            for cell_id, k in self._number_of.items()
            if edges[k] < edges[k + 1]
        }


def joined(chunks: Sequence[Columns]) -> Columns:
    return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}


def rows_of(columns: Columns, rows: slice | np.ndarray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


@dataclass(frozen=True)
class Cell:
    """All that a run said about one cell. A stream with no records has no columns."""

    cell_id: str
    profile: Profile
    estimates: Columns
    cycles: Columns
    health: Columns
    alerts: list[Record]
    last_health: Record


class Recording:
    """Gathers a run's records. `fields` matches the fields of its estimates that are kept."""

    def __init__(self, profiles: ProfileSet, fields: str, max_estimates: int) -> None:
        self.profiles = profiles
        self.estimates = Log(fields, max_estimates)
        self.estimate_count = 0
        self.fleet: dict[str, Record] = {}
        self.rejected: Counter[str] = Counter()
        self.first_rejected: dict[str, Record] = {}
        self._cycles = Log(_CYCLE_FIELDS)
        self._health = Log(_HEALTH_FIELDS)
        self._last_health: dict[str, Record] = {}
        self._alerts: dict[str, list[Record]] = defaultdict(list)

    def add(self, stream: str, records: Sequence[Record]) -> None:
        """Take records of any stream but estimates, which go to `estimates` once chosen."""
        if stream == "cycles":
            self._cycles.add(records)
        elif stream == "health":
            self._health.add(records)
            self._last_health.update((record["cell_id"], record) for record in records)
        elif stream == "alerts":
            for record in records:
                self._alerts[record["cell_id"]].append(record)
        elif stream == "rejected":
            for record in records:
                self.rejected[record["reason"]] += 1
                self.first_rejected.setdefault(record["reason"], record)
        elif stream == "fleet":
            self.fleet.update((record["profile"], record) for record in records)

    def read(self, folder: Path) -> None:
        """Take the files that `replay` wrote. Estimates that are not kept are not parsed."""
        for stream in ("cycles", "health", "alerts", "rejected", "fleet"):
            for lines in lines_of(folder / f"{stream}.jsonl"):
                self.add(stream, [orjson.loads(line) for line in lines])
        path, log = folder / "estimates.jsonl", self.estimates
        for lines in lines_of(path):
            if not self.estimate_count:
                expected = path.stat().st_size * len(lines) / sum(map(len, lines))
                log.share = min(1.0, 0.9 * log.limit / expected)
            self.estimate_count += len(lines)
            log.add([orjson.loads(lines[k]) for k in log.choose(len(lines))])

    def cells(self) -> list[Cell]:
        """Call once, when the run is over."""
        logs = [log.by_cell() for log in (self.estimates, self._cycles, self._health)]
        estimates, cycles, health = logs
        return [
            Cell(
                cell_id,
                self.profiles.of(cell_id),
                estimates.get(cell_id, {}),
                cycles.get(cell_id, {}),
                health.get(cell_id, {}),
                self._alerts.get(cell_id, []),
                self._last_health.get(cell_id, {}),
            )
            for cell_id in sorted(set(self._alerts).union(*logs))
        ]
