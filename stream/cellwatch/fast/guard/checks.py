"""The guard: keeps impossible, repeated, late and wild readings from the filters."""

import math
from enum import IntEnum
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.noise import bits
from cellwatch.model.reading import Reading
from cellwatch.model.struct import Int32, Struct

MAX_CURRENT_C = 100.0  # no cell gives more, so the unit or the rating is wrong
MAX_VOLTAGE_SHARE = 1.5  # of full_v
PERSISTS = 3  # this many wild readings in a row are real
CLOCK_RESETS = 3  # and so is a clock that has been behind for this many
MIN_GAP_S = 120.0  # over a shorter silence the current can still be interpolated
_GAP_STEPS = 5  # and so it can over a few missed polls of a slow gateway
_FREE_STEP_V = 0.25  # a step that relaxation can explain with no change of current
# Charge that goes on into a full cell drives its voltage up a wall, and that must not be hidden.
_KNEE_SHARE = 0.95  # of full_v
_KNEE_SLOPES = 3.0
_UNANSWERED_STEP_C = 3.0  # a step of current this large must show in the voltage
# A real surface moves no faster than this between readings.
_FREE_STEP_K = 5.0
_FASTEST_K_S = 1.2
_DAY_S = 86400.0
_REMEMBERED = 8  # samples, to tell a duplicate from a late one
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


class Guard(Struct):
    samples: int  # let through so far

    # The last sample that was let through, per cell and in C.
    time: float
    voltage_v: float
    current_c: float
    temperature_c: float  # the last that could be used
    temperature_time: float

    usual_step_s: float  # the gateway's pace
    time_before_gap: float  # NaN unless the last sample followed a gap
    doubted_time: float  # of the last sample that was dropped as late

    # How many readings in a row were of each kind.
    late: Int32
    future: Int32
    outliers: Int32
    temperature_outliers: Int32
    impossible: Int32
    no_probe: Int32

    recent_hashes: Annotated[NDArray[np.uint32], _REMEMBERED]  # of the last samples
    bloom: Annotated[NDArray[np.uint64], (2, 32)]  # a Bloom filter of many more


@kernel
def check(
    guard: Guard, model: Model, reading: Reading, ohm_ah: float, near_empty: bool, slack_c: float
) -> Fault:
    """Why the sample must be dropped, if it must.

    `ohm_ah` is the cell's resistance, and `slack_c` a step of current that may be out of sight.
    """
    voltage_v, current_c = (
        reading.voltage_v / model.series_cells,
        reading.current_a / model.capacity_ah,
    )
    if not abs(reading.time) < 1e14:
        return Fault.BAD_TIME
    unanswered = voltage_v == 0 and current_c == 0  # what a gateway sends when a poll fails
    if unanswered or not -0.5 <= voltage_v <= MAX_VOLTAGE_SHARE * model.full_v:
        guard.impossible += 1
        return Fault.BAD_VOLTAGE
    if not abs(current_c) <= MAX_CURRENT_C:
        guard.impossible += 1
        return Fault.BAD_CURRENT
    guard.impossible = 0
    fault = _check_time(guard, model, reading) if guard.samples else Fault.NONE
    if fault != Fault.NONE:
        return fault

    if guard.samples == 0 or not 0 <= reading.time - guard.time <= gap_s(guard):
        if not 0.5 * model.cutoff_v < voltage_v < model.full_v + 0.5:
            fault = Fault.WILD_VOLTAGE
    else:
        step_v, step_c = voltage_v - guard.voltage_v, abs(current_c - guard.current_c)
        drift_v = (reading.time - guard.time) * max(abs(current_c), abs(guard.current_c)) / 300
        allowed_v = _FREE_STEP_V + drift_v + (step_c + slack_c) * max(0.25, 3 * ohm_ah)
        if near_empty:  # the voltage falls off a cliff, and springs back
            allowed_v += 0.3 * model.cutoff_v
        charging = max(current_c, guard.current_c) < 0
        if charging and step_v > 0 and guard.voltage_v > _KNEE_SHARE * model.full_v:
            allowed_v += _KNEE_SLOPES * drift_v
        if abs(step_v) > allowed_v or voltage_v < 0.2 * guard.voltage_v:
            fault = Fault.WILD_VOLTAGE
        elif (
            slack_c == 0
            and step_c > _UNANSWERED_STEP_C
            and abs(step_v) < 0.05 * ohm_ah * step_c
            and abs(current_c) > _UNANSWERED_STEP_C
        ):
            fault = Fault.WILD_CURRENT
    guard.outliers = 0 if fault == Fault.NONE else guard.outliers + 1
    return fault if guard.outliers < PERSISTS else Fault.NONE


@kernel
def is_swap(guard: Guard, model: Model, reading: Reading) -> bool:
    """Whether a sample that passed is a lasting jump from one sound voltage to another."""
    voltage_v, highest_v = reading.voltage_v / model.series_cells, model.full_v + 0.05
    sound = (
        model.cutoff_v
        < min(voltage_v, guard.voltage_v)
        <= max(voltage_v, guard.voltage_v)
        < highest_v
    )
    return guard.outliers >= PERSISTS and sound and abs(voltage_v - guard.voltage_v) > _FREE_STEP_V


@kernel
def gap_s(guard: Guard) -> float:
    return max(MIN_GAP_S, _GAP_STEPS * guard.usual_step_s)


@kernel
def _hash(reading: Reading) -> np.uint32:
    digest = bits(np.float64(reading.time).view(np.uint64), 0)
    digest = bits(digest ^ np.float64(reading.voltage_v).view(np.uint64), 0)
    return np.uint32(bits(digest ^ np.float64(reading.current_a).view(np.uint64), 0))


@kernel
def _bloom_place(digest: np.uint32) -> tuple[np.uint32, np.uint64]:
    return digest >> 6 & 31, np.uint64(1) << np.uint64(digest & 63)


@kernel
def _remember(guard: Guard, digest: np.uint32) -> None:
    guard.recent_hashes[guard.samples % _REMEMBERED] = digest
    half = guard.samples // _GENERATION % 2
    if guard.samples % _GENERATION == 0:
        for word in range(32):
            guard.bloom[half, word] = 0
    place, bit = _bloom_place(digest)
    guard.bloom[half, place] |= bit


@kernel
def _check_time(guard: Guard, model: Model, reading: Reading) -> Fault:
    dt_s = reading.time - guard.time
    digest = _hash(reading)
    if dt_s <= 0:
        for k in range(_REMEMBERED):
            if guard.recent_hashes[k] == digest:
                guard.late = 0
                return Fault.DUPLICATE
    if dt_s < 0:
        if (
            0 <= reading.time - guard.time_before_gap <= gap_s(guard)
        ):  # so that gap was one wrong stamp
            guard.time = guard.time_before_gap
            return Fault.NONE
        # A gateway that sends its buffer again is behind too, but with samples that are known.
        word, bit = _bloom_place(digest)
        if (
            guard.bloom[0, word] | guard.bloom[1, word]
        ) & bit and -dt_s < 4 * _GENERATION * guard.usual_step_s:
            return Fault.LATE
        guard.late = guard.late + 1 if reading.time >= guard.doubted_time else 1
        guard.doubted_time = reading.time
        return Fault.LATE if guard.late < CLOCK_RESETS else Fault.NONE
    busy = (
        min(abs(guard.current_c), abs(reading.current_a / model.capacity_ah))
        > model.filter.rest_current_c
    )
    if dt_s > (_DAY_S if busy else 366 * _DAY_S) and guard.future == 0:
        guard.future = 1
        return Fault.FUTURE
    return Fault.NONE


@kernel
def accept(guard: Guard, model: Model, reading: Reading) -> tuple[float, bool]:
    """Record a sample that passed. Returns the time since the last, and whether that is a gap."""
    dt_s = reading.time - guard.time if guard.samples else 0.0
    if guard.samples == 0:
        guard.temperature_c = math.nan
    gap = dt_s < 0 or dt_s > gap_s(guard)
    if dt_s > 0:
        # Two long steps alike are a new pace, as when a gateway slows down at rest.
        again = gap and 0.5 < dt_s / (guard.time - guard.time_before_gap) < 2 and dt_s <= 3600
        if again or (guard.samples == 1 and dt_s <= 900):
            guard.usual_step_s, gap = dt_s, False
        elif not gap:
            guard.usual_step_s += 0.2 * (dt_s - guard.usual_step_s)
    guard.time_before_gap = guard.time if gap else math.nan
    _remember(guard, _hash(reading))
    guard.samples += 1
    guard.late = guard.future = guard.outliers = 0
    guard.time = reading.time
    guard.voltage_v, guard.current_c = (
        reading.voltage_v / model.series_cells,
        reading.current_a / model.capacity_ah,
    )
    return max(dt_s, 0.0), gap


@kernel
def lacks_probe(temperature_c: float) -> bool:
    """What converters read with nothing plugged in."""
    return -41 <= temperature_c <= -39 or -300 <= temperature_c <= -54


@kernel
def temperatures(guard: Guard, reading: Reading) -> tuple[float, float, Fault]:
    """The surface and ambient readings, NaN where they cannot be used."""
    surface_c, ambient_c, fault = reading.temperature_c, reading.ambient_c, Fault.NONE
    if not (-54 < ambient_c < 150 or math.isnan(ambient_c)):
        ambient_c, fault = math.nan, Fault.NONE if lacks_probe(ambient_c) else Fault.BAD_AMBIENT
    if math.isnan(surface_c):
        return surface_c, ambient_c, fault
    # Past 200 C is a code for "invalid", unless the cell was already on its way there.
    hottest_c = 1500.0 if guard.temperature_c > 80 else 200.0
    if lacks_probe(surface_c) and not abs(surface_c - guard.temperature_c) < 3:
        guard.no_probe += 1
        return math.nan, ambient_c, Fault.BAD_TEMPERATURE if guard.no_probe == 1 else fault
    if not -54 < surface_c < hottest_c:
        guard.no_probe += 1
        return math.nan, ambient_c, Fault.BAD_TEMPERATURE
    guard.no_probe = 0
    allowed_k = _FREE_STEP_K + _FASTEST_K_S * abs(reading.time - guard.temperature_time)
    if abs(surface_c - guard.temperature_c) > min(allowed_k, 60):
        guard.temperature_outliers += 1
        if guard.temperature_outliers < PERSISTS:
            return math.nan, ambient_c, Fault.WILD_TEMPERATURE
    else:
        guard.temperature_outliers = 0
    guard.temperature_c, guard.temperature_time = surface_c, reading.time
    return surface_c, ambient_c, fault
