"""Each pack as a device in Home Assistant, by its MQTT discovery."""

import contextlib
import hashlib
import logging
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import orjson
import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from cellwatch import __version__
from cellwatch.config.kafka import split_address
from cellwatch.config.settings import Settings
from cellwatch.model.life import finite
from cellwatch.model.records import Record, known
from cellwatch.notify.notifier import Notifier
from cellwatch.notify.wording import Notice, page_of
from cellwatch.verdict.facts import is_measured
from cellwatch.verdict.members import short_name
from cellwatch.verdict.wordings import label_of

log = logging.getLogger(__name__)

_MOST_STATE_CHARACTERS = 255  # Home Assistant refuses a longer state


class _Sensor(NamedTuple):
    name: str
    field: str  # of the pack's record
    factor: float
    unit: str
    device_class: str | None
    digits: int


_SENSORS = {
    "charge": _Sensor("Charge", "soc", 100, "%", "battery", 0),
    "energy": _Sensor("Energy left", "energy_wh", 1e-3, "kWh", "energy_storage", 2),
    "time_left": _Sensor("Time left", "eod_s", 1 / 60, "min", "duration", 0),
    "time_to_full": _Sensor("Time to full", "full_s", 1 / 60, "min", "duration", 0),
    "power": _Sensor("Power available", "discharge_power_w", 1, "W", "power", 0),
    "capacity": _Sensor("Capacity", "capacity_ah", 1, "Ah", None, 1),
    "health": _Sensor("Health", "soh", 100, "%", None, 0),
    "imbalance": _Sensor("Imbalance", "imbalance_ah", 1, "Ah", None, 1),
}
_TEXTS = {"limiting_cell": "Limiting cell", "alerts": "Alerts"}


def slug_of(pack_id: str) -> str:
    """In the characters that a discovery topic allows, and different for different ids."""
    slug = re.sub(r"[^A-Za-z0-9_-]", "_", pack_id)[:60]
    digest = hashlib.blake2b(pack_id.encode(errors="replace"), digest_size=4).hexdigest()
    return slug if slug == pack_id else f"{slug}-{digest}"


def state_of(record: Record, firing: Sequence[Notice]) -> Record:
    """Null becomes "None" in a template, which Home Assistant shows as unknown."""
    state: Record = {
        key: known(finite(record.get(sensor.field)) * sensor.factor, sensor.digits + 1)
        for key, sensor in _SENSORS.items()
    }
    if record.get("discharge_limit_a") is None:  # the cells alone could give absurdly much
        state["power"] = None
    if not is_measured(record):  # it would only repeat the label
        state["capacity"] = state["health"] = None
    titles = ", ".join(sorted({label_of(notice.kind) for notice in firing}))
    pack_id, limiting = record["pack_id"], record.get("limiting_cell")
    return state | {
        "limiting_cell": short_name(limiting, pack_id) if isinstance(limiting, str) else None,
        "alerts": titles[:_MOST_STATE_CHARACTERS] or "OK",
        "problem": "ON" if firing else "OFF",
    }


class HomeAssistant:
    """It sends the present or nothing: while the broker is away, no state is kept for it."""

    def __init__(self, settings: Settings, notifier: Notifier) -> None:
        self._own = own = settings.home_assistant
        self._notifier = notifier
        self._expire_s = round(settings.silent_after_s())
        self._status = f"{own.node}/status"
        self._announced: set[str] = set()
        self._broker, self._problem = own.broker or settings.mqtt.broker, ""
        login, table = (own, "home_assistant") if own.broker else (settings.mqtt, "mqtt")
        self._client = client = paho.Client(CallbackAPIVersion.VERSION2)
        if login.tls:
            client.tls_set_context(login.tls_context(table))
        if login.username:
            client.username_pw_set(login.username, login.secret(table))
        client.will_set(self._status, "offline", retain=True)
        client.on_connect = self._connected
        client.on_connect_fail = lambda *_: self._report("it cannot be reached")
        client.reconnect_delay_set(1, 30)

    def start(self) -> None:
        self._client.connect_async(*split_address(self._broker))
        self._client.loop_start()

    def stop(self) -> None:
        self._client.publish(self._status, "offline", retain=True)
        self._client.disconnect()
        self._client.loop_stop()

    def publish(self, record: Record) -> None:
        if not self._client.is_connected():
            return
        if (pack_id := record["pack_id"]) not in self._announced:
            self._announced.add(pack_id)
            for topic, config in self._configs(pack_id):
                self._client.publish(topic, orjson.dumps(config), retain=True)
        state = state_of(record, self._notifier.firing(pack_id))
        self._client.publish(self._state_topic(pack_id), orjson.dumps(state))

    def _state_topic(self, pack_id: str) -> str:
        return f"{self._own.node}/{slug_of(pack_id)}/state"

    def _configs(self, pack_id: str) -> Iterator[tuple[str, Record]]:
        node, slug = self._own.node, slug_of(pack_id)
        entities: dict[str, Record] = {key: {"name": name} for key, name in _TEXTS.items()}
        entities["problem"] = {"name": "Problem", "device_class": "problem"}
        for key, sensor in _SENSORS.items():
            entities[key] = {
                "name": sensor.name,
                "unit_of_measurement": sensor.unit,
                "state_class": "measurement",
                "suggested_display_precision": sensor.digits,
            } | ({"device_class": sensor.device_class} if sensor.device_class else {})
        shared = {
            "state_topic": self._state_topic(pack_id),
            "availability_topic": self._status,
            "expire_after": self._expire_s,
            "origin": {"name": "cellwatch", "sw_version": __version__},
            "device": {
                "identifiers": [f"{node}.{slug}"],
                "name": f"Pack {pack_id}",
                "manufacturer": "cellwatch",
                "configuration_url": page_of(self._notifier.writer.link, pack_id, True),
            },
        }
        for key, entity in entities.items():
            component = "binary_sensor" if key == "problem" else "sensor"
            own = {
                "unique_id": f"{node}.{slug}.{key}",
                "value_template": f"{{{{ value_json.{key} }}}}",
            }
            topic = f"{self._own.discovery_prefix}/{component}/{node}_{slug}/{key}/config"
            yield topic, entity | own | shared

    def _connected(self, client: paho.Client, _: Any, flags: Any, reason: Any, *rest: Any) -> None:
        if reason.is_failure:
            self._report(f"it refused us ({reason}); check the username and password")
        else:
            self._announced, self._problem = set(), ""  # the broker may have lost what it retained
            client.publish(self._status, "online", retain=True)
            log.info("publishing to Home Assistant at %s", self._broker)

    def _report(self, problem: str) -> None:
        if problem != self._problem:
            self._problem = problem
            log.warning("Home Assistant's broker at %s: %s. Still trying", self._broker, problem)


@contextlib.contextmanager
def publishing(settings: Settings, notifier: Notifier) -> Iterator[None]:
    """While it lasts, the packs that the notifier hears go to Home Assistant, if that is set."""
    if not settings.home_assistant.enabled:
        yield
        return
    home = HomeAssistant(settings, notifier)
    notifier.on_live_pack = home.publish
    home.start()
    try:
        yield
    finally:
        home.stop()
