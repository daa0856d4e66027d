"""What the pack as a whole can still give, under the load that is expected."""

import math

from cellwatch.fast.discharge import energy
from cellwatch.jit import kernel
from cellwatch.model import circuit
from cellwatch.model.circuit import Drive, clip
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Rows, Struct
from cellwatch.pack import curve, difference, load
from cellwatch.pack.ends import SLOW_C, Ends
from cellwatch.pack.load import Load
from cellwatch.pack.member import Member, typical_soc_when
from cellwatch.pack.typical import Typical

_VOLTAGE_BEATS_COUNT_SLOPE_V = 0.7  # on a steeper curve, the voltage tells SOC better
_RESTLESS = 0.1  # a load whose ripple is this share of its mean will peak again
_DIP_LASTS_S = 600.0
NEAR_CUTOFF_V = 0.15
_LEAST_STEP_C, _LEAST_STEP_V, _STEPS = 0.1, 0.02, 100
_SUSTAINED_S = 600.0
_Z90 = 1.645


class Answer(Struct):
    """SOC is the typical cell's, on the learned curve. Charge is over rated capacity."""

    limiting: int  # the cell that will end this discharge, counted from 0

    # Running means of the size of steps. Their ratio is a resistance that holds even where voltage
    # and current are read at different moments, and a regression would find none.
    steps_v: float
    steps_c: float
    dip_v: float  # the lowest that any cell has been lately
    end_at: float  # where the expected load meets the cut-off
    # Times from `forecast_time`; NaN unless the pack is discharging, or for the last, charging.
    forecast_time: float
    eod_s: float
    eod_low_s: float
    eod_high_s: float
    full_s: float
    energy: float  # to the cut-off, in volts a cell times rated capacity
    power: float  # in volts a cell times C


@kernel
def resistance_of(member: Member, drive: Drive) -> float:
    """Over the typical cell's. In a short peak, that of its steps is all that counts."""
    lasting = clip(drive.x60 / drive.current_c, 0.0, 1.0) if drive.current_c else 1.0
    return max(1 + member.resistance.excess + lasting * member.difference.x[difference.DROP], 0.1)


@kernel
def note_lowest(out: Answer, lowest_v: float, dt_s: float) -> None:
    out.dip_v += (lowest_v - out.dip_v) * (dt_s / (dt_s + _DIP_LASTS_S) if dt_s else 1.0)
    out.dip_v = min(out.dip_v, lowest_v)


@kernel
def note_step(out: Answer, step_v: float, step_c: float) -> None:
    if abs(step_c) > _LEAST_STEP_C or abs(step_v) > _LEAST_STEP_V:
        out.steps_v += (abs(step_v) - out.steps_v) / _STEPS
        out.steps_c += (abs(step_c) - out.steps_c) / _STEPS


@kernel
def times(out: Answer, time: float) -> tuple[float, float, float, float]:
    """To empty, its 5th and 95th percentiles, and to full, counted down to `time`."""
    since_s = time - out.forecast_time

    def left_s(seconds: float) -> float:
        return 0.0 if seconds < since_s else seconds - since_s

    return left_s(out.eod_s), left_s(out.eod_low_s), left_s(out.eod_high_s), left_s(out.full_s)


@kernel
def _first_to_empty(
    ends: Ends, shared: Typical, members: Rows[Member], model: Model, drive: Drive
) -> tuple[int, float]:
    """The cell that `drive` takes to the cut-off first, and the typical SOC at which it does."""
    soc = curve.soc_at(shared.curve, model, ends.cutoff_v, drive, ends.cell_empty + 0.1, 1.0)
    per_resistance = curve.voltage(shared.curve, model, soc, drive).drop_v
    per_resistance /= curve.slope_v(shared.curve, model, soc, drive, 0.01)
    first, highest = 0, -math.inf
    for k in range(len(members)):
        member = members[k]
        at = typical_soc_when(member, soc + (resistance_of(member, drive) - 1) * per_resistance)
        if member.known and at > highest:
            first, highest = k, at
    soc = curve.soc_at(
        shared.curve, model, ends.cutoff_v, drive, soc, resistance_of(members[first], drive)
    )
    return first, typical_soc_when(members[first], soc)


@kernel
def forecast(
    out: Answer,
    ends: Ends,
    shared: Typical,
    members: Rows[Member],
    model: Model,
    use: Load,
    limit_c: float,
    time: float,
    soc: float,
    now: Drive,
) -> None:
    discharging = use.recent_c > load.IDLE_C
    soon_c = use.recent_c if discharging else max(use.usual_c, SLOW_C)
    # Near the end it is the present load that meets the cut-off; far from it, the usual one.
    nearness = math.exp(-max(soc - ends.empty_at, 0.0) / max(soon_c, 0.05))
    mean_c = max(use.usual_c + nearness * (soon_c - use.usual_c), load.IDLE_C)
    peak_c = mean_c + (load.peak_above_c(use) if discharging else 0.0)
    ending = Drive(
        peak_c,
        circuit.kinetic(peak_c),
        0.3 * mean_c + 0.7 * peak_c,
        mean_c,
        mean_c,
        -1.0,
        now.temperature_c,
    )
    out.limiting, out.end_at = _first_to_empty(ends, shared, members, model, ending)
    out.end_at = max(out.end_at, ends.empty_at)
    limiting = members[out.limiting]
    left = max(_soc_by_voltage(limiting, shared, model, soc, now) - out.end_at, 0.0)
    if discharging and use.ripple_c > _RESTLESS * use.recent_c:
        # What the peaks have just done to the lowest cell needs no model of its resistance.
        slope_v = curve.slope_v(
            shared.curve, model, ends.cell_empty + max(left, 0.03), ending, 0.03
        )
        by_dips = max(out.dip_v - ends.cutoff_v, 0.0) / slope_v
        left = min(left, by_dips) if out.dip_v < ends.cutoff_v + NEAR_CUTOFF_V else left

    out.forecast_time = time
    out.eod_s = out.eod_low_s = out.eod_high_s = out.full_s = math.nan
    if discharging:
        sigma = ends.soc_sigma * min(0.3 + 3 * left, 1.0) + 0.3 * max(
            out.end_at - ends.empty_at, 0.0
        )
        reach = _Z90 * math.hypot(sigma / (left + 0.005), load.log_sigma(use))
        out.eod_s = load.seconds_to_draw(use, time, left)
        out.eod_low_s = load.seconds_to_draw(use, time, left * math.exp(-reach))
        if use.level_s > _SUSTAINED_S:  # it may well go on as it is
            out.eod_low_s = min(out.eod_low_s, 3600 * max(left - sigma, 0.0) / use.level_c)
        most = (left + 0.005) * math.exp(_Z90 * load.log_sigma(use)) + _Z90 * sigma
        out.eod_high_s = load.seconds_to_draw(use, time, most)
    elif use.recent_c < -load.IDLE_C:
        out.full_s = 3600 * max(ends.full_at - soc, 0.0) / -use.recent_c

    steady, mean_v = circuit.steady(mean_c, mean_c, now.temperature_c), 0.0
    for part in range(6):
        mean_v += (
            curve.voltage(shared.curve, model, soc - left * (part + 0.5) / 6, steady).total_v / 6
        )
    out.energy = max(mean_v, ends.cutoff_v) * left
    least_ohm_ah = 0.2 * circuit.step_ohm_ah(model, 0.5, now.temperature_c)
    if out.steps_c > 0:
        least_ohm_ah = max(least_ohm_ah, out.steps_v / out.steps_c)
    out.power = _power(ends, shared, members, model, soc, now, least_ohm_ah, limit_c)


@kernel
def _soc_by_voltage(member: Member, shared: Typical, model: Model, soc: float, now: Drive) -> float:
    """The typical SOC, moved towards what this cell's voltage says once it is on the knee."""
    own = soc + difference.apart(member.difference, soc)
    if not member.usable or own > curve.soc_of(shared.curve, model.empty_soc + 0.25):
        return soc
    voltage_v = member.voltage_v - member.difference.x[difference.BIAS]
    shown = curve.soc_at(shared.curve, model, voltage_v, now, own, resistance_of(member, now))
    slope_v = curve.slope_v(shared.curve, model, shown, now, 0.01)
    doubt_v = _VOLTAGE_BEATS_COUNT_SLOPE_V * (1 + 5 * abs(now.current_c))
    return soc + (shown - own) * slope_v**2 / (slope_v**2 + doubt_v**2)


@kernel
def _power(
    ends: Ends,
    shared: Typical,
    members: Rows[Member],
    model: Model,
    soc: float,
    now: Drive,
    least_ohm_ah: float,
    most_c: float,
) -> float:
    """The most that the pack gives for 10 s before a cell touches the cut-off, within `most_c`."""

    def after_v(current_c: float) -> float:
        moved = current_c * energy.POWER_S / 3600
        return curve.voltage(shared.curve, model, soc - moved, energy.held(now, current_c)).total_v

    idle_v = after_v(0.0)
    ohm_ah = max(idle_v - after_v(1.0), least_ohm_ah)
    here_v = curve.voltage(shared.curve, model, soc, now).total_v
    for k in range(len(members)):
        member = members[k]
        if member.known:
            own = soc + difference.apart(member.difference, soc)
            room_v = (
                idle_v
                + curve.voltage(shared.curve, model, own, now).total_v
                - here_v
                - ends.cutoff_v
            )
            most_c = min(most_c, max(room_v, 0.0) / (ohm_ah * (1 + member.resistance.excess)))
    return energy.power(idle_v, ohm_ah, most_c)
