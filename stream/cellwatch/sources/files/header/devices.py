"""Columns whose names say more than what they hold: whose they are, or of which cell.

"Battery Monitor [512] Voltage", "sensor.jk_bms_current" and "Current 2" each name a device.
"cell1", "Cell 01 (V)" and "voltage_cell_v[0]" each have a cell's number.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from cellwatch.config.input import BMS_FIELDS
from cellwatch.sources.files.header.layout import CURRENT_ROLES
from cellwatch.sources.files.header.names import NAMES, NEED_A_UNIT, OTHER_NAMES, UNITS, Name

Found = tuple[int, str | None]  # a column's index, and the unit that its name states

_ROLES = (*CURRENT_ROLES, "voltage_v", "ambient_c", "temperature_c")
_KEYS = {
    role: [*NAMES.get(role, ()), *OTHER_NAMES.get(role, ())] for role in (*_ROLES, *BMS_FIELDS)
}

_BATTERY = r"batt|bms|shunt|akku|电池|\b(?:bat|bmv|pack|bank|cell|string|rack)\b"
_OTHER_DEVICE = (
    r"solar|charger|invert|grid|motor|load|panel|mppt|generator|alternator|starter|heat|engine|"
    r"outdoor|outside|\b(?:pv|ac|bus|ups|usb|cpu|fan|plug|eps|aux|mains|input|output|in|out)\b"
)
# A limit, a statistic, or another quantity of the same device.
_NO_READING = (
    r"highest|lowest|average|delta|diff|limit|balanc|resist|protect|alarm|warn|target|nominal|"
    r"rated|request|allowed|recover|trigger|thresh|cutoff|float|absorption|midpoint|offset|最|均|差|"
    r"reference|history|"
    r"\b(?:max|min|avg|ave|high|low|over|under|ocv|open|mos|fet|pcb|board|wire|bal|res|tube|set)"
    r"(?:imum|fet|cell|point)?\b"
)
_VOLTS = r"voltages?|volts?|vol|spannung|tension|电压|mv|v|u"
_CELL = r"cells?|zellen|zelle?|cellule|celda|cella|单体|电芯|电池"
_TEMPERATURE = r"temperatures?|temperatur|temps?|tmp|ntc|thermistor|温度|t"
_PROBE = rf"{_TEMPERATURE}|{_CELL}|sensor|probe"
_NUMBERED = {
    "cell_voltages_v": re.compile(
        rf"(.*?)(?:\b|(?=cell|volt))((?:(?:{_VOLTS}|{_CELL}|cp|c) ?)+)(?:no |nr )?(\d+)"
        rf"((?: ?(?:{_VOLTS}|{_CELL}))*)"
    ),
    "cell_temperatures_c": re.compile(
        rf"(.*?)(?:\b|(?=cell|temp))((?:(?:{_PROBE}) ?)+)(?:no |nr )?(\d+)"
        rf"((?: ?(?:{_PROBE}|degc|c|f|k))*)"
    ),
}
_FILLERS = {"sensor", "battery", "batt", "bat", "pack", "total", "dc"}


@dataclass
class Family:
    """Columns that differ only by a number, in its order."""

    device: tuple[str, ...]
    of_cells: bool  # the names have the word "cell"
    members: list[Found]


@dataclass
class Device:
    words: tuple[str, ...]
    columns: dict[str, Found] = field(default_factory=dict)
    rank: int = 0  # 2 for a battery or its monitor, 1 for what may be one

    @property
    def key(self) -> tuple[str, ...]:
        return _key(self.words)


def families(role: str, names: Sequence[Name]) -> list[Family]:
    """The likeliest first."""
    found: dict[tuple[str, str, str, str | None], dict[int, Found]] = defaultdict(dict)
    for index, name in enumerate(names):
        words, bracketed = name.parts
        match = len(words) <= 24 and _NUMBERED[role].fullmatch(" ".join(words))
        if not match or (bracketed and bracketed not in UNITS[role]):
            continue
        device, before, number, after = (part.strip() for part in match.groups())
        stem = (before + after).replace(" ", "")
        if role == "cell_voltages_v":
            fits = not re.search(r"temp|curr|soc\b|stat", device)
        else:
            fits = bool(re.search(_TEMPERATURE, stem)) and not re.search(r"ambient|env", device)
        if fits and _rank(device) and not re.search(_NO_READING, device):
            unit = name.unit(role) if not words[-1].isdigit() or bracketed else None
            unit = unit or ("mV" if "mv" in stem else None)
            found[device, stem, bracketed, unit].setdefault(int(number), (index, unit))
    listed = [
        Family(_key(device.split()), bool(re.search(_CELL, stem)), [at[n] for n in sorted(at)])
        for (device, stem, _, _), at in found.items()
    ]
    return sorted(listed, key=lambda f: (not f.of_cells, -len(f.members), f.members[0][1] == "F"))


def family_of(device: tuple[str, ...] | None, found: list[Family]) -> Family | None:
    """A device's numbered columns. With no device, modules that are numbered make one string."""
    if device is not None:
        return next((family for family in found if family.device == device), None)
    if not found:
        return None
    best = found[0]
    modules = [
        family
        for family in found
        if family.of_cells == best.of_cells
        and family.members[0][1] == best.members[0][1]
        and _shape(family.device) == _shape(best.device)
    ]
    if len({family.device for family in modules}) < max(2, len(modules)):
        return best
    modules.sort(key=lambda family: [int(word) for word in family.device if word.isdigit()])
    return Family((), False, [member for family in modules for member in family.members])


def devices(names: Sequence[Name], roles: Sequence[str] = _ROLES) -> list[Device]:
    """Each device that may be a battery or its monitor, with its columns."""
    found: dict[tuple[str, ...], Device] = {}
    order: dict[tuple[tuple[str, ...], str], int] = {}
    for index, name in enumerate(names):
        for role, key, words, unit in _quantities(name, roles):
            owner = " ".join(words)
            rank = _rank(owner)
            if re.search(_BATTERY, key):
                rank = 2 if rank and "overview" not in words else 1
            if role.endswith(("charge_a", "charge_w")) and not re.search(
                _BATTERY, f"{owner} {key}"
            ):
                break  # a charger's own
            if rank and not re.search(_NO_READING, owner):
                device = found.setdefault(_key(words), Device(tuple(words)))
                place = _KEYS[role].index(key)
                if place < order.get((device.key, role), len(_KEYS[role])):
                    order[device.key, role], device.columns[role] = place, (index, unit)
                device.rank = max(device.rank, rank)
            break
    return list(found.values())


def _quantities(
    name: Name, roles: Sequence[str]
) -> Iterator[tuple[str, str, list[str], str | None]]:
    """(role, known name, the device's words, unit) for each way to read it, longest first."""
    words, bracketed = name.parts
    after: list[str] = []  # "Current 2", "voltage_bat1"
    if len(words) > 1 and words[-1].isdigit():
        count = 2 if len(words) > 2 and re.fullmatch(_BATTERY, words[-2]) else 1
        words, after = words[:-count], words[-count:]
    # The last word may have the device's name run into it, as in "BmsCurrent".
    cuts = [(words[:k], words[k:]) for k in range(len(words))]
    cuts += [([*words[:-1], w[:k]], [w[k:]]) for w in words[-1:] for k in range(2, len(w) - 3)]
    for before, rest in cuts:
        for role in roles:
            if after and role == "temperature_c" and not _rank(" ".join(after)) > 1:
                continue  # a probe's number
            for key, unit in ("".join(rest), bracketed), ("".join(rest[:-1]), rest[-1]):
                known = key in _KEYS[role] and (unit in UNITS[role] or not unit)
                if known and (
                    unit or (key not in NEED_A_UNIT and (len(key) > 1 or before or after))
                ):
                    yield role, key, before + after, UNITS[role].get(unit)


def _rank(owner: str) -> int:
    """By the last word that tells: a "solar battery" is a battery, a "battery charger" is not."""
    kinds = re.findall(rf"({_BATTERY})|{_OTHER_DEVICE}", owner)
    return 1 if not kinds else 2 if kinds[-1] else 0


def _key(words: Sequence[str]) -> tuple[str, ...]:
    return tuple(word.lstrip("0") or "0" for word in words if word not in _FILLERS)


def _shape(device: tuple[str, ...]) -> list[str]:
    return ["*" if word.isdigit() else word for word in device]
