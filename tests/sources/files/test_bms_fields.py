"""A BMS's extremes, state of charge and limits, under the names that logs give them."""

import numpy as np
import pytest

from cellwatch.config.input import BMS_FIELDS
from tests.sources.files.reading import read, saved

LOW, HIGH, COLD, HOT, SOC, OUT, IN = BMS_FIELDS
ALL = dict(zip(BMS_FIELDS, (3.29, 3.31, 18, 21, 64, 200, 100), strict=True))
VRM = "Battery Monitor [512] "


def figures(tmp_path, header, values, **settings):
    text = "\n".join([f"Time,{header}", *(f"{10 * n},{values}" for n in range(3))])
    found = read(saved(tmp_path, text), **settings)
    assert not found.rejected
    row = found.rows[-1]
    return {name: pytest.approx(row[name]) for name in BMS_FIELDS if not np.isnan(row[name])}


@pytest.mark.parametrize(
    ("header", "values", "expected"),
    [
        (",".join(BMS_FIELDS), "3.29,3.31,18,21,64,-200,100", ALL),
        (
            "Lowest cell (mV),Max Cell Voltage,Min Temp [°F],Tmax,SOC,DCL (A),Max charge current",
            "3290,3310,64.4,21,64%,200,100",
            ALL,
        ),
        ("Max CP mV,Min CP mV,SOC", "3310,3290,640000", {LOW: 3.29, HIGH: 3.31, SOC: 64}),
        ("bms_cell_min_voltage,State of charge", "3.29,0.64", {LOW: 3.29, SOC: 64}),
        ("最低单体电压,最高温度,SOC (%)", "3.29,21,0.5", {LOW: 3.29, HOT: 21, SOC: 0.5}),
        (f"{LOW},{HIGH},{SOC}", "0,65535,0.5", {LOW: 0, HIGH: 65535, SOC: 0.5}),
        (f"{LOW},{SOC}", ",off", {SOC: np.inf}),
        ("reference_soc,Min voltage cell,Minimum voltage,MOS max temp", "0.6,3,44,50", {}),
        ("phone_battery_soc,outdoor_max_temperature,Charger max charge current", "9,9,9", {}),
        ("Minimum cell voltage,Minimum cell voltage", "2.6,3.29", {}),
    ],
)
def test_usual_names_and_units(tmp_path, header, values, expected):
    assert figures(tmp_path, f"Voltage,Current,{header}", f"52.8,5,{values}") == expected


def test_victrons_portal_gives_the_monitors_and_not_the_overviews(tmp_path):
    names = (
        "Voltage",
        "Current",
        "State of charge",
        "Minimum cell voltage",
        "Charge current limit",
    )
    header = ",".join(["System overview [0] Battery SOC", *(VRM + name for name in names)])
    assert figures(tmp_path, header, "70,52.8,5,64,3.29,100") == {SOC: 64, LOW: 3.29, IN: 100}


def test_each_of_two_batteries_has_its_own(tmp_path):
    header = "Time,SOC,BMS1 voltage,BMS1 current,BMS2 voltage,BMS2 current,BMS2 SOC"
    found = read(saved(tmp_path, f"{header}\n0,50,52,5,53,4,64"))
    np.testing.assert_equal(found.bms_soc_pct, [np.nan, 64])


def test_home_assistants_history_and_a_value_that_comes_late(tmp_path):
    values = {"total_voltage": 52.8, "current": 5, "min_cell_voltage": 3.29, "state_of_charge": 64}
    lines = [
        f"sensor.jk_bms_{name},{value},2026-03-14T10:0{n}:00Z"
        for k, (name, value) in enumerate(values.items())
        for n in range(k == 3, 3)
    ]
    found = read(saved(tmp_path, "\n".join(["entity_id,state,last_changed", *lines])))
    np.testing.assert_equal(found.bms_soc_pct, [np.nan, 64, 64])
    assert found.cell_voltage_min_v == [3.29] * 3


def test_a_log_that_starts_empty_is_not_in_fractions(tmp_path):
    lines = [f"{n},52,-5,{0.5 if n < 70_000 else 30}" for n in range(72_000)]
    found = read(saved(tmp_path, "\n".join(["time,voltage_v,current_a,soc", *lines])))
    assert found.bms_soc_pct[0] == 0.5


def test_a_pack_that_is_watched_as_one_unit_keeps_its_extremes(tmp_path):
    header = "Voltage,Current,Cell 1,Cell 2,Cell 3"
    assert figures(tmp_path, header, "6.6,5,3310,3290,0", per_cell=False) == {LOW: 3.29, HIGH: 3.31}


def test_a_cyclers_own_count_is_not_a_bms(tmp_path):
    assert figures(tmp_path, "Test Time (s),Voltage,Current,SOC", "0,3.7,1,50") == {}
