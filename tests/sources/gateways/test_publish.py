import time

import msgspec
import numpy as np
import orjson
import pytest

from cellwatch.model.reading import Readings
from cellwatch.sources.gateways.publish import LONGEST_WAIT_S, Pace
from cellwatch.sources.gateways.published import Published, Stretch
from tools.compare import judge


def due(cell_ids, times, speed):
    samples = Readings.from_columns(cell_ids, time=times, voltage_v=3.7, current_a=0)
    return [at for at, run in Pace(speed).split(samples) for _ in range(len(run))]


@pytest.mark.parametrize(
    ("cell_ids", "times", "expected"),
    [
        ("a", [100, 110, 130], [0, 1, 3]),
        (list("abab"), [0, 5000, 10, 5010], [0, 0, 1, 1]),  # clocks that disagree
        (list("aabb"), [0, 10, 0, 10], [0, 1, 1, 2]),  # one cell after another
        ("a", [50, 60, 0, 10], [0, 1, 1, 2]),  # a clock that resets
        ("a", [0, 1e9, 1e9 + 10], [0, LONGEST_WAIT_S, LONGEST_WAIT_S + 1]),
    ],
)
def test_pace(cell_ids, times, expected):
    assert due(cell_ids, times, speed=10) == expected


def test_publish_keeps_the_pace_and_record_gives_the_messages_back(rig, tmp_path):
    rows = "".join(f"a,{at},3.7,1\n" for at in (0, 10, 20))
    (tmp_path / "in.csv").write_text(f"cell_id,time,voltage_v,current_a\n{rows}a,never,3.7,1\n")
    began = time.monotonic()
    said = rig.run("publish", tmp_path / "in.csv", "--speed", "5")
    assert time.monotonic() - began >= 4
    assert f"Sent 3 messages to {rig.kafka.topic('telemetry')}" in said
    assert [record["reason"] for record in rig.records("rejected")] == ["bad_time"]
    rig.run("record", "telemetry", "--out", tmp_path / "new" / "out.jsonl")
    lines = (tmp_path / "new" / "out.jsonl").read_bytes().splitlines()
    assert [orjson.loads(line)["time"] for line in lines] == [0, 10, 20]


def test_capacity_per_cycle_goes_straight_to_the_slow_agent(rig, tmp_path):
    rows = "".join(f"{c},{k},{2 - k / 60}\n" for c in "abcd" for k in range(1, 31))
    (tmp_path / "fade.csv").write_text("cell_id,cycle,capacity_ah\n" + rows)
    rig.configure(capacity_ah=2.0)
    rig.start()
    rig.run("publish", tmp_path / "fade.csv")
    rig.run("replay", tmp_path / "fade.csv", "--out", tmp_path / "out", "--no-report")
    rig.settle()
    verdicts = judge(rig, tmp_path / "out")
    assert verdicts["health"] == (120, 0, 0, 0, 0)
    assert verdicts["alerts"].sound and verdicts["fleet"].sound


def test_an_event_is_published_under_the_key_of_its_samples(rig, tmp_path):
    high = {"current_a": 0, "voltage_v": 4.4, "cell_id": "bench/1"}
    pack = {"current_a": 0, "cell_voltages_v": [4.4, 3.7, 3.7], "pack_id": "p"}
    messages = [whose | {"time": 10 * k} for k in range(8) for whose in (high, pack)]
    events = {"cell_id": "bench/1"}, {"cell_id": "p/1"}, {"pack_id": "p"}
    messages += [whose | {"time": 80, "event": "replaced"} for whose in events]
    (tmp_path / "in.jsonl").write_bytes(b"\n".join(map(orjson.dumps, messages)))
    rig.start()
    rig.run("publish", tmp_path / "in.jsonl")
    rig.settle()
    keys = [key for key, value in rig.messages("telemetry") if b"replaced" in value]
    assert sorted(keys) == [b"bench/1", b"p", b"p"]
    rig.run("record", "telemetry", "--out", tmp_path / "again.jsonl")
    rig.run("replay", tmp_path / "again.jsonl", "--out", tmp_path / "out", "--no-report")
    verdicts = judge(rig, tmp_path / "out")
    assert verdicts["cycles"] == (5, 0, 0, 0, 0)
    assert verdicts["alerts"].sound and verdicts["alerts"].expected >= 4


def test_a_recording_that_is_published_twice_is_sent_once(rig, tmp_path):
    rows = [f"a,{10 * k},{4.1 - k / 5000:.4f},1\n" for k in range(2100)]
    path, head = tmp_path / "in.csv", "cell_id,time,voltage_v,current_a\n"
    path.write_text(head + "".join(rows[:2000]))
    assert "Left out" not in rig.run("publish", path)
    path.write_text(head + "".join(rows))  # the logger has gone on
    assert "Left out 2,000 samples" in rig.run("publish", path)
    assert [record["time"] for record in rig.records("telemetry")] == list(range(0, 21000, 10))
    assert "Sent 2,100" in rig.run("publish", path, "--again")


def recording(start, count=50, volts=3.7, cell_id="a"):
    steps = np.arange(count)
    voltage_v = np.where(steps, volts - steps / 1000, 4.2)  # each begins with the same sample
    return Readings.from_columns(cell_id, time=start + 10 * steps, voltage_v=voltage_v, current_a=1)


DATE = 1.7e9
FIRST, SECOND = recording(0), recording(0, volts=3.6)


@pytest.mark.parametrize(
    ("runs", "sent"),
    [
        ([[FIRST], [FIRST]], 0),
        ([[FIRST], [SECOND]], 50),  # the next test on that cell
        ([[FIRST], [recording(0, cell_id="b")]], 50),
        ([[FIRST[:20]], [FIRST]], 30),  # it was interrupted
        ([[FIRST[:20]], [FIRST], [FIRST[:7], FIRST[7:]]], 0),
        ([[FIRST, SECOND], [SECOND]], 0),
        ([[SECOND], [FIRST, SECOND]], 50),
        ([[recording(DATE)], [recording(DATE + 300, volts=3.6)]], 30),  # exports that overlap
        (
            [[recording(DATE), recording(DATE + 9e8, 1)], [recording(DATE + 500)]],
            50,
        ),  # a wild stamp
    ],
)
def test_only_what_was_sent_before_is_left_out(runs, sent):
    topic = {}
    for batches in runs:
        earlier = [msgspec.json.decode(value, type=Stretch) for value in topic.values()]
        published = Published(earlier, batches)
        new = list(map(published.new, batches))
        for samples in new:
            published.note(samples)
            topic.update(published.news())
    assert sum(map(len, new)) == sent == sum(map(len, batches)) - published.skipped
