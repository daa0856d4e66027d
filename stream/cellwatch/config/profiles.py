"""Profile files, and the profiles that are built in."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from cellwatch.config.choices import spelled
from cellwatch.config.toml import checked, read_toml
from cellwatch.errors import CellwatchError, file_errors
from cellwatch.model.compiled import monotone_spline
from cellwatch.model.profile import Profile

BUILTIN = Path(__file__).parent / "builtin"
_MOST_SOC = 1.25
_MOST_SETTLING_V = 0.03  # from the end of a charge to rest
_NUMBERS = re.compile(r"\[\n((?:\s+[-+.\de]+,\n)+)\s*\]")


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))


def load_profile(
    name_or_file: str | os.PathLike[str],
    *,
    capacity_ah: float | None = None,
    cutoff_v: float | None = None,
    eol_fraction: float | None = None,
    series_cells: int | None = None,
    full_v: float | None = None,
    max_discharge_a: float | None = None,
) -> Profile:
    """A built-in profile by name, or one from a TOML file, with any values given here replaced.

    A file with no tables of its own takes all that it lacks from its chemistry's generic profile.
    """
    path = Path(name_or_file)
    if not path.exists():
        name_or_file = spelled(name_or_file, builtin_names())
    if name_or_file in builtin_names():
        path = BUILTIN / f"{name_or_file}.toml"
    elif not path.exists():
        raise CellwatchError(
            f"profile '{name_or_file}' is neither a file nor one of {', '.join(builtin_names())}"
        )
    given = {
        "capacity_ah": capacity_ah,
        "cutoff_v": cutoff_v,
        "eol_fraction": eol_fraction,
        "series_cells": series_cells,
        "max_discharge_a": max_discharge_a,
    }
    values = read_toml(path) | {key: value for key, value in given.items() if value is not None}
    if "ocv" not in values and "circuit" not in values:
        generic = f"generic-{str(values.get('chemistry')).lower()}"
        if generic not in builtin_names():
            raise CellwatchError(
                f"profile {name_or_file} has no [ocv] table, so it needs a chemistry to take one "
                "from: lfp, nmc, nca, lmo, lco or sodium"
            )
        values = read_toml(BUILTIN / f"{generic}.toml") | {"name": path.stem} | values
    profile = checked(Profile, values, f"profile {name_or_file}")
    if capacity_ah and profile.window_share:  # what is given is the label
        profile = profile.model_copy(update={"capacity_ah": capacity_ah * profile.window_share})
    return profile if full_v is None else _full_at(profile, full_v)


def _full_at(profile: Profile, full_v: float) -> Profile:
    """The same cell, with a SOC of 1 at this voltage.

    Below the profile's own, the label's charge above it is out of use, and is no loss of health.
    Above it, the cell is of a type that is charged further, and its label counts that.
    """
    ocv, circuit, alerts = profile.ocv, profile.circuit, profile.alerts
    socs = np.linspace(0, _MOST_SOC, 1001)
    warm = ocv.voltage_v[np.abs(np.array(ocv.temperature_c) - 25).argmin()]
    rested_v = monotone_spline(ocv.soc, warm, socs)
    rested_v += min(profile.full_v - np.interp(1, socs, rested_v), _MOST_SETTLING_V)
    if not (lowest_v := np.interp(0.5, socs, rested_v)) <= full_v <= min(rested_v[-1], 5.0):
        raise CellwatchError(
            f"full_v is {full_v:g}, but a cell of profile {profile.name} is full at about "
            f"{profile.full_v:g} V, and half full at {lowest_v:.2f} V. It is for one cell"
        )
    top = float(np.interp(full_v, rested_v, socs))
    share, spared_v = min(top, 1.0), max(profile.full_v - full_v, 0.0)
    values: dict[str, Any] = profile.model_dump(exclude_none=True) | {
        "full_v": full_v,
        "capacity_ah": round(profile.capacity_ah * share, 6),
        "window_share": round(share * (profile.window_share or 1), 6),
    }
    values["alerts"]["over_voltage_margin_v"] = alerts.over_voltage_margin_v + spared_v
    values["ocv"]["soc"] = [soc / top for soc in ocv.soc]
    values["circuit"]["soc"] = [soc / top for soc in circuit.soc]
    for name in "series_ohm_ah", "branch_ohm_ah":
        values["circuit"][name] = (share * np.array(getattr(circuit, name))).tolist()
    return checked(Profile, values, f"profile {profile.name}")


def save_profile(profile: Profile, path: Path, *, defaults: bool = True) -> None:
    """Without `defaults`, a value that is the default is left out, and follows later releases."""
    values = profile.model_dump(exclude_none=True, exclude_defaults=not defaults)
    text = on_single_lines(tomli_w.dumps({"format_version": profile.format_version} | values))
    with file_errors(f"write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")


def on_single_lines(toml: str) -> str:
    """Each row of a table on one line, where the writer puts a number on each."""
    return _NUMBERS.sub(lambda row: f"[{' '.join(row[1].split()).rstrip(',')}]", toml)
