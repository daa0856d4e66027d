"""The records of the fast stage's rare events: a finished discharge, and a rejected sample."""

import math
from typing import Any

from cellwatch.fast import features, guard
from cellwatch.fast.capacity import Method
from cellwatch.fast.guard import Fault
from cellwatch.model.profile import Profile
from cellwatch.model.records import Record, known


def cycle_record(cell_id: str, cell: Any, profile: Profile) -> Record:
    cycle, capacity, rated_ah = cell["cycle"], cell["capacity"], profile.capacity_ah
    method, measured_s = Method(capacity["method"]), float(cycle["temperature_s"])
    counted = cycle["reached"] and cycle["whole"]
    return {
        "cell_id": cell_id,
        "time": float(cycle["end_time"]),
        "cycle": int(cycle["number"]),
        "start_time": float(cycle["start_time"]),
        "cutoff_time": float(cycle["end_time"]) if cycle["reached"] else None,
        "delivered_ah": known(cycle["drawn"] * rated_ah, 6) if counted else None,
        "discharged_ah": known(cycle["deepest"] * rated_ah, 6),
        "capacity_ah": known(capacity["value"] * rated_ah, 6),
        "capacity_sigma_ah": known(capacity["sigma"] * rated_ah, 6),
        "capacity_method": method.name.lower() if method else None,
        "reached_cutoff": bool(cycle["reached"]),
        "from_full": bool(cycle["from_full"]),
        "mean_current_a": known(3600 * rated_ah * cycle["deepest"] / cycle["loaded_s"], 5),
        "mean_temperature_c": known(cycle["temperature_cs"] / measured_s, 2)
        if measured_s
        else None,
        "rest_s": known(cycle["rest_s"], 1),
        "resistance_ohm": known(capacity["ohm_ah"] * profile.series_cells / rated_ah, 7),
        "throughput_ah": known(cycle["throughput"] * rated_ah, 5),
        "features": features.summarise(cycle["features"]),
    }


def rejection(cell_id: str, fault: Fault, sample: Any, profile: Profile) -> Record:
    reason, detail = _explain(fault, sample, profile)
    time = float(sample["time"])
    return {
        "cell_id": cell_id,
        "time": time if math.isfinite(time) else None,
        "reason": reason,
        "detail": detail,
    }


def _explain(fault: Fault, sample: Any, profile: Profile) -> tuple[str, str]:
    kept = "The rest of the sample was used."
    wild = f"It is taken as real if {guard.PERSISTS} in a row are like it."
    match fault:
        case Fault.BAD_TIME:
            return "impossible_time", f"{_said(sample, 'time')} Check input.time_unit."
        case Fault.BAD_VOLTAGE:
            hint = voltage_hint(float(sample["voltage_v"]), profile)
            return "impossible_voltage", f"{_said(sample, 'voltage_v')} {hint}".strip()
        case Fault.BAD_CURRENT:
            hint = current_hint(float(sample["current_a"]), profile)
            return "impossible_current", f"{_said(sample, 'current_a')} {hint}".strip()
        case Fault.DUPLICATE:
            return "duplicate", "The same sample came before."
        case Fault.LATE:
            return "late", "Its time is before that of the cell's last sample."
        case Fault.FUTURE:
            return "future", "Its time is far ahead. The next sample's is believed if it agrees."
        case Fault.WILD_VOLTAGE:
            return "outlier", f"The current cannot explain {sample['voltage_v']:g} V. {wild}"
        case Fault.WILD_CURRENT:
            return "outlier", f"The voltage does not answer to {sample['current_a']:g} A. {wild}"
        case Fault.WILD_TEMPERATURE:
            return (
                "outlier",
                f"The jump to {sample['temperature_c']:g} C is too fast. {wild} {kept}",
            )
        case Fault.BAD_TEMPERATURE:
            value = float(sample["temperature_c"])
            hint = " If it is in kelvin, set input.temperature_unit." if 250 < value < 350 else ""
            hint = " That is what a missing probe reads." if -300 <= value <= -39 else hint
            return "impossible_temperature", f"{_said(sample, 'temperature_c')}{hint} {kept}"
    return "impossible_temperature", f"{_said(sample, 'ambient_c')} {kept}"


def _said(sample: Any, name: str) -> str:
    value = float(sample[name])
    if math.isnan(value):
        return f"{name} is missing."
    return f"{name} is not a number." if math.isinf(value) else f"{name} cannot be {value:g}."


def voltage_hint(voltage_v: float, profile: Profile) -> str:
    cells = voltage_v / (0.9 * profile.full_v)
    if 0.5 < cells / (1000 * profile.series_cells) < 1.2:
        return "If it is in mV, set input.voltage_unit."
    if 1.5 < cells < 450:
        return f"If it is a pack's, set series_cells (about {cells:.0f})."
    return ""


def current_hint(current_a: float, profile: Profile) -> str:
    if not math.isfinite(current_a):
        return ""
    rated = f"{profile.capacity_ah:g} Ah"
    return f"If it is in mA, set input.current_unit; if the cell is not {rated}, set capacity_ah."
