"""Profile files, and the profiles that are built in."""

import os
from pathlib import Path

import tomli_w

from cellwatch.config.toml import checked, read_toml
from cellwatch.errors import CellwatchError
from cellwatch.model.profile import Profile

BUILTIN = Path(__file__).parent / "builtin"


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
    """A built-in profile by name, or one from a TOML file, with any values given here replaced."""
    path = Path(name_or_file)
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
    return checked(Profile, values, f"profile {name_or_file}")


def save_profile(profile: Profile, path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(tomli_w.dumps(profile.model_dump(exclude_none=True)), encoding="utf-8")
    except OSError as error:
        raise CellwatchError(f"cannot write {path}: {error.strerror}") from error
