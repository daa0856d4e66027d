"""All that the fast stage keeps of one cell."""

from cellwatch.alerts.rules import AlertStates, Notices
from cellwatch.fast.capacity.degradation import Degradation
from cellwatch.fast.capacity.measure import Capacity
from cellwatch.fast.charge.anchors import Anchors
from cellwatch.fast.charge.coulomb import Coulomb
from cellwatch.fast.charge.ekf import Ekf
from cellwatch.fast.charge.fit import Fit
from cellwatch.fast.charge.gaussian_sum import GaussianSum
from cellwatch.fast.charge.resistance import Resistance
from cellwatch.fast.charge.soc import Charge
from cellwatch.fast.discharge.cycles import Cycle
from cellwatch.fast.discharge.eod import Eod
from cellwatch.fast.discharge.history import History
from cellwatch.fast.discharge.load import Load
from cellwatch.fast.discharge.particles import Cloud, ParticleFilter
from cellwatch.fast.discharge.regression import Regression
from cellwatch.fast.guard.checks import Guard
from cellwatch.fast.guard.lag import Lag
from cellwatch.fast.thermal.kalman import ThermalFilter
from cellwatch.fast.thermal.sliding_mode import SlidingMode
from cellwatch.model.circuit import Branches
from cellwatch.model.struct import Struct


class Cell(Struct):
    """All zeros is a new cell. What every sample touches comes first, for the CPU's cache."""

    resets: int  # of filters that went numerically bad
    in_pack: int  # its last sample came in a pack's message, so the pack raises its alerts
    temperature_c: float  # at which the tables are read
    ohm_ah: float  # the cell's resistance to a step of a few seconds, at its present state
    recent_heat_w: float  # the highest electrical heat of the last minutes
    branches: Branches
    charge: Charge
    resistance: Resistance
    anchors: Anchors
    thermal: ThermalFilter
    sliding_mode: SlidingMode
    coulomb: Coulomb
    ekf: Ekf
    degradation: Degradation
    eod: Eod
    cycle: Cycle
    guard: Guard
    lag: Lag
    fit: Fit
    notices: Notices
    alerts: AlertStates
    particles: ParticleFilter
    capacity: Capacity


class LoneCell(Struct):
    """What only a lone cell keeps. A pack follows the charge and the load for all its cells."""

    history: History
    load: Load
    regression: Regression
    cloud: Cloud
    gaussian_sum: GaussianSum
