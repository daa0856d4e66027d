"""What gateways really send, and that it does no harm."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellwatch import Monitor
from cellwatch.engine.stages import Engine
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Readings
from tests.cells import COLUMNS, estimates, fired, nmc, rms, run, simulated

AT = 150  # a row in the middle of the first discharge


@pytest.fixture(scope="module")
def cell():
    return simulated(nmc(), 4)


def with_row(table, **values):
    extra = table[AT : AT + 1].assign(**values)
    return pd.concat([table[:AT], extra, table[AT:]], ignore_index=True)


def reasons(records):
    return [record["reason"] for record in records.rejected]


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ({"voltage_v": 1_216_000}, "impossible_voltage"),
        ({"voltage_v": 65.535}, "impossible_voltage"),
        ({"voltage_v": math.nan}, "impossible_voltage"),
        ({"current_a": 65535}, "impossible_current"),
        ({"current_a": math.inf}, "impossible_current"),
        ({"time": math.nan}, "impossible_time"),
        ({"voltage_v": 0.0}, "outlier"),
        ({"voltage_v": 2.5}, "outlier"),
        ({"voltage_v": 4.9}, "outlier"),
        ({"current_a": 90.0}, "outlier"),
        ({"time": 15.0}, "late"),
        ({"time": 4e9}, "future"),
    ],
)
def test_after_one_bad_sample_all_is_as_if_it_never_came(cell, values, reason):
    clean, dirty = run(nmc(), cell), run(nmc(), with_row(cell, **values))
    assert reasons(dirty) == [reason]
    assert (dirty.estimates, dirty.cycles, dirty.alerts) == (
        clean.estimates,
        clean.cycles,
        clean.alerts,
    )


def test_a_duplicate_is_dropped_but_the_same_time_with_new_values_is_not(cell):
    assert reasons(run(nmc(), with_row(cell))) == ["duplicate"]
    again = run(nmc(), with_row(cell, voltage_v=cell.voltage_v[AT] + 0.001))
    assert not again.rejected
    assert again.estimates[AT + 1]["soc"] == pytest.approx(again.estimates[AT]["soc"], abs=1e-4)


@pytest.mark.parametrize(
    ("step_s", "amperes", "expected"),
    [(900, -0.3, []), (1, -0.3, ["outlier"]), (900, 0.3, ["outlier"])],
)
def test_an_overcharge_between_slow_samples_is_no_outlier(step_s, amperes, expected):
    volts = [4.12, 4.14, 4.16, 4.18, 4.9]
    table = pd.DataFrame(
        {"time": step_s * np.arange(5.0), "voltage_v": volts, "current_a": amperes}
    )
    assert reasons(Monitor(nmc()).feed_table(table)) == expected


def test_a_hint_names_the_place_of_a_gateways_setting_too(cell):
    (record,) = run(nmc(), with_row(cell, voltage_v=3900)).rejected
    assert "input.voltage_unit" in record["detail"] and "[[mqtt.sources]]" in record["detail"]


def test_a_buffer_that_is_sent_again_is_not_counted_twice(cell):
    resent = run(nmc(), pd.concat([cell[:900], cell[200:]]))
    assert len(resent.rejected) == 700
    assert resent.estimates == run(nmc(), cell).estimates


@pytest.mark.parametrize("temperature_c", [255, -200, -40, 120, math.inf])
def test_a_bad_temperature_does_not_cost_the_voltage_and_current(cell, temperature_c):
    table = cell.copy()
    table.loc[AT, "temperature_c"] = temperature_c
    records = run(nmc(), table)
    assert len(records.rejected) == 1 and len(records.estimates) == len(cell)
    assert records.estimates[AT]["core_temperature_c"] == pytest.approx(
        cell.true_core_temperature_c[AT], abs=0.3
    )
    assert {alert["kind"] for alert in records.alerts} == {"eod_imminent"}


@pytest.mark.parametrize("shift_s", [-600, -3600, -1e6, 1e9])
def test_a_clock_that_is_set_locks_nothing_out(cell, shift_s):
    table = cell.assign(time=cell.time + 1e6 + shift_s * (cell.index >= AT))
    records = run(nmc(), table)
    assert 1 <= len(records.rejected) <= 4
    assert records.estimates[-1]["soc"] == pytest.approx(cell.true_soc.iloc[-1], abs=0.02)


def test_one_stamp_an_hour_ahead_costs_no_sample(cell):
    records = run(nmc(), with_row(cell, time=cell.time[AT] + 3600))
    assert not records.rejected
    assert records.estimates[AT + 30]["soc"] == pytest.approx(cell.true_soc[AT + 29], abs=0.04)


@pytest.mark.parametrize("stood_s", [0, 14 * 86400])
def test_a_gap_voids_the_count_and_widens_sigma_until_the_voltage_has_spoken(cell, stood_s):
    later = cell[AT + 90 :]
    table = pd.concat([cell[:AT], later.assign(time=later.time + stood_s)])
    records = run(nmc(), table)
    soc = pd.DataFrame(records.estimates)
    assert records.cycles[0]["delivered_ah"] is None
    assert soc.soc_sigma[AT] > 3 * soc.soc_sigma[AT - 1]
    assert soc.soc[AT + 40] == pytest.approx(table.true_soc.iloc[AT + 40], abs=0.04)


@pytest.mark.parametrize(
    ("step_s", "hours", "bar"), [(0.1, 1, 0.01), (60, 9, 0.02), (600, 30, 0.06)]
)
def test_any_pace_is_stable(step_s, hours, bar):
    table = simulated(nmc(), hours, step_s=step_s)
    got = estimates(nmc(), table)
    assert len(got) == len(table)
    assert rms(got.soc - table.true_soc.clip(0, 1)) < bar
    assert rms(got.core_temperature_c - table.true_core_temperature_c) < 0.3


@pytest.mark.parametrize(
    ("column", "factor", "hint"),
    [
        ("voltage_v", 1000, "input.voltage_unit"),
        ("voltage_v", 13, "series_cells"),
        ("current_a", 1000, "input.current_unit"),
        ("current_a", -1, "input.current_positive"),
    ],
)
def test_a_wrong_unit_or_sign_raises_an_alert_that_names_the_setting(column, factor, hint):
    table = simulated(nmc(), 8)
    table[column] *= factor
    assert hint in fired(run(nmc(), table), "sensor_fault")[0]["message"]


def test_a_series_pack_is_followed_nearly_as_its_cell_is(cell):
    pack = estimates(nmc(series_cells=16), cell.assign(voltage_v=16 * cell.voltage_v))
    one = estimates(nmc(), cell)
    # Not exactly: a string has the pack's filter, and a lone cell its own.
    assert pack.soc.to_numpy() == pytest.approx(one.soc, abs=0.04)
    assert (pack.resistance_ohm / one.resistance_ohm).median() == pytest.approx(16, rel=0.02)


@pytest.mark.parametrize(
    "path",
    ["ekf.soc_variance", "thermal.core_c", "resistance.scale"]
    + [f"gaussian_sum.{name}" for name in ("x", "p", "weight")],
)
def test_a_filter_that_goes_bad_is_reset_and_counted(cell, path):
    engine = Engine(ProfileSet(nmc()), 0)
    stage = engine.packs.cells
    samples = Readings.from_columns("a", **cell[COLUMNS])
    engine.step(samples[:AT])
    part, name = path.split(".")
    rows = stage.table.annex.rows[1:] if part == "gaussian_sum" else stage.table.arrays["fast"]
    rows[part][name][0] = math.nan
    last = engine.step(samples[AT:])["estimates"][-1][1]
    assert stage.filter_resets >= 1
    assert last["soc"] == pytest.approx(cell.true_soc.iloc[-1], abs=0.03)
    assert last["soc_ekf"] is not None and last["core_temperature_c"] is not None


plausible = st.tuples(
    st.sampled_from([-50, 0, 0.1, 1, 10, 10, 10, 100, 1e5]),
    st.floats(2, 4.5) | st.floats(),
    st.floats(-200, 200) | st.sampled_from([0, 3]) | st.floats(),
    st.floats(-50, 100) | st.floats(),
    st.integers(1, 40),
)


@given(st.lists(plausible, min_size=1, max_size=40))
def test_no_input_gives_an_impossible_estimate(runs):
    rows = np.repeat(np.array(runs)[:, :4], [count for *_, count in runs], 0)
    table = dict(zip(COLUMNS, [rows[:, 0].cumsum(), *rows.T[1:]], strict=False))
    for estimate in Monitor(nmc()).feed_table(table).estimates:
        assert 0 <= estimate["soc"] <= 1 and estimate["soc_sigma"] > 0
        if estimate["eod_s"] is not None:
            assert 0 <= estimate["eod_s_p05"] <= estimate["eod_s"] <= estimate["eod_s_p95"]
