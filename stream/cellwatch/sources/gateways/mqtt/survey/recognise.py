"""From the topics that were heard to the [[mqtt.sources]] that would read them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from paho.mqtt.client import topic_matches_sub
from pydantic import ValidationError

from cellwatch.config.mqtt import PRESETS, Source
from cellwatch.sources.gateways.mqtt import telegraf
from cellwatch.sources.gateways.mqtt.routes import Routes
from cellwatch.sources.gateways.mqtt.spool import Arrival
from cellwatch.sources.gateways.mqtt.survey.listen import portal_of
from cellwatch.sources.gateways.mqtt.survey.names import guess
from cellwatch.wire.reader import unwrap

Table = dict[str, Any]  # one of [[mqtt.sources]]
Topics = Mapping[str, Sequence[Arrival]]

_LATEST = 200  # messages of a topic: Telegraf sends all its devices to one


def recognise(topics: Topics, scope: str, max_bytes: int) -> list[Table]:
    tables = [t for name in ("victron", "batmon-ha", "ovms") for t in _values(name, topics, scope)]
    alike: dict[str, list[Table]] = defaultdict(list)
    for topic, arrivals in topics.items():
        if table := _whole(topic, arrivals, max_bytes):
            alike[repr((table, topic.count("/")))].append(table | {"topic": topic})
    for same in alike.values():
        tables += _merged(same, topics)
    return list(filter(_valid, tables))


def _valid(table: Table) -> bool:
    """A topic may hold what a setting may not."""
    try:
        Source(**table)
    except ValidationError:
        return False
    return True


def _values(name: str, topics: Topics, scope: str) -> Iterator[Table]:
    """For a gateway that sends one value a topic."""
    fields = PRESETS[name]["fields"]
    endings = [f"/{fields[field]}" for field in ("voltage_v", "current_a")]
    roots = {topic.removesuffix(end) for topic in topics for end in endings if topic.endswith(end)}
    if name == "victron":  # its chargers and inverters have the same fields
        roots = {root for root in roots if root.split("/")[-2:-1] == ["battery"]}
    cell = re.compile("(.*)/" + re.escape(fields["cell_voltages_v"]).replace(r"\*", r"\d+"))
    with_cells = {
        match[1]
        for topic, arrivals in topics.items()
        if (match := cell.fullmatch(topic)) and re.search(rb"[1-9]", arrivals[-1].payload)
    }
    base = {"preset": name} | ({"current_positive": "charge"} if name == "batmon-ha" else {})
    places: dict[tuple[tuple[str, str], ...], list[str]] = defaultdict(list)
    for root in sorted(roots):
        places[tuple(_place(name, root, scope).items())].append(root)
    for place, members in places.items():
        table: Table = base | dict(place)
        per_cell = not with_cells.isdisjoint(members)
        if per_cell and _valid(table):
            routes = Routes([Source(**table)])
            for root in members:
                if root not in with_cells and (route := routes.find(root + endings[1])):
                    yield base | {"topic": root, "id": route.device, "per_cell": False}
        yield table | (
            {"per_cell": per_cell} if per_cell != PRESETS[name].get("per_cell", False) else {}
        )


def _place(name: str, root: str, scope: str) -> dict[str, str]:
    """Where the preset's own topic will not do, one for this device and those beside it."""
    if name == "victron" and (portal := portal_of(scope)):
        return {"topic": f"N/{portal}/battery/+", "id": f"{portal}/{{1}}"}
    if topic_matches_sub(PRESETS[name]["topic"], root):
        return {}
    parent, slash, _ = root.rpartition("/")
    return {"topic": f"{parent}{slash}+", "id": f"{parent}{slash}{{1}}"}


def _whole(topic: str, arrivals: Sequence[Arrival], max_bytes: int) -> Table | None:
    """For a gateway that sends a reading in one message."""
    items = [item for one in arrivals[-_LATEST:] for item in telegraf.parse(one.payload, max_bytes)]
    if metrics := list(filter(telegraf.is_metric, items)):
        return _of_telegraf(topic, metrics)
    message: dict[str, Any] = {}
    for item in items:
        for reading in unwrap(item):
            message |= reading if isinstance(reading, dict) else {}
    if isinstance(message.get("Dc"), dict) and "Voltage" in message["Dc"]:
        return {"preset": "dbus-mqtt-battery"}
    found = guess(message, topic)
    # Many a sensor gives the voltage of its own battery, and nothing else of it.
    has_current = "current_a" in message or "current_a" in (found or {}).get("fields", {})
    return None if found is None or not has_current else {"preset": "json"} | found


def _of_telegraf(topic: str, metrics: list[telegraf.Metric]) -> Table | None:
    fields = {key: value for metric in metrics for key, value in metric["fields"].items()}
    names = " ".join({str(metric.get("name")) for metric in metrics})
    if (found := guess(fields, f"{topic} {names}")) is None:
        return None
    current = found.get("fields", {}).get("current_a", "current_a")
    values: dict[str, set[str]] = defaultdict(set)
    for metric in metrics:
        for tag, value in telegraf.series_of(metric) if current in metric["fields"] else ():
            values[tag].add(value)
    usual = PRESETS["telegraf"]["id_tags"]
    table: Table = {"preset": "telegraf"}
    if values.keys().isdisjoint(("cell_id", "pack_id")):
        table["id"] = topic.removeprefix("telegraf/")
        table["id_tags"] = [tag for tag in usual if tag in values]
        table["id_tags"] += [tag for tag in values if len(values[tag]) > 1 and tag not in usual]
    return table | found


def _merged(same: list[Table], topics: Topics) -> list[Table]:
    """One table with wildcards, if they take in nothing else."""
    columns = zip(*(table["topic"].split("/") for table in same), strict=True)
    wide = "/".join(levels[0] if len(set(levels)) == 1 else "+" for levels in columns)
    if len(same) > 1 and sum(topic_matches_sub(wide, topic) for topic in topics) == len(same):
        return [same[0] | {"topic": wide}]
    return same
