"""Each fault is named once, on its own cell, and a sound pack raises nothing."""

import pytest

from cellwatch.model.compiled import Model, compile_profiles
from cellwatch.pack import diagnosis
from cellwatch.pack.difference import STRETCH
from cellwatch.pack.member import Member
from tests.pack.packs import follow, lfp, nmc, simulate

PACKS = {"lfp": (lfp, "home", 60, 8), "nmc": (nmc, "vehicle", 60, 8), "two": (nmc, "home", 120, 2)}


def run_with(name, faults, seed):
    make, use, step_s, cells = PACKS[name]
    _, readings, truth = simulate(make(), 21, cells, step_s, use=use, seed=seed, faults=faults)
    return follow(make(), readings, truth, every_s=86400)


@pytest.mark.parametrize("name", PACKS)
def test_a_sound_pack_raises_nothing(name):
    assert run_with(name, [], seed=11).named() == []


@pytest.mark.parametrize("name", PACKS)
@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        ("weak_cell:2", "replace the cell"),
        ("self_discharge:2:0.01:72", "check its balancer"),
        ("high_resistance:2:1:96", "Check its joints"),
        ("imbalance:2:0.12", "alance the pack"),
    ],
)
def test_a_fault_is_one_alert_that_says_what_to_do(name, fault, remedy):
    run, kind = run_with(name, [fault], seed=2), fault.partition(":")[0]
    (alert,) = run.fired()
    assert alert["kind"] == kind and alert["pack_id"] == "p" and remedy in alert["message"]
    if (name, kind) != ("two", "imbalance"):  # of two, each is out of balance with the other
        assert alert["cell_id"] == "p/2" and alert["message"].startswith("Cell 2 of pack p ")
    assert not [a for a in run.streams["alerts"] if a["kind"] == kind and a["state"] != "firing"]


def test_the_spread_at_the_top_of_an_lfp_charge_is_no_fault():
    _, readings, truth = simulate(lfp(), 10, 16, 60, seed=4, spread=1.5)
    volts = readings.cell_voltages_v
    assert (volts.max(axis=1) - volts.min(axis=1)).max() > 0.1
    assert follow(lfp(), readings, truth, every_s=86400).named() == []


def test_a_modest_shortfall_must_outlast_the_first_days_and_is_withdrawn_if_it_shrinks():
    model, members = Model(compile_profiles([lfp()])[0]), [Member.zeros() for _ in range(4)]
    for member in members:
        member.known = member.usable = 1
        member.difference.p[STRETCH, STRETCH] = 0.003**2

    def is_weak_after(days, stretch):
        members[1].difference.x[STRETCH] = stretch
        for _ in range(24 * days):
            diagnosis.examine(members, False, model, 1.0, True, 3600.0)
        return diagnosis.has(members[1], diagnosis.Finding.WEAK_CELL)

    assert not is_weak_after(5, 0.08)
    assert is_weak_after(2, 0.08)
    assert not is_weak_after(4, 0.035)
