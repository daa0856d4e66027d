"""The settings file, and the CELLWATCH_* variables that override it."""

import logging
import os
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from cellwatch.config.choices import spelled
from cellwatch.config.input import InputSettings
from cellwatch.config.kafka import KafkaSettings, WorkerSettings
from cellwatch.config.mqtt import MqttSettings
from cellwatch.config.notify import HomeAssistantSettings, NotifySettings
from cellwatch.config.profiles import builtin_names, load_profile
from cellwatch.config.toml import Place, checked, keys_of, read_toml
from cellwatch.errors import CellwatchError
from cellwatch.model.pace import Pace
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.section import Section

log = logging.getLogger(__name__)

_PREFIX = "CELLWATCH_"
_LISTS = (("cells",), ("mqtt", "sources"), ("notify", "routes"))


class ProfileChoice(Section):
    """A profile by name or path, and the values that replace its own."""

    profile: str = "generic-nmc"
    capacity_ah: float | None = None
    cutoff_v: float | None = None
    eol_fraction: float | None = None
    series_cells: int | None = None
    full_v: float | None = None
    max_discharge_a: float | None = None

    def load(self) -> Profile:
        changes = self.model_dump(include=set(ProfileChoice.model_fields) - {"profile"})
        return load_profile(self.profile, **changes)


_PACK_CELL_EVERY_S = 120.0, 300.0


class CellGroup(ProfileChoice):
    """The cells whose ids match a shell-style pattern."""

    match: str


class Settings(ProfileChoice):
    format_version: Literal[1] = 1
    every_s: float = Field(default=10.0, ge=0)
    pack_cell_every_s: float | None = Field(default=None, ge=0)
    cells: list[CellGroup] = Field(default_factory=list)
    input: InputSettings = Field(default_factory=InputSettings)
    kafka: KafkaSettings = Field(default_factory=KafkaSettings)
    worker: WorkerSettings = Field(default_factory=WorkerSettings)
    mqtt: MqttSettings = Field(default_factory=MqttSettings)
    notify: NotifySettings = Field(default_factory=NotifySettings)
    home_assistant: HomeAssistantSettings = Field(default_factory=HomeAssistantSettings)

    def pace(self) -> Pace:
        if self.pack_cell_every_s is not None:
            return Pace(self.every_s, self.pack_cell_every_s, self.pack_cell_every_s)
        if "every_s" in self.model_fields_set:
            return Pace.of(self.every_s)
        # Often enough that no cell seems to have gone silent.
        most_s = max(self.worker.silent_s / 3, self.every_s)
        return Pace(self.every_s, *(min(each_s, most_s) for each_s in _PACK_CELL_EVERY_S))

    def silent_after_s(self) -> float:
        """How long a pack may give no record. Not every sample gives one."""
        return self.worker.silent_s + self.every_s

    def profiles(self) -> ProfileSet:
        return ProfileSet(self.load(), [(group.match, self._of(group)) for group in self.cells])

    def _of(self, group: CellGroup) -> Profile:
        """A group that names no profile is the default cell, with the group's changes."""
        if "profile" in group.model_fields_set:
            return group.load()
        return self.model_copy(
            update=group.model_dump(exclude_unset=True, exclude={"match"})
        ).load()


def load_settings(path: Path | None = None, **flags: Any) -> Settings:
    """Flags override variables, which override the file.

    A flag of None was not given; `kafka__broker` is in a table.
    """
    values = read_toml(path) if path else {}
    if path:
        _anchor(values, path.parent)
    given = [
        (tuple(name.split("__")), value, "the command line")
        for name, value in flags.items()
        if value is not None
    ]
    origins: dict[Place, str] = {}
    for key, value, origin in (*_variables(), *given):
        table = values.setdefault(key[0], {}) if key[1:] else values
        if isinstance(table, dict):  # otherwise the check says so
            table[key[-1]], origins[key] = value, origin
            # A password given here replaces the file's, whichever way that one was given.
            other = {"password": "password_file", "password_file": "password"}.get(key[-1])
            if other and (*key[:-1], other) not in origins:
                table.pop(other, None)
    return _with_per_cell(checked(Settings, values, path or "settings", origins))


def _with_per_cell(settings: Settings) -> Settings:
    """A profile of several cells in series is for the pack's voltage, and not for each cell's."""
    if settings.input.per_cell is None:
        for choice in (settings, *settings.cells):
            series = choice.series_cells
            if series is None and choice.profile not in builtin_names():
                with suppress(CellwatchError):  # said when the profile is used
                    series = choice.load().series_cells
            if series and series > 1:
                whole = settings.input.model_copy(update={"per_cell": False})
                return settings.model_copy(update={"input": whole})
    return settings


def _variables() -> Iterator[tuple[tuple[str, ...], Any, str]]:
    known = {_PREFIX + "_".join(key).upper(): key for key in keys_of(Settings)}
    for name, text in sorted(os.environ.items()):
        if key := known.get(name):
            if text.strip():  # Compose passes an unset variable on as an empty one
                yield key, _value(key, name, text), name
        elif name.startswith(_PREFIX):
            # Only a warning: Kubernetes sets such variables for a service of this name.
            short = [option.removeprefix(_PREFIX) for option in known]
            given = name.removeprefix(_PREFIX).upper()
            near = get_close_matches(given, short, 1, 0.86)
            near = near or [option for option in short if option.endswith(f"_{given}")]
            if near:
                log.warning("%s is not a setting; did you mean %s%s?", name, _PREFIX, near[0])


def _value(key: tuple[str, ...], name: str, text: str) -> Any:
    if key not in _LISTS:
        return text if key[-1] == "password" else text.strip()
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        raise CellwatchError(f'{name} must be a TOML list, such as [{{key = "value"}}]') from None


def _anchor(table: Any, folder: Path, depth: int = 0) -> None:
    """Make the paths in a settings file start from its folder, wherever the command is run."""
    for key, value in table.items() if isinstance(table, dict) else ():
        if not isinstance(value, str):
            for inner in () if depth else value if isinstance(value, list) else [value]:
                _anchor(inner, folder, 1)
        elif key == "profile" and spelled(value, builtin_names()) in builtin_names():
            table[key] = spelled(value, builtin_names())
        elif key.endswith("_file") or key == "profile":
            table[key] = os.path.join(folder, os.path.expanduser(value))  # noqa: PTH111, PTH118
