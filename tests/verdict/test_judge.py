"""Verdicts on made-up records, so that they do not move with the estimators."""

import pytest

from cellwatch.alerts.record import SEVERITY, alert_record
from cellwatch.config.profiles import load_profile
from cellwatch.lab.hindsight import packs
from cellwatch.lab.hindsight.packs import verdicts_of
from cellwatch.model.profile import ProfileSet
from cellwatch.verdict.judge import State
from cellwatch.verdict.wordings import WORDINGS
from cellwatch.wire.folder import writing_records

LFP = ProfileSet(load_profile("generic-lfp", capacity_ah=100))


def pack(pack_id="p", *, days=14, swing=0.8, ah=96.0, odd=None, alerts=(), **fields):
    """`odd` is how cell 3 differs. `alerts` are kinds, or a kind and False to end it."""
    whole = {"cells": 4, "cells_read": 4, "voltage_v": 13.2, "current_a": 20.0, "soc_sigma": 0.01}
    whole |= {"capacity_ah": ah, "capacity_sigma_ah": 1.0, "soh": ah / 100, "energy_wh": 900.0}
    whole |= {"imbalance_ah": 0.5} | fields
    own = {"soc": 0.9, "capacity_ah": ah, "resistance_in_pack": 1.0, "leak_per_day": 0.0}
    cells = [
        {"cell_id": f"{pack_id}/{n}", "time": 0.0, "pack_id": pack_id}
        | own
        | ((n == 3 and odd) or {})
        for n in range(1, 5)
    ]
    states = [(one, True) if isinstance(one, str) else one for one in alerts]
    return {
        "packs": [
            {"pack_id": pack_id, "time": 43200.0 * k, "soc": 0.9 - swing * (k % 2)} | whole
            for k in range(2 * days + 1)
        ],
        "estimates": cells,
        "cycles": cells,
        "alerts": [alert_record(f"{pack_id}/3", 0.0, k, 1, on, "Said.", {}) for k, on in states],
    }


def judged(folder, *runs, profiles=LFP):
    with writing_records(folder) as write:
        for run in runs:
            for stream, records in run.items():
                write(stream, records)
    return verdicts_of(folder, profiles)


def test_every_kind_of_alert_has_its_words():
    assert set(SEVERITY) - set(WORDINGS) == {"eod_imminent"}


def test_running_out_and_a_fault_that_cleared_leave_a_pack_healthy(tmp_path):
    (verdict,) = judged(tmp_path, pack(alerts=["eod_imminent", "imbalance", ("imbalance", False)]))
    assert verdict.headline == "Healthy: no fault showed in 14 days of use."
    assert "96.0 Ah, give or take 2.0 Ah: 96% of its rated 100 Ah" in verdict.capacity
    assert "90% full, give or take 2 points, with about 900 Wh" in verdict.charge


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"days": 2}, "too short"),
        ({"swing": 0.1}, "too lightly"),
        ({"capacity_sigma_ah": 5.0}, "not yet known"),
        ({"capacity_sigma_ah": None, "capacity_ah": None, "soh": None}, "not yet known"),
        ({"cells_read": 3}, "not every cell"),
        ({"cells_read": 0, "imbalance_ah": None}, "total voltage"),
        ({"odd": {"capacity_ah": 88.0}}, "cell 3 may be weak"),
        ({"odd": {"resistance_in_pack": 1.4}}, "cell 3 may have a high resistance"),
        ({"odd": {"leak_per_day": 0.01}}, "cell 3 may be leaking"),
        ({"imbalance_ah": 7.0}, "may be out of balance"),
        ({"ah": 79.0}, "holds little"),
    ],
)
def test_lack_of_evidence_is_never_health(tmp_path, given, reason):
    (verdict,) = judged(tmp_path, pack(**given))
    assert verdict.state == State.CANNOT_TELL and reason in verdict.reason and verdict.advice


def test_a_guess_is_not_given_as_a_figure(tmp_path):
    (verdict,) = judged(tmp_path, pack(capacity_sigma_ah=11.0, soc_sigma=0.3))
    for answer in verdict.capacity, verdict.charge, verdict.balancing:
        assert "cannot tell" in answer


def test_a_fault_is_named_with_the_latest_figures_however_short_the_recording(tmp_path):
    (verdict,) = judged(tmp_path, pack(days=2, odd={"capacity_ah": 80.0}, alerts=["weak_cell"]))
    assert verdict.headline == "Needs attention: cell 3 is weak."
    assert "80.0 Ah, against 96.0 Ah" in verdict.faults[0].evidence


def test_the_worst_come_first(tmp_path, monkeypatch):
    monkeypatch.setattr(packs, "_READ_BYTES", 50)  # so that lines straddle the reads
    verdicts = judged(
        tmp_path,
        pack("sound"),
        pack("short", days=1),
        pack("worn", ah=70.0, alerts=["eod_imminent"]),
        pack("was high", alerts=["over_voltage", ("over_voltage", False)]),
        pack('is ","time": high', alerts=["over_voltage"]),
    )
    assert [(verdict.pack.pack_id, verdict.state) for verdict in verdicts] == [
        ('is ","time": high', State.ACT_NOW),
        ("was high", State.NEEDS_ATTENTION),
        ("worn", State.NEEDS_ATTENTION),
        ("short", State.CANNOT_TELL),
        ("sound", State.HEALTHY),
    ]
    assert all(cell.estimate for verdict in verdicts for cell in verdict.pack.cells.values())


@pytest.mark.parametrize(
    ("name", "rated_ah", "check"),
    [
        ("generic-nmc", 100, "--profile generic-lfp"),
        ("generic-lfp", 2, "far more than 2 Ah"),
        ("generic-lfp", 100_000, "not mAh"),
    ],
)
def test_wrong_settings_withhold_the_verdict_but_not_a_danger(tmp_path, name, rated_ah, check):
    profiles = ProfileSet(load_profile(name, capacity_ah=rated_ah))
    (verdict,) = judged(tmp_path, pack(alerts=["thermal_runaway"]), profiles=profiles)
    assert verdict.state == State.CANNOT_TELL and not verdict.capacity
    assert check in verdict.checks[0] and "not hot" in verdict.advice


@pytest.mark.parametrize(
    ("kind", "what"),
    [
        ("thermal_runaway", "heated themselves"),
        ("power_fade", "have lost much of their power"),
        ("eol_approaching", "are near the end of their life"),
    ],
)
def test_a_fault_of_two_cells_is_told_in_the_plural(tmp_path, kind, what):
    run = pack(alerts=[kind])
    run["alerts"][0]["cells"] = ["p/3", "p/1"]
    (verdict,) = judged(tmp_path, run)
    assert verdict.reason == f"cells 1 and 3 {what}"
    assert verdict.faults_by_cell() == [[kind], [], [kind], []]
