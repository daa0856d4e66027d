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
    curve,
    diagnosis,
    difference,
    grouping,
    load,
    resistance,
    typical,
    warnings,
    window,
    wiring,
)
from cellwatch.pack.member import Member
from cellwatch.pack.state import Pack
from cellwatch.pack.typical import OFFSET, SOC

_UNKNOWN_SIGMA = 0.3
_ROBUST_CELLS = 5  # with fewer, a cell that is left out moves the median
_MISREAD_V = 0.3  # beyond the ends of its range
_MAX_OHMIC_SLOPE_V = 1.5  # per unit of SOC; beyond it, a step of voltage is not resistance alone
_NORMAL_SPREAD = 0.05  # of SOC: a spread of voltage that this explains is no fault
_CLEAR_OF_EMPTY = 0.3  # of the pack's SOC
_CLEAR_OF_FULL_V = 0.1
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
    guard, x, pack.reading_time = pack.guard, pack.typical.x, reading.time
    ohm_ah = curve.step_ohm_ah(pack.typical.curve, model, soc(pack), pack.temperature_c)
    pack.accepted = (
        checks.check(guard, model, reading, ohm_ah, True, abs(pack.step_c)) == Fault.NONE
    )
    if not pack.accepted:
        return
    before_c, pack.time_before = guard.current_c, guard.time if guard.samples else math.nan
    dt_s, gap = checks.accept(guard, model, reading)
    pack.step_c, pack.dt_s = guard.current_c - before_c, 0.0 if gap else dt_s
    load_c = guard.current_c - x[OFFSET]
    if not pack.started:
        pack.temperature_c = reading.temperature_c if -38 < reading.temperature_c < 100 else 25.0
        _start(pack, members, model)
    elif gap:
        _correct(pack, members, model)
        charge, sigma = load.unseen(pack.load, guard.time, dt_s, pack.load.recent_c, load_c)
        if dt_s == 0:  # the clock was set back, so any time may have passed
            sigma = _UNKNOWN_SIGMA
        room = clip(charge, x[SOC] - pack.answer.full_at, x[SOC] - pack.answer.empty_at)
        charge = room if room * charge > 0 else 0.0
        typical.skip(pack.typical, charge, sigma)
        circuit.relax(model, pack.branches, dt_s, 0.5 * load_c, charge)
        pack.branches.x1 = pack.branches.x8 = load_c
        for k in range(len(members)):
            difference.predict(members[k].difference, min(dt_s / 86400, 30.0), False, 0.0)
        load.restart(pack.load, load_c)
    else:
        charge = (guard.current_c + before_c) * dt_s / 7200
        window.count(pack.window, dt_s, charge, pack.step_c)
        drawn = charge - x[OFFSET] * dt_s / 3600
        # The slow branches have seen the mean current, and the fast ones the latest.
        x1, x8 = pack.branches.x1, pack.branches.x8
        circuit.relax(model, pack.branches, dt_s, load_c - 0.5 * pack.step_c, drawn)
        pack.branches.x1 = load_c + (x1 - load_c) * math.exp(-dt_s)
        pack.branches.x8 = load_c + (x8 - load_c) * math.exp(-dt_s / 8)
        load.update(pack.load, guard.time, dt_s, drive(pack), pack.step_c)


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
        difference.start(members[k].difference)
        members[k].known = 1
    answer.find_ends(pack.answer, pack.typical, members, model, x[SOC])
    answer.forecast(
        pack.answer, pack.typical, members, model, pack.load, pack.guard.time, x[SOC], now
    )
    for k in range(len(members)):
        members[k].known = 0


@kernel
def finish(pack: Pack, members: Rows[Member], model: Model) -> None:
    """Take in the cells' voltages."""
    before_v, median_v = pack.voltage_v, pack.guard.voltage_v
    pack.usable = wiring.check(members, model, median_v, median_v - before_v)
    if pack.usable == 0:
        return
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
    near_end = here < out.end_at + _NEAR_END or lowest_v < model.cutoff_v + answer.NEAR_CUTOFF_V
    near_end = near_end and pack.guard.time - out.forecast_time >= _RENEW_S
    if due or turned or near_end:
        answer.forecast(out, pack.typical, members, model, use, pack.guard.time, here, now)
        warnings.watch_eod(pack.warnings, model, out, use, here, lowest_v)
    warnings.watch_spread(pack.warnings, model, _far_apart(pack, members, model), pack.dt_s)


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
    lowest_v, misses, sum_temperature_c, probes = math.inf, 0.0, 0.0, 0
    for k in range(len(members)):
        member = members[k]
        if member.arrived and -38 < member.temperature_c < 100:
            sum_temperature_c, probes = sum_temperature_c + member.temperature_c, probes + 1
        if not member.usable:
            continue
        apart_v = member.voltage_v - pack.voltage_v
        if not member.known:
            difference.start(member.difference)
            member.known = 1
        elif stepped and member.apart_time == pack.time_before:
            misses += resistance.update(
                member.resistance, typical_step_v, apart_v - member.apart_v, pack.jitter
            )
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
        answer.find_ends(pack.answer, shared, members, model, here)
        slope_v = curve.slope_v(shared.curve, model, here, window.mean_drive(recent), 0.02)
        at_top = here > pack.top_soc - _AT_TOP_WITHIN and slope_v > _TELLING_SLOPE_V
        odd = diagnosis.examine(members, model, pack.top_soc, at_top, dt_s)
        blamed = members[pack.warnings.imbalance.cell]
        apart = abs(difference.apart(blamed.difference, pack.top_soc))
        still = apart > 0.5 * model.alerts.imbalance_soc and not diagnosis.explains_imbalance(
            blamed
        )
        warnings.watch_balance(pack.warnings, odd, still, dt_s)
    window.clear(recent)
    if not math.isfinite(shared.x[SOC] + pack.answer.soc_sigma + pack.answer.capacity_sigma):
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
            if member.difference.readings == recent.readings:
                difference.correct(
                    member.difference, learned, model, ref, 1 + member.resistance.excess
                )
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
    limit_v, worst, found = model.alerts.imbalance_v, 0.0, -1
    for k in range(len(members)):
        member = members[k]
        if member.usable and abs(member.apart_v) > max(limit_v, worst):
            found, worst = k, abs(member.apart_v)
    if found < 0 or members[found].firing or members[found].resistance_s:
        return -1
    if len(members) == 2 and members[1 - found].firing:  # each is as far from the other
        return -1
    # Near either end, a small spread of charge is a large one of voltage.
    here, highest_v = soc(pack), max(members[found].voltage_v, pack.voltage_v)
    least = answer.soc_of_pack(pack.answer, here) - 2 * pack.answer.soc_sigma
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
