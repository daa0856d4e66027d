"""Rewrite the table of real packs in docs/accuracy.md: python -m tools.accuracy_real"""

import numpy as np
import pandas as pd

from cellwatch import Monitor, load_profile
from tools import pages
from tools.accuracy import markdown
from tools.public_data import DATA

# For each file: the label's Ah, and the cells in series where it has only their total.
PACKS = {
    "Three cars, a month each": {
        "vehicle1": (150, 91),
        "vehicle3": (160, 91),
        "vehicle4": (160, 91),
    },
    "Five cars, one whole charge each": {
        "test1": (234, 96),
        "test2": (174, 104),
        "test3": (100, 84),
        "test4": (115, 100),
        "test5": (147, 96),
    },
    "A worn Leaf, on some drives": {"leaf": (66.2, 96)},
    "An off-grid house, cell by cell": {"house": (300, None)},
    "Used Leaf modules, one discharge": {"modules-0_3C": (65, None), "modules-2_0C": (65, None)},
}
BY_ITS_BMS = "Three cars, a month each", "A worn Leaf, on some drives"  # whose truth that is


def figures(name, label_ah, series_cells, withheld):
    """At the end of the recording."""
    table = pd.read_parquet(DATA / f"real/{name}.parquet")
    true_ah = table.reference_capacity_ah.dropna().iloc[-1]
    table = table.drop(columns=[*table.filter(like="reference_"), *withheld])
    profile = load_profile(
        "generic-nmc", capacity_ah=label_ah, cutoff_v=3.0, series_cells=series_cells
    )
    records = Monitor(profile, every_s=120).feed_table(table)
    last = records.packs[-1]
    fired = {alert["kind"] for alert in records.alerts if alert["state"] == "firing"}
    errors = np.array([last["capacity_ah"], label_ah]) - true_ah
    shares = 100 * np.array([*abs(errors), last["capacity_sigma_ah"]]) / true_ah
    return shares, fired - {"eod_imminent"}


def main():
    rows = []
    for title, packs in PACKS.items():
        for withheld in [[], ["bms_soc_pct"]] if title in BY_ITS_BMS else [[]]:
            found = [figures(name, *packs[name], withheld) for name in packs]
            ours, label, sigma = np.mean([shares for shares, _ in found], axis=0)
            kinds = ", ".join(f"`{kind}`" for kind in sorted(set().union(*(f for _, f in found))))
            shown = "… without the BMS's SOC" if withheld else title
            rows.append([shown, ours, sigma, label, kinds or "None"])
    header = ["Packs", "Capacity (% off)", "Its sigma (%)", "The label (% off)", "Other alerts"]
    pages.rewrite("accuracy.md", {"real": markdown(header, rows)})


if __name__ == "__main__":
    main()
