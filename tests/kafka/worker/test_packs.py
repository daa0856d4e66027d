"""Packs in one partition, with lists in place of topics."""

import time
from collections import Counter
from itertools import pairwise

import numpy as np
import orjson
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from cellwatch.alerts.record import alert_record
from cellwatch.config.kafka import LEAST_MESSAGE_BYTES
from cellwatch.engine.state import layout
from cellwatch.engine.state.format import SavedPack, join_pieces, seal, split_pieces, unseal
from cellwatch.engine.state.layout import Layout
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import BATCH_BYTES, fitted
from cellwatch.metrics import MOST_PACKS_SHOWN
from cellwatch.model.ids import MOST_PACK_CELLS
from cellwatch.pack.member import Member
from tests.kafka.fleets import replayed, sample
from tests.kafka.packs import reading, share, simulated_pack, untidy_site, without_size
from tests.kafka.worker.test_partition import STEPS, Bench
from tools.compare import ORDERED, compare
from tools.rig import cell_messages, pack_messages

LARGEST = {"input": {"max_pack_cells": MOST_PACK_CELLS}}


@pytest.fixture(scope="module")
def expected():
    return replayed(Bench().settings, untidy_site())


def assert_sound(bench, expected):
    for name in ORDERED:
        verdict = compare(bench.lines(name), expected[name])
        assert verdict.sound and verdict.expected, (name, verdict)


def assert_counts_what_is_firing(bench):
    assert bench.partition.state.firing() == Counter(alert["kind"] for alert in bench.firing())


@examples(max_examples=12)
@given(st.lists(STEPS, min_size=8, max_size=25))
def test_any_batches_checkpoints_and_crashes_give_the_records_of_replay(expected, steps):
    bench = Bench(untidy_site())
    for method, *arguments in steps:
        getattr(bench, method)(*arguments)
    assert_sound(bench.finish(), expected)
    assert_counts_what_is_firing(bench)


def test_a_restart_may_come_between_any_two_messages():
    messages = untidy_site()[:130]  # with a lost cell, and with repeats of a cell and a reading
    bench = Bench(messages)
    for _ in messages:
        bench.read("telemetry", 1)
        bench.save()
        bench.restart()
    expected = replayed(bench.settings, messages)
    for name in ("packs", "estimates", "alerts"):
        assert bench.lines(name) == expected[name]


def test_a_reading_may_come_whole_or_a_cell_at_a_time():
    readings = simulated_pack("p", 4).advance(300)
    split = cell_messages(readings.readings())
    whole, cells, unsized = (
        Bench(messages).finish()
        for messages in (pack_messages(readings), split, without_size(split))
    )
    assert all(whole.lines(name) == cells.lines(name) for name in ORDERED)
    assert {key for key, _ in whole.topics["packs"]} == {b"p"}
    ours, theirs = unsized.records("packs"), whole.records("packs")
    assert [r["time"] for r in ours] == [r["time"] for r in theirs][: len(ours)]
    assert len(ours) >= len(theirs) - 1 and {r["cells_read"] for r in ours} == {4}
    assert ours[-1]["soc"] == pytest.approx(theirs[len(ours) - 1]["soc"], abs=0.03)


def test_a_checkpoint_holds_only_changed_packs_as_they_were_when_it_began():
    bench = Bench([reading("p", 0, [3.7] * 2), reading("q", 0, [3.7] * 2)]).finish()
    assert bench.partition.state.unsaved_bytes == 0
    bench.topics["telemetry"] += [share("q/1", 10, 2), share("q/2", 10, 2)]
    bench.read("telemetry", 1)
    rows = b"".join(bench.partition.state.packs.table.dump("q"))
    assert bench.partition.state.unsaved_bytes == len(rows) + len(
        bench.partition.state.fast.table.dump("q/1")
    )
    snapshot = bench.partition.snapshot()
    bench.read("telemetry")
    saved = dict(snapshot)
    assert saved.keys() == {b"head", b"fast/q/1", b"pack/0/q"}
    assert saved[b"pack/0/q"].endswith(rows)


def test_the_cells_of_a_packs_one_alert_are_counted_as_it_spreads():
    bench, counts = Bench(), []
    for hour, high in enumerate([0, 1, 22, 0]):
        volts = [4.4] * high + [4.19] * (48 - high)
        bench.topics["telemetry"] += [reading("p", 3000 * hour + 600 * k, volts) for k in range(5)]
        partition = bench.finish().partition
        counts.append(
            (
                partition.state.firing()["over_voltage"],
                partition.state.alert_cells()["over_voltage"],
            )
        )
    assert counts == [(0, 0), (1, 1), (1, 22), (1, 22)]


def test_all_saved_state_fits_the_least_limit_on_messages():
    name = "🔋" * 190
    bench = Bench([*untidy_site(), *(reading(name, 600 * k, [4.4] * 400) for k in range(5))])
    for stream in "telemetry", "cycles", "health":
        bench.read(stream)
    before, limit = bench.partition.state.packs.table.dump(name), fitted(LEAST_MESSAGE_BYTES)
    bench.changelog.update(bench.partition.snapshot(limit))
    assert max(len(key + value) for key, value in bench.changelog.items()) < limit
    bench.restart()
    assert bench.partition.state.packs.table.dump(name) == before and len(
        bench.partition.state.slow.table
    )


@pytest.mark.parametrize("cells", [400, MOST_PACK_CELLS])
def test_a_large_pack_fits_in_messages_and_so_does_an_alert_on_all_its_cells(cells):
    name = "🔋" * 190
    bench = Bench([reading(name, 600 * k, [4.4] * cells) for k in range(5)])
    bench.restart(**LARGEST)
    before = bench.finish().partition.state.packs.table.dump(name)
    (alert,) = (a for a in bench.firing() if a["kind"] == "over_voltage")
    assert len(alert["cells"]) >= 400
    assert max(map(len, [*bench.changelog.values(), *bench.lines("alerts")])) < BATCH_BYTES
    bench.restart(**LARGEST)
    assert bench.partition.state.packs.table.dump(name) == before
    bench.partition.retire(time.time() + 1)
    bench.finish()
    assert not any(value for key, value in bench.changelog.items() if key.startswith(b"pack/"))


@pytest.mark.parametrize("harm", ["cut", "lost", "older"])
def test_any_harm_to_a_piece_of_a_large_pack_is_noticed(harm):
    bench = Bench([share("p/1", 0, 2000)]).finish()
    older = bench.changelog[b"pack/0/p"]
    bench.topics["telemetry"] += [share("p/1", 10, 2000)]
    bench.finish()
    key, value = {
        "cut": (b"pack/1/p", bench.changelog[b"pack/1/p"][:-1]),
        "lost": (b"pack/1/p", None),
        "older": (b"pack/0/p", older),
    }[harm]
    bench.changelog[key] = value
    bench.restart()
    bench.finish().restart()
    assert [(r["cell_id"], r["reason"]) for r in bench.records("rejected")] == [
        ("p", "state_reset")
    ]
    assert not any(value for key, value in bench.changelog.items() if key.startswith(b"pack/"))


@pytest.mark.parametrize("harm", ["corrupt", "missing"])
def test_damaged_state_costs_that_pack_alone_and_is_reported(expected, harm):
    messages = untidy_site()
    bench = Bench(messages[:4000]).finish()
    value = bench.changelog[b"pack/0/van"]
    bench.changelog[b"pack/0/van"] = value[:-3] if harm == "corrupt" else None
    bench.restart()
    bench.topics["telemetry"] += messages[4000:]
    bench.finish().restart()
    (record,) = (r for r in bench.records("rejected") if r["reason"] == "state_reset")
    assert harm in record["detail"] and "pack" in record["detail"]
    for name in ORDERED:
        ours, theirs = (
            sorted(line for line in lines if b'"van' not in line)
            for lines in (bench.lines(name), expected[name])
        )
        assert ours == theirs
    ours, theirs = (
        [r for r in rs if b'"van' in r] for rs in (bench.lines("packs"), expected["packs"])
    )
    assert orjson.loads(ours[-1])["time"] == orjson.loads(theirs[-1])["time"]


def test_the_fields_of_members_migrate(monkeypatch):
    bench = Bench(untidy_site()[:2000]).finish()
    before, key = bench.partition.state.packs.table.dump("van"), b"pack/0/van"
    members = np.frombuffer(before[1], Member.dtype)
    # An earlier release, which had them in another order and lacked one.
    added = next(name for name in Member.dtype.names if not Member.dtype[name].names)
    kept = [name for name in reversed(Member.dtype.names) if name != added]
    old = np.zeros(len(members), [(name, Member.dtype[name]) for name in kept])
    for name in kept:
        old[name] = members[name]
    then = Layout.of({"member": old.dtype})
    saved = SavedPack.unpack(join_pieces([unseal(key, bench.changelog[key])]))
    (piece,) = split_pieces(saved._replace(member_layout=then.id, members=old.tobytes()).pack())
    named = b"layout/" + then.id.hex().encode()
    bench.changelog |= {key: seal(key, piece), named: seal(named, then.description)}
    with pytest.raises(CellwatchError, match=rf"pack 'van'.* lacks member\.{added}"):
        bench.restart()
    values = iter(members[added])
    monkeypatch.setitem(layout.UPGRADES, f"member.{added}", lambda old: next(values))
    bench.restart()
    assert bench.partition.state.packs.table.dump("van") == before
    assert key in dict(bench.partition.snapshot())


def test_a_retuned_profile_keeps_packs_and_another_capacity_resets_them():
    bench = Bench(untidy_site()).finish()
    before = bench.partition.state.packs.table.dump("van")
    bench.restart(eol_fraction=0.7)
    assert bench.partition.state.packs.table.dump("van") == before
    with pytest.raises(CellwatchError, match=r"capacity_ah.*--reset-state"):
        bench.restart(capacity_ah=50)
    assert any(alert["pack_id"] for alert in bench.firing())
    bench.restart(capacity_ah=50, reset_state=True)
    bench.finish().restart(capacity_ah=50)
    assert not (len(bench.partition) or len(bench.partition.state.packs) or bench.firing())


def test_retiring_after_a_restart_resolves_each_alert_as_it_was_fired():
    bench = Bench(untidy_site()).finish()
    firing, told = bench.firing(), len(bench.lines("alerts"))
    assert {"#" in alert["id"] for alert in firing if alert["pack_id"]} == {True, False}
    bench.restart()
    assert_counts_what_is_firing(bench)
    assert not bench.partition.state.has_silent(time.time() - 1000)
    bench.partition.retire(time.time() + 1)
    bench.finish().restart()

    def named(alerts):
        return sorted([a[k] for k in ("id", "kind", "cell_id", "pack_id", "cells")] for a in alerts)

    assert named(bench.records("alerts")[told:]) == named(firing)
    assert not (
        len(bench.partition) or len(bench.partition.state.packs) or bench.partition.state.firing()
    )
    assert "state_reset" not in {record["reason"] for record in bench.records("rejected")}


def test_a_silent_cell_is_retired_without_its_pack():
    bench = Bench([reading("p", 0, [3.7] * 3)]).finish()
    between = time.time()
    bench.topics["telemetry"] += [share("p/1", 600, 3), share("p/2", 600, 3)]
    bench.finish().partition.retire(between)
    assert sorted(bench.partition.state.fast.table.slot_of) == ["p/1", "p/2"]
    assert (len(bench.partition.state.packs), len(bench.partition)) == (1, 3)


def test_an_end_of_life_alert_keeps_its_cells_id_and_its_pack():
    bench = Bench([reading("p", 0, [3.7] * 2)]).finish()
    slow, fired = (
        bench.partition.state.slow,
        alert_record("p/2", 0, "eol_reached", 1, True, "", {}, "p"),
    )
    slow.touch(["p/2"], time.time())
    slow.note([fired])
    bench.finish().restart()
    assert bench.partition.state.firing() == {"eol_reached": 1}
    bench.partition.retire(time.time() + 1)
    (ended,) = bench.finish().records("alerts")
    assert (ended["id"], ended["pack_id"], ended["state"]) == (fired["id"], "p", "resolved")


@pytest.mark.parametrize(
    "large", [share("p/1", 0, 50), share("p/50", 0), reading("p", 0, [3.7] * 50)]
)
def test_a_pack_counts_towards_the_limit_with_all_its_places(large):
    bench = Bench([large, reading("q", 0, [3.7] * 4)])
    bench.read("telemetry", room=49)
    assert [r["reason"] for r in bench.records("rejected")] == ["too_many_cells"]
    assert (
        list(bench.partition.state.packs.table.rows.slot_of) == ["q"] and len(bench.partition) == 4
    )
    bench.topics["telemetry"] += [large]
    bench.read("telemetry", room=50)
    assert len(bench.partition) == 54
    bench.finish().restart()
    assert len(bench.partition) == 54


def test_at_the_limit_a_pack_goes_on_with_the_cells_that_it_has():
    bench = Bench([reading("p", 0, [3.7] * 3)]).finish()
    bench.topics["telemetry"] += [reading("p", 600, [3.7] * 5)]
    bench.read("telemetry", room=0)
    assert [(r["time"], r["cells"]) for r in bench.records("packs")] == [(0, 3), (600, 3)]
    assert [r["cell_id"] for r in bench.records("rejected")] == ["p/4"]


def gauges(bench, name):
    metrics = bench.context.metrics
    metrics.show_packs(bench.partition.state.packs.latest.values())
    samples = (s for family in metrics.registry.collect() for s in family.samples)
    return {s.labels["pack"]: s.value for s in samples if s.name == f"cellwatch_pack_{name}"}


def test_gauges_follow_the_latest_record_are_bounded_and_go_with_the_pack():
    names = [f"p{k:04}" for k in range(MOST_PACKS_SHOWN + 5)]
    bench = Bench([reading(name, at, [3.7] * 2) for at in (0, 600) for name in names]).finish()
    latest = {record["pack_id"]: record for record in bench.records("packs")}
    for name in ("soc", "capacity_ah", "energy_wh"):
        assert gauges(bench, name) == {p: latest[p][name] for p in names[:MOST_PACKS_SHOWN]}
    assert len(bench.partition.state.packs) == len(names)
    bench.partition.retire(time.time() + 1)
    assert not gauges(bench, "soc")


def test_a_string_known_by_its_total_voltage_is_a_pack_too():
    bench = Bench([sample("s", at, 14.8) for at in (0, 600, 1200)])
    bench.restart(series_cells=4)
    times = [record["time"] for record in bench.finish().records("packs")]
    assert [b - a for a, b in pairwise(times)] == [600, 600]
    assert len(bench.partition.state.packs) == 1 and list(gauges(bench, "soc")) == ["s"]
    bench.partition.retire(time.time() + 1)
    assert len(bench.partition.state.packs) == 0 and not gauges(bench, "soc")
