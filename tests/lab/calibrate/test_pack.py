import re

import numpy as np
import pandas as pd
import pytest

from cellwatch import load_profile
from cellwatch.engine.stages import Engine
from cellwatch.model import circuit
from cellwatch.model.profile import ProfileSet
from cellwatch.sources.simulator.pack import SimulatedPack
from tests.cells import model_of, rms
from tests.cli.running import cellwatch
from tests.lab.packs import recorded, saved
from tests.plant import drive_cycle, follow

BASE = load_profile("generic-nmc", capacity_ah=50, cutoff_v=3.0)
# Another maker's cell, which has lost a tenth of its rating.
REAL = load_profile("generic-nca", capacity_ah=45, cutoff_v=3.0)


def calibrate(tmp_path, *tables, words=()):
    files = [saved(tmp_path, table, f"file{k}") for k, table in enumerate(tables)]
    cell = ["--capacity-ah=50", "--cutoff-v=3.0", *words]
    done = cellwatch("calibrate", *files, *cell, "--out", tmp_path / "mine.toml")
    return done, " ".join((done.stdout + done.stderr).split())


@pytest.fixture(scope="module")
def fortnight():
    return recorded(REAL, 14)[0]


@pytest.fixture(scope="module")
def learned(fortnight, tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    done, said = calibrate(folder, fortnight)
    assert done.returncode == 0, said
    assert (folder / "mine-calibration.html").exists()
    return load_profile(folder / "mine.toml"), said


def test_a_sister_pack_is_followed_better_from_its_first_days(learned):
    sister = SimulatedPack(REAL, "barn", 4, seed=3)
    readings, truth = sister.advance(4 * 1440), sister.truth()

    def soc_error(profile):
        out = Engine(ProfileSet(profile), 600).step(readings.readings())
        said = pd.DataFrame([record for _, record in out["packs"]])
        return rms(said.soc - np.interp(said.time, readings.time, truth.soc))

    # The gain is small, since the built-in profile's family of curves soon finds this make too.
    assert soc_error(learned[0]) < min(soc_error(BASE), 0.015)


def test_the_profile_is_that_of_a_new_cell_and_the_capacity_is_printed(learned, fortnight):
    profile, said = learned
    assert profile.capacity_ah == 50
    assert model_of(profile).empty_soc == pytest.approx(model_of(BASE).empty_soc, abs=0.03)
    assert (profile.thermal, profile.life, profile.filter) == (BASE.thermal, BASE.life, BASE.filter)
    held_ah, sigma_ah = map(
        float, re.search(r"holds (\S+) Ah, with a sigma of (\S+)", said).groups()
    )
    assert abs(held_ah - fortnight.reference_capacity_ah.iloc[-1]) < 2 * sigma_ah < 4
    assert "never came near" not in said and "short" not in said


def test_the_curve_is_the_packs_own(learned):
    def curve_v(profile):
        model, slow = model_of(profile), circuit.steady(0.05, 0.05, 22.0)
        socs = np.linspace(model.empty_soc, 1, 21)[2:-1]
        return np.array([circuit.total(circuit.terms(model, soc, slow), 1, 1) for soc in socs])

    assert rms(curve_v(learned[0]) - curve_v(REAL)) < 0.3 * rms(curve_v(BASE) - curve_v(REAL))


def test_gentle_part_cycles_leave_the_rest_to_the_base_profile(tmp_path):
    hours = np.arange(3 * 1440) / 60
    cell = follow(REAL, 0.1 * np.sin(2 * np.pi * hours / 12), step_s=60, soc=0.75)
    voltages = {f"cell_voltages_v{k}": cell.voltage_v for k in (1, 2, 3)}
    done, said = calibrate(tmp_path, cell[["time", "current_a"]].assign(pack_id="p", **voltages))
    assert done.returncode == 0, said
    for lack in "is short", "near empty", "near full", "seldom steps", "within 15 K":
        assert lack in said
    ours = load_profile(tmp_path / "mine.toml").circuit
    assert np.allclose(ours.lag_per_c, BASE.circuit.lag_per_c, rtol=0.01)
    scale = np.divide(ours.series_ohm_ah, BASE.circuit.series_ohm_ah)
    assert np.allclose(np.divide(ours.branch_ohm_ah, BASE.circuit.branch_ohm_ah), scale, rtol=0.05)


def test_of_several_packs_the_best_known_is_used_and_named(tmp_path, fortnight, learned):
    brief, lone = recorded(REAL, 0.5, "attic")[0], follow(REAL, drive_cycle(100))
    both = pd.concat([brief, fortnight]).sort_values("time", kind="stable")
    done, said = calibrate(tmp_path, both, lone)
    assert done.returncode == 0, said
    assert "typical cell of pack shed" in said and "attic" in said
    assert f"lone cells were left out: {len(lone)}." in said
    assert load_profile(tmp_path / "mine.toml").ocv == learned[0].ocv


def in_millivolts(table):
    return table.assign(**(1000 * table.filter(like="cell_voltages_v")))


@pytest.mark.parametrize(
    ("change", "words", "cause"),
    [
        (lambda t: t[:300], (), "of a full cycle"),
        (lambda t: t[:1], (), "of a full cycle"),
        (lambda t: t.assign(current_a=0.0), (), "of a full cycle"),
        (lambda t: t.assign(current_a=-t.current_a), (), "input.current_positive"),
        (in_millivolts, (), "input.voltage_unit"),
        (lambda t: t, ["--profile=generic-lfp"], "chemistry"),
        (lambda t: t, ["--profile=generic-sodium", "--cutoff-v=1.5"], "chemistry"),
        (lambda t: t, ["--capacity-ah=15"], "--capacity-ah"),
        (lambda t: t, ["--capacity-ah=200"], "--capacity-ah"),
    ],
)
def test_a_recording_that_teaches_nothing_is_refused(tmp_path, fortnight, change, words, cause):
    done, said = calibrate(tmp_path, change(fortnight[: 6 * 1440]), words=words)
    assert done.returncode == 2 and cause in said, said
    assert not (tmp_path / "mine.toml").exists()
