import math

import numpy as np
import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cellwatch.config.input import InputSettings
from cellwatch.config.mqtt import PRESETS, Source
from cellwatch.sources.gateways.mqtt.routes import Routes
from cellwatch.sources.gateways.mqtt.spool import Arrival
from cellwatch.sources.gateways.mqtt.translate import Translator
from tests.readings import by_cell
from tests.wire.messages import JSON

T0 = 1_700_000_000
VENUS = "N/c0619/battery/512/"


def arrivals(*messages):
    """Each is (seconds after T0, topic, payload), and True if it is retained."""
    return [
        Arrival(k, T0 + at, topic, raw if type(raw) is bytes else orjson.dumps(raw), bool(retained))
        for k, (at, topic, raw, *retained) in enumerate(messages)
    ]


def translate(source, *messages, settings=None, step=10_000):
    """Samples as (id, seconds after T0, volts, amperes, degrees), and the rejected records."""
    translator = Translator([Source(**source)], InputSettings(**settings or {}))
    given, rows, rejected = arrivals(*messages), [], []
    parts = [given[k : k + step] for k in range(0, len(given), step)]
    for part in [*parts, []]:
        for samples, faults in translator.translate(part, part[-1].time if part else T0 + 1e5):
            rejected += faults
            cells = by_cell(samples)
            for cell, (time, *values) in zip(cells.ids, cells.rows.tolist(), strict=True):
                rows.append((cell, time - T0, *(None if math.isnan(v) else v for v in values[:3])))
    return rows, rejected


def test_victron_holds_what_has_not_changed_and_turns_the_sign():
    rows, rejected = translate(
        {"preset": "victron"},
        (0, VENUS + "Dc/0/Voltage", {"value": 53.1}),
        (0.1, VENUS + "Dc/0/Current", {"value": -12.5}),
        (0.1, VENUS + "Dc/0/Temperature", {"value": 21}),
        (0.1, VENUS + "Soc", {"value": 80}),
        (2, VENUS + "Dc/0/Current", {"value": 4}),
        (3, VENUS + "Dc/0/Temperature", {"value": None}),
        (3, VENUS + "Dc/0/Voltage", {"value": 53.4}),
        (5, VENUS + "Dc/0/Current", b""),
        (6, VENUS + "Dc/0/Voltage", {"value": 53.5}),
    )
    assert not rejected
    assert rows == [
        ("c0619/512", 0, 53.1, 12.5, 21),
        ("c0619/512", 2, 53.1, -4, 21),
        ("c0619/512", 3, 53.4, -4, None),
    ]


def test_a_stale_value_expires_and_the_log_says_which(caplog):
    rows, _ = translate(
        {"preset": "victron", "id": "shed-{2}"},
        (0, VENUS + "Dc/0/Current", {"value": -1}),
        (0, VENUS + "Dc/0/Temperature", {"value": 21}),
        *((at, VENUS + "Dc/0/Voltage", {"value": 52}) for at in (80, 100, 120, 130)),
        (140, VENUS + "Dc/0/Current", {"value": -2}),
    )
    assert rows == [("shed-512", 80, 52, 1, 21), ("shed-512", 140, 52, 2, None)]
    assert caplog.messages == ["'shed-512' gives no samples: no recent Dc/0/Current"]


def test_values_faster_than_the_join_are_all_kept():
    messages = [
        (n / 8, VENUS + topic, {"value": n})
        for n in range(1, 20)
        for topic in ("Dc/0/Voltage", "Dc/0/Current")
    ]
    rows, _ = translate({"preset": "victron"}, *messages)
    assert [row[1:4] for row in rows] == [(n / 8, n, -n) for n in range(1, 20)]


@pytest.mark.parametrize(("positive", "amperes"), [("charge", -7), ("discharge", 7)])
def test_batmon_gives_cells_or_the_pack_as_one(positive, amperes):
    messages = [
        (0, "jk1/soc/current", b"7"),
        (0, "jk1/soc/total_voltage", b"9.93"),
        *((0, f"jk1/cell_voltages/{n}", f"3.3{n}".encode()) for n in (1, 2, 3)),
        (0, "jk1/cell_voltages/min", b"3.31"),
        (0, "jk1/temperatures/1", b"20"),
        (0, "jk1/temperatures/2", b"24.5"),
    ]
    source = {"preset": "batmon-ha", "current_positive": positive}
    rows, _ = translate(source, *messages)
    assert rows == [(f"jk1/{n}", 0, v, amperes, 24.5) for n, v in ((1, 3.31), (2, 3.32), (3, 3.33))]
    assert translate(source | {"per_cell": False}, *messages)[0] == [
        ("jk1", 0, 9.93, amperes, 24.5)
    ]


def test_a_stale_cell_keeps_its_place_in_the_pack():
    fields = {"current_a": "i", "cell_voltages_v": "cell*/mv"}
    rows, _ = translate(
        {"preset": "values", "topic": "bms", "fields": fields, "voltage_unit": "mV"},
        (0, "bms/cell0/mv", 3300),
        *((at, topic, 3400) for at in (80, 100) for topic in ("bms/cell1/mv", "bms/i")),
    )
    assert [row[:3] for row in rows[-2:]] == [("bms/1", 100, None), ("bms/2", 100, 3.4)]


def test_ovms_splits_its_vectors_and_retained_values_alone_make_no_sample():
    root = "ovms/ann/LEAF/metric/v/"
    rows, _ = translate(
        {"preset": "ovms"},
        (0, root + "b/c/voltage", b"3.91,3.92", True),
        (0, root + "b/c/temp", b"18,19", True),
        (0, root + "b/current", b"0", True),
        (600, root + "b/current", b"41.5"),
    )
    assert rows == [("ann/LEAF/1", 600, 3.91, 41.5, 18), ("ann/LEAF/2", 600, 3.92, 41.5, 19)]


def test_dbus_mqtt_battery_never_passes_a_packs_voltage_as_a_cells():
    whole = {"Dc": {"Voltage": 6.5, "Current": 6.1, "Temperature": 23}}
    messages = [(1, "van", whole | {"Voltages": {"Cell2": 3.3, "Cell1": 3.2}}), (2, "van", whole)]
    source = {"preset": "dbus-mqtt-battery", "topic": "van"}
    rows, rejected = translate(source, *messages, settings={"voltage_unit": "mV"})
    assert rows == [("van/1", 1, 3.2, -6.1, 23), ("van/2", 1, 3.3, -6.1, 23)]
    assert "Voltages.Cell*" in rejected[0]["detail"]
    rows, _ = translate(source | {"per_cell": False}, *messages)
    assert rows == [("van", 1, 6.5, -6.1, 23), ("van", 2, 6.5, -6.1, 23)]


def test_json_keeps_its_own_time_and_id_or_gets_them_from_its_arrival():
    own = {"cell_id": "own", "time": (T0 - 50) * 1000, "U": 3.7, "current_a": 1}
    rows, rejected = translate(
        {"topic": "site/#"},
        (0, "site/a", own, True),
        (1, "site/a", own),
        (2, "site/a", b"{oops"),
        (3.25, "site/b/c", {"U": 3.6, "current_a": 2}),
        (4, "elsewhere", own),
        settings={"time_unit": "ms", "fields": {"voltage_v": "U"}},
    )
    assert rows == [("own", -50, 3.7, 1, None), ("b/c", 3.25, 3.6, 2, None)]
    assert [(r["reason"], r["source"], r["input"]) for r in rejected] == [
        ("not_json", {"mqtt_topic": "site/a"}, "{oops")
    ]


def test_telegraf_batches():
    metrics = [
        {"name": "bms", "tags": {"cell_id": c}, "fields": {"v": 3.5, "i": 1}, "timestamp": T0 + 9}
        for c in "ab"
    ]
    source = {"preset": "telegraf", "fields": {"voltage_v": "v", "current_a": "i"}}
    rows, _ = translate(source, (20, "telegraf/host/bms", {"metrics": metrics}))
    assert rows == [("a", 9, 3.5, 1, None), ("b", 9, 3.5, 1, None)]


def test_only_the_topics_in_use_are_subscribed_to():
    routes = Routes([Source(preset="batmon-ha", current_positive="charge")])
    assert routes.filters == [
        "+/soc/current",
        "+/cell_voltages/+",
        "+/temperatures/+",
        "+/soc/soc_percent",
    ]
    topics = ["a/b", "a/+", "a/c", "a/#", "b/#", "b/+/c", "+/x", "c/x", "c/x/y", "$s/x"]
    routes = Routes([Source(topic=topic) for topic in topics])
    assert routes.filters == ["a/#", "b/#", "+/x", "c/x/y", "$s/x"]


@pytest.mark.parametrize("preset", sorted(PRESETS.keys() - {"values"}))
@given(st.data())
def test_any_traffic_gives_one_result_however_it_is_cut_up(preset, data):
    source = {"preset": preset, "topic": "d/+", "current_positive": "charge"}
    topics = [f.replace("+", n) for f in Routes([Source(**source)]).filters for n in "12"]
    payloads = st.floats(0, 5) | JSON | st.binary(max_size=8)
    gaps = st.sampled_from([0, 0.25, 1, 100, 5000])
    drawn = data.draw(st.lists(st.tuples(gaps, st.sampled_from(topics), payloads), max_size=20))
    times = np.cumsum([gap for gap, _, _ in drawn]).tolist()
    messages = [(at, topic, raw) for at, (_, topic, raw) in zip(times, drawn, strict=True)]
    assert translate(source, *messages) == translate(source, *messages, step=1)
