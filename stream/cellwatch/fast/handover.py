"""What a pack tells one of its cells, for one sample. Charge is over rated capacity."""

from typing import NamedTuple


class Shared(NamedTuple):
    """What the cell's own estimators go on from. Currents are in C."""

    offset_c: float
    soc: float  # the share of its usable charge that is left
    capacity: float
    mean_c: float  # of the last minutes
    peak_c: float
    # How far a string's extremes are from the cell, which is then its mean. Else they are 0.
    under_v: float
    over_v: float


class Headline(NamedTuple):
    """The answers that are published for the cell, beside those in `Shared`."""

    mode: int  # 0 at rest, 1 discharging, 2 charging
    soc_sigma: float
    capacity_sigma: float  # NaN if the pack has no estimate of the cell's capacity
    eod_s: float
    eod_low_s: float
    eod_high_s: float
    full_s: float
    energy: float  # the cell's part of the pack's, in volts times rated capacity
    power: float  # likewise, in volts times C
