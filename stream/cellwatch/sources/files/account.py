"""What was understood of each table that was read, for the commands to print."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo

import numpy as np
from numpy.typing import NDArray

from cellwatch.sources.files.batch import Batch

_SAMPLED_ROWS = 2000  # of each batch


@dataclass
class Account:
    file: str = ""
    place: str = ""  # a sheet, a header's line or a device
    used: dict[str, str] = field(default_factory=dict)  # our name: their columns, with the unit
    ignored: list[str] = field(default_factory=list)
    time: str = ""
    zone: tzinfo = UTC
    sign: str = ""
    notes: list[str] = field(default_factory=list)  # what else was decided, in sentences
    checks: list[str] = field(default_factory=list)  # what stays in doubt, with the remedy

    readings: int = 0  # samples, or capacities
    is_cycles: bool = False
    rejected: Counter[str] = field(default_factory=Counter)  # by reason
    first_rejected: str = ""
    cells: dict[str, int] = field(default_factory=dict)  # of each pack; 0 for a lone cell
    first_s: float = math.inf
    last_s: float = -math.inf
    step_s: float = math.nan
    voltage_v: float = math.nan  # the first cell's median
    sample: list[NDArray[np.void]] = field(default_factory=list)  # of the first battery's readings

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def check(self, sentence: str) -> None:
        if sentence not in self.checks:
            self.checks.append(sentence)

    def copy(self) -> "Account":
        """For one of a table's devices."""
        return replace(
            Account(self.file, self.place, time=self.time, zone=self.zone),
            notes=list(self.notes),
            checks=list(self.checks),
        )

    def count(self, batch: Batch) -> None:
        self.rejected.update(record["reason"] for record in batch.rejected)
        for record in batch.rejected[: not self.first_rejected]:
            self.first_rejected = f"Row {record['source']['row']}: {record['detail']}"
        if batch.cycles:
            self.is_cycles = True
            self.cells |= {cycle["cell_id"]: 0 for cycle in batch.cycles}
            times = np.array([cycle["time"] for cycle in batch.cycles], float)
        else:
            readings = batch.readings.without_events()
            ids, rows, times = readings.ids, readings.rows, readings.rows["time"]
            sizes = np.maximum(rows["cells"], rows["only_cell"]).tolist()
            for owner, size in dict.fromkeys(zip(ids, sizes, strict=True)):
                self.cells[owner] = max(size, self.cells.get(owner, 0))
            if ids and math.isnan(self.step_s):
                own = np.array(ids, object) == ids[0]
                self.step_s = finite_median(np.abs(np.diff(np.unique(times[own]))))
                self.voltage_v = finite_median(readings.first_voltages_v()[own])
            step, first = len(ids) // _SAMPLED_ROWS | 1, next(iter(self.cells), None)
            self.sample.append(rows[::step][np.array(ids[::step], object) == first])
        self.readings += len(batch.cycles) or batch.readings.count_samples()
        self.first_s = np.fmin.reduce(times, initial=self.first_s)
        self.last_s = np.fmax.reduce(times, initial=self.last_s)


def finite_median(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else math.nan


_LISTENER: ContextVar[dict[str, list[Account]] | None] = ContextVar("accounts", default=None)


@contextmanager
def collecting() -> Iterator[dict[str, list[Account]]]:
    """The accounts of each file that is read inside this block, however deep in a command."""
    accounts: dict[str, list[Account]] = {}
    token = _LISTENER.set(accounts)
    try:
        yield accounts
    finally:
        _LISTENER.reset(token)


def kept_for(file: str) -> list[Account] | None:
    """Where a new reading of a file puts its accounts. None if nobody will print them."""
    accounts = _LISTENER.get()
    if accounts is None:
        return None
    accounts[file] = []
    return accounts[file]
