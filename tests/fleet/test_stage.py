import numpy as np
import pytest

from cellwatch.fleet.stage import FleetStage
from cellwatch.model.profile import ProfileSet
from tests.slow.lives import PROFILE, events_of, fading, health_of


def summary(health, profiles=None):
    stage = FleetStage(profiles or ProfileSet(PROFILE))
    stage.update(health)
    return stage.records()


def test_it_recovers_a_simulated_fleet_from_its_cycles_in_any_order():
    lives = 45 * (-np.log(1 - (np.arange(40) + 0.5) / 40)) ** (1 / 5)
    cells = [events_of(fading(life, 52, seed=k).clip(0.5), f"c{k}") for k, life in enumerate(lives)]
    latest = [health_of(events)[-1] for events in cells]
    (record,) = summary(latest)
    assert record["alive"] == 40 - record["failed"] > 5
    assert record["shape_p05"] < 5 < record["shape_p95"]
    assert record["scale_cycles"] == pytest.approx(45, rel=0.06)
    assert record["predicted"]["scale_cycles"] == pytest.approx(45, rel=0.06)
    assert summary(latest[::-1]) == [record]


def test_with_too_few_failures_it_says_so():
    dead = {"cell_id": "a", "cycle": 90, "eol_reached": True, "eol_cycle": 80}
    (record,) = summary([dead, dead, dead, {"cell_id": "b", "cycle": 50}])
    assert (record["cells"], record["failed"], record["b10_cycles"]) == (2, 1, None)
    assert record["message"].startswith("Too few cells")


def test_each_profile_has_its_own_record_and_a_cell_can_leave():
    other = PROFILE.model_copy(update={"name": "other"})
    stage = FleetStage(ProfileSet(PROFILE, [("x*", other)]))
    stage.update({"cell_id": cell_id, "cycle": 5} for cell_id in ("a", "x1", "x2"))
    assert {r["profile"]: r["cells"] for r in stage.records()} == {PROFILE.name: 1, "other": 2}
    stage.remove("a")
    assert [r["profile"] for r in stage.records()] == ["other"]
