import numpy as np
import pandas as pd
import pytest

from cellwatch import load_profile
from cellwatch.model import circuit
from cellwatch.model.physics import Thermal
from tests.cells import COLUMNS, estimates, model_of, nmc, rms, simulated
from tests.cli.running import cellwatch
from tests.data import public
from tests.plant import drive_cycle, follow


def calibrated(tmp_path, files, *words):
    out = tmp_path / "mine.toml"
    done = cellwatch("calibrate", *files, "--out", out, *words)
    assert done.returncode == 0, done.stderr
    return load_profile(out), done.stdout


def saved(tmp_path, **tables):
    for name, table in tables.items():
        table.to_parquet(tmp_path / f"{name}.parquet")
    return [tmp_path / f"{name}.parquet" for name in tables]


def test_another_cells_curve_and_resistance_are_recovered(tmp_path):
    real = load_profile("generic-nca", capacity_ah=3.0, cutoff_v=2.8)
    slow = follow(real, np.full(1400, 0.05), step_s=60)
    files = saved(tmp_path, slow=slow, drive=follow(real, drive_cycle(9000)))
    profile, said = calibrated(tmp_path, files, "--profile", "generic-nmc")
    unseen = follow(real, drive_cycle(9000, seed=5)).query("true_soc < 0.75").reset_index()
    before, after = (
        rms((estimates(p, unseen).soc - unseen.true_soc)[300:]) for p in (nmc(), profile)
    )
    assert after < 0.01 < before
    ours, theirs = (circuit.step_ohm_ah(model_of(p), 0.5, 25.0) for p in (profile, real))
    assert ours == pytest.approx(theirs, rel=0.05)
    assert "No thermometer" in said and "No long charge" in said and "no slow test" not in said
    assert (profile.thermal, profile.life) == (nmc().thermal, nmc().life)
    assert (tmp_path / "mine-calibration.html").exists()


def test_ordinary_cycles_with_a_core_thermometer_give_the_thermal_model(tmp_path):
    thermal = Thermal(capacity_ah=3, core_j_k=70, core_to_surface_k_w=5, surface_to_air_k_w=7)
    cell = simulated(nmc().model_copy(update={"thermal": thermal}), 7, noise=0.3)
    table = cell[COLUMNS].assign(core_temperature_c=cell.true_core_temperature_c)
    got = calibrated(tmp_path, saved(tmp_path, cell=table))[0].thermal
    assert got.core_to_surface_k_w / got.surface_to_air_k_w == pytest.approx(5 / 7, rel=0.05)
    assert got.core_j_k == pytest.approx(70, rel=0.15)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.assign(current_a=-t.current_a), "input.current_positive"),
        (lambda t: t.assign(voltage_v=1000 * t.voltage_v), "input.voltage_unit"),
        (lambda t: t.assign(current_a=0.0, voltage_v=3.7), "current flows"),
        (lambda t: t.assign(reference_soc=100 * t.true_soc), "per cent"),
    ],
)
def test_data_that_cannot_be_fitted_names_the_cause(tmp_path, change, cause):
    files = saved(tmp_path, cell=change(follow(nmc(), drive_cycle(2000))))
    done = cellwatch("calibrate", *files, "--out", tmp_path / "p.toml")
    assert done.returncode == 2 and cause in done.stderr
    assert not (tmp_path / "p.toml").exists()


def test_a_real_core_is_found_to_a_sixth_of_a_kelvin(tmp_path):
    files = [public("core/A123-26650_HEV1.parquet")]
    profile, _ = calibrated(tmp_path, files, "--profile", "generic-lfp", "--capacity-ah", 2.3)
    test = pd.read_parquet(public("core/A123-26650_HEV2.parquet"))
    assert rms(estimates(profile, test).core_temperature_c - test.core_temperature_c) < 0.15


def test_real_lfp_cells_are_followed_to_20_mv(tmp_path):
    folder = public("drive/a123")
    files = [*folder.glob("A1-007_OCV*"), *folder.glob("A1-007_US06*")]
    profile, _ = calibrated(tmp_path, files, "--profile", "generic-lfp", "--capacity-ah", 1.0636)
    for name in "A1-007_FUDS_20C", "A1-008_DST_20C":
        test = pd.read_parquet(folder / f"{name}.parquet").drop_duplicates(
            "time", ignore_index=True
        )
        got = estimates(profile, test)
        assert rms(got.soc - test.reference_soc) < 0.01
        for column in "model_voltage_v", "model_voltage_ekf_v":
            assert rms((got[column] - test.voltage_v)[1:]) < 0.02


def test_capacity_ah_is_the_scale_of_soc_whatever_the_reference_counts_against(tmp_path):
    cell = follow(nmc(), drive_cycle(9000))
    files = saved(tmp_path, cell=cell.assign(reference_soc=cell.true_soc))
    profile, said = calibrated(tmp_path, files, "--capacity-ah", 4)
    assert model_of(profile).empty_soc == pytest.approx(0.25, abs=0.02)
    assert "give it as --capacity-ah" in said
