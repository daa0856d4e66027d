import numpy as np
import pytest

from cellwatch.config.profiles import load_profile
from cellwatch.lab.hindsight import truth
from cellwatch.lab.hindsight.recording import Cell, Log
from cellwatch.lab.hindsight.truth import Discharge

PROFILE = load_profile("generic-nmc", capacity_ah=2.0, cutoff_v=3.0)
TIME = np.arange(0.0, 4001, 10)


def cell(estimates=(), cycles=(), health=(), profile=PROFILE):
    return Cell("c", profile, dict(estimates), dict(cycles), dict(health), [], {})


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
    found = truth.discharges(cell(ramp(last_v, series), profile=profile))
    assert found == [Discharge(1000, end, reached)]


def test_the_cycle_event_knows_the_cutoff_that_thinned_estimates_miss():
    cycles = {"start_time": [1003.0], "time": [4000.0], "cutoff_time": [3456.0]}
    assert truth.discharges(cell(ramp(3.3), cycles)) == [Discharge(1003, 3456, True)]


def test_nothing_is_looked_up_across_a_clock_reset():
    assert truth.discharges(cell(ramp(2.5) | {"time": TIME % 2000})) == []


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
    left = truth.same_charge_as_last_time(TIME, drawn, 2.0)
    assert left[1:] == pytest.approx(4000 - TIME[1:], abs=1e-6)


def test_a_log_stays_within_its_limit_and_keeps_every_interleaved_cell():
    log = Log("time", limit=2000)
    for start in range(0, 100_000, 1000):
        rows = [start + k for k in log.choose(1000)]
        log.add([{"cell_id": f"c{k % 8}", "time": k} for k in rows])
    cells = log.by_cell()
    assert 900 < sum(len(columns["time"]) for columns in cells.values()) <= 2000
    for n in range(8):
        time = cells[f"c{n}"]["time"]
        assert (time % 8 == n).all() and (np.diff(time) > 0).all()
        assert time[0] < 5000 and time[-1] > 95_000
