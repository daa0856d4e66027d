"""A BMS's figures from each gateway, and when a Venus is followed cell by cell."""

import numpy as np
import pytest

from cellwatch.config.input import BMS_FIELDS, InputSettings
from cellwatch.config.mqtt import Source
from cellwatch.model.reading import Readings
from cellwatch.sources.gateways.mqtt.translate import Translator
from tests.readings import by_cell
from tests.sources.gateways.mqtt import gateways
from tests.sources.gateways.mqtt.test_inspect import inspected
from tests.sources.gateways.mqtt.test_translate import T0, VENUS, arrivals

FIGURES = (3.29, 3.31, 18, 21, 64, 200, 100)
SYSTEM = {
    "MinCellVoltage": 3.29,
    "MaxCellVoltage": 3.31,
    "MinCellTemperature": 18,
    "MaxCellTemperature": 21,
}
INFO = {"MaxDischargeCurrent": 200, "MaxChargeCurrent": 100}
BMS = {"Dc/0/Voltage": 52.8, "Dc/0/Current": -5, "Soc": 64}
BMS |= {f"System/{k}": v for k, v in SYSTEM.items()} | {f"Info/{k}": v for k, v in INFO.items()}
OVMS = {"voltage": 52.8, "current": 5, "soc": 64, "p/voltage/min": 3.29, "p/voltage/max": 3.31}
OVMS |= {"p/temp/min": 18, "p/temp/max": 21}
BATMON = {"soc/total_voltage": 52.8, "soc/current": 5, "soc/soc_percent": 64}
BATMON |= {"cell_voltages/min": 3.29, "cell_voltages/max": 3.31}


def sent(root, values, at=0):
    return [(at, root + topic, value) for topic, value in values.items()]


def translated(source, messages, followed=None):
    translator = Translator([Source(**source)], InputSettings(), followed)
    found = list(translator.translate(arrivals(*messages), T0 + 1e4))
    assert not any(rejected for _, rejected in found)
    return Readings.joined([readings for readings, _ in found])


@pytest.mark.parametrize(
    ("source", "messages", "expected"),
    [
        ({"preset": "victron"}, sent(VENUS, BMS), FIGURES),
        (
            {"preset": "victron", "fields": {"bms_soc_pct": ""}},
            sent(VENUS, BMS),
            (*FIGURES[:4], np.nan, *FIGURES[5:]),
        ),
        (
            {"preset": "dbus-mqtt-battery", "topic": "van"},
            [
                (
                    0,
                    "van",
                    {"Dc": {"Voltage": 52, "Power": 9}, "Soc": 64, "System": SYSTEM, "Info": INFO},
                )
            ],
            FIGURES,
        ),
        (
            {"preset": "ovms", "per_cell": False},
            sent("ovms/ann/LEAF/metric/v/b/", OVMS),
            (*FIGURES[:5], np.nan, np.nan),
        ),
        (
            {"preset": "batmon-ha", "per_cell": False, "current_positive": "charge"},
            sent("jk1/", BATMON),
            (3.29, 3.31, np.nan, np.nan, 64, np.nan, np.nan),
        ),
    ],
)
def test_each_preset_reads_them(source, messages, expected):
    (row,) = translated(source, messages).rows
    np.testing.assert_equal([row[name] for name in BMS_FIELDS], list(expected))


def test_a_figure_goes_with_the_next_reading_until_it_expires():
    whole = {"Dc/0/Voltage": 52, "Dc/0/Current": 1}
    messages = [*sent(VENUS, whole), (9, VENUS + "Soc", 64), *sent(VENUS, whole, 60)]
    rows = translated({"preset": "victron"}, messages + sent(VENUS, whole, 120)).rows
    np.testing.assert_equal(rows["bms_soc_pct"], [np.nan, 64, np.nan])


SHUNT, WHOLE, CELLS = {"c0619/279"}, {"c0619/1"}, {"c0619/1/1", "c0619/1/2"}


@pytest.mark.parametrize(
    ("per_cell", "followed", "ids"),
    [
        (None, {}.get, SHUNT | CELLS),
        (None, {"c0619/1": False}.get, SHUNT | WHOLE),
        (None, {"c0619/1": True}.get, SHUNT | CELLS),
        (None, None, SHUNT | WHOLE),
        (False, {}.get, SHUNT | WHOLE),
        (True, {"c0619/1": False}.get, CELLS),
    ],
)
def test_cells_are_taken_up_unless_that_would_change_an_id(per_cell, followed, ids):
    found = by_cell(
        translated({"preset": "victron", "per_cell": per_cell}, gateways.venus(), followed)
    )
    assert sorted(found.ids) == sorted([*ids] * 3)


@pytest.mark.parametrize(("at", "total_v", "cells"), [(2, 6.6, 2), (2, 52.8, 0), (20, 6.6, 0)])
def test_only_cells_that_come_in_time_and_add_up_are_followed(at, total_v, cells):
    whole = {"Dc/0/Voltage": total_v, "Dc/0/Current": 1}
    messages = sent(VENUS, whole) + sent(VENUS, {"Voltages/Cell1": 3.3, "Voltages/Cell2": 3.3}, at)
    rows = translated({"preset": "victron"}, messages + sent(VENUS, whole, 30), {}.get).rows
    assert len(rows) > 1 and set(rows["cells"].tolist()) == {cells}


def test_inspect_lists_them_and_counts_the_cells_by_them():
    text, settings, _ = inspected(sent(VENUS, BMS | {"Dc/0/Voltage": 49.5}))
    assert f"From the BMS it has {', '.join(BMS_FIELDS)}." in text
    assert (settings.cells[0].profile, settings.cells[0].series_cells) == ("generic-lfp", 15)


def test_inspect_offers_no_profile_for_what_may_be_lead_acid():
    text, _, _ = inspected(sent(VENUS, {"Dc/0/Voltage": 49.5, "Dc/0/Current": -5}))
    assert "lead-acid" in text and "generic-" not in text


def test_inspect_finds_their_names_and_units_in_plain_json():
    message = {"voltage": 52.8, "current": 5, "minCellVoltage": 3290, "SOC": 0.64}
    _, settings, _ = inspected([(0, "bms/a", message)])
    (source,) = settings.mqtt.sources
    assert (source.voltage_unit, source.cell_voltage_unit, source.soc_unit) == (
        "V",
        "mV",
        "fraction",
    )
    assert source.fields["cell_voltage_min_v"] == "minCellVoltage"
