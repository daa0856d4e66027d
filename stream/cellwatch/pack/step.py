"""The step that takes one reading of a pack through its estimators."""

import math

from cellwatch.fast.guard import checks
from cellwatch.fast.guard.checks import Fault
from cellwatch.jit import kernel
from cellwatch.model import circuit
from cellwatch.model.circuit import Drive, clip
from cellwatch.model.compiled import Model
from cellwatch.model.reading import Reading
from cellwatch.model.struct import Rows
from cellwatch.pack import (
    answer,
    bms,
    curve,
    diagnosis,
    difference,
    ends,
    grouping,
    load,
    resistance,
    stops,
    typical,
    warnings,
    window,
    wiring,
)
from cellwatch.pack.member import LOWEST, Member
from cellwatch.pack.state import Pack
from cellwatch.pack.typical import OFFSET, SOC

_UNKNOWN_SIGMA, _ADOPTED_SIGMA = 0.3, 0.08
_LONG_STEP_S = 120.0  # over which a BMS's count is worth its rounding
_UNCOUNTED_PER_H = 0.001  # the sigma of what a BMS misses while it sleeps
_ROBUST_CELLS = 5  # with fewer, a cell that is left out moves the median
_MISREAD_V = 0.3  # beyond the ends of its range
_MAX_OHMIC_SLOPE_V = 1.5  # per unit of SOC; beyond it, a step of voltage is not resistance alone
_NORMAL_SPREAD = 0.05  # of SOC: a spread of voltage that this explains is no fault
_CLEAR_OF_EMPTY = 0.3  # of the pack's SOC
_CLEAR_OF_FULL_V = 0.1
_CALM_C = 0.3
_BALANCING_WITHIN = 0.08  # of the highest SOC
_AT_TOP_WITHIN, _TELLING_SLOPE_V = 0.05, 0.4
_TOP_SINKS_PER_DAY = 0.01
_FAR_BEHIND = 0.025  # of SOC: the typical cell never sees what such a cell does near empty
_NEAR_END = 0.1  # of SOC, within which the forecast is renewed every few seconds
_RENEW_S = 5.0


@kernel
def soc(pack: Pack) -> float:
    """Of the typical cell, at the last reading."""
    return typical.counted_soc(pack.typical, pack.window)


@kernel
def drive(pack: Pack) -> Drive:
    current_c = pack.guard.current_c - pack.typical.x[OFFSET]
    return circuit.drive_of(pack.branches, current_c, pack.temperature_c)


@kernel
def mode(pack: Pack) -> int:
    """0 at rest, 1 discharging and 2 charging."""
    load_c = pack.guard.current_c - pack.typical.x[OFFSET]
    return 1 if load_c > load.IDLE_C else 2 if load_c < -load.IDLE_C else 0


@kernel
def begin(pack: Pack, members: Rows[Member], model: Model, reading: Reading) -> None:
    """Count the charge. `reading` is that of the first cell to come, with `likely_v`."""
    guard, pack.reading_time = pack.guard, reading.time
    ohm_ah = curve.step_ohm_ah(pack.typical.curve, model, soc(pack), pack.temperature_c)
    pack.accepted = (
        checks.check(guard, model, reading, ohm_ah, True, abs(pack.step_c)) == Fault.NONE
    )
    if not pack.accepted:
        return
    before_c, pack.time_before = guard.current_c, guard.time if guard.samples else math.nan
    dt_s, gap = checks.accept(guard, model, reading)
    pack.ends.cutoff_v = stops.cutoff_v(pack.stops, model)
    pack.step_c, pack.dt_s = guard.current_c - before_c, 0.0 if gap else dt_s
    shown = bms.share_of(reading.bms_soc_pct)
    if not pack.started:
        pack.temperature_c = reading.temperature_c if -38 < reading.temperature_c < 100 else 25.0
        _start(pack, members, model)
    elif gap:
        _correct(pack, members, model)
        _skip(pack, members, model, dt_s, shown)
    else:
        _count(pack, model, (guard.current_c + before_c) * dt_s / 7200, shown)
    if shown >= 0:
        bms.correct(pack.bms, guard.time, shown)
    if 0 <= reading.bms_discharge_limit_a <= checks.MAX_CURRENT_C * model.capacity_ah:
        pack.bms.discharge_limit_c = 1 + reading.bms_discharge_limit_a / model.capacity_ah


@kernel
def _with_bms(pack: Pack, charge: float, variance: float, shown: float) -> tuple[float, float]:
    """Our own count of the charge since the last reading and its variance, with the BMS's."""
    theirs, their_variance = bms.bridge(pack.bms, pack.time_before, shown)
    gain = variance / (variance + their_variance)
    return charge + gain * (theirs - charge), (1 - gain) * variance


@kernel
def _count(pack: Pack, model: Model, measured: float, shown: float) -> None:
    dt_s, offset_c = pack.dt_s, pack.typical.x[OFFSET]
    variance = (pack.step_c * dt_s / 3600) ** 2 / 4  # the current changed at some moment between
    charge, left = (
        _with_bms(pack, measured, variance, shown) if dt_s > _LONG_STEP_S else (measured, variance)
    )
    bms.predict(pack.bms, dt_s / 3600, measured, variance)
    window.count(pack.window, dt_s, charge, left, pack.step_c)
    load_c, drawn = pack.guard.current_c - offset_c, charge - offset_c * dt_s / 3600
    # The slow branches have seen the mean current, and the fast ones the latest.
    x1, x8 = pack.branches.x1, pack.branches.x8
    circuit.relax(model, pack.branches, dt_s, load_c - 0.5 * pack.step_c, drawn)
    pack.branches.x1 = load_c + (x1 - load_c) * math.exp(-dt_s)
    pack.branches.x8 = load_c + (x8 - load_c) * math.exp(-dt_s / 8)
    load.update(pack.load, pack.guard.time, dt_s, drive(pack), pack.step_c)


@kernel
def _skip(pack: Pack, members: Rows[Member], model: Model, gap_s: float, shown: float) -> None:
    here, load_c = pack.typical.x[SOC], pack.guard.current_c - pack.typical.x[OFFSET]
    charge, sigma = load.unseen(pack.load, pack.guard.time, gap_s, pack.load.recent_c, load_c)
    if gap_s == 0:  # the clock was set back, so any time may have passed
        sigma = _UNKNOWN_SIGMA
    room = clip(charge, here - pack.ends.full_at, here - pack.ends.empty_at)
    charge = room if room * charge > 0 else 0.0
    theirs, variance = bms.bridge(pack.bms, pack.time_before, shown)
    if variance < math.inf:  # our own is only a guess, and counts only if the BMS may have jumped
        jump_variance = bms.jump_variance(pack.bms, theirs, charge)
        gain = sigma**2 / (sigma**2 + jump_variance + 1e-12)
        variance += _UNCOUNTED_PER_H**2 * gap_s / 3600 + gain * jump_variance
        charge, sigma = charge + gain * (theirs - charge), math.sqrt(variance)
    bms.lose_track(pack.bms)
    typical.skip(pack.typical, charge, sigma)
    circuit.relax(model, pack.branches, gap_s, 0.5 * load_c, charge)
    pack.branches.x1 = pack.branches.x8 = load_c
    for k in range(len(members)):
        difference.predict(members[k].difference, min(gap_s / 86400, 30.0), False, 0.0)
    load.restart(pack.load, load_c)


@kernel
def adopt(pack: Pack, known_soc: float) -> None:
    """A pack that has just started was followed as one cell until now."""
    pack.typical.x[SOC] = 1 - (1 - known_soc) * (1 - curve.soc_of(pack.typical.curve, 0.0))
    pack.typical.p[SOC, SOC] = _ADOPTED_SIGMA**2


@kernel
def discharge_limit_c(pack: Pack, model: Model) -> float:
    """The owner's or the BMS's, whichever is lower. Infinite with neither."""
    given = pack.bms.discharge_limit_c
    return min(given - 1 if given else math.inf, model.max_discharge_c)


@kernel
def likely_v(pack: Pack, model: Model, cells: int) -> float:
    """The median, unless it is that of two cells and one of them seems to be misread."""
    sound = model.cutoff_v - _MISREAD_V < pack.median_v < model.full_v + _MISREAD_V
    if cells > 2 or sound:
        return pack.median_v
    return pack.voltage_v if pack.started else circuit.open_circuit_v(model, 0.5, 25.0)


@kernel
def _start(pack: Pack, members: Rows[Member], model: Model) -> None:
    current_c, branches = pack.guard.current_c, pack.branches
    branches.x1 = branches.x8 = current_c
    branches.x60 = branches.x600 = 0.5 * current_c
    branches.hysteresis = clip(-current_c / 0.05, -1.0, 1.0)
    typical.start(pack.typical, model, 0.5, _UNKNOWN_SIGMA)
    x, learned, now = pack.typical.x, pack.typical.curve, drive(pack)
    shown = curve.soc_at(learned, model, pack.guard.voltage_v, now, 0.5, 1.0)
    # On a plateau the voltage says little, and the middle is the better guess.
    slope_v = curve.slope_v(learned, model, shown, now, 0.05)
    x[SOC] += (shown - 0.5) * slope_v**2 / (slope_v**2 + 0.1**2)
    pack.started, pack.top_soc, pack.voltage_v = 1, x[SOC], pack.guard.voltage_v
    window.clear(pack.window)
    load.restart(pack.load, current_c)
    for k in range(len(members)):
        difference.start(members[k].difference, False)
        members[k].known = 1
    ends.find(pack.ends, pack.typical, members, pack.bms, model, x[SOC])
    _forecast(pack, members, model)
    for k in range(len(members)):
        members[k].known = 0


@kernel
def finish(pack: Pack, members: Rows[Member], model: Model, by_total: bool) -> None:
    """Take in the cells' voltages, or the total and any extremes."""
    before_v, median_v = pack.voltage_v, pack.guard.voltage_v
    pack.usable = wiring.check(members, model, median_v, median_v - before_v)
    if by_total:
        pack.usable, pack.voltage_v = max(pack.usable, 1), _trimmed_v(pack, members, model)
    elif pack.usable == 0:
        return
    else:
        pack.voltage_v = _typical_v(pack, members, pack.median_v)
    lowest_v = _compare(pack, members, pack.voltage_v - before_v)
    window.add(pack.window, pack.voltage_v, drive(pack))

    out, due = pack.answer, pack.dt_s == 0 and pack.window.duration_s == 0
    due = due or window.is_complete(pack.window)
    if due:
        _correct(pack, members, model)
    now, here, use = drive(pack), soc(pack), pack.load
    turned = math.isnan(out.eod_s) == (use.recent_c > load.IDLE_C)
    answer.note_lowest(out, lowest_v, pack.dt_s)
    left = (here - pack.ends.type_empty) / pack.ends.capacity + pack.ends.soc_sigma
    since_s = pack.guard.time - pack.time_before
    stops.watch(
        pack.stops, since_s if since_s > 0 else 0.0, now.current_c, lowest_v, out.dip_v, left
    )
    cutoff_v = pack.ends.cutoff_v
    near_end = here < out.end_at + _NEAR_END or lowest_v < cutoff_v + answer.NEAR_CUTOFF_V
    near_end = near_end and pack.guard.time - out.forecast_time >= _RENEW_S
    if due or turned or near_end:
        _forecast(pack, members, model)
        warnings.watch_eod(pack.warnings, model, out, use, here, left, lowest_v - cutoff_v)
    warnings.watch_spread(pack.warnings, model, _far_apart(pack, members, model), pack.dt_s)


@kernel
def _forecast(pack: Pack, members: Rows[Member], model: Model) -> None:
    limit_c, time = discharge_limit_c(pack, model), pack.guard.time
    state = pack.answer, pack.ends, pack.typical, members, model, pack.load
    answer.forecast(*state, limit_c, time, soc(pack), drive(pack))


@kernel
def _follows_load(pack: Pack, index: int, current_c: float) -> bool:
    """The cell of highest resistance is the lowest under a load, and the highest under a charge."""
    return not pack.is_string or (current_c > 0) == (index == LOWEST)


@kernel
def _trimmed_v(pack: Pack, members: Rows[Member], model: Model) -> float:
    """The mean cell without the extremes, which one bad cell does not move."""
    mean_v, cells = pack.guard.voltage_v, model.series_cells
    if not pack.is_string or cells < _ROBUST_CELLS:
        return mean_v
    rest_v = mean_v * cells
    for k in range(len(members)):
        rest_v -= members[k].voltage_v if members[k].usable else members[k].apart_v
        cells -= members[k].usable
    return rest_v / cells


@kernel
def _typical_v(pack: Pack, members: Rows[Member], median_v: float) -> float:
    if pack.usable == len(members) or pack.usable >= _ROBUST_CELLS:
        return median_v
    whole_v = 0.0
    for k in range(len(members)):
        if members[k].usable:
            whole_v += members[k].voltage_v - members[k].apart_v
    return whole_v / pack.usable


@kernel
def _compare(pack: Pack, members: Rows[Member], typical_step_v: float) -> float:
    """Note how far each cell is from the typical one. Returns the lowest voltage."""
    stepped = abs(typical_step_v) > resistance.LEAST_STEP_V and pack.dt_s > 0 and not pack.steep
    stepped = stepped and abs(pack.step_c) > 0.02
    if pack.dt_s > 0 and not pack.steep:
        answer.note_step(pack.answer, typical_step_v, pack.step_c)
    lowest_v, misses, sum_temperature_c, probes = pack.voltage_v, 0.0, 0.0, 0
    for k in range(len(members)):
        member = members[k]
        if (member.arrived or pack.is_string) and -38 < member.temperature_c < 100:
            sum_temperature_c, probes = sum_temperature_c + member.temperature_c, probes + 1
        if not member.usable:
            continue
        apart_v = member.voltage_v - pack.voltage_v
        if not member.known:
            difference.start(member.difference, pack.is_string != 0)
            member.known = 1
        elif (
            stepped
            and member.apart_time == pack.time_before
            and _follows_load(pack, k, pack.guard.current_c)
            and _follows_load(pack, k, pack.guard.current_c - pack.step_c)
        ):
            misses += resistance.update(
                member.resistance, typical_step_v, apart_v - member.apart_v, pack.jitter
            )
        if pack.is_string:  # less is only a sign that the total was read at another moment
            member.resistance.excess = max(member.resistance.excess, 0.0)
        member.apart_v, member.apart_time = apart_v, pack.guard.time
        member.difference.sum_v += apart_v
        member.difference.readings += 1
        lowest_v = min(lowest_v, member.voltage_v)
    if stepped:
        gain = 0.02 * resistance.weight_of(typical_step_v) ** 2
        pack.jitter += gain * (misses / pack.usable - pack.jitter)
    if probes:
        pack.temperature_c = sum_temperature_c / probes
    return lowest_v


@kernel
def _correct(pack: Pack, members: Rows[Member], model: Model) -> None:
    """Close the window."""
    shared, recent = pack.typical, pack.window
    typical.predict(shared, recent)
    if recent.readings:
        sigma_v = typical.correct(shared, model, recent)
        _learn_last_knee(pack, members[pack.answer.limiting], model, sigma_v)
        _correct_differences(pack, members, model)
        here, dt_s = shared.x[SOC], recent.duration_s
        pack.top_soc = max(pack.top_soc - _TOP_SINKS_PER_DAY * dt_s / 86400, here)
        ends.note_top(pack.ends, shared, pack.bms, here, abs(recent.charge))
        ends.find(pack.ends, shared, members, pack.bms, model, here)
        slope_v = curve.slope_v(shared.curve, model, here, window.mean_drive(recent), 0.02)
        at_top = here > pack.top_soc - _AT_TOP_WITHIN and slope_v > _TELLING_SLOPE_V
        odd = diagnosis.examine(members, pack.is_string != 0, model, pack.top_soc, at_top, dt_s)
        blamed = members[pack.warnings.imbalance.cell]
        apart = abs(difference.apart(blamed.difference, pack.top_soc))
        still = apart > 0.5 * model.alerts.imbalance_soc and not diagnosis.explains_imbalance(
            blamed
        )
        warnings.watch_balance(pack.warnings, odd, still, dt_s)
    window.clear(recent)
    if not math.isfinite(shared.x[SOC] + pack.ends.soc_sigma + pack.ends.capacity_sigma):
        pack.resets += 1
        _start(pack, members, model)


@kernel
def _learn_last_knee(pack: Pack, member: Member, model: Model, sigma_v: float) -> None:
    own, recent = member.difference, pack.window
    here, mean = typical.middle_soc(pack.typical, recent), window.mean_drive(recent)
    behind, sigma = -difference.apart(own, here), difference.apart_sigma(own, here)
    if own.readings == recent.readings and behind > _FAR_BEHIND:
        drop_v = curve.voltage(pack.typical.curve, model, here, mean).drop_v
        voltage_v = (recent.voltage_v + own.sum_v) / recent.readings - own.x[difference.BIAS]
        voltage_v += (answer.resistance_of(member, mean) - 1) * drop_v
        obs = typical.Observation(
            here - behind, voltage_v, sigma_v, mean, window.independence(recent)
        )
        typical.read_lowest(pack.typical, model, obs, 3 * sigma + 0.1 * behind)


@kernel
def _correct_differences(pack: Pack, members: Rows[Member], model: Model) -> None:
    learned, recent = pack.typical.curve, pack.window
    mean, here = window.mean_drive(recent), typical.middle_soc(pack.typical, recent)
    # On a knee the slope changes so fast that only the voltage can say which one applies.
    shown = curve.soc_at(learned, model, recent.voltage_v / recent.readings, mean, here, 1.0)
    slope_v = curve.slope_v(learned, model, shown, mean, 0.01)
    here += clip(shown - here, -0.03, 0.03) * slope_v**2 / (slope_v**2 + 1)
    at = curve.voltage(learned, model, here, mean)
    ohm_ah = curve.step_ohm_ah(learned, model, here, mean.temperature_c)
    jitter_v = 1.5 * pack.jitter * ohm_ah * math.sqrt(recent.step_c2) / recent.readings
    slope_v = curve.slope_v(learned, model, here, mean, 0.01)
    independence = window.independence(recent)
    ref = difference.Reference(here, at.total_v, at.drop_v, slope_v, mean, jitter_v, independence)
    days, balancing = recent.duration_s / 86400, here > pack.top_soc - _BALANCING_WITHIN
    lowest = here
    for k in range(len(members)):
        member = members[k]
        if member.known:
            growth = member.resistance.excess - member.resistance.usual_excess
            difference.predict(member.difference, days, balancing, growth)
            resistance.age(member.resistance, days)
            read = member.difference.readings
            if read == recent.readings or (read and pack.is_string):
                excess = member.resistance.excess * _follows_load(pack, k, mean.current_c)
                difference.correct(member.difference, learned, model, ref, 1 + excess)
            else:
                difference.miss(member.difference, days)
            lowest = min(lowest, here + difference.apart(member.difference, here))
        member.difference.readings = member.difference.sum_v = 0.0
    steepest_v = max(slope_v, curve.slope_v(learned, model, lowest, mean, 0.02))
    pack.steep = steepest_v > _MAX_OHMIC_SLOPE_V


@kernel
def _far_apart(pack: Pack, members: Rows[Member], model: Model) -> int:
    """The cell whose voltage is furthest from the rest, if no ordinary spread explains it."""
    if grouping.is_running_away(pack.groups):  # nobody should be sent to it with a meter
        return -1
    if pack.is_string and load.peak_above_c(pack.load) > _CALM_C:
        return -1  # its extremes and its total are read at different moments
    limit_v, worst, found = model.alerts.imbalance_v, 0.0, -1
    for k in range(len(members)):
        member = members[k]
        if member.usable and abs(member.apart_v) > max(limit_v, worst):
            found, worst = k, abs(member.apart_v)
    if found < 0 or members[found].firing or members[found].resistance_s:
        return -1
    if len(members) == 2 and members[1 - found].firing:  # one cell can be behind both
        return -1
    # Near either end, a small spread of charge is a large one of voltage.
    here, highest_v = soc(pack), max(members[found].voltage_v, pack.voltage_v)
    least = ends.soc_of_pack(pack.ends, here) - 2 * pack.ends.soc_sigma
    if least < _CLEAR_OF_EMPTY or highest_v > model.rested_full_v - _CLEAR_OF_FULL_V:
        return -1
    learned, now, member = pack.typical.curve, drive(pack), members[found]
    at = curve.voltage(learned, model, here, now)
    normal_v = _NORMAL_SPREAD * curve.slope_v(learned, model, here, now, _NORMAL_SPREAD)
    unloaded_v = abs(member.apart_v + member.resistance.excess * at.drop_v)
    allowed_v = max(limit_v, normal_v) + 3 * pack.jitter * abs(at.drop_v)
    if member.apart_v * at.drop_v < 0 and member.resistance.excess > 0.1:
        return -1  # its resistance is rising, and may be higher than has yet been learned
    return found if unloaded_v > allowed_v else -1
