"""The 21 features of a discharge curve, kept as running sums.

Source: Patil et al., Applied Energy 159 (2015), eqs. 10 to 16. For voltage and for temperature y:

    energy       = integral y^2 dt
    fluctuation  = sqrt(integral (y - mean)^2 dt)
    curvature    = mean of y'' / (1 + y'^2)^1.5
    convexity    = share of the time with y'' > 0
    skewness     = mean of (y - mean)^3 / sigma^3, and kurtosis likewise with fourth powers

with the least and greatest value and their times; and the charge drawn. The paper sums over
samples. These are integrals over time, so that they do not change with the sampling rate.
"""

import math
from typing import Any

import numpy as np

from cellwatch.jit import kernel
from cellwatch.model.records import Record, known

_CURVE = np.dtype(
    [
        ("samples", "f8"),
        ("origin", "f8"),  # the moments are about the first value, to keep their precision
        ("last", "f8"),
        ("duration_s", "f8"),
        ("sum1", "f8"),
        ("sum2", "f8"),
        ("sum3", "f8"),
        ("sum4", "f8"),
        ("first_slope", "f8"),
        ("slope", "f8"),
        ("convex_s", "f8"),
        ("low", "f8"),
        ("low_s", "f8"),
        ("high", "f8"),
        ("high_s", "f8"),
    ]
)
FEATURES = np.dtype([("charge_as", "f8"), ("voltage", _CURVE), ("temperature", _CURVE)])


@kernel
def start(f: Any) -> None:
    """Begin a discharge."""
    f.charge_as = f.voltage.samples = f.temperature.samples = 0.0


@kernel
def add(
    f: Any, elapsed_s: float, dt_s: float, voltage_v: float, current_a: float, temperature_c: float
) -> None:
    """Take in one sample, `elapsed_s` into the discharge and `dt_s` after the one before."""
    f.charge_as += current_a * dt_s
    _extend(f.voltage, elapsed_s, dt_s, voltage_v)
    if not math.isnan(temperature_c):
        _extend(f.temperature, elapsed_s, dt_s, temperature_c)


@kernel
def _extend(curve: Any, elapsed_s: float, dt_s: float, value: float) -> None:
    if curve.samples == 0:
        curve.origin = curve.low = curve.high = value
        curve.low_s = curve.high_s = elapsed_s
        curve.duration_s = curve.convex_s = 0.0
        curve.sum1 = curve.sum2 = curve.sum3 = curve.sum4 = 0.0
    elif dt_s > 0:
        slope = (value - curve.last) / dt_s
        if curve.duration_s == 0:
            curve.first_slope = slope
        elif slope > curve.slope:
            curve.convex_s += dt_s
        curve.slope = slope
        y = 0.5 * (value + curve.last) - curve.origin
        curve.duration_s += dt_s
        curve.sum1 += dt_s * y
        curve.sum2 += dt_s * y * y
        curve.sum3 += dt_s * y * y * y
        curve.sum4 += dt_s * y * y * y * y
    if value < curve.low:
        curve.low, curve.low_s = value, elapsed_s
    if value > curve.high:
        curve.high, curve.high_s = value, elapsed_s
    curve.last = value
    curve.samples += 1


def _names(signal: str, unit: str) -> tuple[str, ...]:
    endings = (f"min_{unit}", "min_time_s", f"max_{unit}", "max_time_s", f"energy_{unit}2s")
    endings_without_unit = ("fluctuation", "curvature", "convexity", "skewness", "kurtosis")
    return tuple(f"{signal}_{ending}" for ending in endings + endings_without_unit)


NAMES = ("charge_ah", *_names("voltage", "v"), *_names("temperature", "c"))


def summarise(f: Any) -> Record:
    """The features by name; None for those of a signal that was not measured."""
    values = (f["charge_as"] / 3600, *_describe(f["voltage"]), *_describe(f["temperature"]))
    return {
        name: known(value, 10 if name.endswith("curvature") else 5)
        for name, value in zip(NAMES, values, strict=True)
    }


def _describe(curve: Any) -> tuple[float, ...]:
    c = dict(zip(_CURVE.names or (), curve.item(), strict=True))
    duration_s = c["duration_s"]
    if c["samples"] == 0 or duration_s == 0:
        return (math.nan,) * 10
    m1, m2, m3, m4 = (c[f"sum{power}"] / duration_s for power in (1, 2, 3, 4))
    variance = max(m2 - m1 * m1, 0.0)
    spread = variance if variance > 1e-12 else math.nan
    # The curvature is the derivative of sin(atan y'), so its integral needs only the two ends.
    turn = math.sin(math.atan(c["slope"])) - math.sin(math.atan(c["first_slope"]))
    return (
        c["low"],
        c["low_s"],
        c["high"],
        c["high_s"],
        duration_s * (variance + (c["origin"] + m1) ** 2),
        math.sqrt(duration_s * variance),
        turn / duration_s,
        c["convex_s"] / duration_s,
        (m3 - 3 * m1 * m2 + 2 * m1**3) / spread**1.5,
        (m4 - 4 * m1 * m3 + 6 * m1 * m1 * m2 - 3 * m1**4) / spread**2,
    )
