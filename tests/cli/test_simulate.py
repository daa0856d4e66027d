import asyncio

import orjson
import pandas as pd
import pytest

from cellwatch.config.input import InputSettings
from cellwatch.config.kafka import KafkaSettings
from cellwatch.kafka.client import new_consumer, started
from cellwatch.sources.files.read import read_files
from cellwatch.sources.simulator.pack import SimulatedPack
from tests.cells import nmc
from tests.cli.running import cellwatch
from tests.readings import bits

READERS = {
    "csv": pd.read_csv,
    "parquet": pd.read_parquet,
    "jsonl": lambda path: pd.read_json(path, lines=True),
}


def simulate(*words):
    return cellwatch("simulate", *words)


def test_every_format_holds_the_same_samples(tmp_path):
    tables = []
    for suffix, read in READERS.items():
        path = tmp_path / f"cells.{suffix}"
        assert (
            "1,080 samples" in simulate("--cells=3", "--hours=1", "--truth", "--out", path).stdout
        )
        tables.append(read(path))
        pd.testing.assert_frame_equal(tables[-1], tables[0], check_dtype=False)
    assert tables[0].cell_id.value_counts().tolist() == [360] * 3
    assert tables[0].reference_soc.between(0, 1.01).all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "give one of --out"),
        ("--out {}/cells.txt", "must end in .csv"),
        ("--out {}/cells.csv --hours 0", "--hours"),
        ("--out {}/cells.csv --step nan", "--step"),
        ("--out {}/p.csv --fault weak_cell:1", "need --packs"),
        ("--out {}/p.csv --packs 1 --cells 4", "--cells-per-pack"),
        ("--out {}/p.csv --packs 1 --life-cycles 50", "do not age"),
        ("--out {}/p.csv --packs 1 --series-cells 4", "series_cells must be 1"),
        ("--out {}/p.csv --packs 1 --use boat", "home, vehicle"),
        ("--out {}/p.csv --packs 1 --fault weak:1", "choose from weak_cell"),
        ("--out {}/p.csv --packs 1 --fault weak_cell", "KIND:CELL"),
        ("--out {}/p.csv --packs 1 --fault weak_cell:1:0.1:2:3", "KIND:CELL"),
        ("--out {}/p.csv --packs 1 --fault weak_cell:17", "cells are numbered 1 to 16"),
        ("--out {}/p.csv --packs 1 --fault weak_cell:2/1", "packs are numbered 1 to 1"),
        ("--out {}/p.csv --packs 1 --fault weak_cell:1:12", "at most 0.9"),
        ("--out {}/p.csv --packs 1 --fault weak_cell:1::-2", "0 or more"),
    ],
)
def test_bad_options_are_named(tmp_path, words, cause):
    done = simulate(*words.format(tmp_path).split())
    assert done.returncode == 2
    assert cause in done.stderr


def test_a_broker_gets_each_sample_keyed_by_its_cell(broker, prefix, tmp_path):
    settings = tmp_path / "settings.toml"
    settings.write_text(f'[kafka]\nprefix = "{prefix}"\npartitions = 1\n')
    words = ["--cells=2", "--hours=0.05", "--speed=90", "--settings", settings]
    assert simulate("--broker", broker, *words).returncode == 0

    async def read():
        kafka = KafkaSettings(broker=broker, prefix=prefix)
        async with started(new_consumer(kafka, kafka.topic("telemetry"))) as consumer:
            return [await asyncio.wait_for(consumer.getone(), 30) for _ in range(36)]

    messages = asyncio.run(read())
    assert all(orjson.loads(m.value)["cell_id"] == m.key.decode() for m in messages)
    times = [orjson.loads(m.value)["time"] for m in messages[::2]]
    assert [time - times[0] for time in times] == list(range(0, 180, 10))


@pytest.mark.parametrize("suffix", READERS)
def test_a_file_of_packs_reads_back_as_their_samples(tmp_path, suffix):
    path = tmp_path / f"packs.{suffix}"
    words = "--packs=2 --cells-per-pack=3 --hours=2 --step=60 --fault=weak_cell:2/3:0.2 --truth"
    assert "720 samples" in simulate(*words.split(), "--out", path).stdout
    pack = SimulatedPack(nmc(), "pack-2", 3, faults=["weak_cell:3:0.2"])
    made = pack.advance(120).readings()
    (batch,) = read_files([path], InputSettings())
    assert bits(batch.readings.take(dict(batch.readings.rows_by_pack())["pack-2"])) == bits(made)

    table = READERS[suffix](path)
    sound, weak = (table[table.pack_id == name] for name in ("pack-1", "pack-2"))
    assert weak.reference_soc.to_numpy() == pytest.approx(pack.truth().soc, abs=1e-5)
    assert weak.reference_capacity_ah.max() < 0.85 * sound.reference_capacity_ah.min()


def test_a_broker_gets_a_packs_reading_whole_keyed_by_the_pack(broker, prefix, tmp_path):
    settings = tmp_path / "settings.toml"
    settings.write_text(f'[kafka]\nprefix = "{prefix}"\npartitions = 1\n')
    words = ["--packs=2", "--cells-per-pack=2", "--hours=0.05", "--speed=0", "--settings", settings]
    assert simulate("--broker", broker, *words).returncode == 0

    async def read():
        kafka = KafkaSettings(broker=broker, prefix=prefix)
        async with started(new_consumer(kafka, kafka.topic("telemetry"))) as consumer:
            return [await asyncio.wait_for(consumer.getone(), 30) for _ in range(36)]

    sent = [(m.key.decode(), orjson.loads(m.value)) for m in asyncio.run(read())]
    shapes = [(key, message["pack_id"], len(message["cell_voltages_v"])) for key, message in sent]
    assert shapes == [(f"pack-{p}", f"pack-{p}", 2) for p in (1, 2)] * 18
