"""The MQTT side of the bridge. It runs in the client's own thread, whatever Kafka is doing."""

import logging
from typing import Any

import paho.mqtt.client as paho

from cellwatch.config.mqtt import MqttSettings, Source
from cellwatch.errors import CellwatchError
from cellwatch.sources.gateways.mqtt.connection import Connection, topic_of
from cellwatch.sources.gateways.mqtt.routes import Routes
from cellwatch.sources.gateways.mqtt.spool import Spool

log = logging.getLogger(__name__)

SERIAL = "system/0/Serial"  # the one topic that a sleeping Venus sends


class Listener(Connection):
    """Keeps a persistent session, and acknowledges a message only when it is in the spool."""

    deciding = False  # for each device, whether to follow its cells or its total

    def __init__(self, mqtt: MqttSettings, client_id: str, spool: Spool, max_bytes: int) -> None:
        self._mqtt, self._spool, self._max_bytes = mqtt, spool, max_bytes
        self._routes = Routes(mqtt.sources, deciding=self.deciding)
        venus = ["/".join(s.topic.split("/")[:2]) for s in mqtt.sources if _is_venus(s)]
        self._serials = [f"{root}/{SERIAL}" for root in dict.fromkeys(venus)]
        super().__init__(mqtt, client_id, self._routes.filters + self._serials, persistent=True)
        self._portals |= {root.rpartition("/")[2] for root in venus} - {"+"}
        self._at_qos_0: set[int] = set()  # the sources of which that has been said

    def _listening(self) -> None:
        log.info("listening to %s at %s", ", ".join(self._routes.filters), self._mqtt.broker)

    def _message(self, client: paho.Client, _: Any, message: paho.MQTTMessage) -> None:
        topic = topic_of(message)
        route = self._routes.find(topic)
        source = self._mqtt.sources[route.source] if route else None
        if (source and _is_venus(source)) or (
            topic.endswith(SERIAL) and any(paho.topic_matches_sub(s, topic) for s in self._serials)
        ):
            self._wake(topic.split("/")[1])
        if route and message.qos == 0 and route.source not in self._at_qos_0:
            self._at_qos_0.add(route.source)
            log.info("%.200r comes at QoS 0: what it sends while we are stopped is lost", topic)
        if source is None or self._stored(topic, message, source.keep_s()):
            client.ack(message.mid, message.qos)

    def _stored(self, topic: str, message: paho.MQTTMessage, keep_s: float) -> bool:
        """While there is no room this waits, and so the broker holds what comes."""
        payload = bytes(message.payload[: self._max_bytes + 1])  # enough to refuse it by
        warned = False
        while not self._stopping.is_set():
            try:
                self._spool.add(topic, payload, message.retain, keep_s)
                return True
            except CellwatchError as error:
                if not warned:
                    fate = "wait at the MQTT broker" if message.qos else "may be lost (QoS 0)"
                    log.warning("%s; new messages %s", error, fate)
                warned = True
                self._stopping.wait(0.2)
        return False


def _is_venus(source: Source) -> bool:
    """Under another root the topics are relayed, and whoever relays them keeps it awake."""
    return source.preset == "victron" and source.topic.startswith("N/")
