"""A cell's or pack's records depend on its own past alone."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellwatch.config.input import InputSettings
from cellwatch.config.profiles import load_profile
from cellwatch.engine.stages import Engine
from cellwatch.fast.records.estimate import Estimates
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Readings
from cellwatch.model.records import STREAMS
from cellwatch.wire.decode import Decoder
from cellwatch.wire.encode import encode
from cellwatch.wire.lines import estimate_lines
from tests.cells import COLUMNS, nasa, nasa_profile, nmc, simulated
from tests.kafka.packs import simulated_pack, untidy_site
from tests.pack.packs import simulate
from tools.rig import cell_messages


@pytest.fixture(scope="module")
def fleet():
    table = simulated(nmc(), 16, cells=3, step_s=20, life_cycles=5)
    table.loc[::211, "voltage_v"] = 65535.0
    return Readings.from_columns(table.cell_id, **table[COLUMNS])


def lines(samples, cuts=(), every_s=60, engine=None):
    engine = engine or Engine(ProfileSet(nmc()), every_s)
    out = {stream: [] for stream in STREAMS}
    for start, end in pairwise([0, *sorted(cuts), len(samples)]):
        for stream, records in engine.step(samples[start:end]).items():
            out[stream] += [encode(record) for _, record in records]
    return out


@settings(max_examples=10)
@given(st.lists(st.integers(0, 8640), max_size=30))
def test_any_batches_give_the_same_bytes(fleet, cuts):
    whole = lines(fleet)
    assert all(whole[stream] for stream in STREAMS if stream not in ("fleet", "packs"))
    assert lines(fleet, cuts) == whole


def test_one_sample_a_batch_does_too(fleet):
    assert lines(fleet[:2500], range(2500)) == lines(fleet[:2500])


def test_other_cells_change_nothing(fleet):
    alone = lines(fleet[1::3])
    assert alone == {s: [r for r in all_ if b"cell-2" in r] for s, all_ in lines(fleet).items()}


def test_every_changes_only_how_many_estimates_are_published(fleet):
    dense, sparse = lines(fleet, every_s=0), lines(fleet, every_s=600)
    assert len(sparse["estimates"]) == 3 * 16 * 6
    assert set(sparse.pop("estimates")) < set(dense.pop("estimates"))
    assert sparse == dense


def test_a_snapshot_is_all_the_state_there_is(fleet, site):
    for readings in fleet, site[0]:
        first, second = (Engine(ProfileSet(nmc()), 60) for _ in range(2))
        health = first.step(readings[:4000])["health"]
        first.step_health(record for _, record in health)
        restored = second.restore(dict(first.snapshot({"offset": 4000})))
        assert restored.head["offset"] == 4000 and not restored.warnings
        assert lines(readings[4000:], engine=second) == lines(readings[4000:], engine=first)
        assert second.fleet() == first.fleet()
        assert first.fleet() or readings is not fleet


@pytest.fixture(scope="module")
def site():
    keys, values = zip(*untidy_site(), strict=True)
    samples = Decoder(InputSettings()).decode(values, keys, need_key=False).readings
    return samples, lines(samples)


@settings(max_examples=15)
@given(st.lists(st.integers(0, 9000), max_size=200))
def test_any_batches_of_packs_give_the_same_bytes(site, cuts):
    samples, whole = site
    assert all(whole[stream] for stream in STREAMS if stream != "fleet")
    assert lines(samples, cuts) == whole


def test_one_sample_of_a_pack_a_batch_does_too(site):
    samples, whole = site
    assert lines(samples, range(len(samples))) == whole


def test_a_cell_that_comes_both_alone_and_in_its_pack_does_too():
    sent = cell_messages(simulated_pack("p", 3).advance(300).readings())
    messages = [json.loads(value) for _, value in sent]
    mixed = [m | {"pack_median_v": None} if m["time"] // 3000 % 2 else m for m in messages]
    samples = Decoder(InputSettings()).decode_parsed(mixed).readings
    whole = lines(samples)
    assert lines(samples, range(len(samples))) == whole
    assert len(whole["estimates"]) == len(samples) and not whole["rejected"]


def test_what_a_pack_learns_from_its_cells_alerts_does_not_wait_for_the_next_batch():
    _, readings, _ = simulate(load_profile("generic-sodium", capacity_ah=50), 3)
    profiles = ProfileSet(load_profile("generic-nmc", capacity_ah=50, cutoff_v=1.5))
    whole, pieces = (
        lines(readings.readings(), cuts, engine=Engine(profiles, 600))
        for cuts in ((), range(0, 2000, 23))
    )
    assert b'"capacity_ah":null' in whole["packs"][-1] and pieces == whole


def test_estimates_as_lines_are_their_records_encoded(site):
    samples = site[0]
    odd = replace(samples, ids=[f'"%b\n\u00e9,{owner}' for owner in samples.ids])
    records, made = (
        Engine(ProfileSet(nmc()), 60).step(odd, form)["estimates"]
        for form in (Estimates.records, estimate_lines)
    )
    assert len(made) > 1000 and made == [(row, encode(r) + b"\n") for row, r in records]


def test_other_packs_and_cells_change_nothing(site):
    samples, whole = site
    alone = samples.take(np.flatnonzero([name == "van" for name in samples.ids]))
    assert lines(alone) == {s: [r for r in all_ if b'"van' in r] for s, all_ in whole.items()}


def test_half_a_real_recording_gives_the_first_half_of_its_records():
    table = nasa("B0005")
    samples = Readings.from_columns("B0005", **table[COLUMNS])
    whole, half = (
        lines(part, cuts, engine=Engine(ProfileSet(nasa_profile()), 300))
        for part, cuts in [(samples, ()), (samples[: len(table) // 2], range(0, 290_000, 7919))]
    )
    assert len(half["health"]) > 60
    assert half == {stream: records[: len(half[stream])] for stream, records in whole.items()}


def test_a_reading_gives_the_same_whole_or_a_cell_at_a_time_with_its_own_row():
    whole = simulated_pack("p", 4, "weak_cell:2:0.3").advance(1500).readings()
    values = [value for _, value in cell_messages(whole)]
    cells = Decoder(InputSettings()).decode(values, (), need_key=False).readings
    ours, theirs = (Engine(ProfileSet(nmc()), 600).step(each) for each in (whole, cells))
    assert ours["alerts"] and ours["health"]
    assert ours == {name: [(row // 4, r) for row, r in pairs] for name, pairs in theirs.items()}
