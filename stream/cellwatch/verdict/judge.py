"""A pack's verdict in plain words, for the pages, the report and the terminal alike.

Faults are those that the alerts name. Health is a claim too: it needs a recording in which a
fault would have shown.
"""

import math
from collections.abc import Container, Sequence
from dataclasses import dataclass
from enum import IntEnum

from cellwatch.model.durations import duration
from cellwatch.model.records import Record
from cellwatch.verdict import figures
from cellwatch.verdict.doubts import doubtful_rating, lacks_of, wrong_settings
from cellwatch.verdict.facts import PackRun
from cellwatch.verdict.faults import DANGERS, Fault, faults_of
from cellwatch.verdict.wordings import WORDINGS, sentence

# The faults that each chart of the cells shows.
_SHOWN_BY = {
    "capacity": ("weak_cell", "eol_reached"),
    "charge": ("weak_cell", "self_discharge", "imbalance"),
    "resistance": ("high_resistance", "power_fade"),
    "leak": ("self_discharge",),
}


class State(IntEnum):
    """Worst first."""

    ACT_NOW = 0
    NEEDS_ATTENTION = 1
    CANNOT_TELL = 2
    HEALTHY = 3

    @property
    def words(self) -> str:
        return self.name.replace("_", " ").capitalize()

    @property
    def tone(self) -> str:
        return ("critical", "warning", "quiet", "ok")[self]


@dataclass(frozen=True)
class Verdict:
    pack: PackRun
    state: State
    reason: str  # a clause
    faults: Sequence[Fault]
    lacks: Sequence[str]  # sentences: why a fault could have gone unseen
    checks: Sequence[str]  # signs that the settings are not this pack's
    # Sentences, or empty if the settings are too wrong for any figure.
    capacity: str = ""
    charge: str = ""
    balancing: str = ""
    # These are also empty where there is nothing to say.
    source: str = ""  # of the capacity
    stop: str = ""
    bms: str = ""
    life: str = ""

    @property
    def headline(self) -> str:
        return f"{self.state.words}: {self.reason}."

    @property
    def advice(self) -> str:
        """The first thing to do, or else the first thing that is missing."""
        return next(iter([*(fault.remedy for fault in self.faults), *self.lacks]), "")

    def answers(self) -> list[tuple[str, str]]:
        """All that there is to say under the headline, as labels and sentences."""
        answers = [("Check first", check) for check in self.checks]
        for fault in self.faults:
            named = fault.evidence.startswith("Cell") and len(fault.cells) == 1
            what = "" if named or fault.what == self.reason else sentence(fault.what)
            said = " ".join(filter(None, (what, fault.evidence, fault.remedy)))
            answers.append((WORDINGS[fault.kind].label, said))
        label = "Not yet known" if self.faults else "Then" if self.checks else "Why"
        answers += [("" if k else label, lack) for k, lack in enumerate(self.lacks)]
        sound = "None stands out from the others." * (self.state == State.HEALTHY)
        if cells := f"{sound} {figures.cells_of(self.pack)}".strip():
            answers.append(("Cells", cells))
        answers += self.figures()
        if self.balancing and self.pack.cells:
            answers.append(("Balancing", self.balancing))
        return answers

    def figures(self) -> list[tuple[str, str]]:
        """The part of the answers that the terminal gives too."""
        lines = {"Capacity": f"{self.capacity} {self.source}".strip(), "Charge": self.charge}
        lines |= {"Empty": self.stop, "BMS": self.bms, "Life": self.life}
        return [(label, said) for label, said in lines.items() if said]

    def singled_out(self, kinds: Container[str] = ()) -> list[int]:
        """The numbers of the cells with a fault of these kinds, or of any that a chart shows."""
        kinds = kinds or {kind for shown in _SHOWN_BY.values() for kind in shown}
        # What most of the cells share singles out none of them.
        own = (f for f in self.faults if 2 * len(f.cells) <= len(self.pack.cells))
        return list(dict.fromkeys(c for f in own if f.kind in kinds for c in f.cells))

    def faults_by_cell(self) -> list[list[str]]:
        numbers = range(1, len(self.pack.cells) + 1)
        return [[fault.kind for fault in self.faults if n in fault.cells] for n in numbers]

    def side_by_side(self) -> Record:
        """The cells' figures as columns, as static/packs.js takes them."""
        pack, usual_leak = self.pack, self.pack.typical("leak_per_day") or 0.0
        names = "capacity_ah", "capacity_sigma_ah", "soc", "soc_sigma", "resistance_in_pack"
        leaks = pack.of_cells("leak_per_day")
        marked = {chart: self.singled_out(kinds) for chart, kinds in _SHOWN_BY.items()}
        return {name: pack.of_cells(name) for name in names} | {
            "leak_per_day": [None if leak is None else leak - usual_leak for leak in leaks],
            "marked": marked,
            "rated_ah": pack.profile.capacity_ah,
            "new_ah": pack.new_ah,
            "measured": pack.is_measured,
        }


def rank(verdict: Verdict) -> tuple:
    """Sorts the worst first."""
    kinds = [list(WORDINGS).index(fault.kind) for fault in verdict.faults]
    soh = verdict.pack.last["soh"] if verdict.pack.is_measured else math.inf
    # Rounded, so that sound packs do not change places on a page.
    return verdict.state, min(kinds, default=0), round(soh, 2), verdict.pack.pack_id


def judge(pack: PackRun) -> Verdict:
    faults, lacks = list(faults_of(pack)), dict(lacks_of(pack))
    if wrong := list(wrong_settings(pack)):
        return _withheld(pack, faults, wrong)
    if faults:
        state = State.ACT_NOW if any(fault.urgent for fault in faults) else State.NEEDS_ATTENTION
        reason = ", and ".join(fault.what for fault in faults[:2])
        reason += ", among other things" * (len(faults) > 2)
    elif lacks:
        state, reason = State.CANNOT_TELL, next(iter(lacks))
    else:
        state, reason = State.HEALTHY, f"no fault showed in {duration(pack.use.recorded_s)} of use"
    return Verdict(
        pack,
        state,
        reason,
        faults,
        list(lacks.values()),
        checks=list(doubtful_rating(pack)),
        capacity=figures.capacity_of(pack),
        charge=figures.charge_of(pack),
        balancing=figures.balancing_of(pack, {fault.kind for fault in faults}),
        source=figures.source_of(pack),
        stop=figures.stop_of(pack),
        bms=figures.bms_of(pack),
        life=figures.life_of(pack),
    )


def _withheld(pack: PackRun, faults: Sequence[Fault], wrong: Sequence[str]) -> Verdict:
    """Wrong settings make faults out of sound cells, even heat, and nonsense of every figure."""
    said = pack.tense.correct_them
    if any(fault.kind in DANGERS for fault in faults):
        said += (
            " Alerts of heat or voltage were raised. Wrong settings can cause those, but make "
            "sure that the pack is not hot."
        )
    reason = "the settings do not seem to be this pack's"
    return Verdict(pack, State.CANNOT_TELL, reason, [], [said], wrong)
