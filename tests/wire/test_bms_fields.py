"""A BMS's extremes, state of charge and limits, in messages and tables."""

import math

import numpy as np
import orjson
import pytest

from cellwatch import Monitor, load_profile
from cellwatch.config.input import BMS_FIELDS, InputSettings
from cellwatch.engine.stages import Engine
from cellwatch.wire.decode import Decoder
from cellwatch.wire.reader import Reader
from cellwatch.wire.telemetry import to_messages
from tests.readings import bits

FIGURES = dict(zip(BMS_FIELDS, (3.29, 3.31, 18.0, 21.5, 64.0, 200.0, 100.0), strict=True))
STRING = {"pack_id": "van", "time": 5, "voltage_v": 52.8, "current_a": 20} | FIGURES


def decoded(*messages, **settings):
    values = list(map(orjson.dumps, messages))
    found = Decoder(InputSettings(**settings)).decode(values, (), need_key=False)
    assert not found.rejected
    return found.readings


@pytest.mark.parametrize(
    "message",
    [
        STRING,
        STRING | {"cell_id": "shed", "bms_soc_pct": None, "bms_charge_limit_a": -100},
        STRING | {"cell_voltages_v": [3.29, 3.31]},
    ],
)
def test_they_take_a_fast_path_to_the_same_bits_and_come_back_whole(message, monkeypatch):
    general, _ = Reader(InputSettings()).read(message)
    monkeypatch.delattr(Reader, "read")
    fast = decoded(message)
    assert fast.rows.tobytes() == general.rows.tobytes() and fast.ids == general.ids
    assert bits(decoded(*(orjson.loads(value) for _, value in to_messages(fast)))) == bits(fast)


def test_units_follow_the_settings_and_limits_have_no_sign():
    theirs = dict(zip(BMS_FIELDS, (3290, 3310, 180, 215, 0.64, -2000, 1000), strict=True))
    units = {"cell_voltage_unit": "mV", "temperature_unit": "dC", "current_unit": "dA"}
    (row,) = decoded(STRING | theirs, current_positive="charge", soc_unit="fraction", **units).rows
    assert {name: row[name] for name in BMS_FIELDS} == FIGURES
    assert (row["voltage_v"], row["current_a"]) == (52.8, -2)


@pytest.mark.parametrize(
    ("change", "degrees"),
    [
        ({}, 21.5),
        ({"temperature_max_c": None}, 18),
        ({"temperature_max_c": "n/a"}, 18),
        ({"temperature_c": 20}, 20),
        ({"cell_temperatures_c": [17, 19]}, 19),
    ],
)
def test_an_extreme_stands_for_a_temperature_that_is_not_sent(change, degrees):
    assert decoded(STRING | change).rows["temperature_c"].tolist() == [degrees]


@pytest.mark.parametrize("time", [5, [5, 6]])
@pytest.mark.parametrize("value", ["high", True, {"value": 3}, [1, 2, 3]])
def test_what_is_no_number_does_not_cost_the_sample(time, value):
    rows = decoded(STRING | {"time": time} | dict.fromkeys(BMS_FIELDS, value)).rows
    assert (rows["voltage_v"] == 52.8).all() and np.isnan(rows["temperature_c"]).all()
    assert rows["bms_soc_pct"].tolist() == [math.inf] * np.size(time)


def test_a_name_that_was_already_mapped_keeps_its_meaning_and_its_fast_path(monkeypatch):
    monkeypatch.delattr(Reader, "read")
    (row,) = decoded(STRING, fields={"ambient_c": "temperature_min_c"}).rows
    assert row["ambient_c"] == 18 and np.isnan(row["temperature_min_c"])


def test_a_table_gives_what_a_message_does(monkeypatch):
    fed = []
    monkeypatch.setattr(
        Engine, "step", lambda _, readings: fed.append(readings) or {"rejected": []}
    )
    monkeypatch.setattr("cellwatch.api._records", lambda *_: None)
    messages = [STRING, STRING | {"bms_soc_pct": "?", "cell_voltage_min_v": None}]
    table = {name: [message[name] for message in messages] for name in STRING}
    Monitor(load_profile("generic-lfp")).feed_table(table)
    assert bits(fed[0]) == bits(decoded(*messages))
