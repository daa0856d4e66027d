"""Derive the built-in profiles from the public data: python -m tools.builtin_profiles [NAME...]

Each is `calibrate` run from a textbook curve on one type of cell, and then made vaguer, since it
will meet other types. docs/accuracy.md credits the data and gives the folder's layout.
"""

import functools
import sys
from dataclasses import replace

import numpy as np

from cellwatch.config.input import InputSettings
from cellwatch.config.profiles import BUILTIN, load_profile, save_profile
from cellwatch.lab.calibrate.fit import calibrate
from cellwatch.lab.calibrate.stretches import read_stretches
from cellwatch.lab.calibrate.tables import figures
from cellwatch.model.compiled import compile_profiles
from cellwatch.model.family import family_of
from cellwatch.model.physics import Thermal
from cellwatch.model.profile import Profile
from cellwatch.model.tuning import Filter
from tools.public_data import calibrated, found

# Chemistry, capacity, cut-off, full voltage and files. None of them is a file that is scored on.
LFP = ["drive/cold-lfp/*OCV*", *(f"drive/cold-lfp/*DYN_{c}C*" for c in (-25, -5, 25))]
SOURCES = {
    "generic-lfp": ("lfp", 2.06, 2.0, 3.6, LFP),
    "generic-nmc": ("nmc", 3.0, 2.8, 4.2, ["drive/lg-hg2/*"]),
    "generic-nca": ("nca", 2.9, 2.5, 4.2, ["drive/panasonic/*OCV*", "drive/panasonic/*Mixed*"]),
    "generic-lco": ("lco", 2.0, 2.7, 4.2, ["nasa/B0006.parquet", "nasa/B0047.parquet"]),
    "generic-sodium": ("sodium", 1.5, 1.5, 4.1, ["sodium/*-2-1.parquet"]),
}
# How far another cell of the same chemistry may lie from the one that was measured.
# Sodium's is a judgement: its cathodes vary more. OTHER_CELL_SOC allows for its steeper curve.
OTHER_CELL_V = {"lfp": 0.01, "nmc": 0.025, "nca": 0.025, "lco": 0.025, "sodium": 0.04}
OTHER_CELL_SOC = 0.03
LMO_CUTOFF_V, LMO_RESTED_FULL_V = 3.0, 4.18
# Perez, Siegel, Lin, Stefanopoulou, Ding and Castanier, DSCC 2012.
A123_THERMAL = Thermal(
    capacity_ah=2.3,
    core_j_k=62.7,
    surface_j_k=4.5,
    core_to_surface_k_w=1.94,
    surface_to_air_k_w=3.19,
)

SOC = [0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95, 0.98, 1.0]
# Textbook curves: only where the fit starts.
ROUGH_OCV_V = {
    "lfp": [2.2, 2.8, 3.05, 3.2, 3.25, 3.29, 3.3, 3.335, 3.345, 3.37, 3.55],
    "nmc": [2.8, 3.05, 3.2, 3.35, 3.48, 3.66, 3.83, 4.03, 4.12, 4.15, 4.19],
    "nca": [2.8, 3.1, 3.25, 3.35, 3.47, 3.61, 3.78, 3.96, 4.11, 4.15, 4.19],
    "lco": [2.9, 3.35, 3.6, 3.68, 3.73, 3.79, 3.87, 4.01, 4.14, 4.17, 4.19],
    "sodium": [1.6, 1.9, 2.15, 2.4, 2.65, 2.9, 3.28, 3.63, 3.93, 4.02, 4.08],
}


def rough(name, chemistry, capacity_ah, cutoff_v, full_v):
    temperatures_c = [-30.0, 0.0, 25.0, 60.0]
    cold = np.array([8, 2.2, 1, 0.6])[:, None]
    low = np.array([2.0, 1.2, 1.0, 1.0])

    def grid(value):
        return (value * cold * low).tolist()

    lfp = chemistry == "lfp"
    return Profile(
        name=name,
        chemistry=chemistry,
        capacity_ah=capacity_ah,
        cutoff_v=cutoff_v,
        full_v=full_v,
        ocv={"soc": SOC, "temperature_c": [-30, 60], "voltage_v": [ROUGH_OCV_V[chemistry]] * 2},
        circuit={
            "soc": [0.0, 0.1, 0.3, 1.0],
            "temperature_c": temperatures_c,
            "series_ohm_ah": (0.05 * cold**0.5 * low**0.3).tolist(),
            "branch_ohm_ah": [grid(0.015), grid(0.015), grid(0.02), grid(0.02)],
            "hysteresis_v": ((0.02 if lfp else 0.006) * cold**0.5 * low).tolist(),
            "error_v": (0.02 * cold**0.5 * low**2).tolist(),
            "lag_per_c": (cold * [0.005, 0.015]).tolist(),
        },
    )


def from_full(stretch):
    """The discharge and the charge after it, each counted from its full end."""
    loaded = np.flatnonzero(stretch.current_c > 0.1)
    arrays = {name: value for name, value in vars(stretch).items() if isinstance(value, np.ndarray)}
    for rows, full_at in (
        (slice(loaded[0] - 1, loaded[-1] + 1), 0),
        (slice(loaded[-1], None), len(stretch.time) - loaded[-1] - 1),
    ):
        yield replace(stretch, full_at=full_at, **{name: arrays[name][rows] for name in arrays})


def sodium(base, paths):
    """These charges end at C/15, too early for `calibrate` to see that the cell is full."""
    stretches = read_stretches(paths, InputSettings(), base)[0]
    return calibrate(base, [part for whole in stretches for part in from_full(whole)]).profile


def generic(profile):
    """SOC rescaled to be 0 at the cut-off, the filters' default doubts, and a wider error."""
    usable = 1 - compile_profiles([profile])[0]["empty_soc"]

    def rescaled(section, **more):
        soc = (1 - (1 - np.array(section.soc)) / usable).round(5).tolist()
        return section.model_copy(update={"soc": soc, **more})

    error_v = figures(np.hypot(profile.circuit.error_v, OTHER_CELL_V[profile.chemistry]))
    circuit = rescaled(profile.circuit, error_v=error_v)
    vague = {"filter": Filter(), "thermal": Thermal()}
    ocv = rescaled(profile.ocv, shift_sigma=OTHER_CELL_SOC)
    return profile.model_copy(update={"ocv": ocv, "circuit": circuit, **vague})


def a123():
    base = made("generic-lfp").model_copy(update={"name": "a123-26650", "capacity_ah": 2.3})
    circuit = calibrated(base, found(["core/*HEV1*"])).circuit
    circuit = circuit.model_copy(update={"error_v": base.circuit.error_v})
    ocv = base.ocv.model_copy(update={"shift_sigma": 0.0})  # generic-lfp is this cell
    return base.model_copy(update={"ocv": ocv, "circuit": circuit, "thermal": A123_THERMAL})


def lmo():
    """The mean of the family's curves, on the circuit of the one graphite cell that was fitted."""
    base, family = load_profile("generic-nca"), family_of("lmo")
    inside = (family.voltage_v >= 2.8) & (family.voltage_v < LMO_RESTED_FULL_V)
    voltage_v = np.r_[family.voltage_v[inside], LMO_RESTED_FULL_V]
    missing = np.interp([*voltage_v, LMO_CUTOFF_V], family.voltage_v, family.mean)
    soc = ((missing[-1] - missing[:-1]) / (missing[-1] - missing[-2])).round(5).tolist()
    curve = {"soc": soc, "temperature_c": [-30.0, 60.0], "voltage_v": [voltage_v.tolist()] * 2}
    names = {"name": "generic-lmo", "chemistry": "lmo", "capacity_ah": 33.0}
    ocv = base.ocv.model_copy(update=curve)
    return base.model_copy(update=names | {"cutoff_v": LMO_CUTOFF_V, "ocv": ocv})


@functools.cache
def made(name):
    if name == "generic-lmo":
        return lmo()
    if name == "a123-26650":
        return a123()
    *cell, patterns = SOURCES[name]
    fit = sodium if name == "generic-sodium" else calibrated
    return generic(fit(rough(name, *cell), found(patterns)))


def main(names):
    known = [*SOURCES, "generic-lmo", "a123-26650"]
    if unknown := [name for name in names if name not in known]:
        sys.exit(f"{unknown[0]} is not one of {', '.join(known)}")
    for name in names or known:
        save_profile(made(name), BUILTIN / f"{name}.toml", defaults=False)


if __name__ == "__main__":
    main(sys.argv[1:])
