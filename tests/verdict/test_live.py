"""The pages' verdict, against the report's on the same records."""

import pytest

from cellwatch.config.profiles import load_profile
from cellwatch.model.profile import ProfileSet
from cellwatch.web.fleet_view import FleetView
from tests.verdict.test_judge import LFP, judged, pack

NMC = ProfileSet(load_profile("generic-nmc", capacity_ah=100))


def watched(*runs, now=0.0, **options):
    view = FleetView(lambda: now, **options)
    for run in runs:
        for stream, records in run.items():
            for record in records:
                view.add(stream, record, 0.0)
    return view


def said(view, pack_id="p"):
    return "{state}: {reason}.".format(**view.pack(pack_id)["verdict"])


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"swing": 0.1},
        {"ah": 70.0},
        {"ah": 150.0},
        {"odd": {"capacity_ah": 80.0}},
        {"odd": {"capacity_ah": 80.0}, "alerts": ["weak_cell", "eod_imminent"]},
        {"odd": {"leak_per_day": 0.01}, "alerts": ["self_discharge", "over_temperature"]},
        {"alerts": ["imbalance", ("imbalance", False)]},
    ],
)
def test_the_pages_say_what_the_report_says_with_no_profile_given(tmp_path, given):
    (report,), view = judged(tmp_path, pack(**given)), watched(pack(**given))
    assert said(view) == report.headline
    assert view.verdict("p").capacity == report.capacity
    assert view.verdict("p").side_by_side() == report.side_by_side()


def test_packs_are_in_the_reports_order(tmp_path):
    faults = [], ["weak_cell"], ["over_voltage"], ["self_discharge"]
    runs = [*(pack(f"p{k}", alerts=kinds) for k, kinds in enumerate(faults)), pack("q", days=1)]
    listed = [row["pack_id"] for row in watched(*runs).pack_page(0, 9)["packs"]]
    assert (
        listed == [v.pack.pack_id for v in judged(tmp_path, *runs)] == ["p2", "p3", "p1", "q", "p0"]
    )


def test_a_watched_pack_is_not_called_a_recording():
    for given in {"days": 1}, {"swing": 0.1}, {"capacity_sigma_ah": 20.0}, {"cells_read": 3}:
        page = watched(pack(**given)).pack("p")
        assert page["verdict"]["state"] == "Cannot tell"
        assert "record" not in f"{page['verdict']}{page['answers']}".lower()


def test_a_silent_pack_is_not_healthy_and_its_faults_stand():
    view = watched(pack(), pack("sick", alerts=["weak_cell"]), now=3 * 3600.0)
    assert said(view) == "Silent: nothing has been heard for 3 hours."
    assert said(view, "sick") == "Needs attention: cell 3 is weak."


def test_heat_that_is_over_counts_for_a_week():
    alerts = ["over_temperature", ("over_temperature", False)]
    assert said(watched(pack(days=6, alerts=alerts))) == "Needs attention: cell 3 got too hot."
    assert said(watched(pack(days=8, alerts=alerts))).startswith("Healthy")


def test_a_new_cell_is_not_yet_known_to_be_sound(tmp_path):
    run = pack()
    run["cycles"] = [*run["cycles"], {"cell_id": "p/2", "time": 12 * 86400.0, "event": "replaced"}]
    assert said(watched(run)) == judged(tmp_path, run)[0].headline == "Cannot tell: cell 2 is new."


def test_the_chemistry_is_doubted_only_if_the_profile_is_the_estimators():
    assert "settings" in said(watched(pack(), known_profiles=NMC))
    other = {"health": [{"cell_id": "p/1", "cycle": 1, "profile": "generic-lfp"}]}
    assert said(watched(pack(), other, known_profiles=NMC)).startswith("Healthy")
    assert said(watched(pack(), known_profiles=LFP)).startswith("Healthy")


def test_a_large_fleet_keeps_verdicts_a_while_but_not_past_an_alert():
    view = watched(*(pack(f"p{k}", days=0) for k in range(200)))
    assert view.verdict("p7") is view.verdict("p7")
    view.add("alerts", pack("p7", alerts=["over_voltage"])["alerts"][0], 0.0)
    assert view.pack_page(0, 1)["packs"][0]["verdict"]["state"] == "Act now"
