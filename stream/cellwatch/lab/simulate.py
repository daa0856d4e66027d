"""The telemetry of simulated cells or packs, to a file or to a broker."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import orjson
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from cellwatch.errors import CellwatchError, file_errors
from cellwatch.model.reading import Readings
from cellwatch.sources.files.batch import Batch
from cellwatch.sources.simulator.fleet import SimulatedFleet
from cellwatch.sources.simulator.pack import SimulatedPack

_DIGITS = {"time": 3, "voltage_v": 4, "current_a": 4, "temperature_c": 2, "ambient_c": 2}
_BATCH_ROWS = 20_000
_PACK_BATCH_READINGS = 200_000  # of cells, which share a row


def batches(fleet: SimulatedFleet, steps: float) -> Iterator[Batch]:
    """As if read from a recording, and rounded as a good sensor would. `steps` may be infinite."""
    done, most = 0, math.ceil(_BATCH_ROWS / len(fleet.cell_ids))
    while done < steps:
        readings = fleet.advance(int(min(most, steps - done)))
        for name, digits in _DIGITS.items():
            readings.rows[name] = readings.rows[name].round(digits)
        done += most
        yield Batch(lambda _, fault: fault, min(1, done / steps), readings)


def as_table(readings: Readings) -> pa.Table:
    return pa.table({"cell_id": readings.ids, **{name: readings.rows[name] for name in _DIGITS}})


def write_file(fleet: SimulatedFleet, steps: int, path: Path, *, truth: bool) -> None:
    def tables() -> Iterator[pa.Table]:
        for batch in batches(fleet, steps):
            table = as_table(batch.readings)
            if truth:
                hidden = fleet.truth()
                table = table.append_column("reference_soc", [hidden["soc"].round(5)])
                core_c = hidden["core_temperature_c"].round(3)
                table = table.append_column("core_temperature_c", [core_c])
            yield table

    _save(tables(), path)


def pack_batches(packs: Sequence[SimulatedPack], steps: float) -> Iterator[Batch]:
    """The packs' readings in time order, as if read from a recording. `steps` may be infinite."""
    for count, done in _portions(packs, steps):
        both = Readings.joined([pack.advance(count).readings() for pack in packs])
        yield Batch(
            lambda _, fault: fault, done, both.take(both.rows["time"].argsort(kind="stable"))
        )


def write_pack_file(packs: Sequence[SimulatedPack], steps: int, path: Path, *, truth: bool) -> None:
    """A row a pack a step, in time order. The packs must be of one size."""
    lists = path.suffix.lower() == ".jsonl"  # whose lines are telemetry messages

    def tables() -> Iterator[pa.Table]:
        for count, _ in _portions(packs, steps):
            parts = [_pack_table(pack, count, lists=lists, truth=truth) for pack in packs]
            yield pa.concat_tables(parts).sort_by("time")

    _save(tables(), path)


def _portions(packs: Sequence[SimulatedPack], steps: float) -> Iterator[tuple[int, float]]:
    """How many steps to make at a time, and the share of all that is then done."""
    done, most = 0, math.ceil(_PACK_BATCH_READINGS / sum(pack.cells for pack in packs))
    while done < steps:
        count = int(min(most, steps - done))
        done += count
        yield count, done / steps


def _pack_table(pack: SimulatedPack, steps: int, *, lists: bool, truth: bool) -> pa.Table:
    readings = pack.advance(steps)
    columns = {
        "pack_id": [pack.pack_id] * steps,
        "time": readings.time,
        "current_a": readings.current_a,
    }
    for name in ("cell_voltages_v", "cell_temperatures_c"):
        grid = getattr(readings, name)
        if lists:
            columns[name] = grid.tolist()
        else:
            columns |= {f"{name}{n}": column for n, column in enumerate(grid.T, 1)}
    if truth:
        hidden = pack.truth()
        columns["reference_soc"] = hidden.soc.round(5)
        columns["reference_capacity_ah"] = hidden.capacity_ah.round(4)
    return pa.table(columns)


def _save(tables: Iterator[pa.Table], path: Path) -> None:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".parquet", ".jsonl"):
        raise CellwatchError(f"{path} must end in .csv, .parquet or .jsonl")
    with file_errors(f"write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            _write(tables, file, suffix)


def _write(tables: Iterator[pa.Table], file: BinaryIO, suffix: str) -> None:
    if suffix == ".jsonl":
        for table in tables:
            file.writelines(orjson.dumps(row) + b"\n" for row in table.to_pylist())
        return
    first = next(tables)
    writer = pyarrow.csv.CSVWriter if suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with contextlib.closing(writer(file, first.schema)) as opened:
        for table in itertools.chain([first], tables):
            opened.write_table(table)
