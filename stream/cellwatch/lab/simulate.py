"""A simulated fleet's telemetry, to a file or to a broker."""

import asyncio
import contextlib
import itertools
import math
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import orjson
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import explained, new_producer, started
from cellwatch.kafka.topics import ensure_topics
from cellwatch.model.samples import Samples
from cellwatch.sources.simulator import SimulatedFleet

if TYPE_CHECKING:
    from aiokafka import AIOKafkaProducer

_DIGITS = {"time": 3, "voltage_v": 4, "current_a": 4, "temperature_c": 2, "ambient_c": 2}
_BATCH_ROWS = 50_000


def as_table(samples: Samples) -> pa.Table:
    """Rounded as a good sensor would."""
    columns = {name: samples.rows[name].round(digits) for name, digits in _DIGITS.items()}
    return pa.table({"cell_id": samples.cell_ids, **columns})


def write_file(fleet: SimulatedFleet, cells: int, steps: int, path: Path, *, truth: bool) -> None:
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".parquet", ".jsonl"):
        raise CellwatchError(f"{path} must end in .csv, .parquet or .jsonl")

    def tables() -> Iterator[pa.Table]:
        most = math.ceil(_BATCH_ROWS / cells)
        for done in range(0, steps, most):
            table = as_table(fleet.advance(min(most, steps - done)))
            if truth:
                hidden = fleet.truth()
                table = table.append_column("reference_soc", [hidden["soc"].round(5)])
                core_c = hidden["core_temperature_c"].round(3)
                table = table.append_column("core_temperature_c", [core_c])
            yield table

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("wb") as file:
            _write(tables(), file, suffix)
    except OSError as error:
        raise CellwatchError(f"cannot write {path}: {error.strerror or error}") from error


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


async def send(producer: "AIOKafkaProducer", kafka: KafkaSettings, messages: list[dict]) -> None:
    """Returns once the broker has them all."""
    topic = kafka.topic("telemetry")
    sent = {await producer.send(topic, orjson.dumps(m), m["cell_id"].encode()) for m in messages}
    await asyncio.gather(*sent)


async def publish(
    fleet: SimulatedFleet, cells: int, steps: int | None, interval_s: float, kafka: KafkaSettings
) -> None:
    """One message a sample, and a step of all cells each `interval_s`. None is for ever."""
    await ensure_topics(kafka, ["telemetry"])
    limit, most = steps or math.inf, math.ceil(5000 / cells)
    with explained(kafka):
        async with started(new_producer(kafka)) as producer:
            done, start = 0, time.monotonic()
            while done < limit:
                await asyncio.sleep(start + done * interval_s - time.monotonic())
                due = (time.monotonic() - start) / interval_s + 1 if interval_s else math.inf
                count = int(max(1, min(due - done, limit - done, most)))
                await send(producer, kafka, as_table(fleet.advance(count)).to_pylist())
                done += count
