"""Run recorded files through the engine, into a JSON Lines file for each stream."""

import statistics
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cellwatch.config.settings import Settings
from cellwatch.fleet.stage import FleetStage
from cellwatch.lab.cores import step_batches
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Output, Record, streams_of
from cellwatch.sources.files.read import Batch, read_files
from cellwatch.wire.folder import writing_records


@dataclass
class Summary:
    samples: int = 0
    cells: int = 0
    records: Counter[str] = field(default_factory=Counter)
    alerts: Counter[str] = field(default_factory=Counter)  # firings, by kind
    rejected: Counter[str] = field(default_factory=Counter)  # by reason
    # The first of each kind and reason: its cell, unless the sentence names its pack.
    examples: dict[str, tuple[str | None, str]] = field(default_factory=dict)
    highest_a: float = 0.0
    first_ah: dict[str, float] = field(default_factory=dict)  # each cell's first capacity

    def doubts(self, profiles: ProfileSet, judged: Collection[str] = ()) -> Iterator[str]:
        """Signs that the profile is not this cell's. A pack's verdict checks the `judged` cells."""
        if judged and self.cells <= len(judged):
            return
        smallest = min(profiles.profiles, key=lambda profile: profile.capacity_ah)
        if 0 < self.highest_a < smallest.filter.rest_current_c * smallest.capacity_ah:
            yield (
                f"The current never passes {self.highest_a:.3g} A, which is idle for a cell of "
                f"{smallest.capacity_ah:g} Ah. --capacity-ah is in Ah, not mAh."
            )
        shares = [
            ah / profiles.of(cell).capacity_ah
            for cell, ah in self.first_ah.items()
            if cell not in judged
        ]
        if shares and not 0.85 < (share := statistics.median(shares)) < 1.15:
            yield (
                f"The first capacity measured is {share:.0%} of the profile's. If the cell was "
                "new, give its own --profile, --capacity-ah and --cutoff-v."
            )

    def add(self, stream: str, records: Sequence[Record]) -> None:
        events = sum("event" in record for record in records) if stream == "cycles" else 0
        self.records[stream] += len(records) - events
        if stream == "rejected":
            for record in records:
                self.rejected[record["reason"]] += 1
                self.examples.setdefault(record["reason"], (record["cell_id"], record["detail"]))
        elif stream == "cycles":
            for record in records:
                if record.get("capacity_ah"):
                    self.first_ah.setdefault(record["cell_id"], record["capacity_ah"])
        elif stream == "alerts":
            for record in records:
                if record["state"] == "firing":
                    self.alerts[record["kind"]] += 1
                    self.examples.setdefault(record["kind"], _example(record))


def _example(alert: Record) -> tuple[str | None, str]:
    if not alert.get("pack_id"):
        return alert["cell_id"], alert["message"]
    # An old capacity would stand just above the verdict's.
    return None, "" if alert["kind"].startswith("eol_") else alert["message"]


def replay_files(
    paths: Iterable[Path],
    settings: Settings,
    out: Path,
    progress: Callable[[float], None],
    cores: int | None = 1,
) -> Summary:
    """With `cores` of None, as many are used as the recording is worth."""
    paths = list(paths)
    summary = Summary()

    def write(stream: str, records: Sequence[Any]) -> None:
        to_file(stream, records)
        summary.add(stream, records)

    def write_all(batch: Batch, outputs: Iterable[Output]) -> None:
        write("rejected", batch.rejected)
        write("cycles", batch.cycles)
        for output in outputs:
            write("rejected", [batch.reject(row, fault) for row, fault in output.pop("rejected")])
            for stream, records in streams_of(output).items():
                write(stream, records)
        current_a = np.abs(batch.readings.rows["current_a"])
        summary.highest_a = current_a[np.isfinite(current_a)].max(initial=summary.highest_a)
        summary.samples += batch.readings.count_samples()
        progress(batch.done)

    with writing_records(out) as to_file:
        batches = read_files(paths, settings.input)
        fleet = FleetStage(settings.profiles())
        for engine in step_batches(batches, settings, write_all, cores, len(paths)):
            fleet.add_cells_of(engine.state.fleet.stage)
            summary.cells += len(
                {*engine.state.fast.table.slot_of, *engine.state.slow.table.slot_of}
            )
        write("fleet", fleet.records())
    return summary
