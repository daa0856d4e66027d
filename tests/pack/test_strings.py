"""Packs as most BMSs send them: a total, perhaps two extremes, and a SOC of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellwatch import CellwatchError, Monitor, load_profile
from cellwatch.engine.stages import Engine
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Readings
from cellwatch.wire.telemetry import to_messages
from tests.data import public
from tests.kafka.fleets import replayed
from tests.kafka.worker.test_partition import Bench
from tests.pack.packs import DAY_S, follow, lfp, nmc, other_make, simulate, summary
from tools.compare import ORDERED


@pytest.fixture(scope="module")
def home():
    return simulate(lfp(), 21, 16, 60, seed=11)[1:]


@pytest.fixture(scope="module")
def car():
    """Of another make than its profile's, and worn to 88 % of the label."""
    return simulate(other_make("graphite", 44), 14, 8, 60, use="vehicle", seed=3)[1:]


def error_and_sigma(run):
    last = run.packs.iloc[-1]
    return last.capacity_ah / last.true_capacity_ah - 1, last.capacity_sigma_ah / last.capacity_ah


def test_a_string_gets_what_as_many_like_cells_get(car):
    readings, truth = car
    alike = replace(readings, cell_voltages_v=readings.cell_voltages_v[:, [0] * 4])
    ours, theirs = (follow(nmc(), alike, truth, sent=s).packs for s in (summary(alike), None))
    assert (ours.soc - theirs.soc)[100:].abs().max() < 0.007
    assert (ours.capacity_ah / theirs.capacity_ah - 1)[100:].abs().max() < 0.01


@pytest.mark.parametrize("detail", ["extremes", "total"])
def test_a_sound_string_has_one_capacity_a_life_in_years_and_no_alert(home, detail):
    run = follow(lfp(), *home, every_s=0, sent=summary(home[0], detail))
    assert run.named() == []
    error, sigma = error_and_sigma(run)
    assert abs(error) < 2 * sigma
    at = run.packs.set_index("time")
    for record in run.streams["estimates"][::997]:
        for name in "soc", "capacity_ah", "capacity_sigma_ah":
            assert record[name] == pytest.approx(at[name][record["time"]], abs=1e-4)
    cycle, health = run.streams["cycles"][-1], run.streams["health"][-1]
    assert (health["capacity_ah"], health["pack_id"]) == (cycle["capacity_ah"], "p")
    assert cycle["capacity_ah"] == pytest.approx(at.capacity_ah.iloc[-1], rel=0.01)
    assert health["rul_days"] > 3 * 365
    assert at.cell_voltage_min_v.notna().all() == (detail == "extremes")
    assert set(at.cells_read) == {0} and set(at.cells) == {16} and at.limiting_cell.isna().all()


@pytest.mark.parametrize("make", ["graphite", "manganese"])
def test_another_makers_cell_is_measured_and_the_band_holds_throughout(make):
    _, readings, truth = simulate(other_make(make, 42), 14, 8, 60, use="vehicle", seed=5)
    run = follow(nmc(), readings, truth)
    assert abs(error_and_sigma(run)[0]) < 0.04 and run.named() == []
    miss = run.packs.capacity_ah - run.packs.true_capacity_ah
    assert (miss.abs() < 2 * run.packs.capacity_sigma_ah).mean() > 0.9


@pytest.mark.parametrize(
    "fault", ["weak_cell:2:0.12", "self_discharge:2:0.01:72", "high_resistance:2:1:96"]
)
def test_a_fault_is_one_alert_by_the_extremes_and_says_where_to_find_the_cell(fault):
    # Level at the top, so that a weak cell is the lowest. One that is only the highest is missed.
    _, readings, truth = simulate(nmc(), 21, 8, 60, use="vehicle", seed=2, soc=0.99, faults=[fault])
    (alert,) = follow(nmc(), readings, truth, 86400, summary(readings)).fired()
    assert alert["kind"] == fault.partition(":")[0]
    assert (alert["cell_id"], alert["pack_id"], alert["cells"]) == ("p", "p", ["p"])
    assert "BMS's own app can name the cell" in alert["message"]


@pytest.mark.parametrize("every", [1, 10])
@pytest.mark.parametrize(
    ("field", "volts", "kind"),
    [("cell_voltage_max_v", 3.95, "over_voltage"), ("cell_voltage_min_v", 2.3, "under_voltage")],
)
def test_limits_go_by_the_extremes_even_if_those_are_seldom_sent(field, volts, kind, every):
    time = np.arange(100.0) * 10
    extremes = {"cell_voltage_min_v": 3.3, "cell_voltage_max_v": 3.34, field: volts}
    sent = {name: np.where(time % (10 * every) == 0, v, np.nan) for name, v in extremes.items()}
    table = {"time": time, "voltage_v": 53.1, "current_a": 0.0} | sent
    monitor = Monitor(load_profile("generic-lfp", capacity_ah=280, series_cells=16, cutoff_v=2.8))
    (alert,) = (a for a in monitor.feed_table(table).alerts if a["kind"] == kind)
    assert alert["figures"]["voltage_v"] == pytest.approx(volts, abs=0.005)


@pytest.mark.parametrize("glitch", [0.0, 65.535, np.inf, 4.4])
def test_one_wild_extreme_or_soc_changes_little_and_raises_nothing(home, glitch):
    sent = summary(home[0], bms_soc_pct=100 * home[1].soc)[:3000]
    sent.rows["cell_voltage_min_v"][1000] = sent.rows["cell_voltage_max_v"][2000] = glitch
    sent.rows["bms_soc_pct"][1500] = 255
    assert follow(lfp(), *home, sent=sent).named() == []


def shallow(car):
    """Only the part above 40 %, where the voltage cannot show what lies below."""
    readings, truth = car
    rows = np.flatnonzero(truth.soc > 0.4)
    return lambda **more: summary(readings, **more).take(rows)


def test_a_bms_that_has_measured_the_pack_gives_its_capacity(car):
    run = follow(nmc(), *car, sent=shallow(car)(bms_soc_pct=(100 * car[1].soc).round()))
    (error, sigma), last = error_and_sigma(run), run.packs.iloc[-1]
    assert abs(error) < 0.02 and sigma < 0.03 and last.bms_trust > 0.9
    assert error_and_sigma(follow(nmc(), *car, sent=shallow(car)()))[1] > 1.5 * sigma


def test_a_bms_that_counts_against_the_label_is_not_believed(car):
    counted = 100 * (1 - (1 - car[1].soc) * car[1].capacity_ah / 50)
    run = follow(nmc(), *car, sent=summary(car[0], bms_soc_pct=counted.round()))
    last = run.packs.iloc[-1]
    assert last.bms_capacity_ah == pytest.approx(50, rel=0.02) and last.bms_trust < 0.1
    assert abs(error_and_sigma(run)[0]) < 0.03


def test_a_counter_that_has_drifted_up_to_full_does_not_shrink_the_pack(car):
    readings, truth = car
    drift = 50 * (np.arange(len(truth.soc)) > 10_000 + truth.soc[10_000:15_000].argmin())
    sent = summary(readings, bms_soc_pct=np.minimum(86 * truth.soc + drift, 100).round())
    run = follow(nmc(), *car, sent=sent.take(np.flatnonzero(truth.soc < 0.8)))
    assert abs(error_and_sigma(run)[0]) < 0.1


def test_what_a_string_loses_to_a_leak_is_not_the_end_of_its_life():
    _, readings, truth = simulate(lfp(), 50, 16, 120, seed=2, faults=["self_discharge:2:0.012:72"])
    run = follow(lfp(), readings, truth, 86400, summary(readings))
    assert [kind for kind, _ in run.named()] == ["self_discharge"]
    assert run.streams["cycles"][-1]["out_of_balance"]


def test_a_bms_bridges_a_gap_on_the_plateau(home):
    readings, truth = home
    falls = truth.soc[:-600] - truth.soc[600:]
    start = 14_400 + int(np.argmax((falls * (truth.soc[600:] > 0.3))[14_400:]))
    rows, misses = np.r_[:start, start + 600], []
    for more in {"bms_soc_pct": (100 * truth.soc).round()}, {}:
        sent = summary(readings, **more).take(rows)
        last = follow(lfp(), readings, truth, 0, sent).packs.iloc[-1]
        misses.append((abs(last.soc - last.true_soc), last.soc_sigma))
    assert misses[0][0] < 0.02 and misses[0][1] < 0.6 * misses[1][1]


def test_a_pack_that_stops_above_the_cut_off_is_warned_of_there():
    stops_early = load_profile("generic-nmc", capacity_ah=50, cutoff_v=3.3)
    _, readings, truth = simulate(stops_early, 21, 8, 30, use="vehicle", seed=4)
    run = follow(
        load_profile("generic-nmc", capacity_ah=50), readings, truth, 600, summary(readings)
    )
    warned = np.array([alert["time"] for alert in run.fired("eod_imminent")])
    later = truth.run_outs[3:]  # above the last knee, it takes three stops
    assert len(later) >= 3 and run.packs.empty_v.iloc[-1] == pytest.approx(3.3, abs=0.05)
    assert np.mean([((at - 1800 < warned) & (warned < at)).any() for at in later]) > 0.7


def test_full_is_the_owners_and_what_lies_above_it_is_no_loss_of_health():
    owners = load_profile("generic-nmc", capacity_ah=50, cutoff_v=3.1, full_v=4.0)
    assert 0.7 < owners.window_share < 0.8
    assert owners.capacity_ah == pytest.approx(50 * owners.window_share, abs=1e-4)
    _, readings, truth = simulate(owners, 14, 4, 60, use="vehicle", seed=2)
    assert readings.cell_voltages_v.max() < 4.05
    run = follow(owners, readings, truth)
    assert run.packs.soc.max() > 0.97 and abs(error_and_sigma(run)[0]) < 0.03
    assert run.packs.soh.iloc[-1] > 0.88 and run.named() == []


def test_a_cell_that_charges_to_a_higher_voltage_keeps_its_label():
    higher = load_profile("generic-lco", capacity_ah=5, full_v=4.35)
    assert (higher.capacity_ah, higher.window_share) == (5, 1)
    table = {"time": np.arange(50.0), "voltage_v": 4.33, "current_a": 0.0}
    records = Monitor(higher).feed_table(table)
    assert not records.alerts and records.estimates[-1]["soc"] > 0.95
    for wrong in 54.6, 3.3:
        with pytest.raises(CellwatchError, match=r"full_v.*one cell"):
            load_profile("generic-lco", full_v=wrong)


@pytest.mark.parametrize(
    ("owners", "bms", "limit"), [(None, np.nan, None), (100, 150, 100), (100, 60, 60), (None, 0, 0)]
)
def test_power_keeps_within_the_lower_limit_of_current(owners, bms, limit):
    profile = load_profile("generic-lfp", capacity_ah=280, series_cells=16, max_discharge_a=owners)
    table = {"time": [0, 10], "voltage_v": 52.8, "current_a": 5.0, "bms_discharge_limit_a": bms}
    last = Monitor(profile).feed_table(table).packs[-1]
    assert last["discharge_limit_a"] == limit
    if limit is not None:
        assert 49 * limit <= last["discharge_power_w"] <= 54 * limit


def test_every_cell_may_come_under_a_profile_that_was_written_for_the_total(home):
    readings = home[0].readings()[:3000]
    for_total = lfp().model_copy(update={"series_cells": 16})
    first, second, plain = (Engine(ProfileSet(p), 600) for p in (for_total, for_total, lfp()))
    assert first.step(readings[:2000]) == plain.step(readings[:2000])
    second.restore(dict(first.snapshot()))
    assert second.step(readings[2000:]) == plain.step(readings[2000:])


def test_a_string_whose_cells_begin_to_come_keeps_what_it_has_learned(car):
    profile = nmc().model_copy(update={"series_cells": 8})
    engine = Engine(ProfileSet(profile), 600)
    before = engine.step(summary(car[0])[:15_000])["packs"][-1][1]
    after = [record for _, record in engine.step(car[0].readings()[15_000:])["packs"]]
    assert after[0]["capacity_ah"] == pytest.approx(before["capacity_ah"], rel=0.04)
    assert (before["cells_read"], after[-1]["cells_read"], len(engine)) == (0, 8, 9)
    assert after[-1]["voltage_v"] == pytest.approx(before["voltage_v"], rel=0.3)


@pytest.mark.parametrize("detail", ["extremes", "total"])
def test_a_worker_that_restarts_gives_the_records_of_a_replay(car, detail):
    sent = summary(car[0], detail, bms_soc_pct=(100 * car[1].soc).round())[:6000]
    messages, flags = list(to_messages(sent)), {"capacity_ah": 50, "series_cells": 8}
    bench = Bench(messages)
    for count in 1, 700, 2000, 3299:
        bench.restart(**flags)
        bench.read("telemetry", count)
        bench.save()
    expected = replayed(bench.finish().settings, messages)
    assert expected["health"] and all(bench.lines(name) == expected[name] for name in ORDERED)


def test_the_same_weeks_again_and_again_neither_move_the_capacity_nor_shrink_its_sigma():
    table = pd.read_parquet(public("packs/home-1.parquet"))
    table = table[
        (table.time < table.time[0] + 35 * DAY_S) & ((table.time - table.time[0]) % 300 == 0)
    ]
    volts = table.filter(like="cell_voltages_v")
    columns = {"current_a": table.current_a, "voltage_v": volts.sum(axis=1)}
    profile = load_profile("generic-lfp", capacity_ah=280, cutoff_v=2.9, series_cells=16)
    engine, lasts = Engine(ProfileSet(profile), DAY_S), []
    for turn in range(42):
        sent = Readings.from_columns("p", time=table.time + 35 * DAY_S * turn, **columns)
        lasts.append(engine.step(sent)["packs"][-1][1])
    for last in lasts[2:]:
        miss_ah = last["capacity_ah"] - table.reference_capacity_ah.median()
        assert abs(miss_ah) < 2 * last["capacity_sigma_ah"]
        assert last["capacity_sigma_ah"] > 0.8 * lasts[2]["capacity_sigma_ah"]
