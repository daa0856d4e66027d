"""The `replaced` event in one partition, with lists in place of topics."""

import functools
from collections import Counter

import orjson
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from tests.kafka.fleets import ageing_fleet, replayed, sample
from tests.kafka.packs import reading, replaced, share, simulated_pack, untidy_site
from tests.kafka.worker.test_packs import assert_counts_what_is_firing, assert_sound
from tests.kafka.worker.test_partition import STEPS, Bench
from tools.rig import pack_messages


def with_events(messages, events):
    """Each event goes before the message at its position, and comes again later."""
    messages = list(messages)
    for at, (key, whose) in sorted(events.items(), reverse=True):
        event = replaced(orjson.loads(messages[at][1])["time"] + 1, key, **whose)
        messages.insert(at + 50, event)
        messages.insert(at, event)
    return messages


@functools.cache
def site():
    lone = orjson.loads(ageing_fleet()[0][1])["cell_id"]
    packs = {
        3001: ("shed/a", {"cell_id": "shed/a/3"}),
        4004: ("legacy", {"cell_id": "legacy/2"}),
        5000: (None, {"pack_id": "van"}),
        6002: (None, {"pack_id": "shed/a"}),
        7000: (None, {"pack_id": "legacy"}),
    }
    cells = dict.fromkeys((1500, 5200), (None, {"cell_id": lone}))
    renamed = [
        (b"x" + key, value.replace(b'"cell_id":"', b'"cell_id":"x'))
        for key, value in with_events(ageing_fleet(), cells)
    ]
    return renamed + with_events(untidy_site(), packs)


@pytest.fixture(scope="module")
def expected():
    return replayed(Bench().settings, site())


def test_each_event_is_taken_once_and_no_alert_id_twice():
    bench = Bench(site()).finish()
    assert sum("event" in cycle for cycle in bench.records("cycles")) == 2 + 1 + 1 + 6 + 4 + 3
    assert max(Counter((a["id"], a["state"]) for a in bench.records("alerts")).values()) == 1
    assert any("replaced" in alert["message"] for alert in bench.records("alerts"))


@examples(max_examples=8)
@given(st.lists(STEPS, min_size=12, max_size=40))
def test_any_batches_checkpoints_and_crashes_give_the_records_of_replay(expected, steps):
    bench = Bench(site())
    for method, *arguments in steps:
        getattr(bench, method)(*arguments)
    assert_sound(bench.finish(), expected)
    assert bench.lines("fleet")[-1:] == expected["fleet"]
    assert_counts_what_is_firing(bench)


def test_cycles_that_a_crash_repeats_do_not_reach_the_new_cell(expected):
    bench = Bench(site())
    bench.read("telemetry")
    bench.restart()
    assert_sound(bench.finish(), expected)
    assert bench.lines("health") == expected["health"]
    assert bench.lines("fleet")[-1:] == expected["fleet"]


def test_a_restart_may_come_on_either_side_of_an_event_in_the_middle_of_a_reading():
    messages = [share(f"p/{n}", 10 * k, 3) for k in range(8) for n in (1, 2, 3)]
    events = {17: replaced(50, pack_id="p"), 8: replaced(20, "p", cell_id="p/1")}
    for at, event in events.items():
        messages[at:at] = [event, event]
    bench = Bench(messages + list(events.values()))
    for _ in bench.topics["telemetry"]:
        bench.read("telemetry", 1)
        bench.save()
        bench.restart()
    expected = replayed(bench.settings, messages)
    for name in ("packs", "estimates", "alerts", "cycles"):
        assert bench.lines(name) == expected[name]
    assert [r["reason"] for r in bench.records("rejected")] == ["duplicate"] * 3 + ["late"]


def test_a_cell_that_the_next_pack_lacks_still_counts_its_alerts_after_a_restart():
    def month(start):
        pack = simulated_pack("p", 6, "weak_cell:6:0.3", start_time=start)
        return pack_messages(pack.advance(3000))

    bench = Bench([*month(0), replaced(1e6, pack_id="p"), reading("p", 1e6, [3.7] * 2)]).finish()
    bench.restart()
    bench.topics["telemetry"] += [replaced(2e6, pack_id="p"), *month(2e6)]
    ids = [a["id"] for a in bench.finish().records("alerts") if a["kind"] == "weak_cell"]
    assert ids == [f"p#6:weak_cell:{n}" for n in (1, 1, 2)]


def test_an_event_needs_no_room_and_makes_no_state():
    bench = Bench([sample("a", 0), reading("p", 0, [3.7] * 2)]).finish()
    bench.topics["telemetry"] += [replaced(5, cell_id="b"), replaced(5, pack_id="p")]
    bench.read("telemetry", room=0)
    assert [record["reason"] for record in bench.finish().records("rejected")] == ["unknown_id"]
    assert len(bench.lines("cycles")) == 2
    assert (len(bench.partition), len(bench.partition.state.slow.table)) == (3, 0)
