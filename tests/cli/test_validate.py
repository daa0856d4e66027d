import json

import numpy as np
import pandas as pd
import pytest

from tests.cli.running import cellwatch
from tests.data import public


def scores(folder):
    return json.loads((folder / "scores.json").read_text())


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("validate") / "cells.csv"
    cellwatch("simulate", "--cells=2", "--hours=12", "--step=20", "--truth", "--out", path)
    return path


def test_errors_are_those_of_a_replay_set_against_the_reference(recording, tmp_path):
    assert cellwatch("validate", recording, "--out", tmp_path).returncode == 0
    cellwatch("replay", recording, "--every=0", "--no-report", "--out", tmp_path)
    said = pd.read_json(tmp_path / "estimates.jsonl", lines=True)
    both = pd.read_csv(recording).merge(said, on=["cell_id", "time"], suffixes=("_true", ""))
    found = scores(tmp_path)["scores"]

    def rmse(miss):
        return pytest.approx(np.sqrt((miss**2).mean()), abs=1e-3)

    assert found["soc"]["headline"]["rmse_pct"] == rmse(100 * (both.soc - both.reference_soc))
    assert found["soc"]["ekf"]["rmse_pct"] == rmse(100 * (both.soc_ekf - both.reference_soc))
    core = both.core_temperature_c_true
    assert found["core"]["headline"]["rmse_k"] == rmse(both.core_temperature_c - core)
    assert found["core"]["baseline"]["rmse_k"] == rmse(both.temperature_c - core)
    assert list(found["soc"]) == ["headline", "coulomb", "ekf", "smo", "baseline"]
    assert list(found["eod"]) == ["headline", "pf", "steady", "baseline"]


@pytest.mark.parametrize(
    ("limit", "code", "result"),
    [
        ("--max=eod.mean_error_pct=50", 0, "held"),
        ("--max=eod.mean_error_pct=0", 1, "failed"),
        ("--min=soc.answered_pct=101", 1, "failed"),
        ("--max=eol.mean_error_pct=100", 1, "not measured"),
    ],
)
def test_the_exit_status_says_whether_the_limits_held(recording, tmp_path, limit, code, result):
    done = cellwatch("validate", recording, limit, "--out", tmp_path)
    assert (done.returncode, result in done.stdout) == (code, True)
    assert list(scores(tmp_path)["limits"].values()) == [code == 0]


@pytest.mark.parametrize(
    ("limit", "cause"),
    [("speed=2", "start with one of"), ("eod.x=2", "eod has"), ("soc.rmse_pct=nan", "a number")],
)
def test_a_bad_limit_is_named_before_any_work(limit, cause):
    done = cellwatch("validate", "absent.csv", "--max", limit)
    assert (done.returncode, cause in done.stderr) == (2, True)


def test_on_a_straight_fade_the_baseline_is_exact(tmp_path):
    rows = "".join(f"{n},{2 - 0.4 * n / 199.5}\n" for n in range(1, 230))
    (tmp_path / "fade.csv").write_text("cycle,capacity_ah\n" + rows)
    cellwatch("validate", tmp_path / "fade.csv", "--capacity-ah=2", "--out", tmp_path)
    found = scores(tmp_path)["scores"]
    # The line crosses at 199.5, and the first cycle under the limit is 200.
    assert found["eol"]["baseline"]["mean_error_pct"] == pytest.approx(0.25, abs=0.01)
    assert found["eol_alert"]["headline"]["missed"] == 0
    assert found["eod"] == {}


def test_it_finds_the_discharges_of_a_real_cell(tmp_path):
    cell = ["--profile=generic-lco", "--capacity-ah=2", "--cutoff-v=2.7"]
    table = pd.read_parquet(public("nasa/B0005.parquet"))
    listed = pd.read_csv(public("nasa/discharges.csv")).query("cell_id == 'B0005'")
    table[table.time < listed.start.iloc[12]].to_parquet(tmp_path / "part.parquet")
    done = cellwatch("validate", tmp_path / "part.parquet", *cell, "--out", tmp_path)
    said = " ".join(done.stdout.split())
    for what in "the cut-off", "charge was counted back", "energy was counted back", "a run-out":
        assert f"{what}: 12." in said
