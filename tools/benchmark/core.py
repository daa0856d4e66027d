"""The measures that need no broker."""

import os
import statistics
import subprocess
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cellwatch.config.profiles import load_profile
from cellwatch.engine.stages import Engine
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Readings
from tools.benchmark.load import PROFILE, discharging
from tools.rig import CELLWATCH, gateway_messages


def _cost_s(batches: Iterable[Readings]) -> float:
    profiles = ProfileSet(load_profile(PROFILE))
    Engine(profiles, 10).step(next(discharging(1, 1, 600)))  # loads the compiled code
    engine, spent_s, count = Engine(profiles, 10), 0.0, 0
    for samples in batches:
        began = time.process_time()
        engine.step(samples)
        spent_s += time.process_time() - began
        count += len(samples)
    return spent_s / count


def sample_s(cells: int, steps: int) -> float:
    return _cost_s(discharging(cells, steps))


def forecast_s() -> float:
    """An upper bound: all the work for a sample, at a step so long that every sample weighs the
    particles, renews the forecast and is published."""
    return _cost_s(discharging(2000, 20, step_s=120))


def cycle_s(cells: int = 20, life: int = 1000) -> float:
    """A cycle of an untrained cell, through the slow and fleet stages."""
    age = np.arange(1, life) / life
    noise = np.random.default_rng(0).normal(0, 0.001, (cells, len(age)))
    profile = load_profile(PROFILE)
    capacity_ah = profile.capacity_ah * (1 - 0.1 * age - 0.1 * age**7 + noise)
    events = [
        {"cell_id": f"c{cell}", "cycle": k + 1, "time": 86400.0 * k, "capacity_ah": ah}
        for k, row in enumerate(capacity_ah.T.tolist())
        for cell, ah in enumerate(row)
    ]
    Engine(ProfileSet(profile), 10).step_cycles(events[: 10 * cells])  # loads the compiled code
    engine, began = Engine(ProfileSet(profile), 10), time.process_time()
    for start in range(0, len(events), 1000):
        engine.step_cycles(events[start : start + 1000])
    return (time.process_time() - began) / len(events)


def _wall_s(folder: Path, *arguments: object) -> float:
    # With bytecode, as after an ordinary install, even where the environment forbids writing it.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": str(folder / "pyc")}

    def once() -> float:
        began = time.perf_counter()
        subprocess.run([*CELLWATCH, *map(str, arguments)], env=env, check=True, capture_output=True)
        return time.perf_counter() - began

    return statistics.median(once() for _ in range(5))


def help_s(folder: Path) -> float:
    return _wall_s(folder, "--help")


def small_replay_s(folder: Path) -> float:
    """One cell's discharge, charge and next discharge, with the report."""
    lines = [gateway_messages(samples)[0][1] or b"" for samples in discharging(1, 1500, 10)]
    (folder / "small.jsonl").write_bytes(b"\n".join(lines))
    return _wall_s(folder, "replay", folder / "small.jsonl", "--out", folder / "small")
