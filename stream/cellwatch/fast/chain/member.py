"""The step that chains the estimators of a cell in a pack.

The pack has found the charge and forecast the load, so the cell runs only what is its own: its
sensors, resistance and temperature, and the papers' methods.
"""

import math

import numpy as np

from cellwatch.alerts import rules
from cellwatch.fast.capacity.measure import Method
from cellwatch.fast.cell import Cell
from cellwatch.fast.chain import charge, sensors, thermal
from cellwatch.fast.chain.discharge import LONG_STOP_S
from cellwatch.fast.charge import anchors, ekf, resistance, soc
from cellwatch.fast.discharge import cycles, particles
from cellwatch.fast.discharge.cycles import Event
from cellwatch.fast.discharge.particles import SmallCloud
from cellwatch.fast.guard.checks import Fault
from cellwatch.fast.handover import Shared
from cellwatch.fast.sample import Sample
from cellwatch.fast.thermal import sliding_mode
from cellwatch.jit import kernel
from cellwatch.model import circuit
from cellwatch.model.circuit import clip, soc_at, steady, terms
from cellwatch.model.compiled import Model
from cellwatch.model.reading import Reading

_SEED_SIGMA = 0.1  # of the SOC that the papers' methods start from


@kernel
def step(
    cell: Cell, cloud: SmallCloud, model: Model, seed: np.uint64, reading: Reading, pack: Shared
) -> tuple[Sample, Fault, bool]:
    """Returns the reading, any fault in its temperatures, and whether a discharge ended."""
    cell.charge.offset_c = 0.0  # the pack's comes off the current
    sample, gap_s, fault, _ = sensors.read(cell, model, reading, pack.offset_c)
    ended = False
    if cell.guard.samples == 1:
        _start(cell, model, sample, pack)
    elif not math.isnan(gap_s):
        recharged = anchors.looks_full(model, sample) and cell.charge.soc < charge.FULL_SOC
        _resume(cell, model, sample, pack, gap_s)
        ended = cycles.skip(cell.cycle, gap_s, recharged)
        cell.eod.active = cell.eod.active != 0 and not (recharged or gap_s > LONG_STOP_S)
        cell.thermal.started = cell.sliding_mode.started = 0

    was_soc = cell.charge.soc
    window_s = _follow_charge(cell, model, sample, pack)
    if cell.charge.soc > was_soc + charge.RECHARGED_SOC:  # the pack has found a charge in a gap
        charge.restart_methods(cell, model, sample, _SEED_SIGMA**2)
        ended = ended or cycles.skip(cell.cycle, 0.0, True)
    thermal.update(cell, model, sample)
    if not ended:  # else the state must still describe the discharge that ended in the gap
        ended = _follow_discharge(cell, cloud, model, seed, sample, pack)
    if ended:
        shown, cell.eod.active = cell.capacity, 0
        shown.method, shown.value, shown.sigma = Method.NONE.value, math.nan, math.nan
        shown.ohm_ah = cell.resistance.scale * circuit.step_ohm_ah(model, 0.5, 25.0)
    own_v = cell.guard.voltage_v
    rules.watch_voltage(cell.alerts, model, sample.dt_s, own_v - pack.under_v, own_v + pack.over_v)
    sensors.watch(cell, model, sample, window_s)
    return sample, fault, ended


@kernel
def _take_charge(cell: Cell, model: Model, pack: Shared) -> None:
    own = cell.charge
    own.usable, own.slow_scale = 1 - model.empty_soc, 1.0
    own.soc, own.capacity = model.empty_soc + pack.soc * own.usable, pack.capacity / own.usable
    own.inverse_soh, own.window.duration_s, own.window.charge = 1 / own.capacity, 0.0, 0.0


@kernel
def _start(cell: Cell, model: Model, sample: Sample, pack: Shared) -> None:
    resistance.start(cell.resistance, model)
    _resume(cell, model, sample, pack, math.inf)
    ekf.start(cell.ekf, model, cell.charge.soc, _SEED_SIGMA)
    sliding_mode.start(cell.sliding_mode, model, cell.charge.soc)


@kernel
def _resume(cell: Cell, model: Model, sample: Sample, pack: Shared, gap_s: float) -> None:
    charge.join_load(cell, model, sample, gap_s)
    _take_charge(cell, model, pack)
    charge.restart_methods(cell, model, sample, _SEED_SIGMA**2)


@kernel
def _follow_charge(cell: Cell, model: Model, sample: Sample, pack: Shared) -> float:
    """Returns the length of the window that closed, or 0."""
    own, ohmic = cell.charge, cell.resistance
    drive, window_s = charge.polarise(cell, model, sample), 0.0
    own.soc -= own.inverse_soh * sample.charge
    own.window.duration_s += sample.dt_s
    own.window.charge += sample.charge
    resistance.update(ohmic, model, sample, terms(model, own.soc, drive), own.slow_scale)
    if soc.is_complete(own.window):
        window_s = own.window.duration_s
        _take_charge(cell, model, pack)
        charge.close_window(cell, model, sample, drive, window_s)
    full = anchors.has_tapered(cell.anchors, model, sample)
    charge.update_methods(cell, model, sample, drive, full)
    if not math.isfinite(own.soc + ohmic.scale + ohmic.recent_scale):
        cell.resets += 1
        _start(cell, model, sample, pack)
    return window_s


@kernel
def _follow_discharge(
    cell: Cell, cloud: SmallCloud, model: Model, seed: np.uint64, sample: Sample, pack: Shared
) -> bool:
    """Returns whether it ended."""
    own, cycle, pf = cell.charge, cell.cycle, cell.particles
    event = cycles.update(cycle, model, sample, sample.charge, own.soc > charge.FULL_SOC)
    loaded = sample.load_c > model.filter.rest_current_c
    if loaded and (event == Event.OPENED or not cell.eod.active):
        cell.eod.active = 1
        particles.begin(pf, 1 - own.soc, cell.ohm_ah)
    elif cycle.unloaded_s > LONG_STOP_S or cycle.charging_s > cycles.CHARGING_S:
        cell.eod.active = 0
    elif cell.eod.active:
        unloaded_v = sample.voltage_v + pf.ohm_ah * sample.load_c
        if particles.gather(pf, sample.dt_s, sample.charge * own.inverse_soh, unloaded_v):
            peak_c, likely_depth = clip(pack.peak_c, 0.0, 60.0), math.nan
            if pf.started != particles.count_of(cloud, model):
                last = steady(peak_c, pack.mean_c, sample.temperature_c)
                likely_depth = 1 - soc_at(model, model.cutoff_v, last, 1.0, 1.0)
            end_v = model.cutoff_v + pf.ohm_ah * peak_c
            particles.update(pf, cloud, model, seed, end_v, likely_depth)
    return event == Event.ENDED
