"""From the units that a source uses to seconds, volts, amperes and degrees Celsius."""

import numpy as np

from cellwatch.model.reading import Floats

_PREFIXES = {"": 1, "d": 10, "c": 100, "m": 1e3, "u": 1e6}

# For each unit: (value + shift) * times / over. Dividing makes 3712 mV exactly the float 3.712.
_SCALES: dict[str, tuple[float, float, float]] = {
    **{p + unit: (0, 1, over) for p, over in _PREFIXES.items() for unit in ("V", "A", "Ah")},
    "W": (0, 1, 1),
    "kW": (0, 1e3, 1),
    "s": (0, 1, 1),
    "ms": (0, 1, 1e3),
    "us": (0, 1, 1e6),
    "ns": (0, 1, 1e9),
    "min": (0, 60, 1),
    "h": (0, 3600, 1),
    "d": (0, 86400, 1),
    "C": (0, 1, 1),
    "dC": (0, 1, 10),
    "K": (-273.15, 1, 1),
    "dK": (-2731.5, 1, 10),
    "F": (-32, 5, 9),
    "%": (0, 1, 100),
    "": (0, 1, 1),
    # A BMS's state of charge stays in per cent.
    "percent": (0, 1, 1),
    "fraction": (0, 100, 1),
    "ppm": (0, 1, 1e4),
}


def convert(values: Floats, unit: str, *, negate: bool = False) -> Floats:
    """The values in our units, with one bit pattern each for zero, "not sent" and "unreadable"."""
    shift, times, over = _SCALES[unit]
    if (shift, times, over) == (0, 1, 1):
        result = 0.0 - values if negate else values + 0.0
    else:
        with np.errstate(all="ignore"):
            result = (values + shift) * (-times if negate else times) / over + 0.0
    if not np.isfinite(result).all():
        result[np.isnan(result)] = np.nan
        result[np.isinf(result)] = np.inf
    return result


def seconds(value: float, unit: str) -> float:
    _, times, over = _SCALES[unit]
    return value * times / over + 0.0
