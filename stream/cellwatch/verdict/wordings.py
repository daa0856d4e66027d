"""What is said of each kind of alert, what the owner is told to do, and figures in words."""

import math
from typing import NamedTuple

_PLURALS = {"is": "are", "has": "have", "its": "their", "itself": "themselves"}


class Wording(NamedTuple):
    label: str
    of_one: str  # follows "cell 11"
    remedy: str

    @property
    def of_many(self) -> str:
        return " ".join(_PLURALS.get(word, word) for word in self.of_one.split())


# In the order in which an owner should hear of them.
WORDINGS = {
    "thermal_runaway": Wording(
        "Heating itself",
        "heated itself",
        "Keep people away, and disconnect the pack if that is safe.",
    ),
    "over_temperature": Wording(
        "Too hot", "got too hot", "Lessen the load, and check the cooling."
    ),
    "over_voltage": Wording(
        "Over voltage",
        "went over its voltage limit",
        "Stop charging, and check the limits of the BMS and the charger.",
    ),
    "under_voltage": Wording(
        "Under voltage",
        "went under its voltage limit",
        "Take the load off, and check that the BMS stops at the cut-off you gave.",
    ),
    "self_discharge": Wording(
        "Leaking charge",
        "is leaking charge",
        "A leak can be a stuck balancer or an internal short. Check the balancer soon, and "
        "replace the cell if that is sound.",
    ),
    "high_resistance": Wording(
        "High resistance",
        "has a high resistance",
        "Check the joints and bus bars for heat and looseness, and replace the cell if they are "
        "sound.",
    ),
    "weak_cell": Wording(
        "Weak cell",
        "is weak",
        "Replace the weak cell when the lost capacity matters: balancing cannot restore it.",
    ),
    "imbalance": Wording("Out of balance", "is out of balance", "Balance the pack."),
    "sensor_fault": Wording(
        "Sensor fault", "has a sensor fault", "Check the sensor and its wiring."
    ),
    "eol_reached": Wording(
        "Worn out", "is worn out", "Plan a replacement, or live with less capacity."
    ),
    "power_fade": Wording(
        "Power fade",
        "has lost much of its power",
        "Expect earlier cut-offs under heavy load, and plan a replacement.",
    ),
    "eol_approaching": Wording(
        "End of life near", "is near the end of its life", "Plan a replacement."
    ),
}
SILENT = "silent"
# Running out is use, and silence is no fault of the battery, so neither is in a verdict's faults.
_LABELS = {"eod_imminent": "Running out", SILENT: "Gone silent"}
_LABELS |= {kind: wording.label for kind, wording in WORDINGS.items()}
# With the most urgent of a severity first.
ADVICE = {
    "eod_imminent": "Charge it or shed load.",
    SILENT: "Check its gateway and the network. Until then nobody is watching it.",
} | {kind: wording.remedy for kind, wording in WORDINGS.items()}


def label_of(kind: str) -> str:
    """A kind of alert, or any other name in snake case, in words."""
    return _LABELS.get(kind) or kind.replace("_", " ").capitalize()


class Tense(NamedTuple):
    """Words for a finished recording, which differ for a pack that is watched."""

    too_short: str = "the recording is too short"
    only_total: str = "only the pack's total voltage was recorded"
    covers: str = "The recording covers"
    wait: str = "Record for longer"
    give_it: str = "Record"
    cannot_tell: str = "This recording cannot tell"
    correct_them: str = "Correct them, and replay it again."
    at_the_end: str = "At the end"
    it_was: str = "At the end of the recording it was"
    ended: str = "ended"
    goes_on: str = "had not ended."
    is_over: str = "was over by the end."


RECORDED = Tense()
LIVE = Tense(
    too_short="it has not been watched for long enough",
    only_total="only the pack's total voltage is sent",
    covers="It has been watched for",
    wait="Give it more time",
    give_it="Give it",
    cannot_tell="It is too soon to tell",
    correct_them="Correct them, and start cellwatch again.",
    at_the_end="At the last reading",
    it_was="It is",
    ended="is",
    goes_on="has not ended.",
    is_over="is over.",
)


def sentence(clause: str) -> str:
    return f"{clause[0].upper()}{clause[1:]}."


def amount(value: float, like: float | None = None) -> str:
    """To three figures, or with the decimals that `like` would have."""
    scale = abs(value if like is None else like)
    decimals = max(2 - math.floor(math.log10(scale)), 0) if scale else 0
    return f"{value:,.{min(decimals, 6)}f}"


def energy(wh: float) -> str:
    return f"{wh / 1000:,.1f} kWh" if wh >= 1000 else f"{wh:.{0 if wh >= 10 else 1}f} Wh"


def times(count: int) -> str:
    return {1: "once", 2: "twice"}.get(count, f"{count:,} times")
