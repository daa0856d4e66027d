"""Print the PRIOR of fast/repeat.py, from NASA cells on which EOD is not scored."""

import numpy as np
import pandas as pd

from cellwatch.fast import repeat
from cellwatch.fast.stage import FastStage
from cellwatch.model.profile import ProfileSet
from cellwatch.model.samples import Samples
from tools.public_data import DATA, profile_of

CELLS = (6, 33, 40, 43, 44, 45, 47, 48, 54, 56)


def lessons(number):
    """The clues at each stage, and the change that followed, for discharges like the one before."""
    table = pd.read_parquet(DATA / "nasa" / f"B{number:04}.parquet")
    samples = Samples.from_columns(table.pop("cell_id"), **table)
    first, second = (FastStage(ProfileSet(profile_of("nasa")), 1e12) for _ in range(2))
    start = 0
    for row, cycle in first.step(samples)["cycles"]:
        second.step(samples[start : row + 1])
        start, state = row + 1, second.table.arrays["fast"]["repeat"][0]
        if cycle["delivered_ah"] and state["last_change"] and state["staged"] == len(repeat.STAGES):
            yield state["clues"].astype(float), state["last_change"]


def robust_fit(clues, changes):
    weight = np.ones(len(changes))
    for _ in range(20):
        normal = clues.T @ (weight[:, None] * clues) + np.eye(repeat.CLUES)
        weights = np.linalg.solve(normal, clues.T @ (weight * changes))
        weight = 1 / (0.004**2 + (changes - clues @ weights) ** 2 / 2 + 0.1 * clues[:, 1] ** 2)
    return weights


if __name__ == "__main__":
    clues, changes = map(np.array, zip(*(x for n in CELLS for x in lessons(n)), strict=True))
    for stage in range(len(repeat.STAGES)):
        print(f"{robust_fit(clues[:, stage], changes).round(2).tolist()},")
