"""The settings file, and the CELLWATCH_* variables that override it."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from cellwatch.config.input import InputSettings
from cellwatch.config.kafka import KafkaSettings, WorkerSettings
from cellwatch.config.profiles import load_profile
from cellwatch.config.toml import checked, read_toml
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.section import Section


class ProfileChoice(Section):
    """A profile by name or path, and the values that replace its own."""

    profile: str = "generic-nmc"
    capacity_ah: float | None = None
    cutoff_v: float | None = None
    eol_fraction: float | None = None
    series_cells: int | None = None

    def load(self) -> Profile:
        return load_profile(
            self.profile,
            capacity_ah=self.capacity_ah,
            cutoff_v=self.cutoff_v,
            eol_fraction=self.eol_fraction,
            series_cells=self.series_cells,
        )


class CellGroup(ProfileChoice):
    """The cells whose ids match a shell-style pattern."""

    match: str


class Settings(ProfileChoice):
    format_version: Literal[1] = 1
    every_s: float = Field(10.0, ge=0)
    cells: list[CellGroup] = Field(default_factory=list)
    input: InputSettings = InputSettings()
    kafka: KafkaSettings = KafkaSettings()
    worker: WorkerSettings = WorkerSettings()

    def profiles(self) -> ProfileSet:
        return ProfileSet(self.load(), [(group.match, group.load()) for group in self.cells])


def load_settings(path: Path | None = None, **flags: Any) -> Settings:
    """Flags override the file. A flag of None was not given; `kafka__broker` is in a table."""
    values = read_toml(path) if path else {}
    for name, value in flags.items():
        if value is not None:
            *tables, key = name.split("__")
            table = values
            for part in tables:
                table = table.setdefault(part, {})
            table[key] = value
    return checked(Settings, values, path or "settings")
