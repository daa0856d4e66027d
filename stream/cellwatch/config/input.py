"""The [input] table of the settings: how to read what gateways and files send."""

import codecs
import re
from datetime import UTC, tzinfo
from typing import Any, Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from cellwatch.model.section import Section

MESSAGE_FIELDS = (
    "cell_id",
    "pack_id",
    "time",
    "voltage_v",
    "current_a",
    "temperature_c",
    "ambient_c",
    "cell_voltages_v",
    "cell_temperatures_c",
)
FILE_COLUMNS = (*MESSAGE_FIELDS, "cycle", "capacity_ah", "reference_soc", "core_temperature_c")


class Dialect(Section):
    """How a source names its fields, and the units and sign of values that do not state them."""

    fields: dict[str, str] = Field(default_factory=dict)
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] = "s"
    voltage_unit: Literal["V", "cV", "dV", "mV", "uV"] = "V"
    current_unit: Literal["A", "cA", "dA", "mA", "uA"] = "A"
    temperature_unit: Literal["C", "dC", "K", "dK", "F"] = "C"
    # "auto" is discharge, but for the cycler formats that are known to differ.
    current_positive: Literal["auto", "discharge", "charge"] = "auto"
    timezone: str = "UTC"

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            _zone(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone such as Europe/Oslo") from None
        return name

    @field_validator("fields", "columns", mode="before", check_fields=False)
    @classmethod
    def _from_pairs(cls, value: Any) -> Any:
        """Take `time=Zeit,voltage_v=U` for a table. A name may itself hold a comma."""
        if not isinstance(value, str):
            return value
        pairs = [part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", value) if part]
        if not all(theirs.strip() for _, _, theirs in pairs):
            raise ValueError("write pairs such as time=Seconds,voltage_v=U")
        return {ours.strip(): theirs.strip() for ours, _, theirs in pairs}

    @field_validator("fields")
    @classmethod
    def _known_fields(cls, names: dict[str, str]) -> dict[str, str]:
        for ours, theirs in names.items():
            if theirs.count("*") > (ours in ("cell_voltages_v", "cell_temperatures_c")):
                raise ValueError(f"{ours} has a * too many: one stands for a cell's number")
        return _only_known(names, MESSAGE_FIELDS)

    def zone(self) -> tzinfo:
        return _zone(self.timezone)


class InputSettings(Dialect):
    """The dialect of messages and files, what only files need, and the limits."""

    columns: dict[str, str] = Field(default_factory=dict)
    encoding: str | None = None
    decimal: Literal["auto", ".", ","] = "auto"
    date_order: Literal["auto", "dmy", "mdy"] = "auto"

    max_message_bytes: int = Field(default=1_048_576, ge=1024)
    max_message_samples: int = Field(default=100_000, ge=1)
    max_pack_cells: int = Field(default=2_000, ge=1)
    max_id_length: int = Field(default=200, ge=1, le=1000)
    max_cells: int = Field(default=1_000_000, ge=1)

    @field_validator("columns")
    @classmethod
    def _known_columns(cls, names: dict[str, str]) -> dict[str, str]:
        return _only_known(names, FILE_COLUMNS)

    def limits_only(self) -> "InputSettings":
        """Our own names, units and sign, under the same limits."""
        return InputSettings(**{name: value for name, value in self if name.startswith("max_")})

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            if name is not None:
                "".encode(codecs.lookup(name).name)
        except (LookupError, ValueError):
            raise ValueError(f"{name!r} is not an encoding such as cp1252") from None
        return name


def _only_known(names: dict[str, str], known: tuple[str, ...]) -> dict[str, str]:
    for name in names:
        if name not in known:
            raise ValueError(f"{name!r} is not one of {', '.join(known)}")
    return names


def _zone(name: str) -> tzinfo:
    return UTC if name == "UTC" else ZoneInfo(name)
