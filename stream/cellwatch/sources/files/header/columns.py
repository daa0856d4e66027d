"""Which column holds what, from the names that cyclers, devices and people give them."""

import re
from collections.abc import Collection, Sequence
from copy import deepcopy
from datetime import timedelta, timezone, tzinfo

from cellwatch.config.input import BMS_FIELDS, CELL_EXTREMES, InputSettings, zone_name, zone_of
from cellwatch.errors import CellwatchError
from cellwatch.sources.files.header import names as known
from cellwatch.sources.files.header.devices import (
    Device,
    Family,
    Found,
    devices,
    families,
    family_of,
)
from cellwatch.sources.files.header.layout import CURRENT_ROLES, PAIRS, Column, Layout
from cellwatch.sources.files.header.names import UNITS, Name, Source, name_of, squeezed
from cellwatch.wire.packs import numbered
from cellwatch.wire.rejected import quoted

_SAMPLE_ROLES = ("time", "voltage_v", "current_a")
_CYCLE_ROLES = ("cycle", "capacity_ah")
_PER_CELL = ("cell_voltages_v", "cell_temperatures_c")
_VICTRON = Source("Victron's portal", [], "charge")
_VICTRON_DEVICE = re.compile(r"(battery monitor|system overview|ve\.bus system) ?\[\d+\]")
_ZONE = re.compile(
    r"\b(?:[a-z]{4,10}/[a-z_/-]+|[cew]et|(?:utc|gmt)(?: ?([-+])([01]?\d)(?::?([0-5]\d))?)?)\b"
    r"(?! ?[-+:]\d)"
)


class SameNames(CellwatchError):
    """Two columns cannot be told apart. A row above may yet name their devices."""


def read_header(
    texts: Sequence[str], settings: InputSettings, extra: Sequence[str], *, dated: int | None = None
) -> list[Layout]:
    """A layout for each battery that the header names; or one that says what is `missing`.

    `dated` is a column that holds dates, and so needs no known name.
    """
    header = [text.strip().lstrip("\ufeff#").strip() for text in texts]
    names = list(map(name_of, header))
    layout = _by_name(header, names, settings, extra)
    _settle_time(layout, names, settings, dated)
    cycles = _as_cycles(layout, settings)
    if "capacity_ah" in settings.columns:
        return [cycles]
    named = layout.columns.keys() | layout.per_cell.keys()
    for role in {*_CYCLE_ROLES, "reference_soc", "core_temperature_c"} - set(extra):
        layout.columns.pop(role, None)
    _prefer_battery(layout, names, settings)
    layouts = _by_device(layout, names, settings)
    for each in layouts:
        each.missing = _missing(each, settings, named)
        each.as_cycles = None if cycles.missing else cycles
    if not layouts[0].missing:
        return layouts
    if not named & {"voltage_v", "current_a"} and cycles.columns.keys() & set(_CYCLE_ROLES):
        return [cycles]
    return [_as_long(layout, names) or layouts[0]]


def _by_name(
    header: list[str], names: list[Name], settings: InputSettings, extra: Sequence[str]
) -> Layout:
    """The columns whose whole name is known, or was given."""
    layout = Layout(header)
    packed = [name.packed for name in names]
    ours = "current_a" in header or set(_SAMPLE_ROLES) <= set(packed)
    layout.source = _source(names, ours)
    layout.ours = {"time", "current_a"} <= set(packed) and any(
        name == "voltage_v" or name.startswith("cell_voltages_v") for name in packed
    )
    for role in {**known.NAMES, **known.OTHER_NAMES, **dict.fromkeys(extra)}:
        asked = settings.columns.get(role) or settings.fields.get(role) or role
        if role == "cell_id" and re.fullmatch(r"'.+'|\".+\"", asked):
            layout.cell_id = asked[1:-1].strip()
            continue
        found = _given(role, asked, names, layout, settings)
        if (
            not found
            and role not in settings.columns
            and not (role in BMS_FIELDS and layout.cycler)
        ):
            own = layout.source.names.get(role) if layout.source else None
            keys = [*filter(None, [own]), *known.NAMES.get(role, ()), squeezed(role)]
            found = _known(role, keys, names)
            if not found and role not in ("time", "date"):
                found = _other(role, names)
        if found:
            if role in (*_SAMPLE_ROLES, *_CYCLE_ROLES, "cell_id"):
                _check_single(layout, [index for index, _ in found])
            layout.columns[role] = _column(layout, role, found[0], settings)
        elif role in _PER_CELL:
            pattern = name_of(asked).packed if "*" in asked else f"{role}*"
            if group := _numbered(packed, pattern, settings.max_pack_cells):
                layout.per_cell[role] = [
                    None if k is None else _column(layout, role, (k, names[k].unit(role)), settings)
                    for k in group
                ]
    return layout


def _source(names: list[Name], ours: bool) -> Source | None:
    keys = {key for name in names for key in name.readings}
    for source in known.SOURCES:
        if all(keys.intersection(marks) for marks in source.marks) and not (ours and source.cycler):
            return source
    return _VICTRON if any(_VICTRON_DEVICE.match(name.plain) for name in names) else None


def _given(
    role: str, asked: str, names: list[Name], layout: Layout, settings: InputSettings
) -> list[Found]:
    if role == "time" and asked == role and layout.cycler:
        return []  # a cycler's "Time" may be that of the step
    wanted = name_of(asked)
    found = [k for k, name in enumerate(names) if name.packed == wanted.packed]
    if not found and role in settings.columns and "*" not in asked:  # given without its unit
        found = [k for k, name in enumerate(names) if name.parts[0] == wanted.parts[0] != []]
    return [(k, names[k].unit(role)) for k in found]


def _known(role: str, keys: Sequence[str], names: list[Name]) -> list[Found]:
    units = UNITS.get(role, {})
    for key in keys:
        spellings = (*units, *[""] * (key not in known.NEED_A_UNIT))
        found = [
            (k, units.get(name.readings[key], known.IMPLIED_UNITS.get(key)))
            for k, name in enumerate(names)
            if name.readings.get(key) in spellings
        ]
        if found:
            return found
    return []


def _other(role: str, names: list[Name]) -> list[Found]:
    """By the less common names, and by any name with its unit run into it, as in "TimeUS"."""
    others = known.OTHER_NAMES.get(role, [])
    if found := _known(role, others, names):
        return found
    for key in (*known.NAMES.get(role, ()), *others):
        for k, name in enumerate(names):
            unit = name.squeezed.removeprefix(key)
            run_in = len(key) > 3 and key != "test" and unit != name.squeezed and unit.isalpha()
            if run_in and unit in UNITS.get(role, ()):
                return [(k, UNITS[role][unit])]
            # What a time has in brackets may be a zone or a format: "Date (dd/mm/yyyy)".
            if role in ("time", "date") and len(name.readings.get(key, "")) > 2 and key != "test":
                return [(k, None)]
    return []


def _numbered(packed: list[str], pattern: str, most: int) -> list[int | None]:
    """Names that fit the pattern exactly come first: "cell*" is not also "cell temp 1"."""
    before, _, after = map(re.escape, pattern.partition("*"))
    exact = [name for name in packed if re.fullmatch(rf"{before}[\W_]*\d+{after}", name)]
    group = numbered(exact or packed, pattern, most)
    return [packed.index(name) if name else None for name in group]


def _column(layout: Layout, role: str, found: Found, settings: InputSettings) -> Column:
    """Our own names follow the settings, though they have a unit in them."""
    index, unit = found
    if role not in ("time", "date") and name_of(layout.header[index]).packed.startswith(role):
        return Column(index, layout.column(role, index, None, settings).unit)
    return layout.column(role, index, unit, settings)


def _settle_time(
    layout: Layout, names: list[Name], settings: InputSettings, dated: int | None
) -> None:
    columns = layout.columns
    wanting = [] if "time" in settings.columns else ["time", "date"]
    if "date" in columns or ("time" in columns and layout.cycler):
        # Only a day still wants a time of day beside it.
        day = "time" not in columns and names[columns["date"].index].squeezed == "date"
        wanting = [role for role in wanting if role == "time" and day]
    for role in wanting:
        found = _other(role, names) if role not in columns else []
        if found and all(found[0][0] != column.index for column in columns.values()):
            columns[role] = _column(layout, role, found[0], settings)
    if dated is None and not columns.keys() & {"time", "date"}:
        # Victron's portal names the column after its zone.
        dated = next((k for k, name in enumerate(names) if "/" in name.plain and _zone(name)), None)
    if (
        not columns.keys() & {"time", "date"}
        and dated is not None
        and "time" not in settings.columns
    ):
        columns["time"] = Column(dated, "s")
    if date := columns.pop("date", None):
        time = date if "time" in settings.columns else columns.setdefault("time", date)
        if time.index != date.index:
            columns["date"] = date
    zones = (_zone(names[columns[role].index]) for role in ("date", "time") if role in columns)
    layout.zone = next(filter(None, zones), None)


def _zone(name: Name) -> tzinfo | None:
    """The zone that a time's name states: "Time (UTC)", "Date (UTC+2)" or "Europe/Madrid"."""
    match = _ZONE.search(name.plain.replace("_utc", " utc"))
    if match and match[1]:
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    found = zone_name(match[0].replace("gmt", "utc")) if match else None
    return zone_of(found) if found else None


def _as_cycles(layout: Layout, settings: InputSettings) -> Layout:
    kept = (*_CYCLE_ROLES, "cell_id", "time", "date")
    cycles = Layout(layout.header, cell_id=layout.cell_id, source=layout.source, zone=layout.zone)
    cycles.columns = {role: column for role, column in layout.columns.items() if role in kept}
    found = {*layout.columns, *layout.per_cell, *["cell_id"] * bool(layout.cell_id)}
    cycles.missing = [
        r for r in dict.fromkeys((*_CYCLE_ROLES, *settings.columns)) if r not in found
    ]
    if "pack_id" in layout.columns:
        cycles.columns.setdefault("cell_id", layout.columns["pack_id"])
    return cycles


def _prefer_battery(layout: Layout, names: list[Name], settings: InputSettings) -> None:
    """Beside the battery's own, a plain "Current" or "Temperature" is an inverter's."""
    named = [k for k, name in enumerate(names) if re.search("bat|bms", name.plain)]
    if layout.source or layout.ours or len(named) < 2:
        return
    found = [device for device in devices([names[k] for k in named]) if device.rank == 2]
    own = _pieced([device for device in found if not device.key]).columns
    if "voltage_v" in own and _has_current(own):
        for role, (k, unit) in (_pieced(found).columns | own).items():
            column, given = layout.columns.get(role), role in settings.columns | settings.fields
            if column and column.index not in named and not given:
                layout.columns[role] = layout.column(role, named[k], unit, settings)


def _by_device(layout: Layout, names: list[Name], settings: InputSettings) -> list[Layout]:
    """Fill in what whole names did not give, from names with a device or a number in them."""
    cells, probes = (families(role, names) for role in _PER_CELL)
    if layout.is_pack or "voltage_v" in settings.columns:
        cells = []
    found = [] if "current_a" in layout.columns and _has_voltage(layout) else devices(names)
    whole = [
        device
        for device in found
        if _has_current(device.columns)
        and ("voltage_v" in device.columns or family_of(device.key, cells))
    ]
    best = [device for device in whole if device.rank == max(d.rank for d in whole)]
    given = settings.columns.keys() & {"voltage_v", *CURRENT_ROLES, *_PER_CELL}
    if "current_a" in layout.columns or given:
        best = []
    several = len(best) > 1
    figures = [] if layout.cycler else devices(names, BMS_FIELDS)
    layouts = []
    for device in best or [_pieced(found)]:
        own = deepcopy(layout)
        own.device = "-".join(word for word in device.words if word != "sensor") * several
        for role, column in (({} if several else _pieced(found).columns) | device.columns).items():
            if role not in settings.columns and (best or role not in own.columns):
                own.columns[role] = own.column(role, *column, settings)
        if family := family_of(device.key, cells) if several else _likeliest(device, cells):
            own.named_cells = family.of_cells
            own.likely_cells = [own.column(_PER_CELL[0], *m, settings) for m in family.members]
        if family := family_of(device.key, probes) if several else _likeliest(device, probes):
            own.named_probes = family.of_cells
            own.likely_probes = [own.column(_PER_CELL[1], *m, settings) for m in family.members]
        _add_figures(own, device, figures, several, settings)
        _one_current(own, settings)
        layouts.append(own)
    return layouts


def _add_figures(
    layout: Layout, device: Device, found: list[Device], several: bool, settings: InputSettings
) -> None:
    """The BMS's figures: the device's own, or else those of the only BMS beside it."""
    columns = {} if several else _pieced(found).columns
    columns |= next((each.columns for each in found if each.key == device.key), {})
    for role in BMS_FIELDS:
        if role in settings.columns:
            continue
        if role in columns and (role not in layout.columns or device.words):
            layout.columns[role] = layout.column(role, *columns[role], settings)
        elif several:  # one column for all of them is their bank's
            layout.columns.pop(role, None)
        # Of two with one name, one may be the record since the BMS was made.
        if (
            role in layout.columns
            and layout.header.count(layout.header[layout.columns[role].index]) > 1
        ):
            del layout.columns[role]


def _likeliest(device: Device, found: list[Family]) -> Family | None:
    return (family_of(device.key, found) if device.words else None) or family_of(None, found)


def _pieced(found: list[Device]) -> Device:
    """Each quantity from the one device most like a battery that has it: a shunt and a BMS."""
    pieced = Device(())
    for role in {role for device in found for role in device.columns}:
        ranks = {device.columns[role]: device.rank for device in found if role in device.columns}
        best = [column for column, rank in ranks.items() if rank == max(ranks.values())]
        owners = [" ".join(d.key) for d in found if d.columns.get(role) == best[0] and d.rank == 2]
        # Any room has a temperature, and so has a phone's battery.
        ours = any(not owner or re.search("bms|shunt|bmv|cell|monitor", owner) for owner in owners)
        common = role in ("temperature_c", *BMS_FIELDS) and role not in CELL_EXTREMES
        if len(best) == 1 and (ours or not common):
            pieced.columns[role] = best[0]
    return pieced


def _one_current(layout: Layout, settings: InputSettings) -> None:
    """A current itself, or else one for each direction, or else a power."""
    columns = layout.columns
    ways = [("current_a",), PAIRS[0], ("power_w",), PAIRS[1], ("discharge_a",), ("charge_a",)]
    ways.sort(key=settings.columns.keys().isdisjoint)  # what the user has named comes first
    kept = next((way for way in ways if all(role in columns for role in way)), ())
    for role in CURRENT_ROLES:
        if role not in kept:
            columns.pop(role, None)


def _has_voltage(layout: Layout) -> bool:
    return "voltage_v" in layout.columns or layout.is_pack


def _has_current(columns: Collection[str]) -> bool:
    return any(role in columns for role in CURRENT_ROLES)


def _missing(layout: Layout, settings: InputSettings, named: set[str]) -> list[str]:
    found = {*named, *layout.columns, *["cell_id"] * bool(layout.cell_id)}
    if "voltage_v" not in settings.columns and (layout.is_pack or layout.likely_cells):
        found.add("voltage_v")
    if "current_a" not in settings.columns and _has_current(layout.columns):
        found.add("current_a")
    return [
        role for role in dict.fromkeys((*_SAMPLE_ROLES, *settings.columns)) if role not in found
    ]


def _as_long(layout: Layout, names: list[Name]) -> Layout | None:
    """As a table with one value a row, if it has a name, a value and a time."""
    long = Layout(layout.header, zone=layout.zone)
    for role, keys in known.ONE_VALUE_A_ROW.items():
        if found := _known(role, keys, names):
            long.columns[role] = Column(found[0][0])
    long.columns |= {r: layout.columns[r] for r in ("time", "date") if r in layout.columns}
    if not {"name", "value", "time"} <= long.columns.keys():
        return None
    # InfluxDB puts a series' tags after _measurement. The others are known by their names.
    packed = [name.packed for name in names]
    first_tag = packed.index("_measurement") if "_measurement" in packed else len(names)
    naming = {*known.ID_NAMES, *known.ONE_VALUE_A_ROW["name"], "host"} - {"id"}
    taken = {column.index for column in long.columns.values()}
    long.ids = [
        k
        for k, name in enumerate(names)
        if k not in taken and (k >= first_tag or name.squeezed in naming)
    ]
    return long


def role_of(text: str) -> tuple[str, str | None] | None:
    """What a column of this name alone would hold, and the unit that it states."""
    names = [name_of(text)]
    for role in (*_SAMPLE_ROLES, *known.NAMES, *known.OTHER_NAMES):
        if found := _known(role, known.NAMES.get(role, ()), names) or _other(role, names):
            return role, found[0][1]
    return None


def _check_single(layout: Layout, indices: list[int]) -> None:
    names = [name_of(layout.header[k]).packed for k in indices]
    if names.count(names[0]) > 1:
        raise SameNames(f"two columns are named {quoted(layout.header[indices[0]])}")
