import numpy as np
import pytest

from cellwatch.engine.state import layout
from cellwatch.engine.state.layout import Layout

OLD = np.dtype([("soc", "f4"), ("gone", "i8"), ("filter", [("gain", "f8", (2,))])], align=True)


def converted(new):
    row = np.array((0.5, 7, ([1, 2],)), OLD).tobytes()
    saved = Layout(Layout.of({"cell": OLD}).description)
    return np.frombuffer(Layout.of({"cell": new}).converter(saved)(memoryview(row)), new)[0]


def test_fields_may_be_reordered_dropped_and_widened():
    cell = converted(np.dtype([("filter", [("gain", "f8", (2,))]), ("soc", "f8")]))
    assert (cell["soc"], cell["filter"]["gain"].tolist()) == (0.5, [1, 2])


def test_a_new_narrowed_or_reshaped_field_needs_an_upgrade(monkeypatch):
    new = np.dtype([("soc", "f2"), ("percent", "f8"), ("filter", [("gain", "f8", (3,))])])
    lacking = Layout.of({"cell": new}).lacking(Layout.of({"cell": OLD}))
    assert lacking == ["cell.soc", "cell.percent", "cell.filter.gain"]
    monkeypatch.setitem(layout.UPGRADES, "cell.percent", lambda old: 100 * old["cell.soc"])
    assert converted(np.dtype([("percent", "f8")]))["percent"] == 50


@pytest.mark.parametrize("kind", ["fast", "slow", "pack", "member"])
def test_a_renamed_field_of_any_kind_of_row_keeps_its_value(kind, monkeypatch):
    saved = Layout.of({kind: OLD}).description
    monkeypatch.setattr(layout, "_renamed", lambda: {f"{kind}.filter": f"{kind}.ekf"})
    new = np.dtype([("ekf", [("gain", "f8", (2,))])])
    row = np.array((0.5, 7, ([1, 2],)), OLD).tobytes()
    today = Layout.of({kind: new}).converter(Layout(saved))(memoryview(row))
    assert np.frombuffer(today, new)[0]["ekf"]["gain"].tolist() == [1, 2]
