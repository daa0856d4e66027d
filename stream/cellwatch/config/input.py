"""The [input] table of the settings: how to read what gateways and files send."""

import codecs
import re
from datetime import UTC, tzinfo
from functools import cache
from typing import Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import Field, field_validator

from cellwatch.config.choices import Choices, folded

CELL_EXTREMES = ("cell_voltage_min_v", "cell_voltage_max_v")
TEMPERATURE_EXTREMES = ("temperature_min_c", "temperature_max_c")
CURRENT_LIMITS = ("bms_discharge_limit_a", "bms_charge_limit_a")
# What a BMS may add to a reading. None of them is needed, and none can cost the reading.
BMS_FIELDS = (*CELL_EXTREMES, *TEMPERATURE_EXTREMES, "bms_soc_pct", *CURRENT_LIMITS)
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
    *BMS_FIELDS,
)
FILE_COLUMNS = (
    *MESSAGE_FIELDS,
    *("cycle", "capacity_ah", "reference_soc", "core_temperature_c"),
    *("discharge_a", "charge_a", "power_w", "discharge_w", "charge_w", "state"),
)


class Dialect(Choices):
    """How a source names its fields, and the units and sign of values that do not state them."""

    fields: dict[str, str] = Field(default_factory=dict)
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "d"] = "s"
    voltage_unit: Literal["V", "cV", "dV", "mV", "uV"] = "V"
    # Of each cell and of the extremes, where it is not that of the total.
    cell_voltage_unit: Literal["V", "cV", "dV", "mV", "uV"] | None = None
    current_unit: Literal["A", "cA", "dA", "mA", "uA"] = "A"
    temperature_unit: Literal["C", "dC", "K", "dK", "F"] = "C"
    soc_unit: Literal["percent", "fraction"] = "percent"
    # "auto" is discharge in a message. In a file it is what the file shows.
    current_positive: Literal["auto", "discharge", "charge"] = "auto"
    timezone: str = "UTC"

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        if found := zone_name(name):
            return found
        raise ValueError(f"{name!r} is not a time zone such as Europe/Oslo")

    @field_validator("fields", "columns", mode="before", check_fields=False)
    @classmethod
    def _from_pairs(cls, value: Any) -> Any:
        """Take `time=Zeit,voltage_v=U` for a table. A name may itself hold a comma."""
        if isinstance(value, dict):
            return {folded(k) if isinstance(k, str) else k: theirs for k, theirs in value.items()}
        if not isinstance(value, str):
            return value
        pairs = [part.partition("=") for part in re.split(r",(?=\s*\w+\s*=)", value) if part]
        if not all(theirs.strip() for _, _, theirs in pairs):
            raise ValueError("write pairs such as time=Seconds,voltage_v=U")
        return {folded(ours): theirs.strip() for ours, _, theirs in pairs}

    @field_validator("fields")
    @classmethod
    def _known_fields(cls, names: dict[str, str]) -> dict[str, str]:
        for ours, theirs in names.items():
            if theirs.count("*") > (ours in ("cell_voltages_v", "cell_temperatures_c")):
                raise ValueError(f"{ours} has a * too many: one stands for a cell's number")
        return _only_known(names, MESSAGE_FIELDS)

    def zone(self) -> tzinfo:
        return zone_of(self.timezone)


class InputSettings(Dialect):
    """The dialect of messages and files, what only files need, and the limits."""

    columns: dict[str, str] = Field(default_factory=dict)
    encoding: str | None = None
    decimal: Literal["auto", ".", ","] = "auto"
    date_order: Literal["auto", "dmy", "mdy", "ymd"] = "auto"
    # Whether columns such as cell1, cell2 are read. Not set, they are unless series_cells is.
    per_cell: bool | None = None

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
        name = name and name.strip()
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


def zone_name(text: str) -> str | None:
    """A time zone's own spelling, or None if there is no such zone."""
    if folded(text) == "utc":
        return "UTC"
    try:
        return ZoneInfo(text).key
    except (KeyError, ValueError, OSError):
        return _zone_names().get(folded(text).replace("_", ""))


@cache
def _zone_names() -> dict[str, str]:
    return {folded(name).replace("_", ""): name for name in available_timezones()}


def zone_of(name: str) -> tzinfo:
    return UTC if name == "UTC" else ZoneInfo(name)
