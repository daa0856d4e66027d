"""The two end-of-life alerts.

`eol_approaching` fires when the forecast has been within the warning horizon for a few cycles,
and resolves when `eol_reached` takes over or the forecast stays well clear. `eol_reached` fires
when most of the latest measurements are under the limit, and resolves only if the capacity is
back by more than a rest can give, for longer than such a recovery lasts.

A cell of a pack has an estimate in place of measurements. Both alerts need it to be low by more
than its sigma explains, for a week, and only the pack's weakest cell fires them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.alerts.record import alert_record
from cellwatch.jit import kernel
from cellwatch.model.life import Life
from cellwatch.model.records import Record
from cellwatch.model.struct import Float32, Int32, Struct

MIN_MEASUREMENTS = 6  # before a warning: two wrong ones among fewer look like a fall
CYCLES_TO_FIRE = 3  # in a row, so that one low forecast warns nobody
CYCLES_TO_RESOLVE = 15  # in a row: longer than the recovery after a rest lasts
CHECKUPS_TO_CHANGE, MIN_CHECKUPS = 2, 4  # in place of those three, where cycles are skipped
WARNING_CHECKUPS = 2.5  # the horizon is at least this many, or the end would come first
CLEAR_HORIZONS = 3.0  # a forecast is well clear at this many warning horizons
VOTERS = 9  # the latest measurements, most of which must be under the limit
MIN_VOTERS = 3  # the fewest that can outvote a wrong one
VOTING_CYCLES = 60  # where capacity is seldom measured, fewer measurements decide
RECOVERED = 0.03  # of rated capacity, over the limit: more than a rest gives back
RECOVERED_SHARE = 0.75  # of the latest measurements, which must be that high to resolve

# For the cells of a pack.
SURE_SIGMAS = 2.0
NEAR_SHARE = 0.25  # of the way from the limit back to rated capacity
SOON_DAYS = 180  # a measured fade that surely ends life within this is as good as being near
LASTING_DAYS, LASTING_EVENTS = 7, 5  # a change takes both


class LifeAlerts(Struct):
    approaching: Int32  # whether `eol_approaching` is firing
    approaching_episode: Int32  # how often it has fired
    streak: Int32  # cycles in a row that speak for a change of `approaching`
    reached: Int32  # whether life has ended
    reached_episode: Int32  # how often `eol_reached` has fired
    reached_published: Int32  # `reached`, as the latest alert gave it
    seen_alive: int  # whether the cell was ever seen above the limit
    eol_cycle: float  # the first cycle under the limit; NaN if it was never seen above


class Streak(Struct):
    """For how long the estimates have spoken for a change."""

    days: Float32
    events: Int32


class PackEvidence(Struct):
    judged: Int32  # whether any estimate has been
    weakest: Int32  # whether the cell is its pack's weakest, as last told
    near: Int32  # whether the end is near, be the cell the weakest or not
    near_streak: Streak
    reached_streak: Streak


class PackEstimate(NamedTuple):
    """What one event says of a cell of a pack. Capacities are shares of the rated one."""

    cycle: float
    days: float  # since the last event
    soh: float
    sigma: float
    learning: bool  # whether the estimate is too new to start a claim
    most_days: float  # the 95th percentile of the life left, if fade was measured; or else NaN


def judge_pack(state: LifeAlerts, evidence: PackEvidence, now: PackEstimate, limit: float) -> None:
    """Decide whether the life of a cell of a pack has ended, or is near its end."""
    most, near_limit = now.soh + SURE_SIGMAS * now.sigma, limit + NEAR_SHARE * (1 - limit)
    under, near = most < limit, most < near_limit or now.most_days <= SOON_DAYS
    if not evidence.judged:  # what was decided from the cell alone stands only if this agrees
        evidence.judged, evidence.near = True, bool(state.approaching and near)
        state.reached = bool(state.reached and under)
        state.seen_alive, state.eol_cycle, state.streak = False, np.nan, 0
    if now.learning:
        under = near = False
    elif now.soh > limit:
        state.seen_alive = True
    if _lasts(evidence.reached_streak, now.soh > limit if state.reached else under, now.days):
        state.reached = not state.reached
        state.eol_cycle = now.cycle if state.seen_alive else np.nan
    clear = now.soh > near_limit and not now.most_days <= CLEAR_HORIZONS * SOON_DAYS
    if _lasts(evidence.near_streak, clear if evidence.near else near, now.days):
        evidence.near = not evidence.near


def _lasts(streak: Streak, holds: bool, days: float) -> bool:
    streak.days = streak.days + days if holds and streak.events else 0.0
    streak.events = streak.events + 1 if holds else 0
    if lasted := bool(streak.days >= LASTING_DAYS and streak.events >= LASTING_EVENTS):
        streak.events = 0
    return lasted


@kernel
def judge_end(
    state: LifeAlerts,
    cycles: NDArray[np.float32],
    soh: NDArray[np.float32],
    level: float,
    limit: float,
) -> None:
    """Decide from the latest measurements, and their cleaned `level`, whether life has ended."""
    count = len(soh)
    if count < MIN_VOTERS:
        return
    recovered = fresh = under = 0
    for i in range(count):
        recovered += soh[i] > limit + RECOVERED
        fresh += cycles[i] > cycles[count - 1] - VOTING_CYCLES
    if state.reached:
        state.reached = recovered <= RECOVERED_SHARE * count
        return
    voters = min(max(fresh, MIN_VOTERS), VOTERS)
    for i in range(count - voters, count):
        under += soh[i] < limit
    if 2 * under > voters and soh[count - 1] < limit and level < limit:
        state.reached = True
        state.eol_cycle = cycles[count - under] if state.seen_alive else np.nan
    elif 2 * under < voters:
        state.seen_alive = True


def life_alerts(
    state: LifeAlerts, health: Record, measurements: int, checkup_gap: float, life: Life
) -> list[Record]:
    """The alerts that fire or resolve with this health record.

    `checkup_gap` is the cycles since the last record if this is a check-up, and otherwise 0.
    """
    rul = health["rul_cycles"]
    if rul is None:
        return []
    changes: list[tuple[str, int, int]] = []  # kind, episode, and whether it now fires
    # The first cycles fade fastest and say little, so no warning comes in the first half of life.
    early = min(max(life.warning_cycles, WARNING_CHECKUPS * checkup_gap), health["cycle"])
    horizon = max(early, life.warning_fraction * (health["cycle"] + rul))
    if state.approaching:
        clear = min(CLEAR_HORIZONS * horizon, horizon + health["cycle"])
        state.streak = state.streak + 1 if rul > clear else 0
        change = state.reached or state.streak >= (
            CHECKUPS_TO_CHANGE if checkup_gap else CYCLES_TO_RESOLVE
        )
    else:
        enough = measurements >= (MIN_CHECKUPS if checkup_gap else MIN_MEASUREMENTS)
        near = rul <= horizon and enough and not state.reached
        state.streak = state.streak + 1 if near else 0
        change = state.streak >= (CHECKUPS_TO_CHANGE if checkup_gap else CYCLES_TO_FIRE)
    if change:
        state.approaching, state.streak = not state.approaching, 0
        state.approaching_episode += bool(state.approaching)
        changes.append(("eol_approaching", state.approaching_episode, state.approaching))
    if state.reached != state.reached_published:
        state.reached_published = state.reached
        state.reached_episode += bool(state.reached)
        changes.append(("eol_reached", state.reached_episode, state.reached))
    return [
        _alert(state, kind, int(episode), bool(firing), health) for kind, episode, firing in changes
    ]


def pack_alerts(state: LifeAlerts, evidence: PackEvidence, health: Record) -> list[Record]:
    """The alerts that fire or resolve with this health record of a cell of a pack."""
    alerts = []
    approaching = bool(evidence.weakest and evidence.near and not state.reached)
    if approaching != bool(state.approaching):
        state.approaching = approaching
        state.approaching_episode += approaching
        alerts.append(("eol_approaching", state.approaching_episode, approaching))
    reached = bool(evidence.weakest and state.reached)
    if reached != bool(state.reached_published):
        state.reached_published = reached
        state.reached_episode += reached
        alerts.append(("eol_reached", state.reached_episode, reached))
    cell_id, time = health["cell_id"], health["time"]
    records = []
    for kind, episode, firing in alerts:
        message = _pack_message(evidence, kind, firing, health)
        figures = _figures(health) | {key: health[key] for key in _PACK_FIGURES}
        record = alert_record(cell_id, time, kind, int(episode), firing, message, figures)
        records.append(record | {"pack_id": health["pack_id"], "cells": [cell_id]})
    return records


_PACK_FIGURES = "capacity_sigma_ah", "rul_days_p05", "rul_days_p95", "rul_basis"


def _pack_message(evidence: PackEvidence, kind: str, firing: bool, health: Record) -> str:
    pack = f"pack {health['pack_id']}" if health["pack_id"] else "its pack"
    cell = f"Cell {health['cell_id']}"
    who, weakest, what = f"{cell} of {pack}", f"{cell}, the weakest of {pack},", "cell or the pack"
    if health["pack_id"] == health["cell_id"]:  # a string
        who = weakest = f"Pack {health['pack_id']}"
        what = "pack"
    holds = f"holds {health['capacity_ah']:.4g} Ah"
    if health["capacity_sigma_ah"]:
        holds += f" (give or take {SURE_SIGMAS * health['capacity_sigma_ah']:.2g} Ah)"
    limit = f"the limit of {health['eol_capacity_ah']:.4g} Ah"
    if firing:
        if kind == "eol_reached":
            return f"{weakest} {holds}, and has stayed under {limit}. Replace the {what}."
        left = ""
        if health["rul_days"]:
            left = (
                f" It has about {health['rul_days']:.0f} days left "
                f"({health['rul_days_p05']:.0f} to {health['rul_days_p95']:.0f})."
            )
        return f"{weakest} {holds}, against {limit}.{left} Plan to replace the {what}."
    if not evidence.weakest and (health["eol_reached"] or evidence.near):
        return f"{cell} is not the weakest of {pack}, and only the weakest carries this alert."
    if health["eol_reached"]:
        return f"{who} has now reached end of life."
    claim = "under" if kind == "eol_reached" else "near"
    return f"{who} {holds}, which does not show it to be {claim} {limit}."


def _figures(health: Record) -> Record:
    shown = ("cycle", "capacity_ah", "eol_capacity_ah", "soh", "rul_cycles", "rul_cycles_p05")
    return {key: health[key] for key in (*shown, "rul_cycles_p95", "rul_days")}


def _alert(state: LifeAlerts, kind: str, episode: int, firing: bool, health: Record) -> Record:
    capacity = f"Capacity is {health['capacity_ah']:.4g} Ah"
    limit = f"the limit of {health['eol_capacity_ah']:.4g} Ah"
    if kind == "eol_reached":
        message = f"{capacity}, {'under' if firing else 'back above'} {limit}."
    elif state.reached:
        message = "End of life has now been reached."
    elif health["capacity_ah"] < health["eol_capacity_ah"]:
        message = f"{capacity}, under {limit}. It takes more such cycles to confirm end of life."
    else:
        cycles = round(health["rul_cycles"])
        message = (
            f"{capacity}: about {cycles} cycle{'s' * (cycles != 1)} "
            f"({health['rul_cycles_p05']:.0f} to {health['rul_cycles_p95']:.0f}) to {limit}."
        )
    figures = _figures(health)
    return alert_record(health["cell_id"], health["time"], kind, episode, firing, message, figures)
