"""All that a pack keeps of one of its cells."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.discharge.particles import SmallCloud
from cellwatch.jit import kernel
from cellwatch.model.struct import Int32, Struct
from cellwatch.pack.difference import BALANCE, STRETCH, Difference
from cellwatch.pack.resistance import StepResistance

# A string that is known by its total has two members, which may be other cells at each reading.
LOWEST, HIGHEST = 0, 1
STAND_INS = 2


class Member(Struct):
    """All zeros is a cell that has never been read."""

    known: Int32  # it has had a usable voltage
    arrived: Int32  # in the pack's present reading
    usable: Int32  # and its voltage was believed
    open_wire: Int32  # its sense wire, or its neighbour's, appears to be broken
    sent: Int32  # a stand-in whose voltage the BMS has given; until then it is the typical cell
    jumps: Int32  # readings in a row that were far from the last
    voltage_v: float  # at the last reading; NaN if it had none
    temperature_c: float
    apart_v: float  # from the typical cell, at the last usable reading
    apart_time: float  # of that reading
    difference: Difference
    resistance: StepResistance

    # The SOC of the typical cell at which this one is empty, and full.
    empty_at: float
    full_at: float

    sound_excess: float  # the usual resistance, when it last had no alert
    top_balance: float  # its charge against the others', when the top last showed it
    usual_balance: float  # and over the last weeks
    watched_s: float
    leaked: float  # SOC lost since the leak last stood at zero
    # The alerts of diagnosis.py: a bit for each that is firing, and how long a change has been due.
    firing: Int32
    changed: Int32
    weak_s: float
    leak_s: float
    resistance_s: float
    episode: Annotated[NDArray[np.int32], 3]  # how often each has fired

    # The cell's own alerts (alerts/rules.py), as of its last sample. grouping.py makes one of them.
    own_time: float
    own_firing: Int32
    sensor: Int32
    core_c: float
    surface_c: float
    rise_k_s: float
    unexplained_w: float
    power_fade: float
    last_voltage_v: float
    own_open_wire: Int32

    cloud: SmallCloud  # the particles of its own end-of-discharge filter


@kernel
def capacity_of(member: Member) -> float:
    return member.full_at - member.empty_at


@kernel
def typical_soc_when(member: Member, soc: float) -> float:
    """The typical cell's SOC when this one is at `soc`."""
    x = member.difference.x
    return 1 + (soc - 1 - x[BALANCE]) / (1 + x[STRETCH])
