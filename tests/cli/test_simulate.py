import asyncio

import orjson
import pandas as pd
import pytest

from cellwatch.config.kafka import KafkaSettings
from cellwatch.kafka.client import new_consumer, started
from tests.cli.running import cellwatch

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
