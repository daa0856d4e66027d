"""What the signals say outright: that the cell is full, or that no current flows."""

from typing import Any

import numpy as np

from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import step_ohm_ah

_TAPER_C = 0.07
_TAPER_S = 60.0
MAX_OFFSET_C = 0.03
ZERO_C = 0.003  # a load that cancels an offset this closely is too unlikely
_ZERO_S = 5.0
_SOUND_S = 86400.0  # for this long after reading zero, a small current is a real load
_STILL_WITHIN_C = 0.004
_STILL_S = 120.0

ANCHORS = np.dtype(
    [
        ("taper_s", "f8"),
        ("still_s", "f8"),
        ("still_samples", "f8"),
        ("still_sum_c", "f8"),
        ("sound_s", "f8"),
        ("told_c", "f8"),  # the last standstill that was reported
        ("untold_s", "f8"),  # counts down to when the same one is news again
    ]
)


@kernel
def looks_full(m: Any, r: Reading) -> bool:
    """For a first reading, or the first after a gap."""
    drop_v = 0.7 * max(r.current_c, 0.0) * step_ohm_ah(m, 1.0, r.temperature_c)
    return r.current_c > -_TAPER_C and r.voltage_v + min(drop_v, 0.09) >= m.rested_full_v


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
    a.sound_s -= r.dt_s
    mean_c = a.still_sum_c / a.still_samples if a.still_samples else r.current_c
    trickle = a.taper_s > 0 and r.load_c < -ZERO_C
    if abs(r.current_c) > MAX_OFFSET_C or abs(r.current_c - mean_c) > _STILL_WITHIN_C or trickle:
        a.still_s = a.still_samples = a.still_sum_c = 0.0
        return False
    a.still_s += r.dt_s if a.still_samples else 0.0
    a.still_samples += 1
    a.still_sum_c += r.current_c
    mean_c = a.still_sum_c / a.still_samples
    zero = abs(mean_c) < ZERO_C
    a.sound_s = _SOUND_S if zero and a.still_s >= _ZERO_S else a.sound_s
    told = a.untold_s > 0 and abs(mean_c - a.told_c) < _STILL_WITHIN_C
    told = told or (a.sound_s > 0 and not zero)
    if told or a.still_s < (_ZERO_S if zero else _STILL_S):
        return False
    a.told_c, a.untold_s = mean_c, 3600.0 if zero else 86400.0
    return True
