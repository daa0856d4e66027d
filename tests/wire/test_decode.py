import math

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellwatch.config.input import InputSettings
from cellwatch.wire.decode import REASONS, Decoder
from cellwatch.wire.rejected import rejected_record
from cellwatch.wire.telemetry import to_messages
from tests.readings import bits, by_cell
from tests.wire.messages import FRAME, JSON, NEARLY_SOUND, ONE_CELL, PACK, SAMPLE

NAN, INF = math.nan, math.inf


def raw(message):
    return message if isinstance(message, bytes | None) else orjson.dumps(message)


def decode(*messages, **given):
    return Decoder(InputSettings(**given)).decode(list(map(raw, messages)), (), need_key=False)


def columns(decoded, *names):
    return [by_cell(decoded.readings).rows[name].tolist() for name in names]


def without(message, name):
    return {key: value for key, value in message.items() if key != name}


def test_a_sample():
    decoded = decode(SAMPLE | {"temperature_c": 27.4, "rssi": -70})
    assert decoded.readings.ids == ["c17"]
    np.testing.assert_equal(
        decoded.readings.rows.tolist(), [(100.25, 3.712, 2.01, 27.4, *[NAN] * 10, 0, 0, 0)]
    )


def test_a_frame_may_hold_one_value_for_all_its_samples():
    decoded = decode(FRAME)
    assert columns(decoded, "time", "voltage_v", "current_a") == [[1, 2], [3.7, 3.6], [2.01] * 2]


@pytest.mark.parametrize(
    "voltages", [[3.3, 3.1, 3.2], "3.3, 3.1, 3.2", {"Cell3": 3.2, "Cell1": 3.3, "Cell2": "3.1"}]
)
def test_a_packs_reading_stays_whole(voltages):
    decoded = decode(PACK | {"cell_voltages_v": voltages, "voltage_v": 9.6})
    assert decoded.readings.ids == ["p"]
    assert decoded.readings.cell_ids_of(0) == ["p/1", "p/2", "p/3"]
    assert columns(decoded, "voltage_v", "pack_median_v") == [[3.3, 3.1, 3.2], [3.2] * 3]


@pytest.mark.parametrize(
    ("probes", "expected"),
    [([20, 21, 22], [20, 21, 22]), ([20, 24], [24] * 3), ([255, 20], [20] * 3), ([255], [255] * 3)],
)
def test_a_cell_has_its_own_probe_or_else_the_hottest_sound_one(probes, expected):
    assert columns(decode(PACK | {"cell_temperatures_c": probes}), "temperature_c") == [expected]


def test_a_frame_of_a_pack_and_a_series_pack_as_one_unit():
    frame = PACK | {"time": [1, 2], "cell_voltages_v": [[3.3, 3.1], [3.2, 3.0]]}
    unit = without(PACK, "cell_voltages_v") | {"voltage_v": 52.0, "cell_temperatures_c": [20, 30]}
    decoded = decode(frame, unit)
    assert decoded.readings.ids == ["p/1", "p/2", "p/1", "p/2", "p"]
    assert columns(decoded, "voltage_v") == [[3.3, 3.1, 3.2, 3.0, 52]]
    assert decoded.readings.rows["temperature_c"][-1] == 30
    assert decoded.message.tolist() == [0, 0, 0, 0, 1]


def test_telegraf_singly_and_in_batches():
    metric = {"name": "bms", "tags": {"id": 7}, "fields": {"u": 3.5, "i": 1}, "timestamp": 9000}
    names = {"cell_id": "id", "voltage_v": "u", "current_a": "i"}
    decoded = decode(metric, {"metrics": [metric, metric]}, fields=names, time_unit="ms")
    assert decoded.readings.ids == ["7"] * 3
    assert columns(decoded, "time", "voltage_v") == [[9] * 3, [3.5] * 3]


def test_names_units_and_sign_come_from_the_settings():
    decoded = decode(
        {"dev": {"id": "p"}, "time": 1500, "I": 2010, "v1": 3712, "v2": 3700, "T": [0, 98.6]},
        fields="pack_id=dev.id,current_a=I,cell_voltages_v=v*,temperature_c=T.1",
        time_unit="ms",
        voltage_unit="mV",
        current_unit="mA",
        temperature_unit="F",
        current_positive="charge",
    )
    assert decoded.readings.rows[0].tolist()[:4] == (1.5, 3.712, -2.01, pytest.approx(37))


@pytest.mark.parametrize(
    ("stamp", "seconds"),
    [
        ("2001-09-09T01:46:40Z", 1e9),
        ("2001-09-09t03:46:40.250000000+02:00", 1e9 + 0.25),
        ("2001-09-09 03:46:40", 1e9),
        ("2016-12-31T23:59:60Z", 1483228800),
        ("12.5", 12.5),
    ],
)
def test_times(stamp, seconds):
    assert columns(decode(SAMPLE | {"time": stamp}, timezone="Europe/Oslo"), "time") == [[seconds]]


@pytest.mark.parametrize(
    ("text", "value"),
    [(b"null", NAN), (b'"n/a"', INF), (b"NaN", INF), (b"1e999", INF), (b"true", INF), (b'"9"', 9)],
)
def test_a_bad_temperature_does_not_cost_the_voltage(text, value):
    decoded = decode(raw(SAMPLE)[:-1] + b',"temperature_c":' + text + b"}")
    np.testing.assert_equal(columns(decoded, "voltage_v", "temperature_c"), [[3.712], [value]])


@pytest.mark.parametrize(
    ("message", "reason", "words"),
    [
        (None, "empty_message", "empty"),
        (b"{oops", "not_json", "not JSON"),
        (raw(SAMPLE).replace(b"c17", b"\xfc"), "not_json", "not UTF-8"),
        (raw(SAMPLE) * 2, "not_json", "not JSON"),
        (3.7, "bad_shape", "JSON object"),
        ([], "bad_shape", "empty list"),
        (without(SAMPLE, "current_a"), "missing_field", "input.fields.current_a"),
        (without(SAMPLE, "cell_id"), "missing_field", "input.fields.cell_id"),
        (SAMPLE | {"cell_id": "a\nb"}, "bad_id", "control character"),
        (SAMPLE | {"cell_id": " "}, "bad_id", "empty"),
        (SAMPLE | {"time": "noon"}, "bad_time", "'noon'"),
        (SAMPLE | {"time": 1766286341250}, "bad_time", 'input.time_unit = "ms"'),
        (PACK | {"time": 1766286341250000000}, "bad_time", 'input.time_unit = "ns"'),
        (SAMPLE | {"cellwatch": 2}, "bad_shape", "format 2"),
        (FRAME | {"current_a": [1]}, "bad_shape", "2 times but 1"),
        (PACK | {"cell_voltages_v": [None]}, "bad_shape", "No cell voltage"),
        (SAMPLE | {"cell_id": "x" * 201}, "bad_id", "max_id_length"),
        (SAMPLE | {"note": "x" * 2**20}, "too_large", "max_message_bytes"),
        (PACK | {"cell_voltages_v": [3] * 2001}, "too_large", "max_pack_cells"),
        (PACK | {"cell_voltages_v": {"999999999": 3}}, "too_large", "max_pack_cells"),
        (PACK | {"cell_voltages_v": {"2000": 3}}, "bad_shape", "numbered from"),
        (SAMPLE | {"time": [1] * 100_001}, "too_large", "max_message_samples"),
        ([PACK | {"cell_voltages_v": [3] * 2000}] * 51, "too_large", "max_message_samples"),
        (b"[" * 5000 + b"]" * 5000, "too_large", "nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_with_its_cause_and_its_neighbours_are_not(message, reason, words):
    decoded = decode(SAMPLE, message, SAMPLE)
    assert decoded.message.tolist() == [0, 2]
    ((position, fault),) = decoded.rejected
    assert (position, fault["reason"]) == (1, reason)
    assert words in fault["detail"]


@pytest.mark.parametrize("stated", [2001, "2001", 1e300])
def test_one_cell_cannot_claim_a_pack_over_the_limit(stated):
    cell = {"cellwatch": 1, "cell_id": "p/1", "time": 0, "voltage_v": 3, "current_a": 0}
    decoded = decode(cell | {"pack_median_v": 3, "pack_cells": stated})
    assert not decoded.readings and decoded.rejected[0][1]["reason"] == "too_large"


def test_a_message_for_one_cell_of_a_pack_goes_to_that_pack():
    found = decode(ONE_CELL, ONE_CELL | {"cell_id": "no-number"}, SAMPLE).readings
    assert found.ids == ["p", "no-number", "c17"]
    assert found.rows[["cells", "only_cell"]].tolist() == [(1, 2), (0, 0), (0, 0)]
    assert (found.cell_voltages_v.tolist(), found.rows["pack_cells"][0]) == ([3.712], 3)


def test_messages_at_the_limits_are_taken():
    decoded = decode(
        SAMPLE | {"cell_id": "x" * 200},
        PACK | {"cell_voltages_v": [3] * 2000},
        SAMPLE | {"time": [1] * 100_000},
    )
    assert (len(decoded.readings), decoded.rejected) == (102_001, [])


def test_one_bad_time_costs_only_its_sample_of_a_frame():
    decoded = decode(FRAME | {"time": [None, 2]})
    assert columns(decoded, "voltage_v") == [[3.6]]
    assert decoded.rejected[0][1]["reason"] == "bad_time"


def test_a_key_is_needed_only_with_several_partitions():
    decoder, values, keys = Decoder(InputSettings()), [raw(SAMPLE)] * 2, [None, b"c17"]
    assert not decoder.decode(values, keys, need_key=False).rejected
    decoded = decoder.decode(values, keys, need_key=True)
    assert [(k, fault["reason"]) for k, fault in decoded.rejected] == [(0, "no_key")]
    assert decoded.message.tolist() == [1]


def whole(decoded):
    return bits(decoded.readings), decoded.message.tolist(), decoded.rejected


NOISE = st.text('{}[]",:.-e01 \x00', max_size=2)


@st.composite
def damaged(draw):
    message = raw(draw(NEARLY_SOUND))
    at = draw(st.integers(0, len(message)))
    return message[:at] + draw(NOISE).encode() + message[at + draw(st.integers(0, 2)) :]


TRAFFIC = st.lists(
    st.one_of(NEARLY_SOUND, damaged(), JSON, st.lists(NEARLY_SOUND, max_size=3)).map(raw),
    max_size=12,
)
DIALECTS = st.sampled_from(
    [
        {},
        {"time_unit": "d", "voltage_unit": "mV", "temperature_unit": "F"},
        {"current_positive": "charge", "fields": {"ambient_c": "value"}},
        {"fields": {"temperature_c": "Dc.1"}},
    ]
).map(lambda given: InputSettings(**given))


@settings(max_examples=200)
@given(TRAFFIC, DIALECTS, st.sampled_from([None, "file"]))
def test_the_fast_paths_agree_with_the_general_reader(values, dialect, default_id):
    quick, slow = (Decoder(dialect, default_id=default_id) for _ in range(2))
    slow._fast_paths = []
    decoded = quick.decode(values, (), need_key=False)
    assert whole(decoded) == whole(slow.decode(values, (), need_key=False))
    # Nothing vanishes, and every refusal can be published.
    assert {*decoded.message.tolist(), *dict(decoded.rejected)} == set(range(len(values)))
    for k, fault in decoded.rejected:
        assert (
            orjson.loads(orjson.dumps(rejected_record(fault, {}, values[k])))["reason"] in REASONS
        )


@given(TRAFFIC, DIALECTS)
def test_samples_sent_as_messages_decode_to_the_same_bits_in_any_dialect(values, dialect):
    samples = decode(PACK, ONE_CELL, *values).readings
    keys, sent = zip(*to_messages(samples), strict=True)
    again = Decoder(dialect).decode(sent, keys, need_key=True).readings
    assert bits(again) == bits(samples)
    assert keys[0] == b"p" and len(keys) == len(samples)
