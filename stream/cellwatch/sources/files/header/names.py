"""Taking a column's name apart. Case, spacing, accents and punctuation never matter."""

import re
import tomllib
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path

_KNOWN = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))


def _spelled_out(patterns: list[str]) -> list[str]:
    """Each with every choice from its braces."""
    choices = ([part.split(",") for part in re.split("[{}]", each)] for each in patterns)
    return ["".join(parts) for each in choices for parts in product(*each)]


NAMES: dict[str, list[str]] = _KNOWN["names"]
OTHER_NAMES = {role: _spelled_out(names) for role, names in _KNOWN["other_names"].items()}
NEED_A_UNIT = set(_spelled_out(_KNOWN["need_a_unit"]))
IMPLIED_UNITS: dict[str, str] = _KNOWN["implied_units"]
ONE_VALUE_A_ROW: dict[str, list[str]] = _KNOWN["one_value_a_row"]
ID_NAMES = {kind + end for kind in _KNOWN["ids"]["kinds"] for end in _KNOWN["ids"]["endings"]} - {
    *_KNOWN["ids"]["endings"]
} | {"id", "name", "serial", "serialnumber", "sn", "mac"}
QUANTITIES: dict[str, str] = _KNOWN["quantities"]
# For each role, the unit that each spelling stands for.
UNITS: dict[str, dict[str, str]] = {
    role: {word: unit for unit, words in _KNOWN["units"][quantity].items() for word in words}
    for role, quantity in QUANTITIES.items()
}
ANY_UNIT = {word for units in UNITS.values() for word in units}

_HAN = "\u4e00-\u9fff"
_BRACKETS = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]](.*)", re.DOTALL)
_IN_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_LAST_WORD = re.compile(r"(.*)[\s_/,-]([^\s_/,-]+)", re.DOTALL)
_LABELS = re.compile(r"(.*?)\{(.*)\}(.*)", re.DOTALL)  # as Grafana and Prometheus name a series
_LABEL = re.compile(r"([\w.]+) ?[=:] ?\"?([^\",]*)")
_AGGREGATES = {"mean", "last", "value", "distinct"}  # what a query leaves after the name


@dataclass(frozen=True)
class Source:
    """A program or device whose files are known by their header."""

    name: str
    marks: list[list[str]]
    positive: str
    cycler: bool = False
    steps_give_sign: bool = False  # a step marked as a discharge is one, whatever the sign
    zero_is_no_probe: bool = False
    names: dict[str, str] = field(default_factory=dict)  # by role
    units: dict[str, str] = field(default_factory=dict)  # by quantity, where a name has none


SOURCES = [Source(**source) for source in _KNOWN["sources"]]


class Name:
    def __init__(self, text: str) -> None:
        text = unicodedata.normalize("NFKC", text[:200]).casefold()
        text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text))  # accents
        text = " ".join(re.sub("[\u200b-\u200d\u2060\ufeff]", "", text).split())
        # In a legacy code page the micro sign does not decode. No other prefix is outside ASCII.
        self.plain = re.sub("[μ\ufffd](?=[avs]\\b)", "u", text)
        self.packed = self.plain.replace(" ", "")
        self.squeezed = squeezed(self.plain)

    @cached_property
    def readings(self) -> dict[str, str]:
        """The ways to take the name apart: {name: unit}."""
        if match := _BRACKETS.fullmatch(self.plain):
            return {squeezed(match[1] + match[3]): squeezed(match[2])}
        # By itself, "test" may be a test's number, and "Unix time" is no sign of a cycler.
        ways = {{"test": "", "unixtime": "timestamp"}.get(self.squeezed, self.squeezed): ""}
        match = _LAST_WORD.fullmatch(self.plain)
        if match and squeezed(match[2]) in ANY_UNIT:
            ways[squeezed(match[1])] = squeezed(match[2])
        return ways

    @cached_property
    def parts(self) -> tuple[list[str], str]:
        """The words and numbers of the name, and the unit that it has in brackets."""
        text, unit = self.plain.replace("ω", "ohm"), ""
        if labelled := _LABELS.fullmatch(text):
            labels = {
                k: v for k, v in _LABEL.findall(labelled[2]) if k != "__name__" or not labelled[1]
            }
            cell = [f"cell {labels.pop(key)}" for key in list(labels) if key.startswith("cell")]
            own = [labels.pop(key) for key in ("__name__", "_field", "field") if key in labels]
            stem = re.sub(r"\.(mean|last)\b", "", labelled[1])
            text = " ".join([*labels.values(), stem, *own, *cell, labelled[3]])
        for match in reversed(list(_IN_BRACKETS.finditer(text))):
            if (word := squeezed(match[1])) in ANY_UNIT and not word.isdigit():
                text, unit = f"{text[: match.start()]} {text[match.end() :]}", word
                break
        words = re.findall(rf"[a-z]+|[0-9]+|[{_HAN}]+|%", text)
        while len(words) > 1 and words[-1] in _AGGREGATES:
            words.pop()
        return [word for word in words if word not in _AGGREGATES or len(words) == 1], unit

    def unit(self, role: str) -> str | None:
        """The unit that the name states, if it is one that the role can have."""
        units = UNITS.get(role, {})
        words, bracketed = self.parts
        spellings = (*self.readings.values(), bracketed, *words[1:][-1:])
        return next((units[word] for word in spellings if word in units), None)


@lru_cache(4096)
def name_of(text: str) -> Name:
    return Name(text)


def squeezed(text: str) -> str:
    return re.sub(rf"[^a-z0-9%{_HAN}]", "", text)
