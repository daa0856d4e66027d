"""The estimators of charge, in the order in which one sample passes through them."""

import math

from cellwatch.fast.cell import Cell, LoneCell
from cellwatch.fast.charge import anchors, coulomb, ekf, fit, resistance, soc
from cellwatch.fast.charge.gaussian_sum import MEAN, SOC
from cellwatch.fast.sample import Sample
from cellwatch.fast.thermal import sliding_mode
from cellwatch.jit import kernel
from cellwatch.model import circuit
from cellwatch.model.circuit import Drive, clip, terms
from cellwatch.model.compiled import Model

FULL_SOC = 0.97  # a discharge from above this is from full
_JOINING_S = 600.0  # the slowest branch's memory of a load that was not seen
SWAP_S = 7200.0  # a battery that is swapped in is taken to have rested this long
RECHARGED_SOC = 0.15  # a larger rise across a gap is a charge, and no error of the filter
_PRESUMED_SIGMA = 0.1  # of SOC: about what the drop that was added back is worth
_OFFSET_ODDS = 10.0  # that a small steady current is the sensor's offset


@kernel
def start(cell: Cell, lone: LoneCell, model: Model, sample: Sample) -> None:
    resistance.start(cell.resistance, model)
    soc.start(cell.charge, lone.gaussian_sum, model)
    resume(cell, lone, model, sample, math.inf, 0.0)
    ekf.start(cell.ekf, model, cell.charge.soc, cell.charge.soc_sigma)
    sliding_mode.start(cell.sliding_mode, model, cell.charge.soc)


@kernel
def resume(
    cell: Cell, lone: LoneCell, model: Model, sample: Sample, gap_s: float, before_c: float
) -> bool:
    """Find the cell again after a gap. Returns whether it was charged meanwhile."""
    charge, branches, first = cell.charge, cell.branches, gap_s == math.inf
    idle = join_load(cell, model, sample, gap_s)
    busiest_c = max(abs(sample.load_c), abs(before_c))
    hours = min(gap_s / 3600, 1e4)
    # With little load at either end it most likely stood; else it went on for some of the time.
    busy_h = hours if busiest_c > 0.2 else min(hours, 0.2)
    unseen, was_soc = 0.002 * math.sqrt(hours) + 0.5 * busiest_c * busy_h, charge.soc
    # A cell that was followed to near full, and has hardly been away, is where it was.
    full = anchors.looks_full(model, sample) and (
        charge.anchored != 0 or charge.soc < 0.9 or hours > 1
    )
    cell.anchors.presumed_full = full and sample.voltage_v < model.rested_full_v
    if full:
        soc.anchor_full(charge, lone.gaussian_sum, model, first)
        branches.hysteresis, charge.unsettled_s = 1.0, _JOINING_S
    else:
        odds = 1e3 if first else min(0.01 + 0.2 * hours, 0.3)
        soc.spread(charge, lone.gaussian_sum, unseen, odds, 0.1 if idle else min(0.5, 3 * hours))
        soc.gather(charge, sample, circuit.drive_of(branches, sample.load_c, sample.temperature_c))
        soc.correct(charge, lone.gaussian_sum, model, cell.resistance)
    restart_methods(cell, model, sample, float(lone.gaussian_sum.p[MEAN, SOC, SOC]))
    return charge.soc > was_soc + RECHARGED_SOC or (full and was_soc < FULL_SOC)


@kernel
def join_load(cell: Cell, model: Model, sample: Sample, gap_s: float) -> bool:
    """Start the circuit again after a gap. Returns whether the cell is idle."""
    idle = abs(sample.load_c) < model.filter.rest_current_c
    circuit.relax(model, cell.branches, gap_s, 0.0, 0.0)
    cell.branches.x1 = cell.branches.x8 = sample.load_c
    cell.charge.unsettled_s = _JOINING_S if idle else 0.0
    return idle


@kernel
def restart_methods(cell: Cell, model: Model, sample: Sample, variance: float) -> None:
    """After a gap, the papers' methods go on from the headline's SOC."""
    soc = cell.charge.soc
    cell.resistance.has_last, cell.anchors.taper_s = 0, 0.0
    cell.coulomb.soc = cell.ekf.soc = cell.sliding_mode.soc = clip(soc, 0.0, 1.0)
    cell.ekf.soc_variance, cell.ekf.covariance = variance, 0.0
    cell.ohm_ah = cell.resistance.scale * circuit.step_ohm_ah(model, soc, sample.temperature_c)


@kernel
def doubt_full(cell: Cell, lone: LoneCell) -> None:
    """A full cell was presumed from a voltage and a current that did not belong together."""
    if cell.anchors.presumed_full:
        soc.spread(cell.charge, lone.gaussian_sum, _PRESUMED_SIGMA, 0.01, 0.1)
        cell.anchors.presumed_full = cell.cycle.from_full = 0


@kernel
def swap(cell: Cell, lone: LoneCell, model: Model, sample: Sample) -> None:
    """Another battery of the same type, at any SOC."""
    cell.charge.soc_sigma, cell.charge.soc = 1.0, 0.5
    resume(cell, lone, model, sample, SWAP_S, 0.0)


@kernel
def update(cell: Cell, lone: LoneCell, model: Model, sample: Sample) -> tuple[Drive, float]:
    """Returns what drives the voltage, and the length of the window that closed, or 0."""
    charge, ohmic = cell.charge, cell.resistance
    drive = polarise(cell, model, sample)
    soc.count(charge, sample)
    resistance.update(ohmic, model, sample, terms(model, charge.soc, drive), charge.slow_scale)
    full = anchors.has_tapered(cell.anchors, model, sample)
    if anchors.stands_still(cell.anchors, model, sample):
        soc.see_standstill(
            lone.gaussian_sum, cell.anchors.standstill_c, cell.anchors.still_s, _OFFSET_ODDS
        )
    window_s = 0.0
    if soc.gather(charge, sample, drive):
        window_s = charge.window.duration_s
        soc.correct(charge, lone.gaussian_sum, model, ohmic)
        if full:
            soc.anchor_full(charge, lone.gaussian_sum, model, False)
            cell.anchors.presumed_full = 0
        elif (
            charge.soc > 0.985
            and charge.soc_sigma < 0.012
            and abs(sample.load_c) < model.filter.rest_current_c
        ):
            charge.anchored = 1.0  # a full cell that has relaxed: counting from here is as good
        close_window(cell, model, sample, drive, window_s)
    update_methods(cell, model, sample, drive, full)
    if not math.isfinite(
        charge.soc
        + charge.soc_sigma
        + charge.inverse_soh
        + charge.slow_scale
        + ohmic.scale
        + ohmic.recent_scale
    ):
        cell.resets += 1
        start(cell, lone, model, sample)
    return drive, window_s


@kernel
def close_window(cell: Cell, model: Model, sample: Sample, drive: Drive, window_s: float) -> None:
    """Once the SOC has been corrected."""
    charge, ohmic = cell.charge, cell.resistance
    fit.update(cell.fit, model, sample, drive, ohmic.scale, window_s)
    resistance.rebase(ohmic, terms(model, charge.soc, drive), charge.slow_scale)
    cell.ohm_ah = ohmic.scale * circuit.step_ohm_ah(model, charge.soc, sample.temperature_c)


@kernel
def update_methods(cell: Cell, model: Model, sample: Sample, drive: Drive, full: bool) -> None:
    """The papers' own answers."""
    capacity = cell.charge.capacity
    coulomb.update(cell.coulomb, model, sample, drive, capacity, cell.resistance.scale, full)
    ekf.update(cell.ekf, model, sample, drive, capacity)
    if not ekf.is_sound(cell.ekf):
        cell.resets += 1
        ekf.start(cell.ekf, model, cell.coulomb.soc, 0.3)


@kernel
def polarise(cell: Cell, model: Model, sample: Sample) -> Drive:
    branches, charge = cell.branches, cell.charge
    x60, x600 = branches.x60, branches.x600
    circuit.relax(
        model,
        branches,
        sample.dt_s,
        sample.load_c,
        sample.charge - charge.offset_c * sample.dt_s / 3600,
    )
    charge.unsettled_s += sample.dt_s
    if 0 < charge.unsettled_s < _JOINING_S:
        # Joined under load: the past is taken to have been like what has been seen so far.
        share = sample.dt_s / charge.unsettled_s
        branches.x600 = x600 + share * (sample.load_c - x600)
        branches.x60 = (
            x60 + share * (sample.load_c - x60) if charge.unsettled_s < 60 else branches.x60
        )
        branches.hysteresis = clip(-branches.x600 / 0.05, -1.0, 1.0)
    memo = model.memo
    if branches.x1 != memo.x1 or memo.kinetic_c == 0:
        memo.x1, memo.kinetic_c = branches.x1, circuit.kinetic(branches.x1)
    return Drive(
        sample.load_c,
        memo.kinetic_c,
        branches.x8,
        branches.x60,
        branches.x600,
        branches.hysteresis,
        sample.temperature_c,
    )
