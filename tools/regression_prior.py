"""Print the weights of fast/discharge/regression.toml, from NASA cells that are not scored."""

import numpy as np
import pandas as pd

from cellwatch.engine.stages import Engine
from cellwatch.fast.discharge import regression
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Readings
from tools.public_data import DATA, profile_of

CELLS = (6, 33, 40, 43, 44, 45, 47, 48, 54, 56)


def lessons(number):
    """The regressors at each stage, and the change that followed, for comparable discharges."""
    table = pd.read_parquet(DATA / "nasa" / f"B{number:04}.parquet")
    samples = Readings.from_columns(table.pop("cell_id"), **table)
    first, second = (Engine(ProfileSet(profile_of("nasa")), 1e12) for _ in range(2))
    start = 0
    for row, cycle in first.step(samples)["cycles"]:
        second.step(samples[start : row + 1])
        start, state = row + 1, second.state.fast.table.annex.rows["regression"][1]
        if (
            cycle["delivered_ah"]
            and state["last_change"]
            and state["stages_reached"] == len(regression.STAGES)
        ):
            yield state["regressors"].astype(float), state["last_change"]


def robust_fit(regressors, changes):
    weight = np.ones(len(changes))
    for _ in range(20):
        normal = regressors.T @ (weight[:, None] * regressors) + np.eye(regression.REGRESSORS)
        weights = np.linalg.solve(normal, regressors.T @ (weight * changes))
        weight = 1 / (
            0.004**2 + (changes - regressors @ weights) ** 2 / 2 + 0.1 * regressors[:, 1] ** 2
        )
    return weights


if __name__ == "__main__":
    regressors, changes = map(np.array, zip(*(x for n in CELLS for x in lessons(n)), strict=True))
    for stage in range(len(regression.STAGES)):
        print(f"{robust_fit(regressors[:, stage], changes).round(2).tolist()},")
