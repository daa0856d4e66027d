"""What the signals say outright: that the cell is full, or that no current flows."""

from typing import Any

import numpy as np

from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel

_TAPER_C = 0.07
_TAPER_S = 60.0
_STILL_C = 0.03
_STILL_WITHIN_C = 0.004
_STILL_S = 90.0

ANCHORS = np.dtype(
    [
        ("taper_s", "f8"),
        ("still_s", "f8"),
        ("still_charge_s", "f8"),  # the integral of the current over still_s, in C s
        ("told_c", "f8"),  # the last standstill that was reported
        ("untold_s", "f8"),  # counts down to when the same one is news again
    ]
)


@kernel
def looks_full(m: Any, r: Reading) -> bool:
    """For a first reading, or the first after a gap."""
    return r.current_c > -_TAPER_C and r.voltage_v >= m.rested_full_v


@kernel
def has_tapered(a: Any, m: Any, r: Reading) -> bool:
    """The cell has been held at its full voltage, and takes little current."""
    held = r.voltage_v >= m.charged_full_v and -_TAPER_C < r.load_c < 0.005
    a.taper_s = a.taper_s + r.dt_s if held else 0.0
    return a.taper_s >= _TAPER_S


@kernel
def stands_still(a: Any, r: Reading) -> bool:
    """True once for each small, steady current. It is then in `told_c`."""
    a.untold_s -= r.dt_s
    mean_c = a.still_charge_s / a.still_s if a.still_s > 0 else r.current_c
    if (
        abs(r.current_c) > _STILL_C
        or abs(r.current_c - mean_c) > _STILL_WITHIN_C
        or a.taper_s > 0
        and r.load_c < -0.003
    ):
        a.still_s = a.still_charge_s = 0.0
        return False
    a.still_s += r.dt_s
    a.still_charge_s += r.dt_s * r.current_c
    if a.still_s < _STILL_S or (a.untold_s > 0 and abs(mean_c - a.told_c) < _STILL_WITHIN_C):
        return False
    a.told_c, a.untold_s = mean_c, 86400.0
    return True
