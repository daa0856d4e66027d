"""The verdict on a pack that is being watched: from its latest records, and for its page."""

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence

from cellwatch.config.profiles import load_profile
from cellwatch.model.durations import duration
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.records import Record
from cellwatch.verdict.doubts import LEAST_DAYS
from cellwatch.verdict.facts import Episode, PackCell, PackRun, Use, profile_of
from cellwatch.verdict.judge import State, Verdict

_NEEDED = (
    *("soc", "soc_sigma", "capacity_ah", "capacity_sigma_ah", "soh"),
    *("energy_wh", "imbalance_ah"),
)
_LEAST_WINDOW = 0.5  # of the rating, until a cycle has told the share
_WINDOW_DRIFT = 0.03  # since that cycle


def watched_pack(
    record: Record,
    use: Use,
    cells: Mapping[str, PackCell],
    alerts: Iterable[Record],
    health: Sequence[Record],
    window_share: float | None,
    profiles: ProfileSet | None,
) -> PackRun:
    """`window_share` is from its last cycle. `profiles` may be other than the estimators had."""
    pack_id, last = record["pack_id"], dict.fromkeys(_NEEDED) | record
    last |= {"cells": record.get("cells") or 1, "cells_read": record.get("cells_read") or 0}
    if not (last["capacity_ah"] and last["soh"]) or min(last["capacity_ah"], last["soh"]) < 1e-9:
        last["capacity_ah"] = last["soh"] = None
    given = profile_of(pack_id, use, profiles) if profiles else None
    profile = _profile(last, health[0] if health else {}, window_share, given)
    episodes = list(_episodes(alerts, record["time"], set(cells) or {pack_id}))
    known = profile is given
    return PackRun(pack_id, profile, last, use, dict(cells), episodes, True, known, list(health))


def in_words(verdict: Verdict, silent_s: float | None) -> Record:
    """A pack that is silent is not known to be healthy any more. Its faults still stand."""
    state, reason, advice = verdict.state, verdict.reason, verdict.advice
    if silent_s is not None and state > State.NEEDS_ATTENTION:
        reason = f"nothing has been heard for {duration(silent_s)}"
        advice = "Check the gateway and its network."
        return {"state": "Silent", "tone": "warning", "reason": reason, "advice": advice}
    return {"state": state.words, "tone": state.tone, "reason": reason, "advice": advice}


def details(verdict: Verdict) -> Record:
    """The verdict's sentences, and the cells side by side: None for a string."""
    pack = verdict.pack
    cells = verdict.side_by_side() | {
        **{name: pack.of_cells(name) for name in ("voltage_v", "temperature_c")},
        "faults": verdict.faults_by_cell(),
        "replaced": [cell.replaced for cell in pack.cells.values()],
        "singled_out": verdict.singled_out(),
        "settled": verdict.state != State.CANNOT_TELL,
    }
    return {"answers": verdict.answers(), "side_by_side": cells if pack.cells else None}


def _profile(last: Record, health: Record, share: float | None, given: Profile | None) -> Profile:
    """The one given if the records bear it out, or else a stand-in with their rating."""
    if last["soh"] is None:
        return given or _stand_in()
    new_ah = last["capacity_ah"] / last["soh"]  # the rating, less what the owner leaves unused
    named = given and health.get("profile") in (None, given.name)
    least = share - _WINDOW_DRIFT if share else _LEAST_WINDOW
    if given and named and least < new_ah / given.capacity_ah < 1.01:
        return given
    changes = {"capacity_ah": float(f"{new_ah / (share or 1):.4g}")}
    if eol_ah := health.get("eol_capacity_ah"):
        changes["eol_fraction"] = eol_ah / new_ah
    return _stand_in().model_copy(update=changes)


@functools.cache
def _stand_in() -> Profile:
    return load_profile("generic-nmc")


def _episodes(alerts: Iterable[Record], now: float, own: set[str]) -> Iterator[Episode]:
    """Those that go on, and those that ended within a week. Only their last record is kept."""
    for alert in sorted(alerts, key=lambda alert: alert.get("time") or 0.0):
        cells = [cell for cell in alert.get("cells") or () if cell in own] or [alert["cell_id"]]
        whole = alert | {"cells": cells, "figures": alert.get("figures") or {}}
        if alert["state"] == "firing":
            yield Episode(whole)
        elif now - (alert.get("time") or 0.0) < LEAST_DAYS * 86400:
            yield Episode(whole, whole)
