"""The output of a run, gathered by battery into columns, in bounded memory."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import orjson
from numpy.typing import NDArray

from cellwatch.lab.hindsight.packs import key_in, key_of, lines_in
from cellwatch.model.ids import cell_id_of
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.records import Record

Columns = dict[str, NDArray[np.float64]]

CHARTED = r"time|voltage_v|current(_offset)?_a|(core_)?temperature_c|soc|soc_sigma|eod_s.*"
_OF_PACKS = r"|cells|cells_read|cell_voltage_m.._v"
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Log:
    """The numbers in one stream, by the id in `key`. Past `limit` rows it keeps a share of them.

    A battery's n-th row stays if the fraction of n times the golden ratio is within that share.
    Such rows are evenly spread, beat with no periodic load, and are the same for a pack's cells.
    """

    def __init__(self, fields: str, limit: float = np.inf, key: str = "cell_id") -> None:
        self.share, self.seen = 1.0, 0
        self.limit = limit
        self._fields, self._key = re.compile(fields), key
        self._counts: dict[str | bytes, itertools.count[int]] = defaultdict(itertools.count)
        self._number_of: dict[str, int] = {}
        self._chunks: list[Columns] = []
        self._rows = 0

    def add(self, records: Sequence[Record], extra: Mapping[str, np.ndarray] = {}) -> None:
        """`extra` has more columns, with a row for each record."""
        rows, rank = self._choose([record[self._key] for record in records])
        self._keep([records[k] for k in rows], rank, {n: extra[n][rows] for n in extra})

    def add_lines(self, lines: Sequence[bytes]) -> None:
        """Lines that are not kept are not parsed."""
        rows, rank = self._choose(list(map(key_in, lines)))
        self._keep([orjson.loads(lines[k]) for k in rows], rank, {})

    def _choose(self, ids: Sequence[str | bytes]) -> tuple[list[int], np.ndarray]:
        self.seen += len(ids)
        rank = np.array([next(self._counts[each]) for each in ids]) * _GOLDEN_RATIO % 1
        return np.flatnonzero(rank <= self.share).tolist(), rank[rank <= self.share]

    def _keep(self, records: Sequence[Record], rank: np.ndarray, extra: Columns) -> None:
        if not records:
            return
        chunk = {
            name: np.array([record.get(name) for record in records], float)
            for name in filter(self._fields.fullmatch, records[0])
        }
        number = self._number_of
        chunk["id"] = np.array([number.setdefault(r[self._key], len(number)) for r in records])
        self._chunks.append(chunk | extra | {"rank": rank})
        self._rows += len(records)
        if self._rows > self.limit:
            self.share /= 2
            for chunk in self._chunks:
                chunk.update(rows_of(chunk, chunk["rank"] <= self.share))
            self._rows = sum(len(chunk["id"]) for chunk in self._chunks)

    def by_id(self) -> dict[str, Columns]:
        """Each battery's columns, in the order they came. This empties the log."""
        chunks, self._chunks = self._chunks, []
        if not chunks:
            return {}
        sizes = [len(chunk.pop("rank")) for chunk in chunks]
        numbers = np.concatenate([chunk.pop("id") for chunk in chunks])
        order = np.argsort(numbers, kind="stable")
        edges = np.searchsorted(numbers[order], np.arange(len(self._number_of) + 1))
        columns = {}
        for name in dict.fromkeys(name for chunk in chunks for name in chunk):
            parts = [
                chunk.pop(name) if name in chunk else np.full(size, np.nan)
                for chunk, size in zip(chunks, sizes, strict=True)
            ]
            columns[name] = np.concatenate(parts)[order]
        return {n: rows_of(columns, slice(*edges[k : k + 2])) for n, k in self._number_of.items()}


def rows_of(columns: Columns, rows: slice | np.ndarray) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


@dataclass
class Battery:
    """All that a run said about a cell or a pack. A stream with no records has no columns.

    A pack's `estimates` are its `packs` records. A string is a pack, and its own one cell.
    """

    id: str
    profile: Profile
    estimates: Columns = field(default_factory=dict)
    cycles: Columns = field(default_factory=dict)
    health: Columns = field(default_factory=dict)
    alerts: list[Record] = field(default_factory=list)
    last_health: Record = field(default_factory=dict)
    pack: "Battery | None" = None  # that this cell is in
    cells_read: int = 0  # of a pack: how many of its cells have a voltage of their own


class Recording:
    """Gathers a run's records. Of the estimates, `fields` are kept, up to so many rows."""

    def __init__(self, profiles: ProfileSet, fields: str, of_cells: float, of_packs: float) -> None:
        self.profiles, self.estimates = profiles, Log(fields, of_cells)
        self.packs = Log(fields + _OF_PACKS, of_packs, "pack_id")
        self.fleet: dict[str, Record] = {}
        self.rejected: Counter[str] = Counter()
        self.first_rejected: dict[str, Record] = {}
        self._cycles = Log(r"time|start_time|cutoff_time")
        self._health = Log(r"time|cycle|(measured_)?capacity_ah|rul_cycles.*")
        self.last_health: dict[str, Record] = {}
        self._alerts: dict[str, list[Record]] = defaultdict(list)

    def add(self, stream: str, records: Sequence[Record]) -> None:
        """Take records of any stream but estimates and packs, which go straight to their logs."""
        if stream == "cycles":
            self._cycles.add(records)
        elif stream == "health":
            self._health.add(records)
            self.last_health.update((record["cell_id"], record) for record in records)
        elif stream == "alerts":
            for record in records:
                self._alerts[record["cell_id"]].append(record)
        elif stream == "rejected":
            for record in records:
                self.rejected[record["reason"]] += 1
                self.first_rejected.setdefault(record["reason"], record)
        elif stream == "fleet":
            self.fleet.update((record["profile"], record) for record in records)

    def read(self, folder: Path, members: Mapping[str, Log | None], packs: Collection[str]) -> None:
        """Take a replay's files: the records of `packs`, and each member's estimates to its log."""
        for stream in ("cycles", "health", "alerts", "rejected", "fleet"):
            for lines in lines_in(folder, stream):
                self.add(stream, [orjson.loads(line) for line in lines])
        wanted = {key_of("pack_id", pack_id) for pack_id in packs}
        for lines in lines_in(folder, "packs"):
            self.packs.add_lines([line for line in lines if key_in(line) in wanted])
        logs, lone = {key_of("cell_id", c): log for c, log in members.items()}, self.estimates
        for lines in lines_in(folder, "estimates"):
            if not (lone.seen or members):  # spares parsing lines that would be dropped later
                size = (folder / "estimates.jsonl").stat().st_size
                lone.share = min(1.0, 0.9 * lone.limit * sum(map(len, lines)) / size / len(lines))
            by_log = defaultdict(list)
            for line in lines:
                by_log[logs.get(key_in(line), lone) if logs else lone].append(line)
            for log in filter(None, by_log):
                log.add_lines(by_log[log])

    def batteries(self) -> tuple[list[Battery], dict[str, Battery]]:
        """The cells, and the packs by id. Call once, when the run is over."""
        logs = [log.by_id() for log in (self.estimates, self._cycles, self._health)]
        cells = {}
        for cell_id in sorted(set(self._alerts).union(*logs)):
            estimates, cycles, health = (log.get(cell_id, {}) for log in logs)
            said = self._alerts[cell_id], self.last_health.get(cell_id, {})
            profile = self.profiles.of(cell_id)
            cells[cell_id] = Battery(cell_id, profile, estimates, cycles, health, *said)
        packs = {}
        for pack_id, estimates in sorted(self.packs.by_id().items()):
            count = int(estimates["cells"].max()) if estimates["cells_read"].any() else 0
            ids = [cell_id_of(pack_id, n) for n in range(1, count + 1)] or [pack_id]
            pack = Battery(pack_id, self.profiles.of(ids[0]), estimates, cells_read=count)
            for cell in filter(None, map(cells.get, ids)):
                cell.pack, pack.cycles = pack, {} if count else cell.cycles
                pack.alerts += cell.alerts
            packs[pack_id] = pack
        return list(cells.values()), packs
