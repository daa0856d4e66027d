"""All that is kept of a pack, beside its members."""

from cellwatch.fast.guard.checks import Guard
from cellwatch.model.circuit import Branches
from cellwatch.model.struct import Struct
from cellwatch.pack.answer import Answer
from cellwatch.pack.bms import Bms
from cellwatch.pack.ends import Ends
from cellwatch.pack.grouping import Groups
from cellwatch.pack.load import Load
from cellwatch.pack.stops import Stops
from cellwatch.pack.typical import Typical
from cellwatch.pack.warnings import Warnings
from cellwatch.pack.window import Window


class Pack(Struct):
    """All zeros is a new pack. A reading is one voltage from each cell, and may come in pieces."""

    started: int
    cells: int  # the most that a reading has had; or for a string, its two stand-ins
    is_string: int  # no reading has had its cells' voltages
    single_cells: int  # those are of single cells, though its profile is that of their total
    resets: int  # of filters that went numerically bad

    # The present reading.
    reading_time: float
    median_v: float  # as it came
    expected: int  # how many cells it has
    arrived: int  # and how many of them have come; 0 once it is complete
    cut_short: int  # the last one ended only when the next began
    accepted: int  # whether the guard let it through
    dt_s: float  # since the last; 0 across a gap
    step_c: float  # the change of current
    time_before: float  # of the last reading that was let through

    voltage_v: float  # of the typical cell
    temperature_c: float  # the mean of the cells'
    usable: int  # cells whose voltage was believed
    jitter: float  # the usual miss of a cell's step of voltage, as a share of that step
    steep: int  # some cell is on a knee of the curve
    top_soc: float  # the highest SOC of the typical cell lately, near which a balancer works

    guard: Guard
    branches: Branches
    window: Window
    load: Load
    bms: Bms
    stops: Stops
    ends: Ends
    answer: Answer
    warnings: Warnings
    groups: Groups
    typical: Typical
