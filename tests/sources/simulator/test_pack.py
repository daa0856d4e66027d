import numpy as np
import pytest

from cellwatch import load_profile
from cellwatch.errors import CellwatchError
from cellwatch.sources.simulator.faults import Fault
from cellwatch.sources.simulator.pack import SimulatedPack

DAY = 1440
LFP, NMC = (load_profile(f"generic-{name}", capacity_ah=100.0) for name in ("lfp", "nmc"))
USED = pytest.mark.parametrize(("profile", "use"), [(LFP, "home"), (NMC, "vehicle")])


def run(days, profile=LFP, cells=4, **more):
    pack = SimulatedPack(profile, "p", cells, **more)
    return pack.advance(days * DAY), pack.truth()


def charge_ah(truth):
    return truth.cell_soc * truth.cell_capacity_ah


@USED
@pytest.mark.parametrize("step_s", [7, 60, 300])
def test_the_readings_do_not_depend_on_how_they_are_asked_for(profile, use, step_s):
    more = {"use": use, "step_s": step_s, "faults": ["imbalance:2::3"], "balancing": True}
    whole, parts = (SimulatedPack(profile, "p", 3, **more) for _ in range(2))
    pieces = [line for steps in (1, 0, 2999, 7000) for line in parts.advance(steps).messages()]
    assert pieces == whole.advance(10_000).messages()
    assert np.array_equal(parts.truth().cell_soc, whole.truth().cell_soc[3000:])


@USED
def test_every_cell_loses_the_charge_that_the_sensor_counts_less_its_offset(profile, use):
    readings, truth = run(30, profile, use=use, noise=0, current_offset_a=0.25)
    drawn_ah = np.cumsum((readings.current_a[1:] - 0.25) * np.diff(readings.time)) / 3600
    lost_ah = charge_ah(truth)[0] - charge_ah(truth)[1:]
    assert np.abs(lost_ah - drawn_ah[:, None]).max() < 0.005


@USED
@pytest.mark.parametrize("step_s", [60, 600])
def test_the_bms_keeps_every_cell_in_its_window(profile, use, step_s):
    readings, truth = run(30, profile, use=use, step_s=step_s, noise=0, faults=["weak_cell:2"])
    volts = readings.cell_voltages_v
    assert volts.max() == pytest.approx(profile.full_v, abs=0.002)
    assert (np.diff(readings.time) > 0).all()
    ends = np.isin(readings.time, truth.run_outs)
    assert ends.sum() == len(truth.run_outs) > 0
    assert np.median(volts[ends, 1]) == pytest.approx(profile.cutoff_v - 0.01, abs=0.002)
    assert (readings.current_a[ends] > 0).all() and (truth.limiting_cell[ends] == 2).all()
    assert volts[~ends].min() >= profile.cutoff_v - 0.011


@USED
def test_a_month_has_part_cycles_full_charges_and_a_few_run_outs(profile, use):
    _, truth = run(30, profile, use=use)
    days = truth.soc.reshape(30, DAY)
    assert 1 <= len(truth.run_outs) <= 15
    assert 5 <= (days.max(axis=1) > 0.99).sum() <= 27
    assert 0.3 < np.median(np.ptp(days, axis=1)) < 0.8


def test_usable_capacity_is_what_flows_from_a_full_pack_to_a_run_out():
    readings, truth = run(30, noise=0, faults=["weak_cell:2", "imbalance:3:0.2"])
    drawn_ah = np.cumsum(readings.current_a[1:] * np.diff(readings.time)) / 3600
    assert truth.capacity_ah == pytest.approx(np.ptp(drawn_ah), rel=0.005)


@pytest.mark.parametrize(
    ("fault", "usable", "regained"), [("weak_cell:3:0.2", 0.8, 0), ("imbalance:3:0.15", 0.85, 0.15)]
)
def test_a_fault_among_equal_cells_takes_its_share_from_its_start(fault, usable, regained):
    _, truth = run(1, spread=0, faults=[f"{fault}:2"])
    new_ah = truth.capacity_ah[0]
    assert new_ah == pytest.approx(100, rel=0.01) and truth.soc[0] == pytest.approx(0.6)
    assert truth.capacity_ah[:120] == pytest.approx(new_ah)
    assert truth.capacity_ah[120:] == pytest.approx(usable * new_ah)
    assert truth.imbalance_ah[-1] == pytest.approx(regained * new_ah, abs=1e-6)
    assert truth.limiting_cell[120] == 3


def test_a_leak_takes_its_share_each_day():
    _, truth = run(10, faults=[Fault("self_discharge", 2, 0.01, start_s=4 * 86400)])
    behind_ah = charge_ah(truth)[:, 0] - charge_ah(truth)[:, 1]
    expected_ah = np.maximum(np.arange(10 * DAY) / DAY - 4, 0)
    assert behind_ah - behind_ah[0] == pytest.approx(expected_ah, abs=0.02)


def test_a_bad_joint_drops_a_voltage_in_step_with_the_current():
    readings, _ = run(1, spread=0, noise=0, faults=["high_resistance:2:2"])
    drop_v = readings.cell_voltages_v[:, 0] - readings.cell_voltages_v[:, 1]
    assert np.polyfit(readings.current_a / 100, drop_v, 1)[0] == pytest.approx(2 * 0.025, rel=0.05)


@pytest.mark.parametrize(("cell", "shifts"), [(2, [0, -0.3, 0.3, 0]), (4, [0, 0, 0.3, -0.3])])
def test_an_open_wire_moves_two_readings_and_nothing_else(cell, shifts):
    (sound, _), (broken, _) = run(2), run(2, faults=[f"open_wire:{cell}::24"])
    moved_v = broken.cell_voltages_v - sound.cell_voltages_v
    assert not moved_v[:DAY].any() and np.abs(moved_v[DAY:] - shifts).max() < 1e-9
    assert np.array_equal(broken.current_a, sound.current_a)


def test_balancing_wins_capacity_back():
    left, bled = (run(30, faults=["imbalance:2:0.05"], balancing=on)[1] for on in (False, True))
    assert left.capacity_ah[-1] == pytest.approx(left.capacity_ah[0])
    assert bled.imbalance_ah[-1] < 0.5 * left.imbalance_ah[-1]


def test_the_sensors_err_by_what_the_pack_says():
    pack = SimulatedPack(LFP, "p", 4)
    noisy, (exact, _) = pack.advance(2 * DAY), run(2, noise=0)
    error_v = noisy.cell_voltages_v - exact.cell_voltages_v
    assert error_v.mean(axis=0) == pytest.approx(pack.voltage_bias_v, abs=2e-4)
    error_a = noisy.current_a - exact.current_a
    assert error_a.mean() == pytest.approx(pack.current_offset_a, abs=0.01)
    assert error_a.std() == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("cells", [2, 400])
def test_samples_are_the_cells_of_each_reading(cells):
    readings = SimulatedPack(LFP, "p", cells).advance(3)
    samples = readings.readings()
    assert samples.ids == [f"p/{n}" for n in range(1, cells + 1)] * 3
    assert np.array_equal(samples.rows["voltage_v"], readings.cell_voltages_v.ravel())
    assert samples.rows["time"][::cells].tolist() == [0, 60, 120]


@pytest.mark.parametrize(
    ("more", "cause"),
    [({"cells": 1}, "2 to 400"), ({"step_s": 0}, "step_s"), ({"soc": 60}, "from 0 to 1")],
)
def test_bad_arguments_are_named(more, cause):
    with pytest.raises(CellwatchError, match=cause):
        run(1, **more)
