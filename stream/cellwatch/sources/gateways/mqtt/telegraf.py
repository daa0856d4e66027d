"""Telegraf's metrics, in Influx line protocol or JSON, as readings of one device each."""

import logging
from collections import OrderedDict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from line_protocol_parser import LineFormatError, parse_line

from cellwatch.config.input import InputSettings
from cellwatch.config.mqtt import METRIC_JOIN_S, Source
from cellwatch.sources.gateways.mqtt.join import Document
from cellwatch.sources.gateways.mqtt.spool import Arrival
from cellwatch.wire.reader import ABSENT, look_up, unwrap
from cellwatch.wire.rejected import Refusal, quoted
from cellwatch.wire.values import parse_json

log = logging.getLogger(__name__)

Metric = dict[str, Any]  # name, tags, fields and timestamp, as in Telegraf's JSON
_EPOCH = datetime.fromtimestamp(0, UTC)
_MOST_REMEMBERED = 10_000


def parse(payload: bytes, max_bytes: int) -> list[Any]:
    """Each metric of a message, or a Refusal in its place. Other JSON is one item, as it came."""
    try:
        document = parse_json(payload, max_bytes)
    except Refusal as refusal:
        if refusal.reason != "not_json" or payload.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in b"{[":
            return [refusal]
        items = list(_lines(payload.decode(errors="replace")))
        faults = [item for item in items if isinstance(item, Refusal)]
        return [item for item in items if is_metric(item)] + faults[:1]
    batch = document.get("metrics") if isinstance(document, dict) else document
    whole = isinstance(batch, list) and batch and all(map(is_metric, batch))
    return batch if whole else [document]  # type: ignore[return-value]


def is_metric(item: Any) -> bool:
    return isinstance(item, dict) and isinstance(item.get("fields"), dict)


def tags_of(metric: Metric) -> dict[str, str]:
    tags = metric.get("tags")
    return {key: str(value) for key, value in tags.items()} if isinstance(tags, dict) else {}


def series_of(metric: Metric) -> tuple[tuple[str, str], ...]:
    """The tags that say whose it is. Modbus's `type` says only which registers were read."""
    tags = tags_of(metric)
    return tuple(sorted(tag for tag in tags.items() if tag[0] != "type" or "slave_id" not in tags))


def _lines(text: str) -> Iterator[Metric | Refusal]:
    for line in map(str.strip, text.removeprefix("\ufeff").split("\n")):
        if not line or line.startswith("#"):
            continue
        try:
            point = parse_line(line)
        except (LineFormatError, ValueError):
            detail = f"The message is neither JSON nor Influx line protocol at {quoted(line)}."
            yield Refusal("not_json", detail)
            continue
        metric = {"name": point["measurement"], "tags": point["tags"], "fields": point["fields"]}
        if point["time"] is not None:  # always in nanoseconds; no time_unit applies to a date
            moment = _EPOCH + timedelta(microseconds=point["time"] // 1000)
            metric["timestamp"] = moment.isoformat()
        yield metric


class Metrics:
    """Names each metric's device by its tags, and puts a Modbus poll together again.

    Telegraf sends a poll as one metric for each kind of register, all with one timestamp.
    """

    def __init__(self, source: Source, settings: InputSettings) -> None:
        self._source, self._settings = source, settings
        self._polls: OrderedDict[tuple[Any, ...], Document] = OrderedDict()  # oldest first
        self._latest: dict[str, tuple[Any, tuple[tuple[str, str], ...]]] = {}  # stamp and series
        self._told: set[tuple[str, str]] = set()

    def add(self, device: str, arrival: Arrival) -> list[Document]:
        readings = self.due(arrival.time)
        for item in parse(arrival.payload, self._settings.max_message_bytes):
            if not is_metric(item):
                readings.append(Document(item, device, arrival))
                continue
            tags = tags_of(item)
            own = "/".join([device, *(tags[tag] for tag in self._source.id_tags if tag in tags)])
            if "slave_id" not in tags:
                readings += self._wanted([Document(item, own, arrival)])
                continue
            key = device, series_of(item)
            poll = self._polls[key].document if key in self._polls else None
            if poll and _same_poll(poll, item):
                poll["fields"] |= item["fields"]
                continue
            if poll:
                readings += self._wanted([self._polls.pop(key)])
            self._polls[key] = Document(item, own, arrival)
        return readings

    def due(self, now: float) -> list[Document]:
        readings = []
        while self._polls:
            if abs(now - next(iter(self._polls.values())).arrival.time) < METRIC_JOIN_S:
                break
            readings.append(self._polls.popitem(last=False)[1])
        return list(self._wanted(readings))

    def _wanted(self, readings: Iterable[Document]) -> Iterator[Document]:
        """Telegraf sends its host's cpu and disks too. One of each kind goes on to be refused."""
        for reading in readings:
            (flat,) = unwrap(reading.document)
            if self._has(flat, "voltage_v", "cell_voltages_v", "current_a", "event"):
                if self._source.id or not self._has(flat, "cell_id", "pack_id"):
                    self._check_alone(reading)
                yield reading
            elif self._first_time(reading.device, f"metric {reading.document.get('name')}"):
                yield reading

    def _has(self, flat: dict[str, Any], *fields: str) -> bool:
        names = (self._settings.fields.get(field, field) for field in fields)
        try:
            most = self._settings.max_pack_cells
            return any(look_up(flat, name, most) is not ABSENT for name in names)
        except Refusal:  # it has them, and the decoder will say what is wrong with them
            return True

    def _check_alone(self, reading: Document) -> None:
        stamp, series = reading.document.get("timestamp"), series_of(reading.document)
        stamp_before, series_before = self._latest.get(reading.device, (None, series))
        if reading.device in self._latest or len(self._latest) < _MOST_REMEMBERED:
            self._latest[reading.device] = stamp, series
        differing = sorted({tag for tag, _ in set(series) ^ set(series_before)})
        if stamp == stamp_before and differing and self._first_time(reading.device, "tags"):
            log.warning(
                "%s is several devices under one id: add %s to id_tags in its [[mqtt.sources]]",
                quoted(reading.device),
                ", ".join(map(quoted, differing)),
            )

    def _first_time(self, device: str, subject: str) -> bool:
        if (device, subject) in self._told:
            return False
        if len(self._told) < _MOST_REMEMBERED:
            self._told.add((device, subject))
        return True


def _same_poll(poll: Metric, part: Metric) -> bool:
    """JSON's stamps are whole seconds, so a field that comes again also starts the next poll."""
    apart = poll["fields"].keys().isdisjoint(part["fields"])
    return apart and poll.get("timestamp") == part.get("timestamp")
