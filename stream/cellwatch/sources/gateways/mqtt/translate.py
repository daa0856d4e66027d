"""MQTT messages as readings. It has no I/O and no clock."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from cellwatch.config.input import Dialect, InputSettings
from cellwatch.config.mqtt import Source
from cellwatch.model.reading import Readings
from cellwatch.model.records import Record
from cellwatch.sources.gateways.mqtt.join import Document, Followed, Joiner
from cellwatch.sources.gateways.mqtt.pace import Pace
from cellwatch.sources.gateways.mqtt.routes import Route, Routes
from cellwatch.sources.gateways.mqtt.spool import Arrival
from cellwatch.sources.gateways.mqtt.telegraf import Metrics, is_metric
from cellwatch.wire.decode import Decoder
from cellwatch.wire.reader import ABSENT, look_up, unwrap
from cellwatch.wire.rejected import Refusal, quoted, rejected_record
from cellwatch.wire.units import convert
from cellwatch.wire.values import parse_json, parse_number

_INPUT_ADVICE = re.compile(r"\bset input\.(fields\.\w+|time_unit = \"\w+\")")


class Translator:
    def __init__(
        self, sources: Sequence[Source], settings: InputSettings, followed: Followed | None = None
    ) -> None:
        """Only a caller that knows what is `followed` can take up cells and change no id."""
        self._routes = Routes(sources, deciding=followed is not None)
        self._lanes = [_Lane(source, settings, followed) for source in sources]

    def resume(self, arrivals_after: Callable[[int], Sequence[Arrival]], now: float) -> None:
        """Go over the arrivals that were dealt with by `now`, to hold the values it held then."""
        after = 0
        while arrivals := arrivals_after(after):
            after = arrivals[-1].number
            self.readings(arrivals, arrivals[-1].time)
        self.readings([], now)

    def translate(
        self, arrivals: Sequence[Arrival], now: float
    ) -> Iterator[tuple[Readings, list[Record]]]:
        """For each source: the readings that are complete by `now`, and the rejected records."""
        for lane, found in zip(self._lanes, self.readings(arrivals, now), strict=True):
            if found:
                yield lane.decode(found)

    def readings(self, arrivals: Sequence[Arrival], now: float) -> list[list[Document]]:
        found: list[list[Document]] = [[] for _ in self._lanes]
        for arrival in arrivals:
            if route := self._routes.find(arrival.topic):
                found[route.source] += self._lanes[route.source].readings(route, arrival)
        return [own + lane.due(now) for own, lane in zip(found, self._lanes, strict=True)]

    def groups(self) -> dict[str, list[str]]:
        """The devices that have been left out for repeating others, each with those others."""
        return {k: v for lane in self._lanes for k, v in lane.joiner.groups.members.items()}


class _Lane:
    """All that belongs to one source."""

    def __init__(self, source: Source, settings: InputSettings, followed: Followed | None) -> None:
        self._source, self._settings = source, dialect_of(source, settings)
        self._decoder = Decoder(self._settings)
        self.joiner = Joiner(source, followed)
        self._metrics = Metrics(source, self._settings)
        self._pace = Pace(source.preset)
        self._with_cells: set[str] = set()

    def readings(self, route: Route, arrival: Arrival) -> list[Document]:
        most, whole = self._settings.max_message_bytes, route.field is None
        if whole and (arrival.retained or not arrival.payload):
            return []  # old news, or its withdrawal
        if self._source.preset == "telegraf":
            return self._metrics.add(route.device, arrival)
        try:
            value = parse_json(arrival.payload, most)
        except Refusal as refusal:
            if whole or refusal.reason == "too_large":
                return [*self.due(arrival.time), Document(refusal, route.device, arrival)]
            value = arrival.payload.decode(errors="replace").strip() or None
        if whole:
            return self._paced([Document(self._steady(route.device, value), route.device, arrival)])
        if isinstance(value, dict) and "value" in value:
            value = value["value"]
        return self._paced(self.joiner.add(route, arrival, value))

    def due(self, now: float) -> list[Document]:
        return self._paced(self.joiner.due(now)) + self._metrics.due(now)

    def _paced(self, readings: list[Document]) -> list[Document]:
        if self._source.preset != "json":  # where one message may hold many times
            for reading in readings:
                self._pace.note(reading.device, reading.arrival.time)
        return readings

    def _steady(self, device: str, document: Any) -> Any:
        """Cells are optional in this format, but a pack that has shown them stays a pack."""
        source = self._source
        if source.preset != "dbus-mqtt-battery" or source.per_cell is not None:
            return document
        cells = source.fields["cell_voltages_v"]
        if isinstance(document, dict) and not self._lacks(document, cells):
            self._with_cells.add(device)
        elif isinstance(document, dict) and device in self._with_cells:
            detail = f"The message has no {quoted(cells)}, though earlier ones had."
            return Refusal("missing_field", detail, device)
        return document

    def decode(self, readings: list[Document]) -> tuple[Readings, list[Record]]:
        kept = [(r, items) for r in readings if (items := self._completed(r)) is not ABSENT]
        decoded = self._decoder.decode_parsed([items for _, items in kept])
        rejected = []
        for k, fault in decoded.rejected:
            document, _, arrival = kept[k][0]
            joined = self._source.join_s and not isinstance(document, Refusal)
            of_many = self._source.preset == "telegraf" and is_metric(document)
            original = document if joined or of_many else arrival.payload
            fault = fault | {"detail": self._advised(fault["detail"])}
            rejected.append(rejected_record(fault, {"mqtt_topic": arrival.topic}, original))
        return decoded.readings, rejected

    def _advised(self, detail: str) -> str:
        """The decoder points to [input], which a preset ignores and a source overrides."""
        detail = _INPUT_ADVICE.sub(r"set \1 in its [[mqtt.sources]]", detail)
        if self._source.per_cell and "set fields.cell_voltages_v" in detail:
            detail += " If the gateway sends no cells, set per_cell = false."
        return detail

    def _completed(self, reading: Document) -> Any:
        """With the time of its arrival and the id of its topic, where it has none of its own.

        ABSENT if all of it is excluded.
        """
        if isinstance(reading.document, Refusal):
            return reading.document
        time, *ids = (self._settings.fields.get(n, n) for n in ("time", "cell_id", "pack_id"))
        # As a date, which no time_unit applies to.
        stamp = datetime.fromtimestamp(reading.arrival.time, UTC).isoformat()
        given, items = unwrap(reading.document), []
        for item in given:
            if isinstance(item, dict):
                item = dict(item)
                if self._lacks(item, time):
                    item[time] = stamp
                if self._source.id or all(self._lacks(item, name) for name in ids):
                    item |= dict.fromkeys(ids, reading.device)
                if self._source.exclude and any(self._excluded(item, name) for name in ids):
                    continue
                self._add_current(item)
            items.append(item)
        if given and not items:
            return ABSENT
        return items[0] if len(items) == 1 else items

    def _excluded(self, item: dict[str, Any], name: str) -> bool:
        own = look_up(item, name, 1)
        return isinstance(own, str | int) and self._source.excludes(str(own))

    def _add_current(self, item: dict[str, Any]) -> None:
        """From the power and the pack's voltage, where it is not given."""
        power, settings = self._source.power_field, self._settings
        current = settings.fields.get("current_a", "current_a")
        if not power or not self._lacks(item, current) or self._lacks(item, power):
            return
        voltage = self._source.fields.get("voltage_v") or settings.fields.get("voltage_v")
        watts, given = (parse_number(look_up(item, n, 1)) for n in (power, voltage or "voltage_v"))
        volts = convert(np.array([given]), settings.voltage_unit).item()
        amperes_a_unit = convert(np.ones(1), settings.current_unit).item()
        known = math.isfinite(watts) and 0 < volts < math.inf
        item[current] = watts / volts / amperes_a_unit if known else None

    def _lacks(self, item: dict[str, Any], name: str) -> bool:
        try:
            value = look_up(item, name, self._settings.max_pack_cells)
        except Refusal:  # it is there, and the decoder will say what is wrong with it
            return False
        return value is ABSENT or value is None


def dialect_of(source: Source, settings: InputSettings) -> InputSettings:
    """Plain JSON follows [input], as it would on Kafka. A gateway's preset stands alone."""
    base = settings if source.preset in ("json", "telegraf") else settings.limits_only()
    own = {
        name: getattr(source, name) for name in source.model_fields_set & {*Dialect.model_fields}
    }
    own["fields"] = {} if source.join_s else base.fields | source.fields
    if source.per_cell is not None:
        # No message has a field of no name, so that a pack cannot change between the two ways.
        own["fields"]["voltage_v" if source.per_cell else "cell_voltages_v"] = ""
    return base.model_copy(update=own)
