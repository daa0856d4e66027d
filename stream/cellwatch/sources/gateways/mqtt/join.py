"""Values that arrive one a topic, joined into readings."""

import logging
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cellwatch.config.input import BMS_FIELDS
from cellwatch.config.mqtt import Source
from cellwatch.sources.gateways.mqtt.groups import Groups
from cellwatch.sources.gateways.mqtt.routes import HEARTBEAT, Route
from cellwatch.sources.gateways.mqtt.spool import Arrival
from cellwatch.wire.rejected import quoted
from cellwatch.wire.units import convert
from cellwatch.wire.values import parse_number

log = logging.getLogger(__name__)

Slot = tuple[str, int | None]  # a field, and the number of its cell or probe
# Whether a device has been followed cell by cell so far, or None if it is new.
Followed = Callable[[str], bool | None]
_CELLS, _TOTAL, _CURRENT = "cell_voltages_v", "voltage_v", "current_a"
_DECIDING_S = 5.0  # a Venus that is woken sends all that it has within a few seconds
_SUM_TOLERANCE = 0.15  # of the total: a cell may be unread, but not half of them
_UNCHANGED_S = 45.0  # with no reading, before a heartbeat repeats the last


class Document(NamedTuple):
    document: Any
    device: str
    arrival: Arrival  # gives it its time, and is blamed for its faults


@dataclass
class _Burst:
    first: Arrival
    slots: set[Slot] = field(default_factory=set)


@dataclass
class _Device:
    since: float  # its last reading, or its first message
    heard: float
    cells_heard: float = -math.inf
    back: float = -math.inf  # when its last long silence ended
    values: dict[Slot, tuple[float, Any]] = field(default_factory=dict)  # with when each came
    burst: _Burst | None = None
    held: list[Document] | None = None  # its first readings, until all its cells are known
    warned: bool = False
    voltage: str | None = None  # the field that is followed, once that is decided

    def ignores(self, role: str) -> bool:
        return role in (_CELLS, _TOTAL) and self.voltage not in (role, None)


@dataclass
class _Timers:
    """Timers of one length, and so they run out in the order in which they were started."""

    length_s: float
    fire: Callable[[str, float], Iterator[Document]]  # given the device and the time
    started: OrderedDict[str, float] = field(default_factory=OrderedDict)

    def first(self) -> tuple[str, float]:
        return next(iter(self.started.items()))

    def run_out(self, now: float) -> bool:
        return bool(self.started) and abs(now - self.first()[1]) >= self.length_s


class Joiner:
    """A device sends what has changed in a burst, and the rest is taken to be as it was.

    A burst ends `join_s` after its first value, or when one of its values comes again. The clock
    is that of the arrivals, so a backlog gives the readings that it would have given live.

    With `wait_s` the gateway polls: it sends the current, asks the battery again, and sends the
    cells. A current then starts a burst and waits for its cells, and `join_s` runs from the first
    of them. Pairing it with the cells of the poll before would hide every step of the voltage.
    """

    def __init__(self, source: Source, followed: Followed | None = None) -> None:
        self._followed = followed if source.is_undecided() else None
        self._source, self._expire_s = source, source.expire_s or math.inf
        self._polled = source.wait_s > 0 and source.voltage_field() == _CELLS
        self._devices: dict[str, _Device] = {}
        self._joining = _Timers(source.join_s or 0, self._end)
        self._waiting = _Timers(source.wait_s, self._end)
        self._new = _Timers(source.wait_s, self._release)
        self._deciding = _Timers(_DECIDING_S, self._decide)
        self._timers = self._joining, self._waiting, self._new, self._deciding
        self._swept = 0.0
        self.groups = Groups()

    def add(self, route: Route, arrival: Arrival, value: Any) -> list[Document]:
        """The readings that were complete before this value. None withdraws a value."""
        name, role, now = route.device, route.field or "", arrival.time
        slot = role, route.number
        readings = self.due(now)
        device = self._device(name, now)
        if device.ignores(role):
            return readings
        if role == HEARTBEAT:
            # Not sooner, since it may come some seconds ahead of the values that have changed.
            quiet = not device.burst and abs(now - device.since) >= _UNCHANGED_S
            if quiet and value is not None and not arrival.retained:
                device.burst, self._joining.started[name] = _Burst(arrival), now
            return readings
        if device.burst and (slot in device.burst.slots or (self._polled and role == _CURRENT)):
            readings += self._end(name, now)
        if value is None:
            device.values.pop(slot, None)
            return readings
        device.values[slot] = now, value
        # A retained value may be of any age. A poll's temperature may take yet another read.
        if arrival.retained or (self._polled and role not in (_CURRENT, _CELLS)):
            return readings
        if role in BMS_FIELDS:  # it goes with the next reading, and neither starts nor ends one
            return readings
        device.burst = device.burst or _Burst(arrival)
        device.burst.slots.add(slot)
        if self._polled and role == _CURRENT:
            self._waiting.started[name] = now
        else:
            self._waiting.started.pop(name, None)
            self._joining.started.setdefault(name, now)
        if role == _CELLS:
            device.cells_heard = now
        return readings

    def due(self, now: float) -> list[Document]:
        readings: list[Document] = []
        while run_out := [timers for timers in self._timers if timers.run_out(now)]:
            timers = min(run_out, key=lambda timers: timers.first()[1] + timers.length_s)
            name, started = timers.started.popitem(last=False)
            readings += timers.fire(name, started + timers.length_s)
        if abs(now - self._swept) > self._expire_s:
            self._swept = now
            for name in list(self._devices):
                self._forget_if_gone(name, now)
        return readings

    def _device(self, name: str, now: float) -> _Device:
        self._forget_if_gone(name, now)
        if name not in self._devices:
            self._devices[name] = _Device(since=now, heard=now, held=[] if self._polled else None)
            if self._polled:
                self._new.started[name] = now
            if not self._followed:
                self._devices[name].voltage = self._source.voltage_field()
            elif (by_cell := self._followed(name)) is not None:
                self._devices[name].voltage = _CELLS if by_cell else _TOTAL
        device = self._devices[name]
        if now - device.heard >= self._source.wait_s:
            device.back = now
        device.heard = now
        return device

    def _forget_if_gone(self, name: str, now: float) -> None:
        device = self._devices.get(name)
        idle = device and not device.burst and device.held is None
        if device and idle and abs(now - device.heard) > self._expire_s:
            del self._devices[name]
            self.groups.forget(name)

    def _end(self, name: str, now: float) -> Iterator[Document]:
        device = self._devices[name]
        assert device.burst
        first, device.burst = device.burst.first, None
        self._joining.started.pop(name, None)
        self._waiting.started.pop(name, None)
        document = self._document(device, first.time)
        if lacking := [r for r in (device.voltage or _TOTAL, _CURRENT) if r not in document]:
            self._mention(name, device, lacking[0], first.time)
            return
        if self._polled and self._in_doubt(device, now):
            return
        device.since, device.warned = first.time, False
        if self._polled:
            self.groups.compare(name, _cells(document), new=device.held is not None)
        if device.voltage is None and device.held is None:
            device.held, self._deciding.started[name] = [], now
        if device.held is not None:
            device.held.append(Document(document, name, first))
        elif not self.groups.leaves_out(name):
            yield Document(document, name, first)

    def _in_doubt(self, device: _Device, now: float) -> bool:
        """A gateway that polls sends even an unchanged value again within `wait_s`.

        So if no cell has come for that long, reading them failed. And a value from before so long
        a silence may have changed while we were not listening.
        """
        return now - device.cells_heard >= self._source.wait_s or any(
            now - self._expire_s <= at < device.back
            for (role, _), (at, _) in device.values.items()
            if role in (_CURRENT, _CELLS)
        )

    def _release(self, name: str, now: float) -> Iterator[Document]:
        """By now each cell has been sent, and a group has shown itself."""
        device = self._devices[name]
        held, device.held = device.held or [], None
        if held and not self.groups.leaves_out(name):
            cells = len(_cells(held[-1].document))
            yield from (reading for reading in held if len(_cells(reading.document)) >= cells)

    def _decide(self, name: str, now: float) -> Iterator[Document]:
        """A new device is followed cell by cell if it has sent cells that make up its total."""
        device, source = self._devices[name], self._source
        held, device.held = device.held or [], None
        latest = held[-1].document | self._document(device, now)
        cells = np.array(list(map(parse_number, _cells(latest))))
        cells_v = convert(
            cells[np.isfinite(cells)], source.cell_voltage_unit or source.voltage_unit
        )
        total_v = convert(np.array([parse_number(latest[_TOTAL])]), source.voltage_unit).item()
        by_cell = len(cells_v) > 1 and abs(cells_v.sum() - total_v) < _SUM_TOLERANCE * total_v
        device.voltage = _CELLS if by_cell else _TOTAL
        device.values = {k: v for k, v in device.values.items() if not device.ignores(k[0])}
        for reading in held:
            if not by_cell or len(_cells(reading.document)) == len(cells):
                kept = {k: v for k, v in reading.document.items() if not device.ignores(k)}
                yield reading._replace(document=kept)

    def _document(self, device: _Device, time: float) -> dict[str, Any]:
        document: dict[str, Any] = {}
        numbered: dict[str, dict[str, Any]] = {}
        for (role, number), (at, value) in device.values.items():
            fresh = abs(time - at) <= self._expire_s
            if number is not None:  # a stale cell keeps its place
                numbered.setdefault(role, {})[str(number)] = value if fresh else None
            if fresh:
                document[role] = value if number is None else numbered[role]
        return document

    def _mention(self, name: str, device: _Device, lacking: str, time: float) -> None:
        if not device.warned and time - device.since > min(self._expire_s, 30):
            device.warned = True
            advice = "; if it has none, set per_cell = false" * (lacking == _CELLS)
            below = self._source.fields[lacking]
            log.warning("%s gives no samples: no recent %s%s", quoted(name), below, advice)


def _cells(document: dict[str, Any]) -> list[Any]:
    """The cell voltages in order, where they came one a topic."""
    cells = document.get(_CELLS)
    if not isinstance(cells, dict):
        return []
    return [cells[number] for number in sorted(cells, key=lambda text: (len(text), text))]
