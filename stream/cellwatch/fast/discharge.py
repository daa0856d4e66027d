"""Cycles and end-of-discharge forecasts, in the order in which one sample passes through them."""

import math
from typing import Any

import numpy as np

from cellwatch.alerts import rules
from cellwatch.fast import capacity, cycles, eod, load, particles, repeat, soc
from cellwatch.fast.charge import FULL_SOC
from cellwatch.fast.cycles import Event
from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, soc_at, steady

_SHORT_STOP_S = 180.0
_BRAKING_S = 60.0
_LONG_STOP_S = 1800.0


@kernel
def update(cell: Any, m: Any, seed: np.uint64, r: Reading, drive: Drive, due: bool) -> bool:
    """Returns whether a discharge ended. The forecast is renewed if `due`, else counted down."""
    c, cycle, e = cell.charge, cell.cycle, cell.eod
    drawn, loaded = r.charge - c.offset_c * r.dt_s / 3600, r.load_c > m.filter.rest_current_c
    event = cycles.update(cycle, m, r, drawn, c.anchored != 0 and c.soc > FULL_SOC)
    ended = event == Event.ENDED
    if event == Event.OPENED:
        repeat.begin(cell.repeat, r, c.soc, cycle.charged)
    elif cycle.open or ended:
        repeat.add(cell.repeat, r, drawn, cycle.drawn)
    if ended:
        _finish(cell, m, eod.strain_c(e, drive), r.temperature_c)
    if not cycle.spent:
        soc.take_up_capacity(c, m)

    if loaded and (event == Event.OPENED or not e.active):
        e.active, due = 1, True
        load.clear(cell.load)
        eod.begin(e, m, r.temperature_c)
        particles.begin(cell.particles, 1 - c.soc, cell.ohm_ah)
    elif cycle.unloaded_s > _LONG_STOP_S or cycle.charging_s > cycles.CHARGING_S:
        e.active = 0
    elif e.active:
        _follow(cell, m, seed, r, drive, drawn)
    _forecast(cell, m, r, loaded, due)

    # A load of a few seconds, like a charger's test pulse, is no discharge to warn of.
    warn = cycle.reached != 0 if ended else loaded and cell.load.count >= 2 and not cycle.spent
    over = not e.active or (cycle.spent != 0 and cycle.unloaded_s > _BRAKING_S)
    rules.watch_eod(cell.alerts, m, e.median_s if warn else math.nan, e.low_s, over)
    return ended


@kernel
def resume(cell: Any, m: Any, r: Reading, gap_s: float, recharged: bool) -> bool:
    """After a gap. Returns whether a discharge ended in it."""
    e, ended = cell.eod, cycles.skip(cell.cycle, gap_s, recharged)
    if ended:
        _finish(cell, m, 0.0, r.temperature_c)
    if ended or recharged or gap_s > _LONG_STOP_S:
        e.active = 0
    e.median_s = e.low_s = e.high_s = math.nan
    return ended


@kernel
def _follow(cell: Any, m: Any, seed: np.uint64, r: Reading, drive: Drive, drawn: float) -> None:
    h, p = cell.load, cell.particles
    load.add(h, r.dt_s, 3600 * drawn / r.dt_s if r.dt_s else 0.0, eod.strain_c(cell.eod, drive))
    unloaded_v = r.voltage_v + p.ohm_ah * r.load_c
    if particles.gather(p, r.dt_s, drawn / cell.charge.capacity, unloaded_v):
        likely_depth = _likely_depth(cell, m, r) if p.started != m.filter.particles else math.nan
        particles.update(p, m, seed, m.cutoff_v + p.ohm_ah * h.highest_c, likely_depth)


@kernel
def _likely_depth(cell: Any, m: Any, r: Reading) -> float:
    """Where the last discharge ended, if at about this load, or else where the model does."""
    h, last = cell.load, cell.repeat.last
    if last.steps and 0.7 < h.mean_c * last.duration_s / (3600 * last.drawn) < 1.4:
        return 1 - last.start_soc + last.drawn / cell.charge.capacity
    return 1 - soc_at(m, m.cutoff_v, steady(h.highest_c, h.mean_c, r.temperature_c), 1.0, 1.0)


@kernel
def _forecast(cell: Any, m: Any, r: Reading, loaded: bool, due: bool) -> None:
    e = cell.eod
    if not _goes_on(cell):
        e.median_s = e.low_s = e.high_s = math.nan
    elif loaded and r.voltage_v <= m.cutoff_v + cycles.CUTOFF_WITHIN_V:
        e.median_s = e.low_s = e.high_s = 0.0
    elif due or (loaded and math.isnan(e.median_s)):
        load.look_ahead(cell.load, r.load_c)
        eod.forecast(cell, m, r.temperature_c)
    else:
        eod.count_down(e, r.dt_s)


@kernel
def _finish(cell: Any, m: Any, peak_c: float, temperature_c: float) -> None:
    cycle = cell.cycle
    capacity.measure(cell, m, peak_c, temperature_c)
    counted = cycle.reached != 0 and cycle.whole != 0
    repeat.finish(cell.repeat, cycle.end_time, cycle.drawn, cycle.elapsed_s, counted)
    cell.resistance.has_last = 0  # the SOC may have jumped


@kernel
def _goes_on(cell: Any) -> bool:
    """Through stops and braking, and for as long as such pauses are part of a load that repeats."""
    cycle, period_s = cell.cycle, cell.load.period * load.BIN_S
    stopped = cycle.unloaded_s > max(_SHORT_STOP_S, period_s)
    return cell.eod.active != 0 and not stopped and cycle.charging_s <= _BRAKING_S
