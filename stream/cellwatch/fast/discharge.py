"""Cycles and end-of-discharge forecasts, in the order in which one sample passes through them."""

import math
from typing import Any

import numpy as np

from cellwatch.alerts import rules
from cellwatch.fast import capacity, cycles, eod, load, particles, repeat, soc
from cellwatch.fast.cycles import Event
from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive

FULL_SOC = 0.97
_SHORT_STOP_S = 180.0
_BRAKING_S = 60.0
_LONG_STOP_S = 1800.0


@kernel
def update(cell: Any, m: Any, seed: np.uint64, r: Reading, drive: Drive, due: bool) -> bool:
    """Returns whether a discharge ended. The forecast is renewed if `due`, else counted down."""
    c, cycle, e, h = cell.charge, cell.cycle, cell.eod, cell.load
    drawn = r.charge - c.offset_c * r.dt_s / 3600
    event = cycles.update(cycle, m, r, drawn, c.anchored != 0 and c.soc > FULL_SOC)
    loaded = r.load_c > m.filter.rest_current_c
    if loaded and (event == Event.OPENED or not e.active):
        e.active, due = 1, True
        load.clear(h)
        eod.begin(e, m, r.temperature_c)
        particles.begin(cell.particles, 1 - c.soc)
    elif e.active:
        load.add(h, r.dt_s, 3600 * drawn / r.dt_s if r.dt_s else 0.0, eod.strain_c(e, drive))
        unloaded_v = r.voltage_v + cell.ohm_ah * r.load_c
        if particles.gather(cell.particles, r.dt_s, drawn / c.capacity, unloaded_v):
            particles.update(cell.particles, m, seed, m.cutoff_v + cell.ohm_ah * h.highest_c)
    if event == Event.OPENED:
        repeat.begin(cell.repeat, r, c.soc, cycle.charged)
    elif cycle.open or event == Event.ENDED:
        repeat.add(cell.repeat, r, drawn, cycle.drawn)
    if event == Event.ENDED:
        finish(cell, m, eod.strain_c(e, drive), r.temperature_c)

    if not cycle.spent:
        soc.take_up_capacity(c, m)
    if cycle.unloaded_s > _LONG_STOP_S or cycle.charging_s > cycles._CHARGING_S:
        e.active = 0
    if not is_forecast(cell):
        e.median_s = e.low_s = e.high_s = math.nan
    elif loaded and r.voltage_v <= m.cutoff_v + cycles.CUTOFF_WITHIN_V:
        e.median_s = e.low_s = e.high_s = 0.0
    elif due or (loaded and math.isnan(e.median_s)):
        load.look_ahead(h, r.load_c)
        eod.forecast(cell, m, r.temperature_c)
    else:
        eod.count_down(e, r.dt_s)
    # A load of a few seconds, like a charger's test pulse, is no discharge to warn of.
    median_s = (
        e.median_s
        if h.count >= 2 and loaded and not cycle.spent or event == Event.ENDED and cycle.reached
        else math.nan
    )
    rules.watch_eod(
        cell.alerts,
        m,
        median_s,
        e.low_s,
        not e.active or (cycle.spent != 0 and cycle.unloaded_s > 60),
    )
    return event == Event.ENDED


@kernel
def finish(cell: Any, m: Any, peak_c: float, temperature_c: float) -> None:
    capacity.measure(cell.capacity, cell, m, peak_c, temperature_c, cell.resistance.scale)
    cycle = cell.cycle
    counted = cycle.reached != 0 and cycle.whole != 0
    repeat.finish(cell.repeat, cycle.end_time, cycle.drawn, cycle.elapsed_s, counted)
    cell.resistance.has_last = 0  # the SOC may have jumped


@kernel
def is_forecast(cell: Any) -> bool:
    """Through stops and braking, and for as long as such pauses are part of a load that repeats."""
    cycle, period_s = cell.cycle, cell.load.period * load.BIN_S
    stopped = cycle.unloaded_s > max(_SHORT_STOP_S, period_s)
    return cell.eod.active != 0 and not stopped and cycle.charging_s <= _BRAKING_S
