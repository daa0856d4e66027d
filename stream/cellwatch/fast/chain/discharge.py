"""Cycles and end-of-discharge forecasts, in the order in which one sample passes through them."""

import math

import numpy as np

from cellwatch.alerts import rules
from cellwatch.fast.capacity.measure import measure
from cellwatch.fast.cell import Cell, LoneCell
from cellwatch.fast.chain.charge import FULL_SOC
from cellwatch.fast.charge import fit, soc
from cellwatch.fast.discharge import cycles, eod, history, load, particles, regression, start, trip
from cellwatch.fast.discharge.cycles import Event
from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, soc_at, steady
from cellwatch.model.compiled import Model

_SHORT_STOP_S = 180.0  # a wait at the lights, through which the forecast stands
_BRAKING_S = 60.0  # charging for longer is no braking
LONG_STOP_S = 1800.0  # after this, the load to come is a new one
_LIKELY_PEAK = 1.75  # under an irregular load, the next minutes may bring this many times a peak


@kernel
def update(
    cell: Cell,
    lone: LoneCell,
    model: Model,
    seed: np.uint64,
    sample: Sample,
    drive: Drive,
    due: bool,
) -> bool:
    """Returns whether a discharge ended. The forecast is renewed if `due`, else counted down."""
    charge, cycle, forecast = cell.charge, cell.cycle, cell.eod
    drawn, loaded = (
        sample.charge - charge.offset_c * sample.dt_s / 3600,
        sample.load_c > model.filter.rest_current_c,
    )
    event = cycles.update(
        cycle, model, sample, drawn, charge.anchored != 0 and charge.soc > FULL_SOC
    )
    ended = event == Event.ENDED
    if event == Event.OPENED:
        regression.begin(lone.regression, sample, charge.soc, cycle.charged)
    elif cycle.open or ended:
        regression.add(lone.regression, sample, drawn, cycle.drawn)
    _remember(cell, lone, model, sample, event, loaded)
    if ended:
        _finish(cell, lone, model, eod.strain_c(forecast, drive), sample.temperature_c)
    if not cycle.spent:
        soc.take_up_capacity(charge, model)

    if loaded and (event == Event.OPENED or not forecast.active):
        forecast.active, due = 1, True
        lone.history.trip.time = sample.time  # a long stop is no part of the load
        load.clear(lone.load)
        eod.begin(forecast, model, sample.temperature_c)
        particles.begin(cell.particles, 1 - charge.soc, cell.ohm_ah)
    elif cycle.unloaded_s > LONG_STOP_S or cycle.charging_s > cycles.CHARGING_S:
        forecast.active = 0
    elif forecast.active:
        _follow(cell, lone, model, seed, sample, drive, drawn)
    _forecast(cell, lone, model, sample, loaded, due)
    _warn(cell, lone, model, sample, loaded, ended)
    return ended


@kernel
def resume(
    cell: Cell, lone: LoneCell, model: Model, sample: Sample, gap_s: float, recharged: bool
) -> bool:
    """After a gap. Returns whether a discharge ended in it."""
    forecast, ended = cell.eod, cycles.skip(cell.cycle, gap_s, recharged)
    if ended:
        _finish(cell, lone, model, 0.0, sample.temperature_c)
    if ended or recharged or gap_s > LONG_STOP_S:
        forecast.active = 0
    eod.set_all(forecast, math.nan)
    now = lone.history.trip
    now.time, now.start_depth = sample.time, _depth(cell) - cell.cycle.drawn
    if not forecast.active:
        start.wake(lone.history.start)
    return ended


@kernel
def _depth(cell: Cell) -> float:
    """The charge below full, as a share of rated capacity."""
    return (1 - cell.charge.soc) / cell.charge.inverse_soh


@kernel
def _remember(
    cell: Cell, lone: LoneCell, model: Model, sample: Sample, event: Event, loaded: bool
) -> None:
    """Add to the history of loads."""
    past, cycle = lone.history, cell.cycle
    start.update(past.start, sample.dt_s, loaded)
    if not (cycle.open or event == Event.ENDED):
        past.trip.open = 0
    elif event == Event.OPENED:
        trip.begin(past.trip, sample.time, 0.0 if cycle.from_full else _depth(cell))
    elif loaded and cell.eod.active:
        history.follow(past, lone.load, sample.time, cycle.drawn)
        if sample.voltage_v < model.cutoff_v + trip.NEAR_CUTOFF_V:
            past.trip.low_drawn = cycle.drawn


@kernel
def _warn(
    cell: Cell, lone: LoneCell, model: Model, sample: Sample, loaded: bool, ended: bool
) -> None:
    cycle, forecast = cell.cycle, cell.eod
    # A load of a few seconds, like a charger's test pulse, is no discharge to warn of.
    warn = cycle.reached != 0 if ended else loaded and lone.load.count >= 2 and not cycle.spent
    over = not forecast.active or (cycle.spent != 0 and cycle.unloaded_s > _BRAKING_S)
    peak_v = sample.voltage_v - (_LIKELY_PEAK - 1) * cell.ohm_ah * sample.load_c
    end = rules.Ending(
        forecast.median_s if warn else math.nan,
        forecast.low_s,
        float(forecast.working_c),
        load.is_regular(lone.load),
        peak_v <= model.cutoff_v,
        over,
    )
    rules.watch_eod(cell.alerts, model, sample.dt_s, end)


@kernel
def _follow(
    cell: Cell,
    lone: LoneCell,
    model: Model,
    seed: np.uint64,
    sample: Sample,
    drive: Drive,
    drawn: float,
) -> None:
    recent, pf = lone.load, cell.particles
    load.add(
        recent,
        sample.dt_s,
        3600 * drawn / sample.dt_s if sample.dt_s else 0.0,
        eod.strain_c(cell.eod, drive),
    )
    unloaded_v = sample.voltage_v + pf.ohm_ah * sample.load_c
    if particles.gather(pf, sample.dt_s, drawn / cell.charge.capacity, unloaded_v):
        likely_depth = (
            _likely_depth(cell, lone, model, sample)
            if pf.started != particles.count_of(lone.cloud, model)
            else math.nan
        )
        particles.update(
            pf,
            lone.cloud,
            model,
            seed,
            model.cutoff_v + pf.ohm_ah * recent.highest_c,
            likely_depth,
        )


@kernel
def _likely_depth(cell: Cell, lone: LoneCell, model: Model, sample: Sample) -> float:
    """Where the last discharge ended, if at about this load, or else where the model does."""
    recent, last = lone.load, lone.regression.last
    if last.steps and 0.7 < recent.mean_c * last.duration_s / (3600 * last.drawn) < 1.4:
        return 1 - last.start_soc + last.drawn / cell.charge.capacity
    return 1 - soc_at(
        model,
        model.cutoff_v,
        steady(recent.highest_c, recent.mean_c, sample.temperature_c),
        1.0,
        1.0,
    )


@kernel
def _forecast(
    cell: Cell, lone: LoneCell, model: Model, sample: Sample, loaded: bool, due: bool
) -> None:
    forecast = cell.eod
    if not _goes_on(cell, lone):
        eod.set_all(forecast, math.nan)
        charging = sample.load_c < -model.filter.rest_current_c
        if start.is_due(lone.history.start) and not (charging or cell.cycle.spent):
            history.anticipate(lone.history, forecast, sample.time, _depth(cell))
    elif loaded and sample.voltage_v <= model.cutoff_v + cycles.CUTOFF_WITHIN_V:
        eod.set_all(forecast, 0.0)
    elif due or (loaded and math.isnan(forecast.median_s)):
        load.look_ahead(lone.load, sample.load_c)
        scale, step_s = cell.resistance.scale, cell.guard.usual_step_s
        now = eod.Present(cell.charge, lone.gaussian_sum, scale, sample.temperature_c, step_s)
        eod.forecast(forecast, lone.load, cell.cycle, lone.regression, now, model)
        # A load may go on after it has touched the cut-off, and then no discharge is counting.
        so_far = lone.history.trip
        depth = so_far.start_depth + cell.cycle.drawn if so_far.open else _depth(cell)
        history.correct(lone.history, forecast, sample.time, depth)
    else:
        eod.count_down(forecast, sample.dt_s)


@kernel
def _finish(cell: Cell, lone: LoneCell, model: Model, peak_c: float, temperature_c: float) -> None:
    cycle = cell.cycle
    now = eod.Present(cell.charge, lone.gaussian_sum, cell.resistance.scale, temperature_c, 0.0)
    measure(cell.capacity, cycle, now, model, peak_c, fit.fits(cell.fit))
    counted = cycle.reached != 0 and cycle.unbroken != 0
    regression.finish(lone.regression, cycle.end_time, cycle.drawn, cycle.elapsed_s, counted)
    history.finish(lone.history, cycle.end_time, cycle.deepest)
    cell.resistance.has_last = 0  # the SOC may have jumped


@kernel
def _goes_on(cell: Cell, lone: LoneCell) -> bool:
    """Through stops and braking, and for as long as such pauses are part of a load that repeats."""
    cycle, period_s = cell.cycle, lone.load.period * load.BIN_S
    stopped = cycle.unloaded_s > max(_SHORT_STOP_S, period_s)
    return cell.eod.active != 0 and not stopped and cycle.charging_s <= _BRAKING_S
