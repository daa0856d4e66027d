"""Derive the built-in profiles from public data: python tools/builtin_profiles.py DATA_FOLDER"""

import numpy as np

from cellwatch.config.profiles import BUILTIN, save_profile
from cellwatch.model.profile import Profile

SOC = [0.0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95, 0.98, 1.0]
# Textbook curves: only where the fit starts.
ROUGH_OCV_V = {
    "lfp": [2.2, 2.8, 3.05, 3.2, 3.25, 3.29, 3.3, 3.335, 3.345, 3.37, 3.55],
    "nmc": [2.8, 3.05, 3.2, 3.35, 3.48, 3.66, 3.83, 4.03, 4.12, 4.15, 4.19],
    "nca": [2.8, 3.1, 3.25, 3.35, 3.47, 3.61, 3.78, 3.96, 4.11, 4.15, 4.19],
    "lco": [2.9, 3.35, 3.6, 3.68, 3.73, 3.79, 3.87, 4.01, 4.14, 4.17, 4.19],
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


for spec in [
    ("generic-lfp", "lfp", 2.3, 2.0, 3.6),
    ("generic-nmc", "nmc", 3.0, 2.8, 4.2),
    ("generic-nca", "nca", 2.9, 2.5, 4.2),
    ("generic-lco", "lco", 2.0, 2.7, 4.2),
    ("a123-26650", "lfp", 2.3, 2.0, 3.6),
]:
    save_profile(rough(*spec), BUILTIN / f"{spec[0]}.toml")
