"""The sliding-mode observers, on the A123 26650 and against scipy's integrator."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from cellwatch import load_profile
from cellwatch.fast.sample import Sample
from cellwatch.fast.thermal import sliding_mode
from cellwatch.model import compiled
from tests.cells import estimates, model_of, rms, simulated

# Perez et al., DSCC 2012.
CC, CS, RC, RU = 62.7, 4.5, 1.94, 3.19
R0, R1, C1, R2, C2 = 0.0104, 0.0153, 2380, 0.0145, 68900
CAPACITY_AH, AIR_C, CURRENT_A, STEP_S = 2.3, 25.0, -4.6, 0.02


@pytest.fixture(scope="module")
def noise_free():
    """The paper's setting: a charge from a quarter full, with both observers started wrong."""
    profile = load_profile("a123-26650")
    sharp = {"smo_core_filter_s": 0.0, "smo_heat_filter_s": 0.2, "smo_heat_error_w_ah": 0.0}
    tuned = profile.filter.model_copy(update=sharp | {"smo_capacity_filter_s": 30.0})
    m = model_of(profile.model_copy(update={"filter": tuned}))
    ocv_v = m.table[list(compiled.TEMPERATURE_GRID_C).index(AIR_C), :, compiled.OCV]

    def slope(_, x):
        core_c, surface_c, v1, v2 = x
        inflow_w = (core_c - surface_c) / RC
        return [
            (CURRENT_A * (CURRENT_A * R0 + v1 + v2) - inflow_w) / CC,
            (inflow_w - (surface_c - AIR_C) / RU) / CS,
            (CURRENT_A - v1 / R1) / C1,
            (CURRENT_A - v2 / R2) / C2,
        ]

    time = np.arange(0, 260, STEP_S)
    solved = solve_ivp(slope, (0, 260), [AIR_C, AIR_C, 0, 0], t_eval=time, rtol=1e-11, atol=1e-12)
    core_c, surface_c, v1, v2 = solved.y
    soc, drop_v = 0.25 - CURRENT_A * time / 3600 / CAPACITY_AH, CURRENT_A * R0 + v1 + v2
    voltage_v = np.interp(soc, compiled.SOC_GRID, ocv_v) - drop_v

    o = sliding_mode.SlidingMode.zeros()
    sliding_mode.start(o, m, 0.25 + 0.15)
    o.started, o.core_c, o.surface_c, o.heat_w, o.capacity_ah = 1, AIR_C + 3, AIR_C + 3, 0.0, 1.8
    c, seen = CURRENT_A / CAPACITY_AH, []
    for k in range(1, len(time)):
        r = Sample(
            time[k], STEP_S, voltage_v[k], c, c, c * STEP_S / 3600, surface_c[k], AIR_C, AIR_C
        )
        sliding_mode.update(o, m, r, AIR_C)
        seen.append((o.core_c, o.heat_w, o.soc, o.capacity_ah))
    true = np.c_[core_c, CURRENT_A * drop_v, soc, np.full(len(time), CAPACITY_AH)][1:]
    names = ["core_c", "heat_w", "soc", "capacity_ah"]
    return pd.DataFrame(seen, time[1:], names), pd.DataFrame(true, time[1:], names)


def test_core_is_within_a_tenth_of_a_kelvin_by_10_s_and_heat_5_percent_by_12_s(noise_free):
    got, true = noise_free
    assert abs(got.core_c - true.core_c).iloc[0] > 2
    assert abs(got.core_c - true.core_c).loc[10:].max() < 0.1
    assert abs(got.heat_w / true.heat_w - 1).loc[12:].max() < 0.05


def test_soc_is_within_1_percent_by_60_s_and_capacity_2_percent_by_204_s(noise_free):
    got, true = noise_free
    assert abs(got.soc - true.soc).iloc[0] > 0.14
    assert abs(got.soc - true.soc).loc[60:].max() < 0.01
    assert abs(got.capacity_ah / true.capacity_ah - 1).loc[204:].max() < 0.02


@pytest.mark.parametrize("step_s", [1, 5, 20])
def test_the_defaults_hold_on_noisy_sensors(step_s):
    profile = load_profile("generic-nmc")
    cell = simulated(profile, 3, step_s=step_s)
    got = estimates(profile, cell)
    assert rms(got.core_temperature_c - cell.true_core_temperature_c) < 0.05
    assert rms(got.core_temperature_smo_c - cell.true_core_temperature_c) < 0.15
    assert rms(got.heat_smo_w - got.heat_w) < 0.1
    assert got.smo_valid.mean() > 0.2 and not got.smo_valid[:10].any()
    assert rms((got.soc_smo - cell.true_soc)[got.smo_valid]) < 0.06


def test_the_second_stage_is_not_valid_on_the_plateau():
    profile = load_profile("a123-26650")
    cell = simulated(profile, 1.5)
    got = estimates(profile, cell)
    assert not got.smo_valid[cell.true_soc.between(0.45, 0.6)].any()
