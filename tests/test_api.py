import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import cellwatch
from cellwatch import CellwatchError, Monitor
from tests.cells import COLUMNS, nmc, simulated
from tests.kafka.packs import simulated_pack


@pytest.fixture(scope="module")
def table():
    return simulated(nmc(), 2, start_time=1.7e9)[["cell_id", *COLUMNS]]


def test_the_public_names_are_these():
    assert cellwatch.__all__ == ["CellwatchError", "Monitor", "Profile", "Records", "load_profile"]
    assert [getattr(cellwatch, name).__name__ for name in cellwatch.__all__] == cellwatch.__all__


def test_every_form_of_input_gives_the_same_records(table):
    expected = Monitor(nmc()).feed_table(table)
    assert len(expected.estimates) == len(table) and expected.cycles and expected.health
    columns = {name: table[name].to_numpy() for name in COLUMNS}
    dated = table.assign(time=pd.to_datetime(table.time, unit="s"))
    zoned = dated.assign(time=dated.time.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"))
    for other in pa.Table.from_pandas(table), columns, dated, zoned:
        assert Monitor(nmc()).feed_table(other, cell_id="cell-1") == expected
    for messages in (
        table.to_dict("records"),
        zoned.to_dict("records"),
        columns | {"cell_id": "cell-1"},
    ):
        assert Monitor(nmc()).feed(messages) == expected


def test_a_pack_gives_the_same_records_as_messages_or_as_a_frame_of_arrays():
    readings = simulated_pack("shed", 4).advance(300)
    records = Monitor(nmc()).feed(readings.messages())
    assert [record["time"] for record in records.packs] == readings.time.tolist()
    assert len(records.estimates) == 4 * len(records.packs)
    assert Monitor(nmc()).feed(vars(readings)) == records


def test_bad_input_is_rejected_with_its_row_and_the_rest_is_used(table):
    messages = table[:4].to_dict("records")
    messages[1]["voltage_v"] = 900.0
    del messages[2]["time"]
    records = Monitor(nmc()).feed(messages)
    assert [record["source"] for record in records.rejected] == [{"row": 1}, {"row": 2}]
    assert "900" in records.rejected[0]["input"] and len(records.estimates) == 2


def test_capacities_give_health_and_the_fleet():
    monitor = Monitor(nmc())
    assert monitor.fleet() is None
    cycles = [{"cell_id": "a", "cycle": n, "capacity_ah": 3 - 0.003 * n} for n in np.arange(1, 101)]
    last = monitor.feed_cycles(cycles).health[-1]
    assert last["rul_cycles_p05"] < 100 < last["rul_cycles_p95"]
    assert monitor.fleet()["profile"] == "generic-nmc"


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"time": [0], "voltage_v": [4]}, "no column current_a"),
        ({"time": [0], "voltage_v": ["high"], "current_a": [0]}, "voltage_v must hold numbers"),
        ({"time": [0, 1], "voltage_v": [4], "current_a": [0, 0]}, "equally long"),
    ],
)
def test_a_wrong_table_names_the_cause(columns, cause):
    with pytest.raises(CellwatchError, match=cause):
        Monitor(nmc()).feed_table(columns)


@pytest.fixture(scope="module")
def van():
    return simulated_pack("van", 4, "weak_cell:2:0.3").advance(1500)


@pytest.mark.parametrize("form", ["arrays", "lists", "arrow", "numbered"])
def test_a_table_of_a_pack_gives_what_its_messages_do(van, form):
    table = {name: values for name, values in vars(van).items() if name != "pack_id"}
    if form in ("lists", "arrow"):
        table = (pd.DataFrame if form == "lists" else pa.Table.from_pylist)(van.messages())
    elif form == "numbered":
        for name in "cell_voltages_v", "cell_temperatures_c":
            table |= {f"{name}{n}": column for n, column in enumerate(table.pop(name).T, 1)}
    expected = Monitor(nmc(), every_s=600).feed(van.messages())
    assert expected.packs and expected.health
    assert Monitor(nmc(), every_s=600).feed_table(table, pack_id="van") == expected


@pytest.mark.parametrize(
    ("voltages", "said"),
    [([[3.7, 3.7], [3.7]], "one length"), ([3.7, 3.7], "a list"), ([[3.7]], "equally long")],
)
def test_a_pack_of_the_wrong_shape_is_refused(voltages, said):
    table = {"time": [0, 1], "current_a": [0, 0], "cell_voltages_v": voltages}
    with pytest.raises(CellwatchError, match=said):
        Monitor(nmc()).feed_table(table)


def test_a_bad_row_of_a_pack_is_rejected_with_its_place():
    table = {"time": [0, 10], "current_a": 1, "cell_voltages_v": np.array([[3.7, 3.7], [3.7, 99]])}
    (rejected,) = Monitor(nmc()).feed_table(table).rejected
    assert (rejected["cell_id"], rejected["source"]) == ("pack/2", {"row": 1})


def test_a_pickled_monitor_carries_on_as_if_nothing_had_happened(van):
    messages, monitor = van.messages(), Monitor(nmc(), every_s=600)
    copy = pickle.loads(pickle.dumps(monitor))
    for start in range(0, 1500, 500):
        assert copy.feed(messages[start:][:500]) == monitor.feed(messages[start:][:500])
        pickle.dumps(copy)  # which must not spoil the next
        copy = pickle.loads(pickle.dumps(copy))
    assert copy.fleet() == monitor.fleet() is not None


def test_a_damaged_or_newer_pickle_is_refused(van):
    monitor = Monitor(nmc())
    monitor.feed(van.messages()[:5])
    saved = monitor.__getstate__()
    damaged = saved | {"state": saved["state"] | {b"fast/van/1": b"rubbish"}}
    for state, said in (damaged, "damaged"), (saved | {"format_version": 2}, "newer"):
        with pytest.raises(CellwatchError, match=said):
            Monitor.__new__(Monitor).__setstate__(state)
