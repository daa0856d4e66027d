"""The capacity that a finished discharge shows.

From full to the cut-off in ordinary conditions, it is the charge delivered. Cold or a heavy load
leaves charge out of reach, which is not fade: the model says how much, and it is added back, or no
figure is given if it is too much to trust. After a part cycle the figure is the SOC filter's.
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from cellwatch.fast import soc
from cellwatch.fast.bank import FADE, MEAN
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, soc_at, steady, step_ohm_ah, terms

_ORDINARY_C = 1.1
_ORDINARY_TEMPERATURE_C = 20.0
_MOST_HIDDEN = 0.3
_WIDEST_PARTIAL = 0.1


class Method(IntEnum):
    NONE = 0
    FULL_DISCHARGE = 1
    PARTIAL = 2


CAPACITY = np.dtype(
    [
        ("method", "i8"),
        ("value", "f8"),  # over rated
        ("sigma", "f8"),
        ("last", "f8"),  # the latest value that there was
        ("ohm_ah", "f8"),  # at half charge and 25 C, so that cycles can be compared
    ]
)


@kernel
def measure(cell: Any, m: Any, peak_c: float, temperature_c: float) -> None:
    """`peak_c` and `temperature_c` are those at the end."""
    out, cycle, c, resistance = cell.capacity, cell.cycle, cell.charge, cell.resistance.scale
    mean_c = 3600 * cycle.deepest / cycle.loaded_s
    cold = cycle.temperature_cs < _ORDINARY_TEMPERATURE_C * cycle.temperature_s
    ordinary_c = min(mean_c, _ORDINARY_C)
    ordinary = steady(ordinary_c, ordinary_c, max(temperature_c, 25.0) if cold else temperature_c)
    ordinary_end = soc_at(m, m.cutoff_v, ordinary, resistance, c.slow)
    out.method, out.value, out.sigma = Method.NONE.value, math.nan, math.nan
    out.ohm_ah = resistance * step_ohm_ah(m, 0.5, 25.0)

    if cycle.reached and cycle.from_full and cycle.whole:
        last = steady(max(peak_c, mean_c), mean_c, temperature_c)
        end = soc_at(m, m.cutoff_v, last, resistance, c.slow)
        harsh = cold or peak_c > 1.1 * _ORDINARY_C
        hidden = max(end - ordinary_end, 0.0) / (1 - ordinary_end) if harsh else 0.0
        value = cycle.drawn / (1 - hidden)
        # The model can be far out in harsh use, and capacity does not halve in one cycle.
        if hidden > _MOST_HIDDEN or (harsh and value < 0.55 * (out.last or 1 - ordinary_end)):
            return
        out.method, share = Method.FULL_DISCHARGE.value, math.hypot(0.003, 0.5 * hidden)
        soc.anchor_empty(c, cell.bank, min(end, 0.5), cycle.drawn)
    else:
        value, share = (1 - ordinary_end) / c.fade, _partial_doubt(cell, m, ordinary)
        if share > _WIDEST_PARTIAL or ordinary_end > _MOST_HIDDEN:
            return
        out.method = Method.PARTIAL.value
    out.value, out.sigma, out.last = value, value * share, value
    c.next_capacity = 1 / c.fade


@kernel
def _partial_doubt(cell: Any, m: Any, drive: Drive) -> float:
    """The filter's own, and the model's error against the OCV's swing, which never averages out."""
    c = cell.charge
    low, high = (
        terms(m, c.soc, drive),
        terms(m, min(c.soc + cell.cycle.deepest * c.fade, 1.0), drive),
    )
    model = 0.7 * math.hypot(low.error_v, high.error_v) / max(high.ocv_v - low.ocv_v, 1e-3)
    return math.sqrt(cell.bank.p[MEAN, FADE, FADE] / c.fade**2 + model**2 + 0.01**2)
