"""Verdicts on strings, and on what a BMS says, from made-up records."""

import math

import pytest

from cellwatch.alerts.record import alert_record
from cellwatch.config.profiles import load_profile
from cellwatch.model.profile import ProfileSet
from cellwatch.verdict.facts import Use
from cellwatch.verdict.judge import State
from tests.verdict.test_judge import LFP, judged, pack
from tests.verdict.test_live import said, watched

EXTREMES = {"cell_voltage_min_v": 3.291, "cell_voltage_max_v": 3.305}
LIFE = {"cell_id": "p", "time": 1.0, "cycle": 9}
LIFE |= {"rul_days": 2600.0, "rul_days_p05": 700.0, "rul_days_p95": 18262.5, "rul_basis": "prior"}


def alert(kind, firing=True, whose="p#1"):
    message = "The lowest cell holds 5.5% less. Replace it."
    record = alert_record("p", 0.0, kind, 1, firing, message, {}, "p", ["p"])
    return record | {"id": f"{whose}:{kind}:1"}


def string(*alerts, extremes=EXTREMES, **fields):
    """With a record an hour."""
    first = pack(cells_read=0, imbalance_ah=None, **extremes | fields)["packs"][0]
    hours = range(14 * 24 + 1)
    records = [first | {"time": 3600.0 * k, "soc": 0.9 - 0.8 * (k % 2)} for k in hours]
    return {"packs": records, "alerts": list(alerts), "health": [LIFE]}


@pytest.fixture
def answers(tmp_path):
    """The headline and the lines, which must be the same in a report and on a page."""

    def of(run, profiles=LFP):
        (report,) = judged(tmp_path, run, profiles=profiles)
        page = watched(run, known_profiles=profiles).verdict("p")
        for name in "headline", "source", "stop", "bms", "life":
            assert getattr(page, name) == getattr(report, name)
        assert page.capacity == report.capacity or not report.pack.is_measured
        return {"headline": report.headline} | dict(report.answers())

    return of


def test_a_string_with_extremes_can_be_healthy_and_has_a_life_in_years(answers):
    lines = answers(string())
    assert lines["headline"] == "Healthy: no fault showed in 14 days of use."
    assert "lowest cell was at 3.291 V and the highest at 3.305 V" in lines["Cells"]
    assert "about 7 years of life left (23 months to over 50 years)" in lines["Life"]
    assert "usual ageing" in lines["Life"] and not lines.keys() & {"BMS", "Empty"}


@pytest.mark.parametrize(
    ("sent", "reason"),
    [(slice(0), "total voltage"), (slice(48), "total voltage"), (slice(-48, None), "long enough")],
)
def test_extremes_must_be_sent_now_and_for_a_week(tmp_path, sent, reason):
    run = string(extremes={})
    for record in run["packs"][sent]:
        record |= EXTREMES
    (verdict,) = judged(tmp_path, run)
    assert verdict.state == State.CANNOT_TELL and reason in verdict.reason and verdict.life


def test_extremes_may_be_missing_from_most_records(answers):
    run = string(extremes={})
    for record in run["packs"][1::6]:
        record |= EXTREMES
    assert answers(run)["headline"].startswith("Healthy")


def test_a_fault_says_what_it_is_and_names_no_stand_in(answers):
    lines = answers(string(alert("weak_cell")))
    assert lines["headline"] == "Needs attention: one of its cells is weak."
    assert lines["Weak cell"].startswith("As first found: The lowest cell holds 5.5% less. Replace")
    assert lines["Weak cell"].endswith("The BMS's own app can name the cell.")


def test_one_extreme_that_clears_does_not_clear_the_other(answers):
    kind = "high_resistance"
    run = string(alert(kind), alert(kind, whose="p#2"), alert(kind, False, "p#2"))
    assert answers(run)["headline"] == "Needs attention: one of its cells has a high resistance."


def test_a_cell_over_its_limit_is_not_healthy_even_before_the_alert(answers):
    run = string()
    run["packs"][-1]["cell_voltage_max_v"] = 3.95
    assert "a cell reads 3.95 V, over its limit of 3.70 V" in answers(run)["headline"]
    run["alerts"] = [alert("over_voltage", whose="p")]
    assert answers(run)["headline"] == "Act now: one of its cells went over its voltage limit."


def test_charge_lost_to_a_leak_is_not_called_wear(answers):
    worn = alert("eol_reached", whose="p")
    assert answers(string(worn, ah=55.0))["headline"] == "Needs attention: the pack is worn out."
    lines = answers(string(alert("self_discharge"), worn, ah=55.0))
    assert lines["headline"] == "Needs attention: one of its cells is leaking charge."
    assert "cannot be judged" in lines["Life"] and "Check first" not in lines


def test_a_new_pack_does_not_inherit_the_old_ones_life(tmp_path):
    replaced = {"cycles": [{"cell_id": "p", "time": 2.0, "event": "replaced"}]}
    assert not judged(tmp_path, string() | replaced)[0].life


@pytest.mark.parametrize(
    ("above", "sigma", "how"),
    [
        (lambda k: 0.08, 0.01, "about 8 points too high"),
        (lambda k: -0.08, 0.01, "about 8 points too low"),
        (lambda k: 0.06 * (-1) ** k, 0.01, "about 6 points off on average, sometimes high"),
        (lambda k: 0.08, 0.05, None),  # inside our own band
        (lambda k: 0.5 * (k > 333), 0.01, None),  # only for the last few readings
        (lambda k: 0.09 if k > 330 else math.nan, 0.01, None),  # hardly heard
    ],
)
def test_the_bms_is_blamed_only_beyond_our_band_and_over_time(answers, above, sigma, how):
    run = string(soc_sigma=sigma)
    for k, record in enumerate(run["packs"]):
        record["bms_soc"] = None if math.isnan(above(k)) else record["soc"] + above(k)
    lines = answers(run)
    assert how in lines["BMS"] if how else "BMS" not in lines
    assert lines["headline"].startswith("Healthy")


def test_a_bms_that_is_set_right_is_forgiven():
    use = Use()
    for k in range(40 * 96):
        shown = 0.6 if k < 20 * 96 else 0.5
        use = use.after({"time": 900.0 * k, "soc": 0.5, "soc_sigma": 0.01, "bms_soc": shown})
    assert use.bms_apart < use.bms_band


@pytest.mark.parametrize(
    ("bms_ah", "trust", "source", "blamed"),
    [
        (None, None, "from the voltage and the current.", False),
        (100.0, 0.01, "from the voltage and the current.", True),
        (86.0, 0.01, "from the voltage and the current.", False),
        (100.0, 0.5, "partly from the BMS's own measure", False),
        (85.0, 0.97, "mostly the BMS's own measure", False),
    ],
)
def test_it_says_whose_the_capacity_is(answers, bms_ah, trust, source, blamed):
    lines = answers(string(ah=85.0, bms_capacity_ah=bms_ah, bms_trust=trust))
    assert source in lines["Capacity"]
    counts = "The BMS counts against about 100 Ah, which is more than the pack holds."
    assert lines.get("BMS") == (counts if blamed else None)


def test_it_says_when_the_pack_stops_above_the_cutoff(answers):
    assert "lowest cell at 3.10 V, above the cut-off" in answers(string(empty_v=3.1))["Empty"]
    total = watched(string(extremes={}, empty_v=3.1), known_profiles=LFP)
    assert "average cell" in total.verdict("p").stop
    assert "Empty" not in answers(string(empty_v=LFP.of("p").cutoff_v))
    assert not watched(string(empty_v=3.1)).verdict("p").stop  # the cut-off is not known


def test_nothing_is_made_of_the_label(answers):
    lines = answers(string(ah=100.0, capacity_sigma_ah=14.0, bms_capacity_ah=150.0, bms_trust=0.0))
    assert lines["Capacity"].startswith("Its capacity is not yet measured.")
    assert "Wh" not in lines["Charge"] and not lines.keys() & {"Life", "BMS"}


def test_health_is_a_share_of_the_owners_window_and_the_label_stays_the_label(answers):
    words = "90% of the 90.0 Ah that its rated 100 Ah would give between the voltages"
    for given in {}, {"full_v": 4.1}:
        profile = load_profile("generic-nmc", capacity_ah=100, **given)
        new_ah = min(profile.capacity_ah, 90.0)
        run = string(capacity_ah=0.9 * new_ah, soh=0.9, voltage_v=15.2)
        expected = words.replace("90.0", f"{new_ah:.1f}")
        assert expected in answers(run, ProfileSet(profile))["Capacity"]
    run["cycles"] = [{"cell_id": "p", "window_share": 0.9}]
    assert "that its rating would give" in watched(run).verdict("p").capacity


@pytest.mark.parametrize("member_v", [3.3, 13.2])
def test_series_cells_counts_only_where_a_member_is_that_many_cells(tmp_path, member_v):
    profiles = ProfileSet(load_profile("generic-lfp", capacity_ah=100, series_cells=4))
    run = pack(voltage_v=4 * member_v)
    assert judged(tmp_path, run, profiles=profiles)[0].pack.mean_cell_v == pytest.approx(3.3)
    assert said(watched(run, known_profiles=profiles)).startswith("Healthy")
