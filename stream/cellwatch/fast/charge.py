"""The estimators of charge, in the order in which one sample passes through them."""

import math
from typing import Any

from cellwatch.fast import anchors, coulomb, ekf, resistance, sliding, soc
from cellwatch.fast.bank import MEAN, SOC
from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model import circuit
from cellwatch.model.circuit import Drive, clip, terms

FULL_SOC = 0.97
_JOINING_S = 600.0
_OFFSET_ODDS = 10.0  # that a small steady current is the sensor's offset


@kernel
def start(cell: Any, m: Any, r: Reading) -> None:
    resistance.start(cell.resistance, m)
    soc.start(cell.charge, cell.bank, m)
    resume(cell, m, r, math.inf, 0.0)
    ekf.start(cell.ekf, m, cell.charge.soc, cell.charge.soc_sigma)
    sliding.start(cell.sliding, m, cell.charge.soc)


@kernel
def resume(cell: Any, m: Any, r: Reading, gap_s: float, before_c: float) -> bool:
    """Find the cell again after a gap. Returns whether it was charged meanwhile."""
    c, b, first = cell.charge, cell.branches, gap_s == math.inf
    idle = abs(r.load_c) < m.filter.rest_current_c
    busiest_c = max(abs(r.load_c), abs(before_c))
    circuit.relax(m, b, gap_s, 0.0, 0.0)
    b.x1 = b.x8 = r.load_c
    c.unsettled_s = _JOINING_S if idle else 0.0
    hours = min(gap_s / 3600, 1e4)
    # With little load at either end it most likely stood; else it went on for some of the time.
    busy_h = hours if busiest_c > 0.2 else min(hours, 0.2)
    unseen, was_soc = 0.002 * math.sqrt(hours) + 0.5 * busiest_c * busy_h, c.soc
    # A cell that was followed to near full, and has hardly been away, is where it was.
    full = anchors.looks_full(m, r) and (c.anchored != 0 or c.soc < 0.9 or hours > 1)
    if full:
        soc.anchor_full(c, cell.bank, m, first)
        b.hysteresis, c.unsettled_s = 1.0, _JOINING_S
    else:
        odds = 1e3 if first else min(0.01 + 0.2 * hours, 0.3)
        soc.spread(c, cell.bank, unseen, odds, 0.1 if idle else min(0.5, 3 * hours))
        soc.gather(c, r, circuit.drive_of(b, r.load_c, r.temperature_c))
        soc.correct(c, cell.bank, m, cell.resistance.scale)
    cell.resistance.has_last, cell.anchors.taper_s = 0, 0.0
    cell.coulomb.soc = cell.ekf.soc = cell.sliding.soc = clip(c.soc, 0.0, 1.0)
    cell.ekf.ss, cell.ekf.sr = cell.bank.p[MEAN, SOC, SOC], 0.0
    cell.ohm_ah = cell.resistance.scale * circuit.step_ohm_ah(m, c.soc, r.temperature_c)
    return c.soc > was_soc + 0.15 or (full and was_soc < FULL_SOC)


@kernel
def update(cell: Any, m: Any, r: Reading) -> tuple[Drive, float]:
    """Returns what drives the voltage, and the length of the window that closed, or 0."""
    c, e = cell.charge, cell.resistance
    drive = _polarise(cell, m, r)
    soc.count(c, r)
    resistance.update(e, m, r, terms(m, c.soc, drive), c.slow)
    full = anchors.has_tapered(cell.anchors, m, r)
    if anchors.stands_still(cell.anchors, r):
        soc.see_standstill(cell.bank, cell.anchors.told_c, _OFFSET_ODDS)
    window_s = 0.0
    if soc.gather(c, r, drive):
        window_s = c.window.duration_s
        soc.correct(c, cell.bank, m, e.scale)
        if full:
            soc.anchor_full(c, cell.bank, m, False)
        elif c.soc > 0.985 and c.soc_sigma < 0.012 and abs(r.load_c) < m.filter.rest_current_c:
            c.anchored = 1.0  # a full cell that has relaxed: counting from here is as good
        resistance.rebase(e, terms(m, c.soc, drive), c.slow)
        cell.ohm_ah = cell.resistance.scale * circuit.step_ohm_ah(m, c.soc, r.temperature_c)
    coulomb.update(cell.coulomb, m, r, drive, c.capacity, e.scale, full)
    ekf.update(cell.ekf, m, r, drive, c.capacity)

    if not ekf.is_sound(cell.ekf):
        cell.resets += 1
        ekf.start(cell.ekf, m, cell.coulomb.soc, 0.3)
    if not math.isfinite(c.soc + c.soc_sigma + c.fade + c.slow + e.scale + e.quick):
        cell.resets += 1
        start(cell, m, r)
    return drive, window_s


@kernel
def _polarise(cell: Any, m: Any, r: Reading) -> Drive:
    b, c = cell.branches, cell.charge
    x60, x600 = b.x60, b.x600
    circuit.relax(m, b, r.dt_s, r.load_c, r.charge - c.offset_c * r.dt_s / 3600)
    c.unsettled_s += r.dt_s
    if 0 < c.unsettled_s < _JOINING_S:
        # Joined under load: the past is taken to have been like what has been seen so far.
        share = r.dt_s / c.unsettled_s
        b.x600 = x600 + share * (r.load_c - x600)
        b.x60 = x60 + share * (r.load_c - x60) if c.unsettled_s < 60 else b.x60
        b.hysteresis = clip(-b.x600 / 0.05, -1.0, 1.0)
    return circuit.drive_of(b, r.load_c, r.temperature_c)
