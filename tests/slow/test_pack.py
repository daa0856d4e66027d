import base64
import gzip
import itertools
import json
import math

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cellwatch.engine.state.format import unseal
from cellwatch.engine.state.layout import Layout
from cellwatch.fleet.stage import FleetStage
from cellwatch.model.profile import ProfileSet
from cellwatch.slow.pack.prior import Prior
from cellwatch.slow.stage import SlowStage
from tests.data import ROOT
from tests.slow.packs import PROFILES, fading, pack_events, run, scores
from tools import ageing_packs

LFP = ProfileSet(PROFILES["lfp"])


def changes(alerts):
    return [(alert["kind"], alert["state"]) for alert in alerts]


def test_health_gives_the_estimate_as_it_came_with_the_methods_beside_it():
    events = pack_events(fading(0.02), 60)
    health, _ = run(events)
    for key in ("capacity_ah", "capacity_sigma_ah", "pack_id"):
        assert [h[key] for h in health] == [event[key] for event in events]
    assert health[0]["soh"] == pytest.approx(events[0]["capacity_ah"] / 100, abs=1e-5)
    assert health[0]["rul_days"] is health[20]["rul_cycles_pf"] is None
    assert all(health[-1][f"rul_cycles_{method}"] for method in ("shapes", "trend", "rls", "pf"))
    assert health[-1]["rul_cycles"] == pytest.approx(2 * health[-1]["rul_days"], rel=0.02)
    schema = json.loads((ROOT / "schemas/health.schema.json").read_text())
    assert health[-1].keys() == schema["properties"].keys()


@pytest.mark.parametrize("chemistry", PROFILES)
@pytest.mark.parametrize("slide", [-2, 2])
def test_a_slide_is_not_fade(chemistry, slide):
    for seed in range(5):
        health, alerts = run(
            pack_events(fading(0), 40, chemistry, seed=seed, slide=slide), chemistry
        )
        assert not alerts
        assert {h["rul_basis"] for h in health[2:]} == {"prior"}
        assert min(h["rul_days"] for h in health[28:]) > 180


def test_nor_is_a_slide_that_takes_months():
    events = pack_events(fading(0), 120, sigma=0.01, slide=0)
    for k, event in enumerate(events):
        sigma = max(10 - k / 20, 1.5)
        event.update(capacity_ah=90 + 1.5 * sigma, capacity_sigma_ah=sigma)
    health, alerts = run(events)
    assert not alerts
    assert min(h["rul_days"] for h in health[2:]) > 1000


def test_true_fade_is_found_and_the_band_holds():
    (score,) = scores("lfp", fading(0.02, 0.96), [150], 12)
    assert score.median_days < 180
    assert min(score.inside, score.evidence) >= 80


def test_an_estimate_that_jumps_about_writes_no_sound_pack_off():
    rng, error = np.random.default_rng(0), 0.0
    events = pack_events(fading(0, 0.98), 300, "nmc", a_day=2)
    for event in events:
        error = 0.8 * error + (rng.random() < 0.3) * rng.normal(0, 0.04)
        event["capacity_ah"] *= 1 + error
    health, alerts = run(events, "nmc")
    assert min(h["rul_days"] for h in health[5:]) > 180 and not alerts


def test_heat_and_use_shorten_the_prior():
    def days(**fields):
        return run(pack_events(fading(0), 5, "nmc", **fields), "nmc")[0][-1]["rul_days"]

    usual = {"mean_temperature_c": 25, "discharged_ah": 30}
    assert days(**usual | {"mean_temperature_c": 40}) < 0.8 * days(**usual)
    assert days(**usual, from_full=True) < days(**usual) < days(**usual, reached_cutoff=True)
    assert Prior("sodium").calendar_loss(1, 25, 0.5) > 0


def test_a_worn_pack_is_one_alert_from_its_weakest_cell():
    events = pack_events(fading(0.02, 0.9), 280, a_day=1, sigma=0.015)
    health, alerts = run(events)
    assert changes(alerts) == [
        ("eol_approaching", "firing"),
        ("eol_approaching", "resolved"),
        ("eol_reached", "firing"),
    ]
    assert alerts[0]["time"] < 152 * 86400 < alerts[2]["time"]
    for alert in alerts:
        assert (alert["pack_id"], alert["cells"]) == ("p", ["p/3"])
        assert "Cell p/3" in alert["message"] and "pack p" in alert["message"]
    others, alerts = run([event | {"weakest_in_pack": False} for event in events])
    assert not alerts
    assert others == health and health[-1]["eol_reached"]


def test_an_alert_leaves_a_cell_that_is_no_longer_the_weakest():
    events = pack_events(fading(0, 0.7), 30, sigma=0.01)
    events[-2]["weakest_in_pack"], events[-1]["weakest_in_pack"] = None, False
    _, alerts = run(events)
    assert changes(alerts) == [("eol_reached", "firing"), ("eol_reached", "resolved")]
    assert alerts[1]["time"] == events[-1]["time"]


def test_a_low_estimate_that_its_sigma_explains_is_no_alert():
    assert not run(pack_events(fading(0), 60, capacity_ah=77, capacity_sigma_ah=5))[1]


def test_a_short_dip_is_neither_fade_nor_an_alert():
    events = pack_events(fading(0), 60, sigma=0.01)
    for event in events[80:86]:
        event["capacity_ah"] = 60
    health, alerts = run(events)
    assert not alerts and not health[80]["capacity_trusted"]
    assert health[-1]["rul_days"] > 1000


def test_a_new_cell_resolves_the_alert():
    events = pack_events(lambda day: np.where(day < 40, 0.7, 1.0), 60, sigma=0.01)
    health, alerts = run(events)
    assert changes(alerts) == [("eol_reached", "firing"), ("eol_reached", "resolved")]
    assert health[-1]["rul_days"] > 1000


def test_packs_that_age_for_years_by_other_laws_end_inside_a_band_that_narrows():
    cases = itertools.product(ageing_packs.LAWS, ageing_packs.TEMPERATURES_C, PROFILES)
    found = [
        ageing_packs.judged(
            ageing_packs.ageing_pack(law, chemistry, room_c, 2000 + k, every_days=30),
            PROFILES[chemistry],
        )
        for k, (law, room_c, chemistry) in enumerate(cases)
    ]
    inside, width, *_ = np.moveaxis(found, -1, 0)
    assert inside.mean() >= 0.85
    assert (np.diff(np.median(width, axis=0)) < 0).all()


def test_it_gives_the_fade_a_year_and_what_a_cooler_room_would_win():
    def last(temperature_c):
        return run(pack_events(fading(0), 5, mean_temperature_c=temperature_c))[0][-1]

    assert last(35)["rul_days_cooler"] == pytest.approx(last(30)["rul_days"], rel=0.01)
    assert last(35)["rul_days"] < last(35)["rul_days_lower_top"] < last(35)["rul_days_cooler"]
    assert last(None)["rul_days_cooler"] is None
    now = run(pack_events(fading(0.01, 1.0), 500, a_day=1, sigma=0.01))[0][-1]
    assert now["fade_pct_per_year"] == pytest.approx(12, rel=0.2)


def upgraded(stage):
    """The stage's cell, saved in the layout of 0.1.0 and opened again."""
    saved = json.loads(
        gzip.decompress((ROOT / "tests/released/0.1.0/changelog.json.gz").read_bytes())
    )
    layouts = (
        Layout(bytes(unseal(key.encode(), base64.b64decode(value))))
        for key, value in saved.items()
        if key.startswith("layout/")
    )
    today = Layout.of(stage.table.layout)
    (old,) = (layout for layout in layouts if not today.lacking(layout))
    row, restarted = old.converter(today)(stage.table.dump("p/3")), SlowStage(LFP)
    restarted.table.load("p/3", today.converter(old)(row))
    return restarted


@pytest.mark.parametrize(
    ("count", "soh", "firing", "resolves"),
    [
        (19, 0.92, "eol_approaching", True),
        (40, 0.92, "eol_reached", True),
        (40, 0.5, "eol_reached", False),
    ],
)
def test_an_old_alert_stands_only_if_the_estimate_supports_it(count, soh, firing, resolves):
    events, stage = pack_events(fading(0, soh), 60, slide=0), SlowStage(LFP)
    old = [
        event | {"capacity_method": "partial", "capacity_ah": 100 - k, "capacity_sigma_ah": 0.5}
        for k, event in enumerate(events[:count])
    ]
    health, before = run(old, stage=stage)
    assert changes(before)[-1] == (firing, "firing")
    assert health[-1]["pack_id"] is health[-1]["rul_basis"] is None
    events = [event | {"capacity_sigma_ah": 3} for event in events[count:]]
    health, alerts = run(events, stage=upgraded(stage))
    expected = [(before[-1]["id"], "resolved", events[0]["time"])] if resolves else []
    assert [(a["id"], a["state"], a["time"]) for a in alerts] == expected
    assert health[-1]["rul_days"] == pytest.approx(run(events)[0][-1]["rul_days"])


def test_records_do_not_depend_on_restarts():
    events, saved, health = pack_events(fading(0.02), 30), None, []
    for event in events:
        stage = SlowStage(LFP)
        if saved:
            stage.table.load("p/3", saved)
        health += run([event], stage=stage)[0]
        saved = stage.table.dump("p/3")
    assert health == run(events)[0]


def test_without_times_there_are_cycles_but_no_days():
    last = run(pack_events(fading(0), 10, time=None))[0][-1]
    assert last["rul_days"] is None and last["rul_cycles"] > 180


def test_the_fleet_does_not_fit_the_prior():
    latest = [run(pack_events(fading(0), 5, seed=k, cell_id=f"p/{k}"))[0][-1] for k in range(5)]
    fleet = FleetStage(LFP)
    fleet.update(latest)
    (record,) = fleet.records()
    assert (record["alive"], record["predicted"]["b10_cycles"]) == (5, None)
    fleet.update(health | {"rul_basis": "evidence"} for health in latest)
    assert fleet.records()[0]["predicted"]["b10_cycles"] > 0


ODD = (
    st.floats() | st.floats(0, 200) | st.sampled_from([None, 0, 1e-300, 3e7, "", "x", True, [], {}])
)
FIELDS = (
    "time capacity_ah capacity_sigma_ah capacity_method pack_id weakest_in_pack throughput_ah "
    "mean_temperature_c"
)


@pytest.mark.filterwarnings("error")
@settings(max_examples=100, derandomize=True, deadline=None)
@given(
    st.sampled_from([0.6, 0.82, 0.95]),
    st.integers(0, 25),
    st.lists(st.dictionaries(st.sampled_from(FIELDS.split()), ODD), min_size=10, max_size=15),
)
def test_no_event_stops_it(soh, start, faults):
    events = pack_events(fading(0, soh), 45, a_day=1, sigma=0.01)
    for event, fault in zip(events[start:], faults, strict=False):
        event.update(fault)
    health, alerts = run(events)
    assert orjson.loads(orjson.dumps(health + alerts)) == health + alerts
    for record in health:
        assert all(math.isfinite(v) for v in record.values() if isinstance(v, float))
        assert record["pack_id"] is None or isinstance(record["pack_id"], str)
        if record["rul_cycles"] is not None:
            assert 0 <= record["rul_cycles_p05"] <= record["rul_cycles"] <= record["rul_cycles_p95"]
