"""Giving a site its past from recordings, before any gateway is heard."""

import asyncio
import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cellwatch.errors import CellwatchError, file_errors
from cellwatch.site.ledger import Ledger
from cellwatch.sources.files.read import Batch, read_files
from cellwatch.wire.rejected import quoted

_PART_SAMPLES = 16_384  # between two looks for Ctrl-C
_NAMED = 5


@dataclass
class Loaded:
    samples: int = 0
    cycles: int = 0
    too_old: int = 0
    rejected: int = 0
    first_rejected: str = ""
    repeated_files: int = 0
    owners: set[str] = field(default_factory=set)  # packs and lone cells

    def sentence(self) -> str:
        said = []
        if self.owners:
            names = ", ".join(map(quoted, sorted(self.owners)[:_NAMED]))
            names += f" and {len(self.owners) - _NAMED:,} more" * (len(self.owners) > _NAMED)
            read = f"{self.samples:,} samples" if self.samples else f"{self.cycles:,} cycles"
            said.append(f"Loaded {read} of {names}. A gateway carries on from them by the same id.")
        if self.rejected:
            said.append(f"Rejected {self.rejected:,}.")
        if self.too_old:
            said.append(
                f"Skipped {self.too_old:,} samples that are older than what the site has: "
                "the past can only be loaded first, into a new --data."
            )
        if self.repeated_files:
            said.append(f"Files that were loaded before, and skipped: {self.repeated_files}.")
        return " ".join(said)


async def load(ledger: Ledger, paths: Sequence[Path], progress: Callable[[float], None]) -> Loaded:
    """All the files or none. It is one long transaction, so no other task may be running."""
    before = ledger.database.get("loaded_files", [])
    new = {digest: path for path in paths if (digest := _digest(path)) not in before}
    loaded = Loaded(repeated_files=len(paths) - len(new))
    known_until = ledger.last_times()
    with ledger.entry(loading=True):
        for batch in read_files(new.values(), ledger.settings.input):
            _reject(ledger, loaded, batch.rejected)
            if batch.cycles:
                _reject(
                    ledger, loaded, [batch.reject(*f) for f in ledger.feed_cycles(batch.cycles)]
                )
                loaded.cycles += len(batch.cycles)
                loaded.owners.update(cycle["cell_id"] for cycle in batch.cycles)
            for start, piece in batch.readings.pieces(_PART_SAMPLES):
                rows = start + np.arange(len(piece))
                _load_samples(ledger, loaded, batch.take(rows), known_until)
                await asyncio.sleep(0)
            progress(batch.done)
        if loaded.samples and loaded.first_rejected and ledger.last_times() == known_until:
            raise CellwatchError(f"no row can be used. {loaded.first_rejected}")
        ledger.database.set("loaded_files", [*before, *new])
    return loaded


def _load_samples(
    ledger: Ledger, loaded: Loaded, batch: Batch, known_until: dict[str, float]
) -> None:
    # A run of old samples would be taken for a clock that was reset, and counted again.
    until = np.array([known_until.get(owner, -math.inf) for owner in batch.readings.ids])
    if (old := batch.readings.rows["time"] <= until).any():
        loaded.too_old += int(batch.readings.widths()[old].sum())
        batch = batch.take(np.flatnonzero(~old))
    _reject(ledger, loaded, [batch.reject(*fault) for fault in ledger.feed(batch.readings)])
    loaded.samples += int(batch.readings.widths().sum())
    loaded.owners.update(batch.readings.ids)


def _reject(ledger: Ledger, loaded: Loaded, records: list) -> None:
    loaded.rejected += len(records)
    if records and not loaded.first_rejected:
        loaded.first_rejected = records[0]["detail"]
    ledger.reject(records)


def _digest(path: Path) -> str:
    """Of its name too, since that can be the id of its cell."""
    with file_errors(f"read {path}"):
        if not path.is_file():
            path.stat()
            raise CellwatchError(f"cannot load {path}: it is not a file")
        with path.open("rb") as file:
            return f"{hashlib.file_digest(file, 'sha256').hexdigest()[:32]} {path.name!a}"
