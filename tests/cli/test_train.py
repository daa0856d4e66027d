import json

import pytest

from cellwatch.config.profiles import load_profile
from tests.cli.running import cellwatch
from tests.slow.lives import fading


def capacities(path, **cells):
    rows = [f"{name},{k + 1},{2 * x:.5f}" for name, soh in cells.items() for k, x in enumerate(soh)]
    path.write_text("\n".join(["cell_id,cycle,capacity_ah", *rows]))
    return path


def test_the_profile_it_writes_forecasts_in_replay(tmp_path):
    aged = capacities(tmp_path / "aged.csv", old=fading(120, knee=0.8), stub=[1, 1])
    out = tmp_path / "trained.toml"
    done = cellwatch("train", aged, "--profile", "generic-lco", "--capacity-ah", 2, "--out", out)
    assert done.returncode == 0, done.stderr
    assert "Left out 'stub'" in done.stdout
    assert "The error is not known" in done.stdout
    assert out.with_suffix(".train.html").exists()
    base = load_profile("generic-lco", capacity_ah=2)
    assert load_profile(out).model_copy(update={"life": base.life}) == base

    new = capacities(tmp_path / "new.csv", new=fading(125, 60, knee=0.8, seed=1))
    cellwatch("replay", new, "--profile", out, "--no-report", "--out", tmp_path)
    now = json.loads((tmp_path / "health.jsonl").read_text().splitlines()[-1])
    assert now["rul_cycles"] == pytest.approx(65, abs=12)


def test_a_wrong_capacity_is_named_and_nothing_is_written(tmp_path):
    aged, out = capacities(tmp_path / "aged.csv", old=fading(50)), tmp_path / "trained.toml"
    done = cellwatch("train", aged, "--capacity-ah", 50, "--out", out)
    assert (done.returncode, out.exists()) == (2, False)
    assert "--capacity-ah" in done.stderr
