"""Rewrite the tables of docs/accuracy.md from the public data: python -m tools.accuracy

Each profile is calibrated on some files, and `validate` scores others. With --pybamm FOLDER, as
written by tools/pybamm_cell.py, the part-cycle table is rewritten too.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from cellwatch import Monitor, load_profile
from cellwatch.config.profiles import save_profile
from cellwatch.config.settings import Settings
from cellwatch.lab.hindsight.metrics import HEADLINE
from cellwatch.lab.hindsight.scores import BASELINE
from cellwatch.lab.validate import validate
from tools import pages
from tools.public_data import calibrated, found

A123, COLD, PANASONIC = "drive/a123/A1-00", "drive/cold-lfp/*", "drive/panasonic/*"

# The built-in profile to start from, capacity, cut-off, and the files to calibrate on.
CELLS = {
    "A123 LFP": ("generic-lfp", 1.0636, 2.0, [f"{A123}7_OCV*", f"{A123}7_US06*"]),
    "Cold LFP": ("generic-lfp", 2.06, 2.0, [f"{COLD}OCV*", f"{COLD}DYN_*25C*", f"{COLD}DYN_-5C*"]),
    "Panasonic NCA": ("generic-nca", 2.9, 2.5, [f"{PANASONIC}OCV*", f"{PANASONIC}Mixed*"]),
    "A123 26650": ("generic-lfp", 2.3, 2.0, ["core/*HEV1*"]),
    "NASA": ("generic-lco", 2.0, 2.7, ["nasa/B0006*", "nasa/B0047*"]),
}
DRIVES = {
    "A123 LFP": [f"{A123}7_FUDS*", f"{A123}7_DST*", f"{A123}8*"],
    "Cold LFP": [f"{COLD}DYN_{c}C*" for c in (-15, 5, 45)],
    "Panasonic NCA": [f"{PANASONIC}{name}*" for name in ("US06", "LA92", "HWFET")],
}
DISCHARGES = {
    "NASA, steady": ("NASA", [f"nasa/B00{n:02}*" for n in (5, 7, 25, 30, 36)]),
    "NASA, harsh": ("NASA", [f"nasa/B00{n}*" for n in (34, 38, 39, 42, 46, 55)]),
    "A123 LFP drives": ("A123 LFP", DRIVES["A123 LFP"]),
    "Panasonic drives": ("Panasonic NCA", [f"{p}_[12][05]C*" for p in DRIVES["Panasonic NCA"]]),
}


def scores(profile, paths):
    with tempfile.TemporaryDirectory() as folder:
        save_profile(profile, Path(folder, "p.toml"))
        return validate(paths, Settings(profile=f"{folder}/p.toml"), [], Path(folder)).scores


def markdown(header, rows):
    return pages.table(header, rows, lambda value: f"{value:.{2 if value < 10 else 0}f}")


def soc_misses(profile, test, settle_s):
    """RMSE of each method in points, and the share of samples within two sigma."""
    got = pd.DataFrame(Monitor(profile).feed_table(test).estimates)
    got = got[got.time >= got.time[0] + settle_s]
    true = np.interp(got.time, test.time, test.reference_soc)
    errors = [
        100 * np.sqrt(np.mean((got[m] - true) ** 2)) for m in ("soc", "soc_coulomb", "soc_ekf")
    ]
    return [*errors, 100 * np.mean(abs(got.soc - true) <= 2 * got.soc_sigma)]


def soc_table(profiles):
    rows = []
    for name, profile in profiles.items():
        tests = [pd.read_parquet(path) for path in found(DRIVES[name.split(",")[0]])]
        offsets_a = profile.capacity_ah / 50 * np.array([1, -1])
        starts = {
            "full": [(test, 30) for test in tests],
            "under load": [
                (test[test.reference_soc.cummin() <= soc], 300)
                for test in tests
                for soc in (0.8, 0.5)
            ],
            "full, with offset": [
                (test.assign(current_a=test.current_a + a), 30) for test in tests for a in offsets_a
            ],
        }
        for start, runs in starts.items():
            rows.append([name, start, *np.mean([soc_misses(profile, *run) for run in runs], 0)])
    return markdown(
        ["Cell", "Start", "`soc`", "`soc_coulomb`", "`soc_ekf`", "In 2 sigma (%)"], rows
    )


def voltage_table(profiles):
    rows, methods = [], (HEADLINE, "coulomb", "ekf", BASELINE)
    tests = {"A1-007": DRIVES["A123 LFP"][:2], "A1-008": DRIVES["A123 LFP"][2:]}
    for name, patterns in (tests | DRIVES).items():
        if name != "A123 LFP":
            got = scores(profiles.get(name, profiles["A123 LFP"]), found(patterns))["voltage"]
            rows.append([name, *(got.methods[method]["rmse_mv"] for method in methods)])
    return markdown(["Cell", "Headline", "Coulomb + OCV", "EKF", "The reading before"], rows)


def core_table(profiles):
    rows = []
    for name, profile in (
        ("Calibrated", profiles["A123 26650"]),
        ("`a123-26650`", load_profile("a123-26650")),
    ):
        got = scores(profile, found(["core/*HEV2*"]))["core"].methods
        cells = [
            f"{got[m]['rmse_k']:.2f} / {got[m]['worst_k']:.2f}" for m in (HEADLINE, "smo", BASELINE)
        ]
        rows.append([name, *cells])
    return markdown(["Profile", "Headline", "Sliding mode", "The surface"], rows)


def eod_table(profiles):
    rows, names = [], ("mean_error_pct", "p95_error_pct", "inside_band_pct", "band_width_pct")
    for title, (name, patterns) in DISCHARGES.items():
        got = scores(profiles[name], found(patterns))
        methods, alert = got["eod"].methods, got["eod_alert"].methods[HEADLINE]
        others = [methods[method]["mean_error_pct"] for method in ("pf", BASELINE)]
        rows.append([title, *(methods[HEADLINE][n] for n in names), alert["in_time_pct"], *others])
    header = ["Cells", "Mean", "p95", "In band", "Band width", "Alert in time"]
    return markdown([*header, "`eod_s_pf`, mean", "As last time, mean"], rows)


def partial_table(folder):
    true_ah, rows = json.loads((folder / "worn.json").read_text())["capacity_ah"], []
    generic = load_profile("generic-nmc", capacity_ah=5.0, cutoff_v=2.5)
    for name, profile in (
        ("Calibrated", calibrated(generic, [folder / "new.parquet"])),
        ("`generic-nmc`", generic),
    ):
        records = Monitor(profile).feed_table(pd.read_parquet(folder / "worn.parquet"))
        cycle, offset_a = records.cycles[-1], records.estimates[-1]["current_offset_a"]
        error = f"{100 * (cycle['capacity_ah'] / true_ah - 1):+.1f}"
        rows.append([name, error, 100 * cycle["capacity_sigma_ah"] / true_ah, 1000 * offset_a])
    return markdown(["Profile", "Error (%)", "Stated sigma (%)", "Offset found (mA, of 25)"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pybamm", type=Path, metavar="FOLDER")
    folder = parser.parse_args().pybamm
    generic = {n: load_profile(p, capacity_ah=ah, cutoff_v=v) for n, (p, ah, v, _) in CELLS.items()}
    profiles = {name: calibrated(generic[name], found(cell[-1])) for name, cell in CELLS.items()}
    driven = {name: profiles[name] for name in DRIVES} | {"A123 LFP, generic": generic["A123 LFP"]}
    tables = {"soc": soc_table(driven), "voltage": voltage_table(profiles)}
    tables |= {"core": core_table(profiles), "eod": eod_table(profiles)}
    tables |= {"partial": partial_table(folder)} if folder else {}
    pages.rewrite("accuracy.md", tables)


if __name__ == "__main__":
    main()
