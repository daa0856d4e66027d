"""Forecasts that rest on a cell's past discharges."""

import numpy as np
import pandas as pd
import pytest

from cellwatch import Monitor, load_profile
from tests.cells import estimates, fired, nmc, run
from tests.plant import drive_cycle, duty, follow, random_steps

HOUR_S, DAY_S = 3600, 86400
APART_S = 7 * HOUR_S  # so that discharges start at every hour of the day


def home():
    return load_profile("generic-lfp", capacity_ah=280, cutoff_v=2.9)


def forecasts(profile, table):
    """Each sample under load with its estimate, and the alerts."""
    records = run(profile, table)
    got = pd.DataFrame(records.estimates).drop(columns=["voltage_v", "current_a"])
    return table[table.current_a > 0].merge(got, on="time"), fired(records, "eod_imminent")


def miss_s(got, column="eod_s"):
    return (got[column] - got.left_s).abs().fillna(got.left_s).mean()


def inside(got):
    return ((got.eod_s_p05 <= got.left_s) & (got.left_s <= got.eod_s_p95)).mean()


def random_duty(seed, count, **more):
    rng = np.random.default_rng(seed)
    return [random_steps(rng, 3000, hold_s=24, **more) for _ in range(count)]


def ten_second_duty(loads, **more):
    return duty(nmc(), loads, APART_S * np.arange(len(loads)), step_s=10.0, **more)


@pytest.fixture(scope="module", params=[0, 1])
def random_load(request):
    """A new level every four minutes, on a cell that is smaller and weaker than its profile."""
    table = ten_second_duty(random_duty(request.param, 40), capacity=0.9, resistance=1.4)
    return forecasts(nmc(), table)


def test_a_random_load_is_forecast_nearly_as_well_as_by_knowing_its_mean(random_load):
    got = random_load[0].query("number >= 4")
    left = 0.9 * (got.true_soc - got.groupby("number").true_soc.transform("last").mean())
    best_s = miss_s(got.assign(eod_s=HOUR_S * left / 1.1))
    assert miss_s(got) < 1.25 * best_s
    assert miss_s(got) < 0.5 * miss_s(got, "eod_s_steady")


def test_its_band_holds_about_nine_times_in_ten(random_load):
    assert 0.8 < inside(random_load[0].query("number >= 4")) < 0.97


def test_each_of_its_discharges_gets_a_warning_in_time(random_load):
    got, alerts = random_load
    ends = got.groupby("number").time.last().to_numpy()
    times = np.array([alert["time"] for alert in alerts])
    leads_s = ends[np.searchsorted(ends, times)] - times
    assert len(set(np.searchsorted(ends, times))) == 40 and len(alerts) <= 44
    assert leads_s.min() > 60 and np.median(leads_s) < 600


def test_the_band_narrows_for_a_load_that_has_proved_easy_to_forecast():
    def width(**levels):
        got, _ = forecasts(nmc(), ten_second_duty(random_duty(2, 15, **levels)))
        got = got.query("number >= 10 and left_s > 1000")
        return ((got.eod_s_p95 - got.eod_s_p05) / got.left_s).median()

    assert width(low_c=0.8, high_c=1.4) < 0.6 * width(low_c=0.2, high_c=2.0)


def test_a_level_that_lasts_is_believed_after_random_ones():
    got, _ = forecasts(nmc(), ten_second_duty([*random_duty(3, 8), np.full(3000, 0.3)]))
    late = got.query("number == 8 and 600 < left_s < 8000")
    assert (late.eod_s / late.left_s).between(0.9, 1.1).all()


def test_a_new_duty_takes_the_place_of_the_old():
    loads = random_duty(4, 10) + random_duty(5, 7, low_c=0.1, high_c=0.4)
    got = forecasts(nmc(), ten_second_duty(loads))[0].query("number >= 14")
    assert miss_s(got) < 0.15 * got.left_s.mean()


def test_a_level_duty_takes_the_place_of_a_random_one():
    got, _ = forecasts(nmc(), ten_second_duty(random_duty(11, 8) + 6 * [np.full(3000, 0.3)]))
    last = got.query("number == 13")
    assert last.eod_s.to_numpy() == pytest.approx(last.eod_s_steady, abs=1, nan_ok=True)


@pytest.mark.parametrize("lasts_s", [100, 250])
def test_brief_level_discharges_raise_no_warning_at_the_start_of_a_long_one(lasts_s):
    weak = follow(nmc(), np.full(lasts_s // 10, 3.0), step_s=10.0)
    weak.loc[weak.index[-1], "voltage_v"] = nmc().cutoff_v - 0.01
    long = follow(nmc(), np.full(3000, 0.5), step_s=10.0)
    parts = [part.assign(time=part.time + k * APART_S) for k, part in enumerate([weak, weak, long])]
    times = [alert["time"] for alert in fired(run(nmc(), pd.concat(parts)), "eod_imminent")]
    (warned,) = [time for time in times if time > 2 * APART_S]
    assert 60 < parts[-1].time.iloc[-1] - warned < 900


def house_c(rng, start):
    """A minute at a time: C/50 at night, with cooking and heating from 17 to 22 h."""
    hour = (start + 60 * np.arange(2 * 1440)) % DAY_S / HOUR_S
    usual_c = np.where((hour >= 17) & (hour < 22), 0.12, 0.02)
    return usual_c * random_steps(rng, len(hour), hold_s=10, low_c=0.6, high_c=1.4)


def test_the_time_of_day_says_what_load_is_to_come():
    rng = np.random.default_rng(6)
    starts = 2 * DAY_S * np.arange(14) + HOUR_S * rng.integers(6, 20, 14)
    table = duty(home(), [house_c(rng, start) for start in starts], starts, step_s=60.0)
    got = forecasts(home(), table)[0].query("number >= 7")
    assert miss_s(got) < 0.12 * got.left_s.mean()
    assert miss_s(got) < 0.25 * miss_s(got, "eod_s_steady")
    assert inside(got) > 0.8


@pytest.mark.parametrize("capacity_ah", [60, 100, 280])
def test_a_night_load_of_a_fiftieth_of_capacity_is_a_load(capacity_ah):
    profile = load_profile("generic-lfp", capacity_ah=capacity_ah, cutoff_v=2.9)
    cell = follow(profile, np.full(4000, 0.02), step_s=60.0)
    night = estimates(profile, cell)[30:600]
    assert (night["mode"] == "discharge").all()
    left_s = (cell.time.iloc[-1] - night.time).to_numpy()
    assert night.eod_s.to_numpy() == pytest.approx(left_s, rel=0.1)
    assert night.eod_s_steady.to_numpy() == pytest.approx(left_s, rel=0.1)


@pytest.mark.parametrize(
    ("profile", "load_c", "step_s", "horizon_s"),
    [(nmc(), 2.0, 1.0, 300), (home(), 0.25, 10.0, 576), (home(), 0.05, 30.0, 900)],
    ids=["drone", "kitchen", "night"],
)
def test_a_slower_discharge_is_warned_of_earlier(profile, load_c, step_s, horizon_s):
    cell = follow(profile, np.full(4000, load_c), step_s=step_s)
    (alert,) = fired(run(profile, cell))
    assert alert["figures"]["horizon_s"] == pytest.approx(horizon_s, rel=0.03)
    assert 0.9 * horizon_s < cell.time.iloc[-1] - alert["time"] < 2.5 * horizon_s


def test_a_likely_peak_is_warned_of_while_the_mean_load_has_long_to_go():
    profile, leads_s, levels_s = nmc(cutoff_v=3.0), [], []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        load_c = random_steps(rng, 20000, hold_s=10, low_c=0.1, high_c=0.5)
        for start in np.flatnonzero(rng.random(len(load_c)) < 1 / 200):
            load_c[start : start + 10] = rng.uniform(1.5, 3.0)
        cell = follow(profile, load_c, resistance=1.5)
        level = follow(profile, np.full(20000, load_c.mean()), resistance=1.5)
        (alert,) = fired(run(profile, cell, 1e9), "eod_imminent")
        leads_s.append(cell.time.iloc[-1] - alert["time"])
        levels_s.append(level.time.iloc[-1] - alert["time"])
        assert alert["time"] > 2 / 3 * cell.time.iloc[-1]
    assert min(leads_s) > 60
    assert min(levels_s) > 1200


def test_a_lull_does_not_take_a_warning_back_but_a_lighter_load_does():
    load_c = np.repeat([2.0, 0.1, 2.0, 0.1], [1330, 150, 30, 1200])
    alerts = run(nmc(), follow(nmc(), load_c), 1e9).alerts
    assert [alert["state"] for alert in alerts[:2]] == ["firing", "resolved"]
    assert alerts[0]["time"] < 1330 and 1810 < alerts[1]["time"] < 2200


@pytest.mark.parametrize(("wait_s", "forecast"), [(60, True), (600, False)])
def test_a_device_that_is_used_soon_after_waking_has_a_forecast_before(wait_s, forecast):
    table = ten_second_duty([np.r_[np.zeros(wait_s // 10), each] for each in random_duty(10, 6)])
    got = estimates(nmc(), table).set_index("time").loc[5 * APART_S + 30]
    assert np.isnan(got.eod_s_steady)
    assert 2000 < got.eod_s < 4000 if forecast else np.isnan(got.eod_s)


def test_a_load_that_repeats_is_not_spoiled_by_its_own_history():
    table = duty(nmc(), [drive_cycle(12000)] * 3, APART_S * np.arange(3))
    got = forecasts(nmc(), table)[0].query("number == 2 and left_s < 3000")
    assert miss_s(got) < 150


def test_a_replaced_cell_does_not_inherit_the_depth_at_which_the_old_one_ran_out():
    old = ten_second_duty(random_duty(8, 8), capacity=0.7).assign(cell_id="a")
    new = follow(nmc(), random_duty(9, 1)[0], step_s=10.0)
    new = new.assign(cell_id="a", time=new.time + 8 * APART_S)
    monitor = Monitor(nmc())
    monitor.feed_table(old)
    monitor.feed({"cell_id": "a", "time": 8 * APART_S - 1, "event": "replaced"})
    got = pd.DataFrame(monitor.feed_table(new).estimates)
    assert got.energy_wh.to_numpy() == pytest.approx(estimates(nmc(), new).energy_wh, rel=0.01)
