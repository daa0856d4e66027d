import numpy as np
import pytest

from cellwatch.config.profiles import load_profile
from cellwatch.lab.hindsight import truth
from cellwatch.lab.hindsight.recording import Battery, Log
from cellwatch.lab.hindsight.truth import Truth

PROFILE = load_profile("generic-nmc", capacity_ah=2.0, cutoff_v=3.0)
TIME = np.arange(0.0, 4001, 10)


def cell(estimates=(), cycles=(), health=(), profile=PROFILE):
    return Battery("c", profile, dict(estimates), dict(cycles), dict(health))


def discharges(battery):
    return [(d.start, d.end, d.ran_out) for d in Truth(battery).discharges]


def ramp(last_v, series=1):
    """A charge until 1000 s, then a discharge from 4 V to `last_v`."""
    voltage = series * np.interp(TIME, [1000, 4000], [4, last_v])
    return {"time": TIME, "voltage_v": voltage, "current_a": np.where(TIME < 1000, -1.0, 2.0)}


@pytest.mark.parametrize(
    ("last_v", "end", "reached"), [(2.5, 3000, True), (3.05, 4000, True), (3.4, 4000, False)]
)
@pytest.mark.parametrize("series", [1, 4])
def test_a_recording_that_ends_in_a_discharge(last_v, end, reached, series):
    profile = PROFILE.model_copy(update={"series_cells": series})
    found = discharges(cell(ramp(last_v, series), profile=profile))
    assert found == [(1000, end, reached)]


def test_the_cycle_event_knows_the_cutoff_that_thinned_estimates_miss():
    cycles = {"start_time": np.array([993.0]), "cutoff_time": np.array([3456.0])}
    # The start lies before the first estimate under load, as any real one does.
    assert discharges(cell(ramp(3.3), cycles)) == [(993, 3456, True)]


def test_a_string_runs_out_with_its_lowest_cell_where_that_is_known():
    profile, total = PROFILE.model_copy(update={"series_cells": 4}), ramp(3.4, 4)
    lowest_v = np.where(TIME % 500 == 0, ramp(2.5)["voltage_v"], np.nan)
    string = cell(total | {"cell_voltage_min_v": lowest_v}, profile=profile)
    assert discharges(string) == [(1000, 3000, True)]


@pytest.mark.parametrize(
    ("pause_a", "pause_s", "start"),
    [(0, 600, 1000), (0, 1000, 2500), (-4, 30, 1000), (-0.4, 300, 1800)],
    ids=["a stop", "a long rest", "braking", "a charger"],
)
def test_what_starts_a_new_discharge(pause_a, pause_s, start):
    estimates = ramp(2.5)
    estimates["current_a"][150 : 150 + pause_s // 10] = pause_a
    assert discharges(cell(estimates))[-1] == (start, 3000, True)


def test_a_battery_put_on_charge_near_its_cutoff_has_not_run_out():
    estimates = ramp(3.02)
    estimates["current_a"][-2:] = -1.0
    assert discharges(cell(estimates)) == [(1000, 3980, False)]


def test_the_steps_of_a_sparse_recording_are_no_gaps():
    assert discharges(cell(ramp(2.5) | {"time": 120 * TIME})) == [(120_000, 360_000, True)]


def test_nothing_is_looked_up_across_a_clock_reset():
    assert discharges(cell(ramp(2.5) | {"time": TIME % 2000})) == []


def life_of(capacity):
    cycle = np.arange(1.0, len(capacity) + 1)
    return truth.end_of_life(cell(health={"cycle": cycle, "measured_capacity_ah": capacity}))


def test_end_of_life_ignores_dips_and_gaps():
    capacity = 2.002 - 0.004 * np.arange(1, 151)  # under 1.6 Ah from cycle 101
    capacity[[0, 30, 31, 60]], capacity[40:45] = 1.0, np.nan
    assert life_of(capacity) == 101
    assert life_of(capacity[:100]) == 101
    assert life_of(capacity[:90]) is None
    assert life_of(capacity[:61]) is None  # it ends on a dip


def test_the_straight_line_is_numpys():
    cycle = np.arange(1.0, 201)
    capacity = 2 - 1e-5 * cycle**2 + np.random.default_rng(0).normal(0, 0.002, 200)
    left = truth.straight_line(cycle, capacity, 1.5)
    for now in (80, 151, 200):
        recent = (cycle >= now / 2) & (cycle <= now)
        slope, level = np.polyfit(cycle[recent], capacity[recent], 1)
        assert left[now - 1] == pytest.approx((1.5 - level) / slope - now)


def test_same_charge_is_exact_on_a_steady_load():
    drawn = truth.charge_ah(TIME, np.full(len(TIME), 1.8))
    left = truth.at_mean_current(TIME, drawn, 2.0)
    assert left[1:] == pytest.approx(4000 - TIME[1:], abs=1e-6)


def test_a_log_stays_within_its_limit_and_keeps_every_interleaved_cell():
    log = Log("time", limit=2000)
    for start in range(0, 100_000, 1000):
        log.add([{"cell_id": f"c{k % 8}", "time": k} for k in range(start, start + 1000)])
    cells = log.by_id()
    assert 900 < sum(len(columns["time"]) for columns in cells.values()) <= 2000
    for n in range(8):
        time = cells[f"c{n}"]["time"]
        assert (time % 8 == n).all() and (np.diff(time) > 0).all()
        assert (time // 8 == cells["c0"]["time"] // 8).all()  # so that they can be compared
        assert time[0] < 5000 and time[-1] > 95_000


def test_a_pack_read_cell_by_cell_is_not_divided_by_series_cells_too():
    whole = cell(ramp(3.4, 4), profile=PROFILE.model_copy(update={"series_cells": 4}))
    whole.cells_read = 4
    assert [ran_out for *_, ran_out in discharges(whole)] == [False]
