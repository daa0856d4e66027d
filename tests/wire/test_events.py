import orjson
import pytest

from cellwatch.config.input import InputSettings
from cellwatch.wire.decode import Decoder
from cellwatch.wire.telemetry import to_messages
from tests.readings import bits

EVENT = {"cell_id": "p/3", "time": 5, "event": "replaced"}
SAMPLE = {"cell_id": "a", "time": 5, "voltage_v": 3.7, "current_a": 1}
PACK = {"pack_id": "p", "time": 5, "cell_voltages_v": [3.7, 3.8], "current_a": 1}


def decode(*messages, **settings):
    values = [m if isinstance(m, bytes) else orjson.dumps(m) for m in messages]
    return Decoder(InputSettings(**settings)).decode(values, (), need_key=False)


def same(ours, theirs):
    return bits(ours) == bits(theirs)


def test_events_keep_their_place_and_their_key_and_come_back_bit_for_bit():
    whole = {"pack_id": "p/1", "time": "1970-01-01T00:00:06Z", "event": "replaced"}
    samples = decode(SAMPLE, EVENT, [PACK, whole], EVENT | {"cell_id": "a"}).readings
    assert samples.events == {1: ("p/3", 5, False), 3: ("p/1", 6, True), 4: ("a", 5, False)}
    keys, values = zip(*to_messages(samples), strict=True)
    assert keys == (b"a", b"p", b"p", b"p/1", b"a")
    assert same(decode(*values, time_unit="ms").readings, samples)
    assert [key for key, _ in to_messages(samples, lone={"p/3"})][1] == b"p/3"


def test_an_event_follows_the_names_and_units_of_the_settings():
    theirs = {"serial": "p/3", "time": 5000, "event": "replaced", "voltage_v": None}
    decoded = decode(theirs, fields={"cell_id": "serial"}, time_unit="ms")
    assert same(decoded.readings, decode(EVENT).readings)


@pytest.mark.parametrize("event", ["replaced", "boot", 7, {"a": 1}, None])
@pytest.mark.parametrize("message", [SAMPLE, PACK, SAMPLE | {"time": [5, 6]}, {"current_a": 1}])
def test_beside_readings_the_field_is_ignored(message, event):
    ours, theirs = decode(message | {"event": event}), decode(message)
    assert same(ours.readings, theirs.readings) and ours.rejected == theirs.rejected


def test_no_reading_can_pass_for_an_event():
    head = orjson.dumps(SAMPLE | {"cellwatch": 1})[:-1]
    odd = [head + b',"pack_cells":%s}' % v for v in (b"-1e999", b'"-1e999"', b"-Infinity", b"-1")]
    assert not decode(*odd).readings.events


@pytest.mark.parametrize(
    ("message", "reason", "said"),
    [
        (EVENT | {"event": "swapped"}, "bad_event", "'swapped'"),
        (EVENT | {"event": ["replaced"]}, "bad_event", "a list"),
        (EVENT | {"time": "noon"}, "bad_time", "'noon'"),
        (EVENT | {"time": [5]}, "bad_time", "a list"),
        (EVENT | {"time": None}, "bad_time", "not a number"),
        (EVENT | {"time": 1766286341000}, "bad_time", "time_unit"),
        (EVENT | {"cell_id": ""}, "bad_id", "empty"),
        ({"cell_id": "a", "event": "replaced"}, "missing_field", "'time'"),
        ({"time": 5, "event": "replaced"}, "missing_field", "'cell_id'"),
    ],
)
def test_a_bad_event_is_refused(message, reason, said):
    decoded = decode(message)
    ((_, fault),) = decoded.rejected
    assert not len(decoded.readings) and fault["reason"] == reason and said in fault["detail"]
