import json

import numpy as np
import pandas as pd
import pytest

from cellwatch import load_profile
from tests.cells import rms
from tests.cli.running import cellwatch
from tests.lab.packs import recorded, saved
from tests.plant import drive_cycle, follow

PROFILE = load_profile("generic-nmc", capacity_ah=50, cutoff_v=3.0)
CELL = "--capacity-ah=50", "--cutoff-v=3.0"


def validate(tmp_path, *tables, words=()):
    files = [saved(tmp_path, table, f"file{k}") for k, table in enumerate(tables)]
    done = cellwatch("validate", *files, *CELL, *words, "--out", tmp_path)
    assert done.returncode < 2, done.stderr
    scores = json.loads((tmp_path / "scores.json").read_text())["scores"]
    return scores, " ".join(done.stdout.split()), done.returncode


@pytest.fixture(scope="module")
def fortnight():
    table, truth = recorded(PROFILE, 16, cells=3, faults=["weak_cell:2"])
    assert len(truth.run_outs) > 1
    return table, truth


def test_references_are_set_against_the_pack_and_not_its_cells(fortnight, tmp_path):
    table = fortnight[0]
    scores, _, code = validate(tmp_path, table, words=["--max=pack_soc.rmse_pct=5"])
    assert code == 0 and not {"soc", "eod", "eod_alert"} & set(scores)
    cellwatch(
        "replay", saved(tmp_path, table), *CELL, "--every=0", "--no-report", "--out", tmp_path
    )
    said = pd.read_json(tmp_path / "packs.jsonl", lines=True)
    soc, capacity = scores["pack_soc"]["headline"], scores["pack_capacity"]["headline"]
    assert soc["rmse_pct"] == pytest.approx(100 * rms(said.soc - table.reference_soc), abs=1e-3)
    miss = 100 * (said.capacity_ah / table.reference_capacity_ah - 1)
    assert capacity["rmse_pct"] == pytest.approx(rms(miss), abs=1e-3)
    assert capacity["last_error_pct"] == pytest.approx(abs(miss.iloc[-1]), abs=1e-3)


def test_without_references_each_run_out_is_scored_once(fortnight, tmp_path):
    table, truth = fortnight
    scores, said, _ = validate(tmp_path, table.filter(regex="^(?!reference)"))
    assert f"charge was counted back: {len(truth.run_outs)}." in said
    assert f"Discharges that reached the cut-off: {len(truth.run_outs)}." in said
    headline = {key: methods.get("headline") for key, methods in scores.items()}
    assert headline["pack_soc"]["rmse_pct"] < 5 and headline["pack_energy"]["rmse_pct"] < 5
    assert headline["pack_capacity"]["last_error_pct"] < 5
    assert headline["pack_limiting_cell"]["right_pct"] == 100
    assert headline["pack_eod_alert"]["missed"] == 0


def test_a_pack_that_never_ran_out_is_told_what_it_lacks(fortnight, tmp_path):
    table = fortnight[0].filter(regex="^(?!reference)")[:200]
    scores, said, code = validate(tmp_path, table, words=["--max=soc.rmse_pct=100"])
    assert code == 1 and not any(scores[key] for key in scores if key.startswith("pack_"))
    assert "no reference_soc column, and no battery ran out" in said


def test_a_lone_cell_beside_a_pack_keeps_its_own_scores(fortnight, tmp_path):
    cell = follow(PROFILE, drive_cycle(600))
    cell = cell.assign(reference_soc=cell.true_soc)
    alone = validate(tmp_path, cell)[0]
    together = validate(tmp_path, cell, fortnight[0][:300])[0]
    assert together["soc"] == alone["soc"] and together["pack_soc"]
    assert not any(key.startswith("pack_") for key in alone)


def test_an_unread_cell_is_not_a_run_out(fortnight, tmp_path):
    table, truth = fortnight
    broken = np.arange(len(table)) % 500 == 7
    table = table.assign(cell_voltages_v3=np.where(broken, 0.0, table.cell_voltages_v3))
    assert f"Run-outs: {len(truth.run_outs)}." in validate(tmp_path, table)[1]


def test_a_string_is_scored_once_as_a_pack_and_limits_on_a_cell_still_apply(fortnight, tmp_path):
    table = fortnight[0]
    total_v = table.filter(like="cell_voltages_v").sum(axis=1)
    string = table.filter(regex="time|current|reference").assign(cell_id="s", voltage_v=total_v)
    words = ["--series-cells=3", "--max=soc.rmse_pct=50", "--max=pack_capacity.rmse_pct=50"]
    scores, said, code = validate(tmp_path, string, words=words)
    assert code == 0 and scores["soc"] == scores["pack_soc"] and "pack_limiting_cell" not in scores
    for reference in "reference_soc", "reference_capacity_ah":
        assert said.count(f"set against {reference}: {len(table):,}.") == 1
