"""A pack's charge, capacity and reserves, against a simulator's truth and public recordings."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import settings as examples
from hypothesis import strategies as st

from cellwatch import Monitor, load_profile
from tests.cells import rms
from tests.data import public
from tests.pack.packs import DAY_S, follow, lfp, nmc, simulate
from tests.plant import follow as plant


@pytest.fixture(scope="module")
def worn():
    """Cells of another type than the profile's, at 88 % of their rating, with a sensor offset."""
    real = load_profile("generic-nca", capacity_ah=44, cutoff_v=3.1)
    _, readings, truth = simulate(real, 21, 6, 30, use="vehicle", seed=5, current_offset_a=0.2)
    return readings, truth, follow(nmc(), readings, truth, every_s=120)


def test_charge_capacity_and_offset_are_learned_under_another_makers_profile(worn):
    _, _, run = worn
    miss, sigma = run.soc_miss()
    last = run.packs.iloc[-1]
    assert rms(miss) < 0.03
    assert (miss.abs() <= 2 * sigma).mean() > 0.85 and sigma.median() < 0.035
    assert abs(last.capacity_ah - last.true_capacity_ah) < 2 * last.capacity_sigma_ah < 5
    assert last.current_offset_a == pytest.approx(0.2, abs=0.03)
    assert not run.fired()


def test_each_run_out_is_one_warning_that_names_its_cell(worn):
    readings, truth, run = worn
    warnings = run.fired("eod_imminent")
    later = [end for end in truth.run_outs if end > 3 * DAY_S]
    assert later and len(warnings) <= 2 * len(truth.run_outs)
    for end in later:
        (warning,) = [w for w in warnings if end - 1800 < w["time"] < end][-1:]
        limiting = truth.limiting_cell[np.searchsorted(readings.time, end)]
        assert warning["cell_id"] == f"p/{limiting}" and warning["pack_id"] == "p"


def test_every_cell_has_a_capacity_from_part_cycles_and_years_to_live():
    _, readings, truth = simulate(lfp(), 25, 8, seed=2, faults=["weak_cell:3"])
    health = {r["cell_id"]: r for r in follow(lfp(), readings, truth).streams["health"]}
    found, sigma = (
        np.array([health[f"p/{n}"][name] for n in range(1, 9)])
        for name in ("capacity_ah", "capacity_sigma_ah")
    )
    assert found.argmin() == 2
    assert (abs(found - truth.cell_capacity_ah[-1]) < 2 * sigma).all() and sigma.max() < 14
    assert min(health[f"p/{n}"]["rul_days"] for n in (1, 2, 4, 5, 6, 7, 8)) > 730


def test_balancing_would_win_back_what_the_low_cell_lacks():
    _, readings, truth = simulate(nmc(), 10, faults=["imbalance:2:0.1"])
    last = follow(nmc(), readings, truth).packs.iloc[-1]
    assert last.true_imbalance_ah > 3
    assert last.imbalance_ah == pytest.approx(last.true_imbalance_ah, abs=0.6)
    assert last.limiting_cell == "p/2"


def as_pack(cell, cells=3):
    rows = zip(cell.time, cell.current_a, cell.voltage_v, strict=True)
    return [
        {"pack_id": "p", "time": t, "current_a": a, "cell_voltages_v": [v] * cells}
        for t, a, v in rows
    ]


def test_energy_and_time_left_are_what_a_steady_discharge_then_gives():
    cell = plant(nmc(), np.full(1000, 0.5), step_s=10.0)
    half = len(cell) // 2
    said = Monitor(nmc()).feed(as_pack(cell)).packs[half]
    wh = 3 * (cell.voltage_v * cell.current_a)[half:].sum() * 10 / 3600
    left_s = cell.time.iloc[-1] - cell.time[half]
    assert said["energy_wh"] == pytest.approx(wh, rel=0.1)
    assert said["eod_s"] == pytest.approx(left_s, rel=0.1)
    assert said["eod_s_p05"] < left_s < said["eod_s_p95"] and said["full_s"] is None


def test_the_power_limit_is_what_takes_a_cell_to_the_cut_off_in_ten_seconds():
    before = np.r_[np.full(5400, 0.5), np.zeros(60)]
    said = Monitor(nmc()).feed(as_pack(plant(nmc(), before))).packs[-1]
    current_c = said["discharge_power_w"] / (3 * 3.1 * 50)
    lowest_v = [
        plant(nmc(), np.r_[before, np.full(10, share * current_c)]).voltage_v.min()
        for share in (0.7, 1.4)
    ]
    assert lowest_v[0] > 3.1 > lowest_v[1]


def test_time_to_full_is_the_missing_charge_over_the_current():
    cell = plant(nmc(), np.full(300, -0.3), soc=0.3, step_s=10.0)
    said = Monitor(nmc()).feed(as_pack(cell)).packs[-1]
    assert said["mode"] == "charge" and said["eod_s"] is None
    assert said["full_s"] == pytest.approx((1 - cell.true_soc.iloc[-1]) / 0.3 * 3600, rel=0.2)


def test_a_charge_that_was_not_recorded_is_found_at_once():
    cell = plant(nmc(), np.full(500, 0.5), step_s=10.0)
    again = cell.assign(time=cell.time + 30_000)[:10]
    last = Monitor(nmc()).feed(as_pack(pd.concat([cell, again]))).packs[-1]
    assert last["soc"] > 0.85 and last["soc"] + 2 * last["soc_sigma"] > again.true_soc.iloc[-1]


def test_a_string_known_by_its_total_voltage_has_a_pack_record():
    cell = plant(nmc(), np.full(300, 0.5), step_s=10.0)
    profile = load_profile("generic-nmc", capacity_ah=50, cutoff_v=3.1, series_cells=14)
    records = Monitor(profile).feed_table(cell.assign(voltage_v=14 * cell.voltage_v), cell_id="s")
    pack, estimate = records.packs[-1], records.estimates[-1]
    assert (pack["pack_id"], pack["cells"], pack["limiting_cell"]) == ("s", 14, None)
    assert pack["soc"] == estimate["soc"] and pack["energy_wh"] > 1000


@pytest.mark.parametrize("cells", [2, 400])
def test_packs_of_any_size_are_followed(cells):
    _, readings, truth = simulate(nmc(), 3, cells, 300, seed=1)
    run = follow(nmc(), readings, truth, every_s=7200)
    assert rms(run.soc_miss(1)[0]) < 0.04 and set(run.packs.cells) == {cells}


VOLTS = st.one_of(st.floats(-1, 7), st.floats(3, 4.2), st.none())
READING = st.tuples(
    st.floats(-1e4, 1e6), st.floats(-300, 300), st.lists(VOLTS, min_size=1, max_size=5)
)


@examples(max_examples=40)
@given(st.lists(READING, min_size=1, max_size=40))
def test_no_readings_stop_it_or_give_an_impossible_answer(readings):
    times = np.cumsum([step_s for step_s, _, _ in readings])
    messages = [
        {"pack_id": "p", "time": time, "current_a": current_a, "cell_voltages_v": voltages_v}
        for time, (_, current_a, voltages_v) in zip(times, readings, strict=True)
    ]
    for pack in Monitor(nmc()).feed(messages).packs:
        assert 0 <= pack["soc"] <= 1 and pack["capacity_ah"] > 0 and pack["soc_sigma"] > 0
        assert pack["energy_wh"] >= 0 and pack["discharge_power_w"] >= 0


def test_a_real_cars_leaking_cell_is_its_limit():
    table = pd.read_parquet(public("field/car2.parquet")).sort_values("time")
    volts = table.filter(like="cell_voltages_v").to_numpy().tolist()
    messages = [
        {"pack_id": "car", "time": t, "current_a": a, "cell_voltages_v": v}
        for t, a, v in zip(table.time, table.current_a, volts, strict=True)
    ]
    records = Monitor(nmc(120), every_s=86400).feed(messages)
    kinds = ("self_discharge", "imbalance", "weak_cell", "high_resistance")
    assert {a["cell_id"] for a in records.alerts if a["kind"] in kinds} == {"car/83"}
    assert records.packs[-1]["limiting_cell"] == "car/83"


def test_a_cell_that_is_far_behind_from_the_start_is_soon_placed_by_its_voltage():
    profile = load_profile("generic-nmc", capacity_ah=50)
    reading = {"pack_id": "p", "current_a": 0.0, "cell_voltages_v": [3.9, 3.9, 3.6, 3.9]}
    records = Monitor(profile).feed([reading | {"time": t} for t in range(0, 1800, 10)])
    alike = reading | {"cell_voltages_v": [3.6] * 4}
    alone = Monitor(profile).feed([alike | {"time": t} for t in range(0, 1800, 10)]).estimates[-1]
    assert records.estimates[-2]["soc"] == pytest.approx(alone["soc"], abs=0.06)
