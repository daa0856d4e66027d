"""Installed from a wheel, outside the checkout."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.data import ROOT


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    shutil.copytree(ROOT / "stream", source / "stream", ignore=shutil.ignore_patterns("*.egg-info"))
    for name in "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--no-compile", "--target", site, source], check=True)
    return site


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder) for path in found if "__pycache__" not in path.parts}


def test_the_wheel_holds_every_file_of_the_package(site):
    assert files(site / "cellwatch") == files(ROOT / "stream" / "cellwatch")


def test_it_replays_without_writing_in_its_own_folder(site, tmp_path):
    before = set(site.rglob("*"))
    env = os.environ | {"PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}
    where = "import cellwatch; print(cellwatch.__file__)"
    assert str(site) in subprocess.check_output([sys.executable, "-c", where], env=env, text=True)
    for words in "simulate --cells 1 --hours 2 --out a.csv", "replay a.csv --out run":
        command = [sys.executable, "-m", "cellwatch", *words.split()]
        subprocess.run(command, cwd=tmp_path, env=env, check=True)
    assert (tmp_path / "run" / "report.html").exists()
    assert set(site.rglob("*")) == before
