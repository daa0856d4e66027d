"""Against the rules in Home Assistant's pages on MQTT discovery and on sensors."""

import json
import re

import jinja2

from cellwatch.notify.home_assistant import publishing, slug_of, state_of
from tests.notify.desk import START, Desk
from tests.receiver import wait_for

NAME = "[a-zA-Z0-9_-]+"
UNITS = {
    "battery": {"%"},
    "energy_storage": {"Wh", "kWh", "MWh", "MJ", "GJ"},
    "duration": {"d", "h", "min", "s", "ms"},
    "power": {"W", "kW"},
}
RECORD = {
    "pack_id": "c0ffee/512",
    "time": START,
    "soc": 0.625,
    "energy_wh": 8400.0,
    "eod_s": 7200.0,
    "full_s": None,
    "capacity_ah": 271.0,
    "limiting_cell": "c0ffee/512/11",
}


def test_a_live_pack_becomes_a_device_whose_sensors_read_its_answers(tmp_path, mosquitto):
    mosquitto.start()
    seen, client = {}, mosquitto.client()
    client.on_message = lambda _, __, message: seen.update({message.topic: message.payload})
    client.subscribe("#")
    desk = Desk(tmp_path, mqtt={"broker": mosquitto.address}, home_assistant={"enabled": True})
    with publishing(desk.settings, desk.notifier):
        wait_for(lambda: seen.get("cellwatch/status") == b"online")
        desk.alert("weak_cell", "c0ffee/512/11")
        desk.take(packs=[RECORD | {"pack_id": "past", "time": 0.0}, RECORD])
        wait_for(lambda: any(topic.endswith("/state") for topic in list(seen)))
    wait_for(lambda: seen["cellwatch/status"] == b"offline")
    states = {topic: json.loads(seen[topic]) for topic in seen if topic.endswith("/state")}
    assert len(states) == 1

    announced = {topic for topic in seen if topic.endswith("/config")}
    seen.clear()
    client.subscribe("homeassistant/#")  # as Home Assistant does when it starts later
    wait_for(lambda: seen.keys() == announced)
    client.loop_stop()
    shown, unique = {}, set()
    for topic, payload in seen.items():
        assert re.fullmatch(f"homeassistant/(binary_)?sensor/{NAME}/{NAME}/config", topic)
        config = json.loads(payload)
        unique.add(config["unique_id"])
        assert config["device"]["configuration_url"].endswith("/pack?id=c0ffee%2F512")
        assert config["availability_topic"] == "cellwatch/status"
        if "/sensor/" in topic and "device_class" in config:
            assert config["unit_of_measurement"] in UNITS[config["device_class"]]
        template = jinja2.Template(config["value_template"], undefined=jinja2.StrictUndefined)
        value = template.render(value_json=states[config["state_topic"]])
        shown[config["name"]] = f"{value} {config.get('unit_of_measurement', '')}".strip()
    assert len(unique) == len(seen)
    expected = {
        "Charge": "62.5 %",
        "Energy left": "8.4 kWh",
        "Time left": "120.0 min",
        "Time to full": "None min",
        "Limiting cell": "11",
        "Alerts": "Weak cell",
        "Problem": "ON",
    }
    assert expected.items() <= shown.items()


def test_ids_that_differ_stay_apart():
    slugs = {slug_of(pack_id) for pack_id in ("a/1", "a_1", "a+1", "a 1", "å1", "ä1")}
    assert len(slugs) == 6 and all(re.fullmatch(NAME, slug) for slug in slugs)


def test_power_is_unknown_without_a_current_limit():
    record = RECORD | {"discharge_power_w": 410_000.0, "discharge_limit_a": None}
    assert state_of(record, [])["power"] is None
    limited = record | {"discharge_power_w": 5100.0, "discharge_limit_a": 100.0}
    assert state_of(limited, [])["power"] == 5100


def test_the_label_is_not_shown_as_a_capacity():
    guess = state_of(RECORD | {"soh": 1.0, "capacity_sigma_ah": 40.0}, [])
    assert (guess["capacity"], guess["health"]) == (None, None)
    measured = state_of(RECORD | {"soh": 0.97, "capacity_sigma_ah": 4.0}, [])
    assert (measured["capacity"], measured["health"]) == (271, 97)
