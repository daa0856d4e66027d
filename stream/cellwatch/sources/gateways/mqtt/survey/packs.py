"""The packs that were heard, found by reading the messages as the bridge would."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np
from numpy.typing import NDArray
from paho.mqtt.client import topic_matches_sub

from cellwatch.config.input import BMS_FIELDS, InputSettings
from cellwatch.config.mqtt import Source
from cellwatch.model.reading import Readings
from cellwatch.sources.chemistry import Guess, guess
from cellwatch.sources.gateways.mqtt.routes import Routes
from cellwatch.sources.gateways.mqtt.spool import Arrival
from cellwatch.sources.gateways.mqtt.survey.listen import Heard
from cellwatch.sources.gateways.mqtt.survey.recognise import Table, Topics, recognise
from cellwatch.sources.gateways.mqtt.translate import Translator, dialect_of
from cellwatch.wire.values import parse_number

_CAPACITY_TOPICS = {"victron": "InstalledCapacity", "batmon-ha": "soc/capacity"}
_CAPACITY = re.compile(rb'\s*([\d.]+)\s*$|.*?"(?:value|InstalledCapacity)"\s*:\s*([\d.]+)', re.S)
_SIGN_STEPS = 3
_SIGN_SHARE = 0.8


@dataclass
class Pack:
    id: str
    cells: int  # 0 if only its total voltage is sent
    voltage_v: float  # of a typical cell, or else the total
    step_s: float | None  # None with one reading
    missing: list[str]
    steps: Counter[bool]  # of the current, by whether the voltage went the way that it should
    figures: list[str]  # which of the BMS's it sends
    guess: Guess
    retained: bool = False  # and nothing new came
    capacity_ah: float | None = None


@dataclass
class Gateway:
    source: Source
    table: Table | None  # None if the settings have it already
    packs: list[Pack] = field(default_factory=list)
    groups: dict[str, list[str]] = field(default_factory=dict)
    lacking: dict[str, list[str]] = field(default_factory=dict)  # devices with no reading
    refusals: Counter[str] = field(default_factory=Counter)
    at_qos_0: bool = False
    charge_is_positive: bool = False  # as it was read

    def sign_is_right(self) -> bool | None:
        steps: Counter[bool] = sum((pack.steps for pack in self.packs), Counter())
        for right, count in steps.most_common(1):
            if count >= max(_SIGN_STEPS, _SIGN_SHARE * steps.total()):
                return right
        return None


def survey(heard: Heard, known: Sequence[Source], settings: InputSettings) -> list[Gateway]:
    """The `known` sources, and then one for each gateway that they do not read."""
    topics: dict[str, list[Arrival]] = defaultdict(list)
    for arrival in heard.arrivals:
        topics[arrival.topic].append(arrival)
    unread = {t: topics[t] for t in topics if not any(_under(source, t) for source in known)}
    gateways = [Gateway(source, None) for source in known]
    gateways += [
        Gateway(Source(**table), table)
        for table in recognise(unread, heard.scope, settings.max_message_bytes)
    ]
    routes = Routes([gateway.source for gateway in gateways])
    own: list[list[Arrival]] = [[] for _ in gateways]
    for arrival in heard.arrivals:
        if route := routes.find(arrival.topic):
            own[route.source].append(arrival)
    for gateway, arrivals in zip(gateways, own, strict=True):
        gateway.at_qos_0 = any(arrival.topic in heard.at_qos_0 for arrival in arrivals)
        _read(gateway, arrivals, topics, settings)
    return gateways


def _under(source: Source, topic: str) -> bool:
    """Whether it is of a device that the source reads or leaves out, whichever field it is."""
    below = "" if source.join_s is None else "/#"
    if not topic_matches_sub(source.topic + below, topic):
        return False
    depth = source.topic.count("/") + 1
    firsts = {path.partition("/")[0] for path in source.fields.values()}
    return not below or any(fnmatchcase("".join(topic.split("/")[depth:][:1]), f) for f in firsts)


def _read(
    gateway: Gateway, arrivals: list[Arrival], topics: Topics, settings: InputSettings
) -> None:
    source, routes = gateway.source, Routes([gateway.source])
    routed = [(arrival, route) for arrival in arrivals if (route := routes.find(arrival.topic))]
    live = {route.device for arrival, route in routed if not arrival.retained}
    # A sleeping car sends nothing while we listen, and what it last sent is all there is to see.
    shown = [a if route.device in live else a._replace(retained=False) for a, route in routed]
    translator = Translator([source], settings)
    for readings, rejected in translator.translate(shown, math.inf):
        gateway.packs += _packs(readings.without_events())
        gateway.refusals.update(record["detail"] for record in rejected)
    gateway.groups = translator.groups()
    gateway.charge_is_positive = dialect_of(source, settings).current_positive == "charge"

    packs = {pack.id: pack for pack in gateway.packs}
    sent: dict[str, set[str | None]] = defaultdict(set)
    for arrival, route in routed:
        if route.device not in sent and (pack := packs.get(route.device)):
            pack.retained = route.device not in live
            pack.capacity_ah = _capacity_ah(source, arrival, topics)
        sent[route.device].add(route.field)
    for device in sent.keys() - packs.keys() - gateway.groups.keys() if source.join_s else ():
        needed = (source.voltage_field(), "current_a")
        gateway.lacking[device] = [name for name in needed if name not in sent[device]]


def _capacity_ah(source: Source, arrival: Arrival, topics: Topics) -> float | None:
    if below := _CAPACITY_TOPICS.get(source.preset):
        root = arrival.topic.split("/")[: source.topic.count("/") + 1]
        stated = topics.get("/".join([*root, below]), [])
    else:
        stated = [arrival] if source.preset == "dbus-mqtt-battery" else []
    match = _CAPACITY.match(stated[-1].payload) if stated else None
    capacity_ah = parse_number((match[1] or match[2]).decode()) if match else math.nan
    return capacity_ah if 0 < capacity_ah < math.inf else None


def _packs(found: Readings) -> list[Pack]:
    ids = np.array(found.ids, object)
    return [_pack(name, found.take((ids == name).nonzero()[0])) for name in sorted(set(found.ids))]


def _pack(name: str, its: Readings) -> Pack:
    rows, last_v = its.rows, its.cell_voltages_v[its.cells_of(-1)]
    cells = int(np.nan_to_num(rows["pack_cells"][-1]))
    readings = rows[np.unique(rows["time"], return_index=True)[1]]
    volts = readings["pack_median_v" if cells else "voltage_v"]
    missing = [
        word
        for word, values in (
            ("voltage", volts),
            ("current", rows["current_a"]),
            ("temperature", rows["temperature_c"]),
        )
        if not np.isfinite(values).any()
    ]
    missing += [f"cell {k + 1}" for k in np.flatnonzero(~np.isfinite(last_v))]
    sound = np.isfinite(volts) & np.isfinite(readings["current_a"])
    return Pack(
        name,
        cells,
        float(np.median(volts[np.isfinite(volts)])) if "voltage" not in missing else math.nan,
        float(np.median(np.diff(readings["time"]))) if len(readings) > 1 else None,
        missing,
        _steps(volts[sound], readings["current_a"][sound]),
        [name for name in BMS_FIELDS if np.isfinite(rows[name]).any()],
        guess(readings),
    )


def _steps(volts: NDArray[np.float64], amperes: NDArray[np.float64]) -> Counter[bool]:
    """More discharge lowers the voltage. A step of under 0.1 % of it may be noise."""
    rise_v, rise_a = np.diff(volts), np.diff(amperes)
    clear = np.abs(rise_v) > 1e-3 * np.abs(volts[1:])
    clear &= np.abs(rise_a) > 0.1 * np.abs(amperes).max(initial=0)
    return Counter((np.sign(rise_v) != np.sign(rise_a))[clear].tolist())
