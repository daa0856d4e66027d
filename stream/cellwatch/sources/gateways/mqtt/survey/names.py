"""Which of a message's fields are a battery's, by their names."""

import re
from collections.abc import Iterator
from typing import Any

from cellwatch.config.input import BMS_FIELDS, CELL_EXTREMES
from cellwatch.sources.files.header.devices import devices
from cellwatch.sources.files.header.names import name_of

_OF_PACK = r"(?:(?:pack|batt?(?:ery)?|total|bms)_?)?"
_CELL = r"_?(?:v|volts?|voltages?)?_?"
_NAMES = {
    "cell_voltages_v": rf"{_OF_PACK}(?:v_?)?cells?{_CELL}(?:\*{_CELL})?(?:m?v)?|voltages",
    "voltage_v": rf"{_OF_PACK}(?:voltage|volts?|v|u)(?:_?m?v)?",
    "current_a": rf"{_OF_PACK}(?:current|amps?|i)(?:_?m?a)?",
    "cell_temperatures_c": rf"{_OF_PACK}(?:cell_?)?(?:\*_?)?temp(?:erature)?s?_?\*?(?:_?c)?",
    "temperature_c": rf"{_OF_PACK}temp(?:erature)?(?:_?c)?",
}
_OF_BATTERIES = re.compile(r"batt|bms|cell|pack|soc|voltage_v|modbus", re.IGNORECASE)
_DEEPEST = 4
_NONE = 65535  # what a BMS sends for no value
_SURELY_MV = 1500  # no cell and no pack has so many volts


def guess(message: dict[str, Any], topic: str) -> dict[str, Any] | None:
    """The settings that read it, or None if it is no battery's: a socket has a voltage too."""
    fields: dict[str, str] = {}
    values: dict[str, float] = {}
    leaves = list(_leaves(message))
    for path, value, several in leaves:
        name = re.sub(r"[^a-z*0-9]+", "_", path.rpartition(".")[2].lower()).strip("_")
        for field, pattern in _NAMES.items():
            if several == field.startswith("cell_") and re.fullmatch(pattern, name):
                if field not in fields or path == field:
                    fields[field], values[field] = path, value
                break
    voltage = "cell_voltages_v" if "cell_voltages_v" in fields else "voltage_v"
    words = " ".join([topic, *(path for path, _, _ in leaves)])
    if voltage not in fields or not _OF_BATTERIES.search(words):
        return None
    found: dict[str, Any] = {}
    if values[voltage] > _SURELY_MV:
        found["voltage_unit"] = "mV"
    if re.search(r"(?:[^a-zA-Z]ma|mA)\W*$", fields.get("current_a", "")):
        found["current_unit"] = "mA"
    lone = [(path, value) for path, value, several in leaves if not several]
    # A BMS's figures go by the same names as in a file's header.
    for device in sorted(devices([name_of(p) for p, _ in lone], BMS_FIELDS), key=lambda d: d.rank):
        for field, (k, _) in device.columns.items():
            fields[field], values[field] = lone[k]
    in_mv = [
        values[field] > _SURELY_MV for field in CELL_EXTREMES if 0 < values.get(field, 0) < _NONE
    ]
    if in_mv and voltage == "voltage_v" and in_mv[0] != ("voltage_unit" in found):
        found["cell_voltage_unit"] = "mV" if in_mv[0] else "V"
    if 0 < values.get("bms_soc_pct", 0) < 1:
        found["soc_unit"] = "fraction"
    if renamed := {field: path for field, path in fields.items() if path != field}:
        found["fields"] = renamed
    return found


def _leaves(message: dict[str, Any], above: str = "") -> Iterator[tuple[str, float, bool]]:
    """Each number's path, and whether it is one of several: in a list, or numbered, as `cell*`."""
    for key, value in message.items():
        several = isinstance(value, list)
        first = value[0] if several and value else value
        if isinstance(value, dict) and above.count(".") < _DEEPEST:
            yield from _leaves(value, f"{above}{key}.")
        elif type(first) in (int, float) and "*" not in above + key:
            starred = key if several else re.sub(r"\d+", "*", key, count=1)
            yield above + starred, first, several or starred != key
