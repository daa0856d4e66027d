"""Coulomb counting, pulled towards the OCV's SOC at rest.

Source: PLOS ONE, doi 10.1371/journal.pone.0343872.

    soc -= I dt / capacity;   once a rest:   soc = (1 - g) soc + g soc_from_ocv

The paper's fixed g makes SOC jump on the LFP plateau, so g is weighed by the OCV's slope.
"""

from typing import Any

import numpy as np

from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, ocv_slope_v, soc_at, terms, total

_SETTLED_S = 300.0
_HALF_WEIGHT_SLOPE_V = 0.3

COULOMB = np.dtype([("soc", "f8"), ("rest_s", "f8"), ("model_voltage_v", "f8")])


@kernel
def update(
    c: Any, m: Any, r: Reading, drive: Drive, capacity: float, resistance: float, full: bool
) -> None:
    """`capacity` and `resistance` are the cell's, over the profile's."""
    c.soc = 1.0 if full else clip(c.soc - r.charge / capacity, 0.0, 1.0)
    c.model_voltage_v = total(terms(m, c.soc, drive), resistance, 1.0)
    c.rest_s = c.rest_s + r.dt_s if abs(r.current_c) < m.filter.rest_current_c else 0.0
    if c.rest_s >= _SETTLED_S:
        c.rest_s = 0.0
        seen = clip(soc_at(m, r.voltage_v, drive, resistance, 1.0), 0.0, 1.0)
        slope_v = min(ocv_slope_v(m, seen, r.temperature_c), ocv_slope_v(m, c.soc, r.temperature_c))
        gain = m.filter.ocv_gain * slope_v**2 / (slope_v**2 + _HALF_WEIGHT_SLOPE_V**2)
        c.soc += gain * (seen - c.soc)
