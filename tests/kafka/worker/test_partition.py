"""One partition's state, with lists in place of topics."""

import asyncio
import time
from collections import defaultdict

import orjson
import pytest
from aiokafka import TopicPartition
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from cellwatch.config.settings import load_settings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.batches import Batch
from cellwatch.kafka.outbox import Outbox
from cellwatch.kafka.worker.context import Context
from cellwatch.kafka.worker.partition import Partition
from tests.kafka.fleets import ageing_fleet, replayed, sample
from tools.compare import PER_CELL, compare


class Bench(Outbox):
    def __init__(self, messages=()):
        self.topics = defaultdict(list, telemetry=list(messages))
        self.changelog = {}
        self.restart()

    def put(self, name, partition, messages):
        self.topics[name] += messages

    def restart(self, *, reset_state=False, partitions=1, **flags):
        self.settings = load_settings(every_s=600, **flags)
        self.context = Context(self.settings, self.settings.profiles(), partitions, reset_state)
        self.partition = Partition(self.context, 0, self)
        if not self.partition.restore({k: v for k, v in self.changelog.items() if v}):
            self.partition.place(dict.fromkeys(self.context.sources(0), 0))
        self.partition.report_damage()

    def read(self, name, most=10**6, room=10**6):
        source = TopicPartition(self.settings.kafka.topic(name), 0)
        start = self.partition.positions[source]
        messages = self.topics[name][start : start + most]
        offsets = list(range(start, start + len(messages)))
        keys, values = [key for key, _ in messages], [value for _, value in messages]
        batch = Batch(source, start, start + len(messages), offsets, keys, values)

        async def apply():
            self.partition.apply(name, batch, room)
            await self.partition.backlog.flush(self.context.idle.turn)

        asyncio.run(apply())

    def save(self):
        self.changelog.update(self.partition.snapshot())
        self.partition.publish_fleet()

    def finish(self):
        for name in ("telemetry", "cycles", "health"):
            self.read(name)
        self.save()
        return self

    def lines(self, name):
        return [value for _, value in self.topics[name] if value]

    def records(self, name):
        return list(map(orjson.loads, self.lines(name)))

    def firing(self):
        latest = {alert["id"]: alert for alert in self.records("alerts")}
        return [alert for alert in latest.values() if alert["state"] == "firing"]


STEPS = st.one_of(
    st.tuples(st.just("read"), st.just("telemetry"), st.integers(1, 2500)),
    st.tuples(st.just("read"), st.sampled_from(["cycles", "health"]), st.integers(1, 9)),
    st.sampled_from([("save",), ("restart",)]),
)


@examples(max_examples=15)
@given(st.lists(STEPS, min_size=8, max_size=25))
def test_any_batches_checkpoints_and_crashes_give_the_records_of_replay(steps):
    bench = Bench(ageing_fleet())
    for method, *arguments in steps:
        getattr(bench, method)(*arguments)
    bench.finish()
    expected = replayed(bench.settings, ageing_fleet())
    for name in PER_CELL:
        verdict = compare(bench.lines(name), expected[name])
        assert verdict.sound and verdict.expected, (name, verdict)
    assert bench.lines("fleet")[-1:] == expected["fleet"]
    assert bench.partition.state.firing().total() == len(bench.firing())


def test_a_checkpoint_holds_only_changed_cells_as_they_were_when_it_began():
    bench = Bench([sample("a", 0), sample("b", 0)]).finish()
    bench.topics["telemetry"] += [sample("b", 10), sample("b", 20)]
    bench.read("telemetry", 1)
    row, snapshot = bench.partition.state.fast.table.dump("b"), bench.partition.snapshot()
    bench.read("telemetry")
    saved = dict(snapshot)
    assert saved.keys() == {b"head", b"fast/b"}
    assert saved[b"fast/b"].endswith(row) and row != bench.partition.state.fast.table.dump("b")


@pytest.mark.parametrize("stage", ["fast", "slow", "fleet"])
def test_corrupt_state_costs_that_cell_alone_and_is_reported(stage):
    messages = ageing_fleet()
    cell_id = messages[0][0].decode()
    bench = Bench(messages[:3000]).finish()
    key = f"{stage}/{cell_id}".encode()
    bench.changelog[key] = bench.changelog[key][:-3]
    bench.restart()
    bench.topics["telemetry"] += messages[3000:]
    bench.finish().restart()
    assert [(r["cell_id"], r["reason"]) for r in bench.records("rejected")] == [
        (cell_id, "state_reset")
    ]
    expected = replayed(bench.settings, messages)
    for name in PER_CELL:
        ours, theirs = (
            sorted(line for line in lines if cell_id.encode() not in line)
            for lines in (bench.lines(name), expected[name])
        )
        assert ours == theirs
    # Its later cycles are not mistaken for repeats.
    last = {name: bench.records(name)[::-1] for name in ("cycles", "health")}
    times = [next(r["time"] for r in rs if r["cell_id"] == cell_id) for rs in last.values()]
    assert times[0] == times[1]


def test_a_cell_missing_from_the_changelog_is_reported():
    bench = Bench([sample("a", 0), sample("b", 0)]).finish()
    del bench.changelog[b"fast/a"]
    bench.restart()
    (record,) = bench.records("rejected")
    assert record["reason"] == "state_reset" and "1 cells is missing" in record["detail"]


def test_cells_carry_on_under_a_retuned_profile(caplog):
    bench = Bench(ageing_fleet()).finish()
    rows = list(
        map(bench.partition.state.fast.table.dump, sorted(bench.partition.state.fast.table.slot_of))
    )
    bench.restart(eol_fraction=0.7)
    table = bench.partition.state.fast.table
    assert list(map(table.dump, sorted(table.slot_of))) == rows
    assert "4 cells carry on under a changed profile" in caplog.text


def test_another_capacity_is_refused_until_the_state_is_reset():
    bench = Bench(ageing_fleet()).finish()
    assert bench.firing()
    with pytest.raises(CellwatchError, match=r"capacity_ah.*--reset-state"):
        bench.restart(capacity_ah=50)
    bench.restart(capacity_ah=50, reset_state=True)
    bench.finish().restart(capacity_ah=50)
    assert len(bench.partition) == 0
    assert not bench.firing()


def test_state_of_another_partition_count_is_refused():
    with pytest.raises(CellwatchError, match="saved with 1 partitions"):
        Bench([sample("a", 0)]).finish().restart(partitions=2)


def test_retiring_resolves_alerts_frees_state_and_keeps_failures_in_the_fleet():
    bench = Bench([*ageing_fleet(), sample("young", 0)]).finish()
    worn = bench.partition.state.firing()["eol_reached"]
    assert worn >= 3
    bench.partition.retire(time.time() - 1000)
    assert len(bench.partition) == 5
    bench.partition.retire(time.time() + 1)
    bench.finish().restart()
    assert len(bench.partition) == 0
    assert not bench.firing() and not bench.records("rejected")
    assert bench.partition.state.fleet.news()[0]["failed"] == worn


def test_at_the_limit_new_cells_are_refused_and_known_ones_go_on():
    bench = Bench([sample("a", 0), sample("b", 0), sample("c", 0), sample("a", 600)])
    bench.read("telemetry", room=2)
    assert [record["cell_id"] for record in bench.records("estimates")] == ["a", "b", "a"]
    (record,) = bench.records("rejected")
    assert (record["cell_id"], record["reason"]) == ("c", "too_many_cells")
    assert record["source"]["offset"] == 2 and "max_cells" in record["detail"]


def test_a_frame_of_bad_samples_gives_one_record():
    frame = {"time": list(range(500)), "voltage_v": [65535] * 500, "current_a": [1] * 500}
    bench = Bench([(b"a", orjson.dumps({"cell_id": "a", **frame}))]).finish()
    (record,) = bench.records("rejected")
    assert "499 more like it" in record["detail"]


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(-5, 2**63 - 1) | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)


@pytest.fixture(scope="module")
def worn_out():
    return Bench(ageing_fleet()).finish()


@pytest.mark.parametrize("name", ["cycles", "health"])
@given(data=st.data())
def test_no_foreign_message_on_an_inner_topic_stops_the_worker(worn_out, name, data):
    sound = worn_out.records(name)[0]
    changes = st.dictionaries(st.sampled_from(list(sound)), VALUES, max_size=6)
    odd = [orjson.dumps(sound | {"cycle": k} | data.draw(changes)) for k in range(1, 4)]
    bench = Bench()
    last = orjson.dumps(sound | {"cell_id": "sound"})
    bench.topics[name] += [(b"k", value) for value in (b"[", b"7", *odd, last)]
    bench.finish().restart()
    assert len(bench.records("rejected")) >= 2
    assert bench.records("fleet")[-1]["cells"] >= 1
