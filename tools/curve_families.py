"""Fit each chemistry's family of open-circuit curves: python -m tools.curve_families [--write]

A curve is taken as the charge that is missing from full at each voltage. The family is their mean,
their principal components, and each maker's place on the first of those. It prints how well the
capacity of a cell is found from part of its curve, with that cell's family left out of the fit.
docs/accuracy.md credits the data and gives the folder's layout.
"""

import argparse
from typing import NamedTuple

import numpy as np
import pandas as pd
import tomli_w

from cellwatch.config.profiles import on_single_lines
from cellwatch.model import family as prior
from cellwatch.model.family import FILE, LEADING, Family
from tools.public_data import DATA

VOLTAGE_V = np.r_[2.5, 2.8, 3.0:3.35:0.1, 3.35:3.89:0.025, 3.9:4.21:0.05, 4.3, 4.4, 4.6].round(3)
TOP_V, BOTTOM_V = 4.2, 3.0  # the window that holds a charge of 1
# What an owner who names a chemistry may have. Few know their cathode, so NMC covers the most.
SHARES = {
    "nmc": {"nmc": 0.72, "nca": 0.16, "lmo": 0.12},
    "nca": {"nca": 0.5, "nmc": 0.5},
    "lmo": {"lmo": 0.8, "nmc": 0.2},
    "lco": {"lco": 0.8, "nmc": 0.2},
}
COMPONENTS = 10
HALF_HYSTERESIS_V = {"charge": 0.01, "discharge": -0.01}  # for a sweep in one direction only
LEAST_TOP_SLOPE_V = 1.2  # per unit of SOC, at which a curve is continued above its window
WHOLE_BELOW_V, NEIGHBOURS = 3.05, 5
WINDOWS = (0.2, 0.95), (0.4, 1.0), (0.5, 0.9)  # of SOC, that a pack is seen in
CAPACITIES = 0.8, 0.95
COUNT_SIGMA, VOLTAGE_SIGMA_V = 0.005, 0.007


class Curves(NamedTuple):
    types: pd.DataFrame
    missing: np.ndarray  # a row for each type, and a column for each of VOLTAGE_V


def read_curves() -> Curves:
    table = pd.read_csv(DATA / "curves/curves.csv")
    table = table[table.state == table.groupby("cell_type").state.transform("max")]  # least aged
    types = pd.read_csv(DATA / "curves/types.csv").set_index("cell_type")
    types = types.loc[table.cell_type.unique()].query("chemistry != 'lfp'")
    missing = np.array([_missing(table[table.cell_type == name]) for name in types.index])
    missing = _continued(missing)
    missing -= missing[:, VOLTAGE_V == TOP_V]
    return Curves(types, missing / missing[:, VOLTAGE_V == BOTTOM_V])


def _missing(rows: pd.DataFrame) -> np.ndarray:
    """NaN under the source's window."""
    soc = np.linspace(rows.soc.min(), rows.soc.max(), 401)
    sweeps = [
        np.interp(soc, *part.sort_values("soc")[["soc", "voltage_v"]].T.to_numpy())
        - HALF_HYSTERESIS_V.get(direction, 0)
        for direction, part in rows.groupby("direction")
    ]
    volts = np.maximum.accumulate(np.mean(sweeps, axis=0)) + 1e-6 * soc
    slope_v = max((volts[-1] - volts[-13]) / (soc[-1] - soc[-13]), LEAST_TOP_SLOPE_V)
    above = np.maximum(VOLTAGE_V - volts[-1], 0) / slope_v
    return 1 - np.interp(VOLTAGE_V, volts, soc, left=np.nan) - above


def _continued(missing: np.ndarray) -> np.ndarray:
    """A curve that stops short of empty gets the last knee of the whole ones most like it."""
    for k in range(len(VOLTAGE_V) - 2, -1, -1):
        known = ~np.isnan(missing[:, k])
        for row in np.flatnonzero(~known):
            steps = np.diff(missing[:, k + 1 :]) - np.diff(missing[row, k + 1 :])
            nearest = np.flatnonzero(known)[np.abs(steps[known]).sum(axis=1).argsort()[:NEIGHBOURS]]
            knee = np.median(missing[nearest, k] - missing[nearest, k + 1])
            missing[row, k] = missing[row, k + 1] + knee
    return missing


def fit(curves: Curves, chemistry: str, left_out: str | None = None) -> Family:
    """Near twins count once: each family has one place, and an equal share of its chemistry's."""
    types = curves.types.assign(share=curves.types.chemistry.map(SHARES[chemistry]))
    used = (types.share.notna() & (types.family != left_out)).to_numpy()
    types = types[used]
    missing = pd.DataFrame(curves.missing[used]).groupby(types.family.to_numpy()).mean().to_numpy()
    kinds = types.groupby("family")[["chemistry", "share"]].first()
    weights = (kinds.share / kinds.groupby("chemistry").share.transform("size")).to_numpy()
    weights = weights / weights.sum()
    mean = weights @ missing
    inside = (VOLTAGE_V >= BOTTOM_V) & (VOLTAGE_V <= TOP_V)
    scaled = np.sqrt(weights)[:, None] * (missing - mean)
    left = np.linalg.svd(scaled[:, inside], full_matrices=False)[0][:, :COMPONENTS]
    left *= np.sign(left[0])  # whichever LAPACK is used
    places = left[:, :LEADING] / np.sqrt(weights)[:, None]
    return Family(VOLTAGE_V, mean, left.T @ scaled, places, weights)


def found_capacity(
    family: Family, missing: np.ndarray, window: tuple[float, float], mixed: bool
) -> tuple[float, float]:
    """And its sigma, from the charge counted between the voltages of a window of SOC.

    It is pack/typical.py's inference in one step. Unless `mixed`, makers are one Gaussian.
    """
    whole = missing[VOLTAGE_V == BOTTOM_V]
    seen = np.flatnonzero(
        (missing >= (1 - window[1]) * whole) & (missing <= (1 - window[0]) * whole)
    )
    counted = np.eye(len(VOLTAGE_V))[seen[:-1]] - np.eye(len(VOLTAGE_V))[seen[-1]]
    by_volts = VOLTAGE_SIGMA_V * np.gradient(missing, VOLTAGE_V)
    spreads = np.r_[[prior.KIN_SPREAD if mixed else 1.0] * LEADING, np.ones(COMPONENTS)]
    parts = family.components * spreads[: len(family.components), None]
    p = parts.T @ parts + prior.CAPACITY_SPREAD**2 * np.outer(family.mean, family.mean)
    miss_p = counted @ (p + np.diag(by_volts**2 + COUNT_SIGMA**2)) @ counted.T
    gain = np.linalg.solve(miss_p, counted @ p[:, VOLTAGE_V == BOTTOM_V][:, 0])
    shapes = family.mean + family.places @ family.components[:LEADING] * mixed
    means = (prior.CAPACITIES[:, None, None] * shapes).reshape(-1, len(VOLTAGE_V))
    misses = (missing - means) @ counted.T
    surprise = 0.5 * np.sum(misses * np.linalg.solve(miss_p, misses.T).T, axis=1)
    weights = np.outer(prior.CAPACITY_WEIGHTS, family.weights).ravel()
    weights = weights * np.exp(surprise.min() - surprise)
    each = means[:, VOLTAGE_V == BOTTOM_V][:, 0] + misses @ gain
    capacity = np.average(each, weights=weights)
    within = p[VOLTAGE_V == BOTTOM_V, VOLTAGE_V == BOTTOM_V][0] - gain @ miss_p @ gain
    return capacity, np.sqrt(within + np.average((each - capacity) ** 2, weights=weights))


def left_out(curves: Curves, chemistry: str, mixed: bool = True) -> pd.DataFrame:
    """For each type, window and capacity: the error and the sigma, as shares of the capacity."""
    rows = []
    for (name, cell), missing in zip(curves.types.iterrows(), curves.missing, strict=True):
        if cell.chemistry in SHARES[chemistry]:
            family = fit(curves, chemistry, cell.family)
            for window, capacity in ((w, c) for w in WINDOWS for c in CAPACITIES):
                found, sigma = found_capacity(family, capacity * missing, window, mixed)
                rows.append((name, cell.chemistry, window, found / capacity - 1, sigma / capacity))
    return pd.DataFrame(rows, columns=["type", "chemistry", "window", "error", "sigma"])


def write(curves: Curves) -> None:
    tables = {
        chemistry: {k: v.round(4).tolist() for k, v in fit(curves, chemistry)._asdict().items()}
        for chemistry in SHARES
    }
    about = "# Written by tools/curve_families.py. docs/accuracy.md credits the curves.\n"
    FILE.write_text(about + on_single_lines(tomli_w.dumps(tables)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--write", action="store_true", help=f"also write {FILE.name}")
    curves = read_curves()
    if parser.parse_args().write:
        write(curves)
    print("| Profile | Cells | Seen from | Capacity, % off | Sigma, % | Within two sigma, % |")
    print("|---|---|---|---|---|---|")
    for chemistry in SHARES:
        found = left_out(curves, chemistry)
        found = found if chemistry == "nmc" else found[found.chemistry == chemistry]
        for (low, high), rows in found.groupby("window"):
            inside = (rows.error.abs() <= 2 * rows.sigma).mean()
            print(
                f"| `generic-{chemistry}` | {rows.type.nunique()} | {low:.0%} to {high:.0%} | "
                f"{100 * rows.error.abs().mean():.1f} | {100 * rows.sigma.median():.1f} | "
                f"{100 * inside:.0f} |"
            )


if __name__ == "__main__":
    main()
