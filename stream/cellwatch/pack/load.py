"""The pack's load: what it is now, what it usually is at each time of day, and what is to come.

The load to come starts at the recent one, and passes within the hour into what the pack usually
gives at that time of day while it is discharging. No charge is expected: the time to empty is the
time that the pack will last without one.
"""

import math
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip
from cellwatch.model.struct import Struct

IDLE_C = 0.004  # under this, with the sensor's offset taken off, a pack is at rest
_DAY_S = 86400.0
_SLOTS = 24
_SLOT_S = _DAY_S / _SLOTS
_MEMORY_S = 7 * _SLOT_S  # each hour of the day remembers about a week
_SILENCE_MEMORY_S = 3 * _DAY_S
_RECENT_S = 200.0
_LASTS_S = 900.0  # how long the recent level tells more than the usual one
_PEAK_LASTS_S = 200.0
_PEAK_RIPPLES = 3.0  # by how much the peaks of a restless load pass its mean
_RESTLESS_C = 0.03  # a ripple of this size halves the time for which a current lasts
_SAME_LEVEL = 0.4  # the share by which a load may wander within one level
_LONGEST_S = 60 * _DAY_S


class Load(Struct):
    """Currents are in C."""

    recent_c: float  # the mean over the last minutes
    peak_c: float  # the highest lately, sinking back to that mean
    step_c: float  # the size of the last change of current
    ripple_c: float  # and the mean of those that follow another: one step is a new level
    level_c: float  # the mean since the load last changed its level
    level_s: float  # and how long ago that was
    usual_c: float  # the mean while discharging
    usual_s: float  # and how long that has been seen for
    silent_share: float  # of the time, lately
    log_variance: float  # of the recent load about the usual one for its hour

    # For each hour of the day: the same, and the mean and mean square of all current.
    discharge_c: Annotated[NDArray[np.float32], _SLOTS]
    discharge_s: Annotated[NDArray[np.float32], _SLOTS]
    net_c: Annotated[NDArray[np.float32], _SLOTS]
    net_c2: Annotated[NDArray[np.float32], _SLOTS]
    net_s: Annotated[NDArray[np.float32], _SLOTS]


@kernel
def _slot(time: float) -> int:
    return int(time % _DAY_S / _SLOT_S) % _SLOTS


@kernel
def restart(load: Load, current_c: float) -> None:
    """At the first reading, and after a gap."""
    load.recent_c = load.peak_c = load.level_c = current_c
    load.level_s = 0.0


@kernel
def update(load: Load, time: float, dt_s: float, drive: Drive, step_c: float) -> None:
    current_c, slot = drive.current_c, _slot(time)
    load.recent_c += (current_c - load.recent_c) * dt_s / (dt_s + _RECENT_S)
    if load.recent_c * drive.x60 < 0 and abs(drive.x60) > abs(load.recent_c):
        load.recent_c = drive.x60  # a charge has turned into a discharge, or the other way round
    elif abs(drive.x60 - load.recent_c) > _PEAK_RIPPLES * load.ripple_c + 0.3 * abs(load.recent_c):
        load.recent_c = drive.x60  # something was switched on or off
        load.peak_c = current_c
    load.peak_c += (load.recent_c - load.peak_c) * dt_s / (dt_s + _PEAK_LASTS_S)
    load.peak_c = max(load.peak_c, current_c)
    ripple_c, load.step_c = min(abs(step_c), load.step_c), abs(step_c)
    load.ripple_c += (ripple_c - load.ripple_c) * dt_s / (dt_s + max(_RECENT_S, 10 * dt_s))
    load.silent_share -= load.silent_share * dt_s / (dt_s + _SILENCE_MEMORY_S)
    if dt_s == 0:
        return
    if (
        abs(load.recent_c - load.level_c) > _SAME_LEVEL * load.level_c + load.ripple_c
        or load.level_c <= IDLE_C
    ):
        load.level_c, load.level_s = load.recent_c, 0.0
    load.level_s += dt_s
    load.level_c += (load.recent_c - load.level_c) * dt_s / load.level_s
    load.net_s[slot] = min(load.net_s[slot] + dt_s, _MEMORY_S)
    gain = min(dt_s / load.net_s[slot], 1.0)
    load.net_c[slot] += gain * (current_c - load.net_c[slot])
    load.net_c2[slot] += gain * (load.recent_c**2 - load.net_c2[slot])
    if load.recent_c > IDLE_C and drive.x60 > 0.3 * load.recent_c:
        load.usual_s = min(load.usual_s + dt_s, _SLOTS * _MEMORY_S)
        load.usual_c += (current_c - load.usual_c) * dt_s / load.usual_s
        miss = math.log(load.recent_c / _usual_at(load, slot))
        load.log_variance += (miss**2 - load.log_variance) * dt_s / load.usual_s
        load.discharge_s[slot] = min(load.discharge_s[slot] + dt_s, _MEMORY_S)
        gain = min(dt_s / load.discharge_s[slot], 1.0)
        load.discharge_c[slot] += gain * (current_c - load.discharge_c[slot])


@kernel
def peak_above_c(load: Load) -> float:
    """By how much the peaks of the next minutes are likely to pass the mean."""
    return max(load.peak_c - load.recent_c, _PEAK_RIPPLES * load.ripple_c)


@kernel
def _usual_at(load: Load, slot: int) -> float:
    trust = load.discharge_s[slot] / (load.discharge_s[slot] + 0.25 * _SLOT_S)
    return max(load.usual_c + trust * (load.discharge_c[slot] - load.usual_c), IDLE_C)


@kernel
def seconds_to_draw(load: Load, time: float, charge: float) -> float:
    """How long it takes the load to come to draw `charge`, a share of rated capacity."""
    elapsed_s, step_s = 0.0, 60.0
    while elapsed_s < _LONGEST_S:
        middle_s = elapsed_s + 0.5 * step_s
        usual_c = _usual_at(load, _slot(time + middle_s)) if load.usual_s else load.recent_c
        if step_s > _SLOT_S:
            usual_c = max(load.usual_c, IDLE_C)
        current_c = usual_c + (load.recent_c - usual_c) * math.exp(-middle_s / _LASTS_S)
        # A level that has lasted is likely to last as long again.
        staying = (
            load.level_s / (load.level_s + _LASTS_S) * math.exp(-middle_s / (load.level_s + 1))
        )
        current_c += staying * (load.level_c - current_c) * (load.level_c > current_c)
        drawn = current_c * step_s / 3600
        if drawn >= charge:
            return elapsed_s + step_s * max(charge, 0.0) / drawn
        charge, elapsed_s = charge - drawn, elapsed_s + step_s
        step_s = min(1.5 * step_s, _SLOT_S) if elapsed_s < 2 * _DAY_S else _DAY_S
    return _LONGEST_S


@kernel
def log_sigma(load: Load) -> float:
    """Of the mean load to come. It is wide until a few discharges have been seen."""
    seen = load.usual_s * load.usual_c / 3600
    return math.sqrt(0.03**2 + 0.4 * load.log_variance + 0.3**2 / (1 + 2 * seen))


@kernel
def unseen(
    load: Load, time: float, gap_s: float, before_c: float, now_c: float
) -> tuple[float, float]:
    """The charge that was probably drawn in a gap that ended at `time`, and its sigma."""
    parts, charge, sigma = 12, 0.0, 0.0
    hours = min(gap_s, _DAY_S) / 3600 / parts
    load.silent_share += (1 - load.silent_share) * gap_s / (gap_s + _SILENCE_MEMORY_S)
    lasts_s = _SLOT_S / (1 + load.ripple_c / _RESTLESS_C)  # for which a current tells of the next
    for part in range(parts):
        since_s = (part + 0.5) * 3600 * hours
        until_s = parts * 3600 * hours - since_s
        slot = _slot(time - until_s)
        near_before, near_now = math.exp(-since_s / _SLOT_S), math.exp(-until_s / _SLOT_S)
        ends_c = (near_before * before_c + near_now * now_c) / (near_before + near_now)
        nearness = max(near_before, near_now)
        current_c = math.exp(-min(since_s, until_s) / lasts_s) * ends_c
        # A gateway that is mostly silent is so because the pack is not in its usual use.
        current_c += (1 - nearness) * (1 - load.silent_share) ** 2 * load.net_c[slot]
        charge += current_c * hours
        usual_c2 = load.net_c2[slot] - load.net_c[slot] ** 2 if load.net_s[slot] else 0.1**2
        sigma += hours * math.sqrt(max(usual_c2, 0.0) * (1 - nearness**2) + (0.3 * ends_c) ** 2)
    return clip(charge, -1.0, 1.0), min(0.7 * sigma + 0.002 * math.sqrt(gap_s / 3600), 0.4)
