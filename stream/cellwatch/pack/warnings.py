"""The two alerts about the pack itself: it is about to run out, or it is out of balance."""

import math

from cellwatch.alerts.rules import eod_horizon_s
from cellwatch.fast.discharge.cycles import CUTOFF_WITHIN_V
from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Int32, Struct
from cellwatch.pack.answer import Answer
from cellwatch.pack.load import Load

_OVERDUE_HORIZONS = 1.5
_CLEAR_HORIZONS, _MOST_CLEAR = 2.0, 4.5  # the second is in horizons of the profile
_LOW, _LASTING = 0.3, 0.2  # of the charge; and of the time that is left
_EASED = 0.6
_RECHARGED, _TOPPED_UP = 0.03, 0.01  # of SOC
_BALANCED_S = 2 * 86400.0  # longer than a cycle, since the spread shows at its ends
_UNBALANCED_S = 6 * 3600.0
_READINGS = 3


class PackAlert(Struct):
    firing: Int32
    changed: Int32
    episode: Int32  # how often it has fired
    cell: Int32  # the one most concerned, counted from 0


class Warnings(Struct):
    eod: PackAlert
    horizon_s: float
    since: float  # the time from which the end has been within it, or 0; then that of the alert
    lowest_soc: float  # since it fired
    load_c: float  # when it fired
    ran_out: int  # since it fired, a cell has touched the cut-off

    imbalance: PackAlert
    # How long a cell has been far from the others: by its voltage, and by its estimated charge.
    apart_s: float
    apart_readings: int
    unbalanced_s: float
    balanced_s: float


@kernel
def _toggle(warning: PackAlert, cell: int) -> None:
    warning.firing, warning.changed = not warning.firing, 1
    if warning.firing:
        warning.episode += 1
        warning.cell = cell


@kernel
def watch_eod(
    state: Warnings,
    model: Model,
    answer: Answer,
    use: Load,
    soc: float,
    left: float,
    headroom_v: float,
) -> None:
    """`left` is the share of the charge, and `headroom_v` the lowest cell's above the cut-off."""
    state.horizon_s = eod_horizon_s(model.alerts.eod_horizon_s, use.usual_c)
    if not state.eod.firing:
        if not answer.eod_s <= state.horizon_s:
            state.since = 0.0
            return
        state.since = state.since if state.since else answer.forecast_time
        # With much left, only a load that goes on can empty it, and not one burst of speed.
        if left < _LOW or answer.forecast_time - state.since >= _LASTING * answer.eod_s:
            state.since = answer.forecast_time
            _toggle(state.eod, answer.limiting)
            state.lowest_soc, state.load_c, state.ran_out = soc, use.recent_c, 0
        return
    state.lowest_soc = min(state.lowest_soc, soc)
    state.ran_out |= headroom_v <= CUTOFF_WITHIN_V
    recharged = soc > state.lowest_soc + _RECHARGED and math.isnan(answer.eod_s)
    # A vehicle's load eases all the time. A kettle that is switched off is a new situation.
    eased = use.recent_c < _EASED * state.load_c and use.ripple_c < _EASED * use.recent_c
    overdue_s = _OVERDUE_HORIZONS * state.horizon_s
    overdue = answer.forecast_time - state.since > overdue_s and answer.eod_s > overdue_s
    far_s = min(_CLEAR_HORIZONS * state.horizon_s, _MOST_CLEAR * model.alerts.eod_horizon_s)
    spent = state.ran_out and soc < state.lowest_soc + _TOPPED_UP
    clear = overdue or (eased and answer.eod_s > far_s)
    if recharged or (clear and not spent):
        state.since = 0.0
        _toggle(state.eod, 0)


@kernel
def watch_spread(state: Warnings, model: Model, cell: int, dt_s: float) -> None:
    """At each reading. `cell` is one whose voltage is too far from the others, or -1."""
    if cell < 0:
        state.apart_s, state.apart_readings = 0.0, 0
        return
    state.apart_s += dt_s if state.apart_readings else 0.0
    state.apart_readings += 1
    if state.apart_readings >= _READINGS and state.apart_s >= model.alerts.imbalance_s:
        state.balanced_s = 0.0
        if not state.imbalance.firing:
            _toggle(state.imbalance, cell)


@kernel
def watch_balance(state: Warnings, cell: int, still_apart: bool, dt_s: float) -> None:
    """At each window. `cell` is one whose charge is too far from the others, or -1."""
    state.unbalanced_s = state.unbalanced_s + dt_s if cell >= 0 else 0.0
    state.balanced_s = 0.0 if cell >= 0 or still_apart else state.balanced_s + dt_s
    firing = state.imbalance.firing
    if state.balanced_s >= _BALANCED_S if firing else state.unbalanced_s >= _UNBALANCED_S:
        _toggle(state.imbalance, cell)
