"""All that the fast stage keeps of one cell. What every sample touches comes first."""

import numpy as np

from cellwatch.alerts.rules import ALERTS
from cellwatch.fast.anchors import ANCHORS
from cellwatch.fast.bank import BANK
from cellwatch.fast.capacity import CAPACITY
from cellwatch.fast.coulomb import COULOMB
from cellwatch.fast.cycles import CYCLE
from cellwatch.fast.ekf import EKF
from cellwatch.fast.eod import EOD
from cellwatch.fast.guard import GUARD
from cellwatch.fast.load import LOAD
from cellwatch.fast.particles import PARTICLES
from cellwatch.fast.repeat import REPEAT
from cellwatch.fast.resistance import RESISTANCE
from cellwatch.fast.sliding import SLIDING
from cellwatch.fast.soc import CHARGE
from cellwatch.fast.thermal import THERMAL
from cellwatch.fast.wear import WEAR
from cellwatch.model.circuit import BRANCHES

CELL = np.dtype(
    [
        ("resets", "i8"),  # of filters that went numerically bad
        ("temperature_c", "f8"),  # at which the tables are read
        ("ohm_ah", "f8"),  # the cell's resistance to a step of a few seconds, at its present state
        ("recent_heat_w", "f8"),
        ("branches", BRANCHES),
        ("charge", CHARGE),
        ("resistance", RESISTANCE),
        ("anchors", ANCHORS),
        ("thermal", THERMAL),
        ("sliding", SLIDING),
        ("coulomb", COULOMB),
        ("ekf", EKF),
        ("wear", WEAR),
        ("eod", EOD),
        ("cycle", CYCLE),
        ("guard", GUARD),
        ("alerts", ALERTS),
        ("load", LOAD),
        ("repeat", REPEAT),
        ("particles", PARTICLES),
        ("capacity", CAPACITY),
        ("bank", BANK),
    ]
)
