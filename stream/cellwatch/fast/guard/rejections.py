"""What a person is told of a sample that the guard kept out."""

import math

from cellwatch.fast.guard.checks import PERSISTS, Fault
from cellwatch.model import records
from cellwatch.model.profile import Profile
from cellwatch.model.reading import Reading
from cellwatch.model.records import Record

# A record is the same however its sample came, so it names both places for a setting.
_OR_SOURCE = " (for an MQTT gateway, that key of its [[mqtt.sources]])"


def rejection(cell_id: str, fault: Fault, reading: Reading, profile: Profile) -> Record:
    reason, detail = _explain(fault, reading, profile)
    time = float(reading.time)
    return records.fault(reason, detail, cell_id, time if math.isfinite(time) else None)


def _explain(fault: Fault, reading: Reading, profile: Profile) -> tuple[str, str]:
    kept = "The rest of the sample was used."
    wild = f"It is taken as real if {PERSISTS} in a row are like it."
    match fault:
        case Fault.BAD_TIME:
            return "impossible_time", f"{_said(reading, 'time')} Check input.time_unit{_OR_SOURCE}."
        case Fault.BAD_VOLTAGE:
            hint = voltage_hint(float(reading.voltage_v), profile)
            if reading.voltage_v == 0:
                hint = "With no current either, that is a poll that failed."
            return "impossible_voltage", f"{_said(reading, 'voltage_v')} {hint}".strip()
        case Fault.BAD_CURRENT:
            hint = current_hint(float(reading.current_a), profile)
            return "impossible_current", f"{_said(reading, 'current_a')} {hint}".strip()
        case Fault.DUPLICATE:
            return "duplicate", "The same sample came before."
        case Fault.LATE:
            return "late", "Its time is before that of the cell's last sample."
        case Fault.FUTURE:
            return "future", "Its time is far ahead. The next sample's is believed if it agrees."
        case Fault.WILD_VOLTAGE:
            return "outlier", f"The current cannot explain {reading.voltage_v:g} V. {wild}"
        case Fault.WILD_CURRENT:
            return "outlier", f"The voltage does not answer to {reading.current_a:g} A. {wild}"
        case Fault.WILD_TEMPERATURE:
            return (
                "outlier",
                f"The jump to {reading.temperature_c:g} C is too fast. {wild} {kept}",
            )
        case Fault.BAD_TEMPERATURE:
            value = float(reading.temperature_c)
            kelvin = f" If it is in kelvin, set input.temperature_unit{_OR_SOURCE}."
            hint = kelvin if 250 < value < 350 else ""
            hint = " That is what a missing probe reads." if -300 <= value <= -39 else hint
            return "impossible_temperature", f"{_said(reading, 'temperature_c')}{hint} {kept}"
    return "impossible_temperature", f"{_said(reading, 'ambient_c')} {kept}"


def _said(reading: Reading, name: str) -> str:
    value = float(reading.record[name])
    if math.isnan(value):
        return f"{name} is missing."
    return f"{name} is not a number." if math.isinf(value) else f"{name} cannot be {value:g}."


def voltage_hint(voltage_v: float, profile: Profile) -> str:
    cells = voltage_v / (0.9 * profile.full_v)
    if 0.5 < cells / (1000 * profile.series_cells) < 1.2:
        return f"If it is in mV, set input.voltage_unit{_OR_SOURCE}."
    if 1.5 < cells < 450:
        return f"If it is a pack's, set series_cells (about {cells:.0f})."
    return ""


def current_hint(current_a: float, profile: Profile) -> str:
    if not math.isfinite(current_a):
        return ""
    rated = f"{profile.capacity_ah:g} Ah"
    return (
        f"If it is in mA, set input.current_unit{_OR_SOURCE}; "
        f"if the cell is not {rated}, set capacity_ah."
    )
