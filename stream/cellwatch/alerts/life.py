"""The two end-of-life alerts.

`eol_approaching` fires when the forecast has been within the warning horizon for a few cycles,
and resolves when `eol_reached` takes over or the forecast stays well clear. `eol_reached` fires
when most of the latest measurements are under the limit, and resolves only if the capacity is
back by more than a rest can give, for longer than such a recovery lasts.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.alerts.record import alert_record
from cellwatch.model.life import Life
from cellwatch.model.records import Record

MIN_MEASUREMENTS = 6  # before a warning: two wrong ones among fewer look like a fall
CYCLES_TO_FIRE = 3
CYCLES_TO_RESOLVE = 15
CLEAR_HORIZONS = 3.0
VOTERS = 9
MIN_VOTERS = 3
VOTING_CYCLES = 60  # where capacity is seldom measured, fewer measurements decide
RECOVERED = 0.03  # of rated capacity

LIFE_ALERTS = np.dtype(
    [
        ("approaching", "i4"),
        ("approaching_episode", "i4"),
        ("streak", "i4"),  # cycles in a row that speak for a change of `approaching`
        ("reached", "i4"),
        ("reached_episode", "i4"),
        ("reached_told", "i4"),
        ("seen_alive", "i8"),
        ("eol_cycle", "f8"),
    ]
)


def judge_end(
    state: Any, cycles: NDArray[np.float64], soh: NDArray[np.float64], level: float, limit: float
) -> None:
    """Decide from the latest measurements, and their cleaned `level`, whether life has ended."""
    if len(soh) < MIN_VOTERS:
        return
    if state["reached"]:
        if (soh > limit + RECOVERED).mean() > 0.75:
            state["reached"] = False
        return
    fresh = int(np.count_nonzero(cycles > cycles[-1] - VOTING_CYCLES))
    voters = soh[-min(max(fresh, MIN_VOTERS), VOTERS) :]
    under = int(np.count_nonzero(voters < limit))
    if 2 * under > len(voters) and voters[-1] < limit and level < limit:
        state["reached"] = True
        state["eol_cycle"] = cycles[-under] if state["seen_alive"] else np.nan
    elif 2 * under < len(voters):
        state["seen_alive"] = True


def life_alerts(state: Any, health: Record, measurements: int, life: Life) -> list[Record]:
    """The alerts that fire or resolve with this health record."""
    rul = health["rul_cycles"]
    if rul is None:
        return []
    changes = []
    # The first cycles fade fastest and say little, so no warning comes in the first half of life.
    early = min(life.warning_cycles, health["cycle"])
    horizon = max(early, life.warning_fraction * (health["cycle"] + rul))
    if state["approaching"]:
        clear = min(CLEAR_HORIZONS * horizon, horizon + health["cycle"])
        state["streak"] = state["streak"] + 1 if rul > clear else 0
        change = state["reached"] or state["streak"] >= CYCLES_TO_RESOLVE
    else:
        near = rul <= horizon and measurements >= MIN_MEASUREMENTS and not state["reached"]
        state["streak"] = state["streak"] + 1 if near else 0
        change = state["streak"] >= CYCLES_TO_FIRE
    if change:
        state["approaching"], state["streak"] = not state["approaching"], 0
        changes.append("approaching")
    if state["reached"] != state["reached_told"]:
        state["reached_told"] = state["reached"]
        changes.append("reached")
    return [_alert(state, name, health) for name in changes]


def _alert(state: Any, name: str, health: Record) -> Record:
    firing = bool(state[name])
    state[f"{name}_episode"] += firing
    capacity = f"Capacity is {health['capacity_ah']:.4g} Ah"
    limit = f"the limit of {health['eol_capacity_ah']:.4g} Ah"
    if name == "reached":
        message = f"{capacity}, {'under' if firing else 'back above'} {limit}."
    elif state["reached"]:
        message = "End of life has now been reached."
    elif health["capacity_ah"] < health["eol_capacity_ah"]:
        message = f"{capacity}, under {limit}. It takes more such cycles to confirm end of life."
    else:
        cycles = round(health["rul_cycles"])
        message = (
            f"{capacity}: about {cycles} cycle{'s' * (cycles != 1)} "
            f"({health['rul_cycles_p05']:.0f} to {health['rul_cycles_p95']:.0f}) to {limit}."
        )
    shown = ("cycle", "capacity_ah", "eol_capacity_ah", "soh", "rul_cycles", "rul_cycles_p05")
    figures = {key: health[key] for key in (*shown, "rul_cycles_p95", "rul_days")}
    episode = int(state[f"{name}_episode"])
    return alert_record(
        health["cell_id"], health["time"], f"eol_{name}", episode, firing, message, figures
    )
