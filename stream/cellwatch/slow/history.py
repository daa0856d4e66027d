"""A cell's capacity over its whole life, cleaned and in a fixed space.

The latest measurements are kept as they came. Each is judged against a repeated-median line
through its neighbours (Siegel, Biometrika 69, 1982), which holds with almost half of them wrong,
so a low first cycle, an aborted one or a spike is replaced by the line. Once a measurement has as
many neighbours after it as before, it joins the bins, which double in width when they are full.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

WINDOW = 15
PENDING = WINDOW // 2
BINS = 64
OUTLIER_SIGMAS = 3.5
MIN_NOISE = 2e-4  # of rated capacity
FALSE_DIP = (
    0.1  # a cell never wins back this much, so a stretch this far under a later one is false
)

# Columns of a measurement, and of a bin, whose weights are sums and other columns means.
CYCLE, SOH, EXPOSURE, WEIGHT, RESISTANCE, RESISTANCE_WEIGHT = range(6)

HISTORY = np.dtype(
    [
        ("count", "i8"),
        ("first_cycle", "f8"),
        ("bin_cycles", "f8"),
        ("noise", "f8"),
        ("recent", "f4", (WINDOW, 6)),
        ("bins", "f4", (BINS, 6)),
    ]
)


class Level(NamedTuple):
    """What the latest measurements say of the state of health now."""

    soh: float
    sigma: float
    noise: float  # of one measurement
    trusted: bool  # whether the last measurement agrees with the others


def median(values: Array) -> float:
    """As np.median, which takes ten times as long on so few values."""
    ordered = np.sort(values)
    return 0.5 * float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2])


def add(
    history: Any, cycle: float, soh: float, sigma: float, exposure: float, resistance: float
) -> None:
    """Take in a measurement. `sigma` and `resistance` may be NaN."""
    if not history["count"]:
        history["first_cycle"], history["bin_cycles"] = cycle, 1
    weight = 1 / (1 + (sigma / 0.01) ** 2) if sigma > 0 else 1.0
    has_resistance = resistance > 0
    recent = history["recent"]
    recent[:-1] = recent[1:]
    recent[-1] = cycle, soh, exposure, weight, resistance if has_resistance else 0, has_resistance
    history["count"] += 1
    if history["count"] > PENDING:
        rows, _, noise = _cleaned(history)
        history["noise"] += (noise - history["noise"]) / min(history["count"] - PENDING, 30)
        _file(history, rows[-1 - PENDING])


def read(history: Any) -> tuple[Array, Level]:
    """The cleaned history, oldest row first, and the level now."""
    if not history["count"]:
        return np.empty((0, 6)), Level(math.nan, math.nan, math.nan, False)
    rows, trusted, noise = _cleaned(history)
    bins = history["bins"]
    curve = np.concatenate([bins[bins[:, WEIGHT] > 0], rows[-PENDING:]])
    later_best = np.maximum.accumulate(curve[::-1, SOH])[::-1]
    curve = curve[curve[:, SOH] > later_best - FALSE_DIP]
    cycle, soh, weight = rows[:, CYCLE], rows[:, SOH], rows[:, WEIGHT]
    total = weight.sum()
    offset = cycle - weight @ cycle / total
    level, leverage = weight @ soh / total, 1 / len(rows)
    if len(rows) >= 5:
        spread = weight @ offset**2
        level += offset[-1] * (weight @ (offset * soh)) / spread
        leverage += offset[-1] ** 2 * total / spread / len(rows)
    stated = 0.01 * math.sqrt(max(len(rows) / total - 1, 0))
    sigma = max(noise, stated) * math.sqrt(leverage)
    return curve, Level(max(float(level), 0.0), sigma, max(noise, stated), trusted)


def latest(history: Any, count: int) -> Array:
    """The last `count` measurements as they came, or all if there are fewer."""
    return history["recent"][WINDOW - min(count, history["count"], WINDOW) :].astype(float)


def _cleaned(history: Any) -> tuple[Array, bool, float]:
    rows = latest(history, WINDOW)
    count = len(rows)
    if count < 3:
        rows[:, SOH] = rows[:, SOH].max()  # a wrong measurement is nearly always a low one
        return rows, True, 0.01
    cycle, soh = rows[:, CYCLE] - rows[-1, CYCLE], rows[:, SOH]
    slope = 0.0
    if count >= 5:
        run = cycle[:, None] - cycle
        slopes = (soh[:, None] - soh) / np.where(run == 0, np.nan, run)
        slopes.sort(axis=1)  # each point's slope to itself is NaN, and goes last
        slope = median(0.5 * (slopes[:, (count - 1) // 2] + slopes[:, (count - 2) // 2]))
    line = slope * cycle + median(soh - slope * cycle)
    miss = np.abs(soh - line)
    noise = max(1.6 * median(miss), MIN_NOISE)
    wild = miss > OUTLIER_SIGMAS * max(noise, history["noise"]) / np.sqrt(rows[:, WEIGHT])
    rows[wild, SOH] = line[wild]
    return rows, not wild[-1], max(noise, float(history["noise"]))


def _file(history: Any, row: Array) -> None:
    bins = history["bins"]
    while (index := int((row[CYCLE] - history["first_cycle"]) // history["bin_cycles"])) >= BINS:
        bins[: BINS // 2] = _merged(bins[0::2].astype(float), bins[1::2].astype(float))
        bins[BINS // 2 :] = 0
        history["bin_cycles"] *= 2
    bins[index] = _merged(bins[index].astype(float), row)


def _merged(a: Array, b: Array) -> Array:
    out = a + b
    for means, weight in ((slice(0, WEIGHT), WEIGHT), (slice(RESISTANCE, -1), RESISTANCE_WEIGHT)):
        share = b[..., weight, None] / np.maximum(out[..., weight, None], 1e-30)
        out[..., means] = a[..., means] + share * (b[..., means] - a[..., means])
    return out
