"""What a cell can still give: its energy to the cut-off, and its power for the next ten seconds."""

import math

from cellwatch.fast.discharge.eod import Eod, Present
from cellwatch.jit import kernel
from cellwatch.model import circuit
from cellwatch.model.circuit import Drive, clip, soc_at, steady, terms, total
from cellwatch.model.compiled import Model

POWER_S = 10.0
_RATED_C = 0.2  # the load for which energy is stated when there is no discharge to go by
_MOST_WORKING = 3.0  # times the mean current: shorter pulses do not build up the slower drops
_PARTS = 6  # of the charge left, over which the voltage is averaged
_REFINEMENTS = 3  # of the greatest current, at most
_NEAR_ENOUGH = 0.1  # from a drop within this share of its aim, one more step lands within 1 %


@kernel
def energy_left(eod: Eod, now: Present, model: Model) -> float:
    """In volts times rated capacity: the forecast's charge, at the voltage that its load sees."""
    charge = now.charge
    if eod.median_s >= 0 and eod.mean_c > 0:
        working_c = clip(eod.working_c, eod.mean_c, _MOST_WORKING * eod.mean_c)
        drive, left = (
            steady(working_c, eod.mean_c, now.temperature_c),
            eod.median_s * eod.mean_c / 3600,
        )
    else:
        drive = steady(_RATED_C, _RATED_C, now.temperature_c)
        end_soc = soc_at(model, model.cutoff_v, drive, now.resistance, charge.slow_scale)
        left = max(charge.soc - end_soc, 0.0) / charge.inverse_soh
    fall = left * charge.inverse_soh
    return left * _mean_v(model, drive, now.resistance, charge.slow_scale, charge.soc, fall)


@kernel
def _mean_v(
    model: Model, drive: Drive, resistance: float, slow: float, soc: float, fall: float
) -> float:
    """While SOC falls by `fall` from `soc`."""
    mean_v = 0.0
    for part in range(_PARTS):
        parts = terms(model, soc - fall * (part + 0.5) / _PARTS, drive)
        mean_v += max(total(parts, resistance, slow), model.cutoff_v) / _PARTS
    return mean_v


@kernel
def seconds_to_spend(
    energy: float, usable: float, drive: Drive, resistance: float, model: Model
) -> float:
    """Under a steady `drive`, for a cell that has the share `usable` of its charge left."""
    fall = usable * (1 - model.empty_soc)
    mean_v = _mean_v(model, drive, resistance, 1.0, model.empty_soc + fall, fall)
    return 3600 * energy / (drive.current_c * mean_v)


@kernel
def held(drive: Drive, current_c: float) -> Drive:
    """After ten seconds of `current_c`."""
    x8 = current_c + (drive.x8 - current_c) * math.exp(-POWER_S / 8)
    x60 = current_c + (drive.x60 - current_c) * math.exp(-POWER_S / 60)
    kinetic_c = circuit.kinetic(current_c)
    return Drive(current_c, kinetic_c, x8, x60, drive.x600, drive.hysteresis, drive.temperature_c)


@kernel
def power(idle_v: float, ohm_ah: float, most_c: float) -> float:
    """In volts times C. Beyond half the voltage, more current would give less power."""
    most_c = min(most_c, 0.5 * idle_v / ohm_ah)
    return most_c * (idle_v - most_c * ohm_ah)


@kernel
def power_limit(now: Present, model: Model, drive: Drive, voltage_v: float) -> float:
    """From the voltage that the cell shows under `drive`.

    The drop is not in proportion to the current: kinetics flatten it, and near empty the pulse
    itself drains the electrode's surface. So the current is refined, along a power law through the
    last two tries.
    """
    charge = now.charge

    def after_v(current_c: float) -> float:
        soc = charge.soc - current_c * charge.inverse_soh * POWER_S / 3600
        return total(terms(model, soc, held(drive, current_c)), now.resistance, charge.slow_scale)

    rest_v = after_v(0.0)
    error_v = voltage_v - total(terms(model, charge.soc, drive), now.resistance, charge.slow_scale)
    idle_v = rest_v + error_v
    room_v = min(idle_v - model.cutoff_v, 0.5 * idle_v)
    if room_v <= 0:
        return 0.0
    tried_c, drop_v = 1.0, max(rest_v - after_v(1.0), 1e-3)
    most_c = room_v / drop_v
    for _ in range(_REFINEMENTS):
        if abs(drop_v / room_v - 1) < _NEAR_ENOUGH:
            break
        next_v = max(rest_v - after_v(most_c), 1e-3)
        exponent = clip(math.log(next_v / drop_v) / math.log(most_c / tried_c), 0.5, 4.0)
        tried_c, drop_v = most_c, next_v
        most_c *= (room_v / drop_v) ** (1 / exponent)
    allowed = min(model.max_discharge_c / most_c, 1.0)
    return allowed * most_c * (idle_v - allowed * room_v)
