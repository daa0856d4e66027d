"""A pack's faults: what its alerts name, with the evidence and the remedy."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from cellwatch.model.life import finite
from cellwatch.model.records import Record
from cellwatch.verdict.facts import PackRun
from cellwatch.verdict.members import number_of
from cellwatch.verdict.wordings import WORDINGS, amount, times

_NAMED_CELLS = 4
DANGERS = ("thermal_runaway", "over_temperature", "over_voltage", "under_voltage")
UNBALANCING = ("imbalance", "self_discharge", "weak_cell")
# Those that a string's lowest and highest cell show.
_OF_EXTREMES = (*UNBALANCING, "high_resistance", "over_voltage", "under_voltage")
_WEAR = ("eol_reached", "eol_approaching")


@dataclass(frozen=True)
class Fault:
    """`what` is a clause, such as "cell 11 is weak". The others are sentences."""

    kind: str
    cells: Sequence[int]  # their numbers
    what: str
    evidence: str
    remedy: str
    urgent: bool = False


def faults_of(pack: PackRun) -> Iterator[Fault]:
    by_kind, firing = pack.episodes_by_kind(), {alert["kind"] for alert in pack.firing}
    for kind, wording in WORDINGS.items():
        if kind in _WEAR and pack.is_unbalanced_string:
            continue
        # A danger counts even when it is over.
        if episodes := [e for e in by_kind.get(kind, ()) if e.end is None or kind in DANGERS]:
            ids = dict.fromkeys(c for episode in episodes for c in episode.alert["cells"])
            cells, latest, going_on = list(map(number_of, ids)), episodes[-1].alert, kind in firing
            who, evidence, remedy = (
                named_cells(pack, cells),
                _evidence(pack, latest),
                wording.remedy,
            )
            if pack.is_string and pack.use.extremes_time is not None and kind in _OF_EXTREMES:
                who, remedy = "one of its cells", f"{remedy} The BMS's own app can name the cell."
            what = f"{who} {wording.of_many if cells[1:] else wording.of_one}"
            if kind == "sensor_fault":  # only the alert knows which sensor, and what to do
                evidence, remedy = "", latest["message"]
            elif kind in DANGERS:
                evidence = f"It happened {times(len(episodes))}, and "
                evidence += pack.tense.goes_on if going_on else pack.tense.is_over
                if going_on and (cell_v := finite(latest["figures"].get("voltage_v"))) > 0:
                    evidence += f" The alert was raised at {cell_v:.2f} V."
            urgent = kind == "thermal_runaway" or (kind in DANGERS and going_on)
            yield Fault(kind, cells, what, evidence, remedy, urgent)
        elif kind == "eol_reached" and pack.is_worn and firing.isdisjoint(UNBALANCING):
            what = "the pack has lost much of its capacity"
            yield Fault(kind, [], what, _end_of_life(pack), wording.remedy)


def _end_of_life(pack: PackRun) -> str:
    return f"Its life counts as over at {pack.profile.eol_fraction:.0%} of its rating."


def named_cells(pack: PackRun, cells: Sequence[int]) -> str:
    if pack.is_string:
        return "the pack"
    numbers = [str(number) for number in sorted(cells)]
    if len(numbers) > _NAMED_CELLS or len(numbers) == len(pack.cells) > 2:
        some = "all" if len(numbers) == len(pack.cells) else f"{len(numbers)} of its"
        return f"{some} {len(pack.cells)} cells"
    if len(numbers) > 1:
        return f"cells {', '.join(numbers[:-1])} and {numbers[-1]}"
    return f"cell {numbers[0]}"


def _evidence(pack: PackRun, alert: Record) -> str:
    """From the end of the recording: an alert's own figures are from when less was known."""
    if pack.is_string:  # only the alert has the figures of a cell. The rest of it is advice
        found = alert["message"].partition(". ")[0].rstrip(".")
        return _end_of_life(pack) if alert["kind"] in _WEAR else f"As first found: {found}."
    index = number_of(alert["cell_id"]) - 1
    against_others = functools.partial(pack.against_others, index=index)
    cell, kind = f"Cell {index + 1}", alert["kind"]
    if kind in ("weak_cell", "eol_reached") and (both := against_others("capacity_ah")):
        own, others = both
        return f"{cell} holds about {amount(own)} Ah, against {amount(others)} Ah for the others."
    if kind == "self_discharge" and (both := against_others("leak_per_day")):
        return f"{cell} loses {both[0] - both[1]:.1%} of its charge a day more than the others."
    if kind == "high_resistance" and (both := against_others("resistance_in_pack")):
        return f"{cell} has {both[0] / both[1]:.1f} times the resistance of the others."
    if kind == "imbalance" and (both := against_others("soc")):
        return (
            f"{cell} {pack.tense.ended} {both[0]:.0%} full, against {both[1]:.0%} for the others."
        )
    return ""
