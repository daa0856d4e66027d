"""Profile files, and the profiles that are built in."""

import os
import re
from pathlib import Path

import tomli_w

from cellwatch.config.choices import spelled
from cellwatch.config.toml import checked, read_toml
from cellwatch.errors import CellwatchError, file_errors
from cellwatch.model.profile import Profile

BUILTIN = Path(__file__).parent / "builtin"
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
    }
    values = read_toml(path) | {key: value for key, value in given.items() if value is not None}
    if "ocv" not in values and "circuit" not in values:
        generic = f"generic-{str(values.get('chemistry')).lower()}"
        if generic not in builtin_names():
            raise CellwatchError(
                f"profile {name_or_file} has no [ocv] table, so it needs a chemistry to take one "
                "from: lfp, nmc, nca, lco or sodium"
            )
        values = read_toml(BUILTIN / f"{generic}.toml") | {"name": path.stem} | values
    return checked(Profile, values, f"profile {name_or_file}")


def save_profile(profile: Profile, path: Path, *, defaults: bool = True) -> None:
    """Without `defaults`, a value that is the default is left out, and follows later releases."""
    values = profile.model_dump(exclude_none=True, exclude_defaults=not defaults)
    text = tomli_w.dumps({"format_version": profile.format_version} | values)
    # A row of a table on one line, where the writer puts a number on each.
    text = _NUMBERS.sub(lambda row: f"[{' '.join(row[1].split()).rstrip(',')}]", text)
    with file_errors(f"write {path}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8")
