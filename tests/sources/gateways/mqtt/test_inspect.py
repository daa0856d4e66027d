import threading
import tomllib

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellwatch.cli import inspect_mqtt
from cellwatch.cli.main import build_app
from cellwatch.config.input import InputSettings
from cellwatch.config.mqtt import MqttSettings, Source
from cellwatch.config.settings import Settings
from cellwatch.errors import CellwatchError
from cellwatch.sources.gateways.mqtt.survey import listen
from cellwatch.sources.gateways.mqtt.survey.packs import survey
from cellwatch.sources.gateways.mqtt.survey.report import report
from cellwatch.sources.gateways.mqtt.translate import Translator
from tests.readings import by_cell
from tests.sources.gateways.mqtt import gateways
from tests.sources.gateways.mqtt.test_translate import arrivals
from tests.wire.messages import JSON

OTHERS = [
    (0, "zigbee2mqtt/plug", {"voltage": 231, "current": 0.4, "power": 90}),
    (0, "zigbee2mqtt/door", {"voltage": 3005, "battery": 98, "contact": True}),
    (0, "camera/snapshot", b"\xff\xd8\x00"),
]


def inspected(messages, known=(), scope="#"):
    """The findings as one line, the printed settings, and the ids that those settings read."""
    heard = listen.Heard(scope, 60, arrivals(*sorted(messages, key=lambda message: message[0])))
    found = survey(heard, [Source(**source) for source in known], InputSettings())
    text = report(heard, found, MqttSettings())
    settings = Settings.model_validate(tomllib.loads(text))
    batches = Translator(settings.mqtt.sources, settings.input).translate(heard.arrivals, 2e9)
    ids = {cell for samples, _ in batches for cell in by_cell(samples).ids}
    return " ".join(text.replace("#", "").split()), settings, ids


def test_every_gateway_is_found_among_other_traffic_and_the_printed_settings_read_it():
    text, settings, ids = inspected(
        gateways.batmon(("left", "right"), group="bank", polls=15)[0]
        + gateways.parked_ovms()
        + gateways.least_dbus()
        + gateways.telegraf()
        + gateways.venus()
        + OTHERS
    )
    assert ids == {
        *(f"{pack}/{n}" for pack in ("left", "right") for n in (1, 2, 3, 4)),
        *(f"{pack}/{n}" for pack in ("ann/LEAF", "c0619/1", "pi/modbus/Rack A") for n in (1, 2)),
        "c0619/279",
        "van/battery",
    }
    for finding in (
        "'bank' only repeats the cells of 'left' and 'right'",
        "steps show that positive current is charge",
        "'ann/LEAF': 2 cells at 3.913 V, a reading every 600 s.",
        "updatetime.on",
        "No battery was recognised in the topics that begin with 'zigbee2mqtt', 'camera'.",
        "'van/battery': 52.50 V, no cell voltages, a reading every 5 s. Missing: temperature.",
        "'pi/modbus/Rack A/2': 52.00 V, no cell voltages, a reading every 10 s.",
    ):
        assert finding in text
    assert "refused" not in text
    assert [source.exclude for source in settings.mqtt.sources if source.exclude] == [["bank"]]
    profiles = settings.profiles()
    assert [profiles.of(cell).capacity_ah for cell in ("left/3", "c0619/1/1")] == [280, 105]
    assert [profiles.of(cell).series_cells for cell in ("left/3", "c0619/279")] == [1, 16]


def test_a_batmon_with_invert_current_off_and_a_slash_in_its_names():
    messages = [
        (at, f"shed/{topic}", b"%g" % -float(value) if topic.endswith("current") else value)
        for at, topic, value in gateways.batmon()[0]
    ]
    _, settings, ids = inspected(messages)
    assert settings.mqtt.sources[0].current_positive == "discharge"
    assert ids == {f"shed/jk1/{n}" for n in (1, 2, 3, 4)}


def test_sources_in_the_settings_are_checked_and_not_printed_again():
    messages = gateways.batmon()[0] + [(0, "shunt/soc/current", b"1")]
    known = [{"preset": "batmon-ha", "current_positive": "discharge"}, {"preset": "ovms"}]
    text, settings, _ = inspected(messages, known)
    assert not settings.mqtt.sources
    assert 'set current_positive = "charge"' in text
    assert "'shunt' gives no readings. Missing: 'cell_voltages/*'" in text
    assert "nothing was heard from it" in text


def test_a_sleeping_car_is_known_by_its_retained_values():
    text, settings, _ = inspected([(*message, True) for message in gateways.parked_ovms()[:5]])
    assert "only what the broker had retained" in text and "every 600 s" in text
    assert [source.preset for source in settings.mqtt.sources] == ["ovms"]


def test_the_names_and_units_of_plain_json_are_guessed():
    message = {"bms": {"Current_mA": 1500, "cell_1_mv": 3301, "cell_2_mv": 3302, "temp": 20}}
    text, settings, ids = inspected([(0, f"site/{name}/state", message) for name in "ab"])
    (source,) = settings.mqtt.sources
    assert (source.topic, source.voltage_unit, source.current_unit) == ("site/+/state", "mV", "mA")
    assert ids == {"a/1", "a/2", "b/1", "b/2"}
    assert "Missing" not in text


def test_on_vrm_the_printed_topic_names_the_portal():
    _, settings, ids = inspected(gateways.venus(), scope="N/c0619/#")
    assert all(source.topic.startswith("N/c0619/") for source in settings.mqtt.sources)
    assert ids == {"c0619/279", "c0619/1/1", "c0619/1/2"}


@given(st.data())
def test_any_traffic_gives_valid_settings_that_are_safe_to_print(data):
    roots = st.text(st.characters(exclude_characters="+#\0", codec="utf-8"), max_size=4)
    below = ["", "/soc/current", "/cell_voltages/1", "/battery/1/Dc/0/Voltage", "/soc/capacity"]
    keys = st.sampled_from(["voltage_v", "current_a", "cells", "Dc", "fields", "tags", "cell_id"])
    payloads = JSON | st.floats(0, 60) | st.dictionaries(keys, JSON | st.floats(0, 60))
    drawn = data.draw(st.lists(st.tuples(roots, st.sampled_from(below), payloads), max_size=8))
    text, _, _ = inspected([(0, root + end, payload) for root, end, payload in drawn])
    assert text.isprintable()


def test_on_mosquitto_it_wakes_a_venus_and_prints_a_settings_file(mosquitto, capsys, monkeypatch):
    mosquitto.start()
    with pytest.raises(CellwatchError, match="no battery gave a reading"):
        command = ["inspect", f"mqtt://{mosquitto.address}", "--seconds", "0.05"]
        build_app()(command, standalone_mode=False)
    capsys.readouterr()

    def answer(client, *_):
        for _, topic, payload in gateways.venus()[:11]:
            client.publish(topic, payload)

    venus, subscribed = mosquitto.client(), threading.Event()
    venus.on_message, venus.on_subscribe = answer, lambda *_: subscribed.set()
    venus.publish("N/c0619/system/0/Serial", orjson.dumps({"value": "c0619"}), retain=True)
    venus.subscribe("R/c0619/keepalive")
    assert subscribed.wait(30)
    monkeypatch.setattr(listen, "_MOST_BYTES", 3300)  # which ends it after ten messages
    inspect_mqtt.run(f"mqtt://ann:s3cret@{mosquitto.address}/N/#", 60, None)
    venus.disconnect()
    venus.loop_stop()
    printed = capsys.readouterr()
    mqtt = Settings.model_validate(tomllib.loads(printed.out)).mqtt
    assert (mqtt.broker, mqtt.username) == (mosquitto.address, "ann")
    assert {source.preset for source in mqtt.sources} == {"victron"}
    assert "QoS 0" in printed.out and "s3cret" not in printed.out + printed.err


def test_the_password_in_the_settings_goes_only_to_their_broker(tmp_path):
    path = tmp_path / "s.toml"
    path.write_text('[mqtt]\nbroker = "gx:8884"\ntls = true\nusername = "u"\npassword = "p"')
    own, other = (inspect_mqtt._target(f"mqtt://{host}", path)[0].mqtt for host in ("GX", "b"))
    assert (own.broker, own.tls, own.secret("mqtt")) == ("GX:8884", True, "p")
    assert (other.broker, other.tls, other.secret("mqtt")) == ("b:1883", False, None)


@pytest.mark.parametrize("url", ["mqtt://", "mqtt://u:s3/cret@h", "mqtt://h:0", "mqtt://h/#/a"])
def test_a_bad_address_is_refused_without_being_shown(url):
    with pytest.raises(CellwatchError, match=r"HOST|whole level") as raised:
        inspect_mqtt._target(url, None)
    assert "cret" not in str(raised.value)
