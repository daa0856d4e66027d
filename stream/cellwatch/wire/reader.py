"""The general reader of telemetry: a sample, a frame, a pack or an event, bare or from Telegraf."""

from typing import Any

import numpy as np

from cellwatch.config.input import (
    BMS_FIELDS,
    CELL_EXTREMES,
    CURRENT_LIMITS,
    MESSAGE_FIELDS,
    TEMPERATURE_EXTREMES,
    InputSettings,
)
from cellwatch.model.events import REPLACED, Replacement
from cellwatch.model.ids import cell_id_of
from cellwatch.model.reading import Readings, blank_rows
from cellwatch.wire import packs
from cellwatch.wire.rejected import Refusal, quoted
from cellwatch.wire.units import Floats, convert
from cellwatch.wire.values import bad_time, parse_id, parse_number, parse_time, sound_times

ABSENT: Any = object()
_NUMBERS = {float, int, type(None)}
_READINGS = ("voltage_v", "cell_voltages_v", "current_a")


def unwrap(document: Any) -> list[Any]:
    """The readings in a message: itself, its items, or Telegraf's metrics made flat."""
    if isinstance(document, dict) and isinstance(document.get("metrics"), list):
        document = document["metrics"]
    return [_flat(item) for item in (document if isinstance(document, list) else [document])]


def _flat(item: Any) -> Any:
    if not (isinstance(item, dict) and isinstance(item.get("fields"), dict)):
        return item
    stamp = {"time": item["timestamp"]} if "timestamp" in item else {}
    tags = item["tags"] if isinstance(item.get("tags"), dict) else {}
    flat = stamp | item
    del flat["fields"]
    return flat | tags | item["fields"]


def look_up(reading: dict[str, Any], name: str, most: int) -> Any:
    """A field by name. Dots lead into objects and lists, and `*` gathers numbered fields."""
    value: Any = reading
    while True:
        if isinstance(value, list):
            value = {str(k): item for k, item in enumerate(value)}
        if not isinstance(value, dict):
            return ABSENT
        if name in value:
            return value[name]
        head, dot, rest = name.partition(".")
        if "*" in head:
            return [value.get(key) for key in packs.numbered(value, name, most)] or ABSENT
        if not dot:
            return ABSENT
        value, name = value.get(head), rest


class Reader:
    """Reads one reading at a time, with the names, units and sign of the settings."""

    def __init__(self, settings: InputSettings, default_id: str | None = None) -> None:
        self.settings, self.default_id, self.zone = settings, default_id, settings.zone()
        # A gateway's `temperature_max_c` may already be mapped, as to `temperature_c`.
        taken = {name: "" for name in BMS_FIELDS if name in settings.fields.values()}
        self.names = {name: name for name in MESSAGE_FIELDS} | taken | settings.fields
        self._cell_unit = settings.cell_voltage_unit or settings.voltage_unit
        self.units = {
            "voltage_v": settings.voltage_unit,
            "current_a": settings.current_unit,
            "temperature_c": settings.temperature_unit,
            "ambient_c": settings.temperature_unit,
            **dict.fromkeys(CELL_EXTREMES, self._cell_unit),
            **dict.fromkeys(TEMPERATURE_EXTREMES, settings.temperature_unit),
            "bms_soc_pct": settings.soc_unit,
            **dict.fromkeys(CURRENT_LIMITS, settings.current_unit),
        }

    def converted(self, field: str, values: Floats) -> Floats:
        negate = field == "current_a" and self.settings.current_positive == "charge"
        unit = self._cell_unit if field == "cell_voltages_v" else self.units[field]
        return convert(values, unit, negate=negate)

    def times(self, stamps: list[Any]) -> Floats:
        """NaN for each that is no time."""
        unit = self.settings.time_unit
        if len(stamps) > 8 and set(map(type, stamps)) <= _NUMBERS:
            return sound_times(convert(np.fromiter(stamps, float, len(stamps)), unit))
        return sound_times(np.array([parse_time(stamp, unit, self.zone) for stamp in stamps]))

    def read(self, reading: Any) -> tuple[Readings, list[Refusal]]:
        """The readings in one object, and what was left out. Raises Refusal if all of it was."""
        if not isinstance(reading, dict):
            raise Refusal("bad_shape", f"A message must be a JSON object, not {quoted(reading)}.")
        most = self.settings.max_pack_cells
        given = {
            field: value
            for field, name in self.names.items()
            if name and (value := look_up(reading, name, most)) is not ABSENT
        }
        # Beside readings, `event` is the gateway's own field, and is ignored like any other.
        if reading.get("event") is not None and all(given.get(f) is None for f in _READINGS):
            return self._event(reading["event"], given), []
        is_pack = given.get("cell_voltages_v") is not None
        owner = self._owner(given, is_pack)
        try:
            for field in ("time", "cell_voltages_v" if is_pack else "voltage_v", "current_a"):
                if field not in given:
                    raise self._missing(field)
            return self._readings(owner, given, is_pack)
        except Refusal as refusal:
            refusal.cell_id = owner
            raise

    def _event(self, event: Any, given: dict[str, Any]) -> Readings:
        owner = self._owner(given, is_pack=False)
        if event != REPLACED:
            detail = f"The message has no readings, and its event is {quoted(event)}."
            raise Refusal("bad_event", f"{detail} The only event is {quoted(REPLACED)}.", owner)
        stamp = given.get("time", ABSENT)
        if stamp is ABSENT:
            refusal = self._missing("time")
        elif np.isnan(time := self.times([stamp])[0]):
            refusal = bad_time(stamp, parse_time(stamp, self.settings.time_unit, self.zone))
        else:
            of_pack = given.get("cell_id") is None and given.get("pack_id") is not None
            return Readings.of_event(Replacement(owner, float(time), of_pack))
        refusal.cell_id = owner
        raise refusal

    def _owner(self, given: dict[str, Any], is_pack: bool) -> str:
        order = ("pack_id", "cell_id") if is_pack else ("cell_id", "pack_id")
        for value in (*map(given.get, order), self.default_id):
            if value is not None:
                return parse_id(value, self.settings.max_id_length)
        raise self._missing(order[0])

    def _missing(self, field: str) -> Refusal:
        if not self.names[field]:  # turned off, so that only packs are taken
            field = "cell_voltages_v"
        return Refusal(
            "missing_field",
            f"The message has no {quoted(self.names[field])}. "
            f"If it goes by another name, set input.fields.{field}.",
        )

    def _readings(
        self, owner: str, given: dict[str, Any], is_pack: bool
    ) -> tuple[Readings, list[Refusal]]:
        is_frame = isinstance(given["time"], list)
        stamps = given["time"] if is_frame else [given["time"]]
        self.check_count(len(stamps))
        if not stamps:
            raise Refusal("bad_shape", "The frame has no samples.")
        rows = blank_rows(len(stamps))
        rows["time"] = self.times(stamps)
        if is_pack:
            given.pop("voltage_v", None)
        if not is_frame and isinstance(given.get("temperature_c"), list):
            given.setdefault("cell_temperatures_c", given.pop("temperature_c"))
        for field in self.units:
            if field in given:
                rows[field] = self.converted(field, _numbers(self._column(field, given, is_frame)))

        stated = rows["pack_cells"]
        packs.check_size(stated[np.isfinite(stated)].max(initial=0), self.settings.max_pack_cells)

        usable, left_out = np.isfinite(rows["time"]), []
        if not usable.all():
            stamp = stamps[int(usable.argmin())]
            left_out.append(bad_time(stamp, parse_time(stamp, self.settings.time_unit, self.zone)))
            left_out[0].cell_id = owner
        temperatures = None
        if given.get("cell_temperatures_c") is not None:
            temperatures = self._grid("cell_temperatures_c", "temperature_c", given, is_frame)
        if not is_pack:
            packs.complete(rows, temperatures)
            return Readings([owner] * int(usable.sum()), rows[usable]), left_out

        voltages = self._grid("cell_voltages_v", "cell_voltages_v", given, is_frame)
        readable = np.isfinite(voltages).any(axis=1)
        if not readable.all():
            left_out.append(Refusal("bad_shape", "No cell voltage of the pack is a number.", owner))
        usable &= readable
        if not usable.any():
            return Readings([], rows[usable]), left_out
        parse_id(cell_id_of(owner, voltages.shape[1]), self.settings.max_id_length)
        whole = packs.with_cells([owner] * len(rows), rows, voltages, temperatures)
        return whole if usable.all() else whole.take(usable.nonzero()[0]), left_out

    def _column(self, field: str, given: dict[str, Any], is_frame: bool) -> list[Any]:
        """One value for each time. In a frame, a single value holds for all of them."""
        value = given[field]
        if not (is_frame and isinstance(value, list)):
            return [value]
        if len(value) != len(given["time"]):
            if field in BMS_FIELDS:
                return [np.inf]
            raise Refusal(
                "bad_shape",
                f"The frame has {len(given['time'])} times but {len(value)} of "
                f"{quoted(self.names[field])}.",
            )
        return value

    def _grid(self, field: str, like: str, given: dict[str, Any], is_frame: bool) -> Floats:
        """A row of per-cell values for each time."""
        most = self.settings.max_pack_cells
        lines = [_per_cell(line, most) for line in self._column(field, given, is_frame)]
        count = len(given["time"]) if is_frame else 1
        if len(lines) != count or any(len(line) != len(lines[0]) for line in lines):
            detail = f"{quoted(self.names[field])} must have a list of one length for each time."
            raise Refusal("bad_shape", detail)
        packs.check_size(len(lines[0]), most)
        self.check_count(count * len(lines[0]))
        values = _numbers([value for line in lines for value in line])
        return self.converted(like, values).reshape(count, len(lines[0]))

    def check_count(self, samples: int) -> None:
        most = self.settings.max_message_samples
        if samples > most:
            detail = f"The message is over the limit of {most} samples (input.max_message_samples)."
            raise Refusal("too_large", detail)


def _per_cell(value: Any, most: int) -> list[Any]:
    """A list as it is, an object of numbered keys, or text with commas."""
    if isinstance(value, dict):
        return [value.get(key) for key in packs.numbered(value, "*", most)]
    if isinstance(value, str):
        return value.strip("[] ").split(",")
    return value if isinstance(value, list) else [value]


def _numbers(values: list[Any]) -> Floats:
    plain = set(map(type, values)) <= _NUMBERS
    return np.array(values if plain else list(map(parse_number, values)), dtype=float)
