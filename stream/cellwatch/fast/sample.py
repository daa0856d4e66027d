"""A sample as the estimators see it."""

from typing import NamedTuple


class Sample(NamedTuple):
    """One cell's part of a reading that passed the guard."""

    time: float
    dt_s: float  # since the last one; 0 at the first, and across a gap
    voltage_v: float
    current_c: float  # as measured, less the offset that its pack has found
    load_c: float  # less the sensor's estimated offset
    charge: float  # drawn during dt_s as measured, over rated capacity
    surface_c: float  # NaN if not measured
    ambient_c: float  # NaN if not measured
    temperature_c: float  # the best there is, for looking up the cell's tables
