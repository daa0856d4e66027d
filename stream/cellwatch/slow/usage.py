"""How a cell has been used, and so how it is taken to be used from now on."""

import math
from typing import Any, NamedTuple

import numpy as np

from cellwatch.model.life import coldness, finite
from cellwatch.model.profile import Profile
from cellwatch.model.records import Record

MEMORY_CYCLES = 20  # habits are means over this many cycles, or over a third of those seen

USAGE = np.dtype(
    [
        ("events", "i8"),
        ("cycle", "f8"),
        ("cycles_seen", "f8"),
        ("time", "f8"),
        ("timed_cycle", "f8"),
        ("throughput_ah", "f8"),
        ("temperature_c", "f8"),
        ("has_temperature", "i8"),
        ("exposure", "f8"),  # the ageing clock: full cycles at 25 C that would age a cell as much
        ("shortest_s", "f8"),
        # Habits, per cycle.
        ("depth", "f8"),
        ("pace", "f8"),
        ("cycle_s", "f8"),
        ("emptied", "f8"),  # how often the cut-off decided the charge drawn
        ("soh", "f8"),
    ]
)


class Use(NamedTuple):
    """What happened since the cell's previous event."""

    cycles: float
    full_cycles: float  # charge drawn, over rated capacity
    temperature_c: float
    rest_s: float
    gain: float  # its weight in the habits


def advance(usage: Any, event: Record, cycle: float, profile: Profile) -> Use:
    """Take in an event. The first stands for all the cycles before it, as if they were like it."""
    first = not usage["events"]
    cycles = max(cycle - float(usage["cycle"]), 1.0)
    if first:
        usage["depth"], usage["temperature_c"], usage["time"] = 1.0, 25.0, math.nan
    usage["events"] += 1
    usage["cycle"] = cycle
    usage["cycles_seen"] += 1 if first else cycles
    gain = _gain(usage, cycles)

    throughput_ah = finite(event.get("throughput_ah"))
    full_cycles = (throughput_ah - float(usage["throughput_ah"])) / profile.capacity_ah
    emptied = throughput_ah > 0 and event.get("reached_cutoff") is True
    usage["emptied"] += gain * (emptied - usage["emptied"])
    if 0.2 < (soh := finite(event.get("capacity_ah")) / profile.capacity_ah) < 2:
        usage["soh"] += gain * (soh - usage["soh"]) if usage["soh"] else soh
    if not 0 < full_cycles < 100 * cycles:
        full_cycles = float(usage["depth"]) * cycles
    if not throughput_ah >= 0:
        throughput_ah = usage["throughput_ah"] + full_cycles * profile.capacity_ah
    usage["throughput_ah"] = throughput_ah
    if -60 < (temperature_c := finite(event.get("mean_temperature_c"))) < 120:
        usage["temperature_c"], usage["has_temperature"] = temperature_c, True
    temperature_c = float(usage["temperature_c"])
    exposure = full_cycles * math.exp(-profile.life.activation_j_mol * coldness(temperature_c))
    usage["exposure"] += exposure
    usage["depth"] += gain * (full_cycles / cycles - usage["depth"])
    usage["pace"] += gain * (exposure / cycles - usage["pace"])

    idle_s = _keep_time(usage, finite(event.get("time")), cycle)
    rest_s = finite(event.get("rest_s"))
    return Use(cycles, full_cycles, temperature_c, rest_s if rest_s >= 0 else idle_s, gain)


def shrinkage(usage: Any, soh: float) -> float:
    """A cycle's throughput at this health, over the usual one: it fades if the cell is emptied."""
    return 1 + float(usage["emptied"] * (soh / (usage["soh"] or soh) - 1))


def days_per_cycle(usage: Any) -> float:
    return float(usage["cycle_s"]) / 86400 or math.nan


def _gain(usage: Any, cycles: float, skipped: int = 0) -> float:
    seen = max(float(usage["cycles_seen"]) - skipped, 1.0)
    return min(cycles / min(seen, max(MEMORY_CYCLES, seen / 3)), 1.0)


def _keep_time(usage: Any, time: float, cycle: float) -> float:
    """Returns how much longer than a quick cycle this one took: its rest, if none is given."""
    if math.isnan(time):
        return 0.0
    cycles = cycle - float(usage["timed_cycle"])
    elapsed_s = time - float(usage["time"])
    usage["time"], usage["timed_cycle"] = time, cycle
    if not 0 < elapsed_s < 3e7 * cycles:  # the first time, or a clock that was set
        return 0.0
    each_s = elapsed_s / cycles
    gain = _gain(usage, cycles, skipped=1) if usage["cycle_s"] else 1.0
    usage["cycle_s"] += gain * (each_s - usage["cycle_s"])
    usage["shortest_s"] = min(1.05 * usage["shortest_s"] or each_s, each_s)
    return each_s - float(usage["shortest_s"])
