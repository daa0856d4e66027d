"""The guard: keeps impossible, repeated, late and wild readings from the filters."""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from cellwatch.jit import kernel
from cellwatch.model.noise import bits

MAX_CURRENT_C = 100.0
MAX_VOLTAGE_SHARE = 1.5  # of full_v
PERSISTS = 3  # this many wild readings in a row are real
CLOCK_RESETS = 3  # and so is a clock that has been behind for this many
MIN_GAP_S = 120.0
_DAY_S = 86400.0
_REMEMBERED = 8
_GENERATION = 768  # samples in each half of the Bloom filter


class Fault(IntEnum):
    NONE = 0
    # The sample is dropped.
    BAD_TIME = 1
    BAD_VOLTAGE = 2
    BAD_CURRENT = 3
    DUPLICATE = 4
    LATE = 5
    FUTURE = 6
    WILD_VOLTAGE = 7
    WILD_CURRENT = 8
    # Only that field is.
    BAD_TEMPERATURE = 9
    WILD_TEMPERATURE = 10
    BAD_AMBIENT = 11


GUARD = np.dtype(
    [
        ("samples", "i8"),
        # The last sample that was let through, per cell and in C.
        ("time", "f8"),
        ("voltage_v", "f8"),
        ("current_c", "f8"),
        ("temperature_c", "f8"),
        ("temperature_time", "f8"),
        ("usual_step_s", "f8"),
        ("time_before_gap", "f8"),  # NaN unless that sample followed a gap
        ("doubted_time", "f8"),
        # Runs of consecutive readings.
        ("late", "i4"),
        ("early", "i4"),
        ("wild", "i4"),
        ("wild_temperatures", "i4"),
        ("impossible", "i4"),
        ("no_probe", "i4"),
        ("marks", "u4", _REMEMBERED),  # hashes of the last samples
        ("seen", "u8", (2, 32)),  # and of many more, roughly: a Bloom filter
    ]
)


@kernel
def check(g: Any, m: Any, s: Any, ohm_ah: float, near_empty: bool) -> Fault:
    """Why the sample must be dropped, if it must. `ohm_ah` is the cell's resistance."""
    voltage_v, current_c = s.voltage_v / m.series_cells, s.current_a / m.capacity_ah
    if not abs(s.time) < 1e14:
        return Fault.BAD_TIME
    if not -0.5 <= voltage_v <= MAX_VOLTAGE_SHARE * m.full_v:
        g.impossible += 1
        return Fault.BAD_VOLTAGE
    if not abs(current_c) <= MAX_CURRENT_C:
        g.impossible += 1
        return Fault.BAD_CURRENT
    g.impossible = 0
    fault = _check_time(g, m, s) if g.samples else Fault.NONE
    if fault != Fault.NONE:
        return fault

    if g.samples == 0 or not 0 <= s.time - g.time <= gap_s(g):
        if not 0.5 * m.cutoff_v < voltage_v < m.full_v + 0.5:
            fault = Fault.WILD_VOLTAGE
    else:
        step_v, step_c = voltage_v - g.voltage_v, abs(current_c - g.current_c)
        drift_v = (s.time - g.time) * max(abs(current_c), abs(g.current_c)) / 300
        allowed_v = 0.25 + drift_v + step_c * max(0.25, 3 * ohm_ah)
        if near_empty:  # the voltage falls off a cliff, and springs back
            allowed_v += 0.3 * m.cutoff_v
        if abs(step_v) > allowed_v or voltage_v < 0.2 * g.voltage_v:
            fault = Fault.WILD_VOLTAGE
        elif step_c > 3 and abs(step_v) < 0.05 * ohm_ah * step_c and abs(current_c) > 3:
            fault = Fault.WILD_CURRENT
    g.wild = 0 if fault == Fault.NONE else g.wild + 1
    return fault if g.wild < PERSISTS else Fault.NONE


@kernel
def gap_s(g: Any) -> float:
    return max(MIN_GAP_S, 5 * g.usual_step_s)


@kernel
def _mark(s: Any) -> np.uint32:
    mark = bits(np.float64(s.time).view(np.uint64), 0)
    mark = bits(mark ^ np.float64(s.voltage_v).view(np.uint64), 0)
    return np.uint32(bits(mark ^ np.float64(s.current_a).view(np.uint64), 0))


@kernel
def _place(mark: np.uint32) -> tuple[np.uint32, np.uint64]:
    return mark >> 6 & 31, np.uint64(1) << np.uint64(mark & 63)


@kernel
def _remember(g: Any, mark: np.uint32) -> None:
    g.marks[g.samples % _REMEMBERED] = mark
    half = g.samples // _GENERATION % 2
    if g.samples % _GENERATION == 0:
        for word in range(32):
            g.seen[half, word] = 0
    place, bit = _place(mark)
    g.seen[half, place] |= bit


@kernel
def _check_time(g: Any, m: Any, s: Any) -> Fault:
    dt_s = s.time - g.time
    mark = _mark(s)
    if dt_s <= 0:
        for k in range(_REMEMBERED):
            if g.marks[k] == mark:
                g.late = 0
                return Fault.DUPLICATE
    if dt_s < 0:
        if 0 <= s.time - g.time_before_gap <= gap_s(g):  # so that gap was one wrong stamp
            g.time = g.time_before_gap
            return Fault.NONE
        # A gateway that sends its buffer again is behind too, but with samples that are known.
        word, bit = _place(mark)
        if (g.seen[0, word] | g.seen[1, word]) & bit and -dt_s < 4 * _GENERATION * g.usual_step_s:
            return Fault.LATE
        g.late = g.late + 1 if s.time >= g.doubted_time else 1
        g.doubted_time = s.time
        return Fault.LATE if g.late < CLOCK_RESETS else Fault.NONE
    busy = min(abs(g.current_c), abs(s.current_a / m.capacity_ah)) > m.filter.rest_current_c
    if dt_s > (_DAY_S if busy else 366 * _DAY_S) and g.early == 0:
        g.early = 1
        return Fault.FUTURE
    return Fault.NONE


@kernel
def accept(g: Any, m: Any, s: Any) -> tuple[float, bool]:
    """Record a sample that passed. Returns the time since the last, and whether that is a gap."""
    dt_s = s.time - g.time if g.samples else 0.0
    if g.samples == 0:
        g.temperature_c = math.nan
    gap = dt_s < 0 or dt_s > gap_s(g)
    if dt_s > 0:
        # Two long steps alike are a new pace, as when a gateway slows down at rest.
        again = gap and 0.5 < dt_s / (g.time - g.time_before_gap) < 2 and dt_s <= 3600
        if again or (g.samples == 1 and dt_s <= 900):
            g.usual_step_s, gap = dt_s, False
        elif not gap:
            g.usual_step_s += 0.2 * (dt_s - g.usual_step_s)
    g.time_before_gap = g.time if gap else math.nan
    _remember(g, _mark(s))
    g.samples += 1
    g.late = g.early = g.wild = 0
    g.time = s.time
    g.voltage_v, g.current_c = s.voltage_v / m.series_cells, s.current_a / m.capacity_ah
    return max(dt_s, 0.0), gap


@kernel
def lacks_probe(temperature_c: float) -> bool:
    """What converters read with nothing plugged in."""
    return -41 <= temperature_c <= -39 or -300 <= temperature_c <= -54


@kernel
def temperatures(g: Any, s: Any) -> tuple[float, float, Fault]:
    """The surface and ambient readings, NaN where they cannot be used."""
    surface_c, ambient_c, fault = s.temperature_c, s.ambient_c, Fault.NONE
    if not (-54 < ambient_c < 150 or math.isnan(ambient_c)):
        ambient_c, fault = math.nan, Fault.NONE if lacks_probe(ambient_c) else Fault.BAD_AMBIENT
    if math.isnan(surface_c):
        return surface_c, ambient_c, fault
    # Past 200 C is a code for "invalid", unless the cell was already on its way there.
    hottest_c = 1500.0 if g.temperature_c > 80 else 200.0
    if lacks_probe(surface_c) and not abs(surface_c - g.temperature_c) < 3:
        g.no_probe += 1
        return math.nan, ambient_c, Fault.BAD_TEMPERATURE if g.no_probe == 1 else fault
    if not -54 < surface_c < hottest_c:
        g.no_probe += 1
        return math.nan, ambient_c, Fault.BAD_TEMPERATURE
    g.no_probe = 0
    if abs(surface_c - g.temperature_c) > min(5 + 1.2 * abs(s.time - g.temperature_time), 60):
        g.wild_temperatures += 1
        if g.wild_temperatures < PERSISTS:
            return math.nan, ambient_c, Fault.WILD_TEMPERATURE
    else:
        g.wild_temperatures = 0
    g.temperature_c, g.temperature_time = surface_c, s.time
    return surface_c, ambient_c, fault
