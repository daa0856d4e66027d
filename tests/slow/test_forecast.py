import numpy as np
import pytest

from cellwatch.model.life import FadeNetwork, layer_shapes
from cellwatch.slow.history import CYCLE, SOH
from cellwatch.slow.methods import network, trend
from tests.data import public
from tests.slow.lives import PROFILE, events_of, fading, health_of, with_life
from tools.life_forecasts import forecasts, summary
from tools.public_data import FADE_SETS, fade_cycles, profile_of


def ends(soh, **columns):
    health = health_of(events_of(soh, **columns))
    return np.array([h["cycle"] + (h["rul_cycles"] or np.nan) for h in health])


@pytest.mark.parametrize("shape", [{}, {"power": 0.5}, {"knee": 0.7}], ids=str)
@pytest.mark.parametrize("life", [60, 400])
def test_untrained_it_closes_in_on_the_end(life, shape):
    health = health_of(events_of(fading(life, life, **shape)))
    for share, tolerance in (0.75, 0.3), (0.9, 0.06):
        now = health[round(share * life) - 1]
        assert now["cycle"] + now["rul_cycles"] == pytest.approx(life, rel=tolerance)
        assert now["rul_cycles_p05"] - 2 <= life - now["cycle"] <= now["rul_cycles_p95"] + 2
    assert [health[int(s * life)]["life_stage"] for s in (0.05, 0.9)] == ["A", "D"]


@pytest.mark.parametrize("life", [150, 400, 1000])
def test_untrained_it_follows_a_cell_that_fades_in_a_straight_line(life):
    found = ends(fading(life, life // 2, noise=0.0003))
    assert found[round(0.3 * life) :] == pytest.approx(life, rel=0.03)


@pytest.mark.parametrize(
    ("soh", "expected"),
    [
        (fading(200, 100, noise=0.0003), 1),
        (fading(200, 100, power=0.5), 0),
        (fading(200, 170, knee=0.7), 0),
        (fading(200, 100, noise=0.02), 0),
        (fading(5000, 100, noise=0), 0),
        (np.ones(100), 0),
    ],
    ids=["straight", "slowing", "knee", "noisy", "end too far", "no fade"],
)
def test_only_a_straight_history_earns_the_line_trust(soh, expected):
    curve = np.ones((len(soh), 6))
    curve[:, CYCLE], curve[:, SOH] = np.arange(len(soh)) + 1, soh
    left = trend.remaining_cycles(curve, len(soh), 0.8)
    assert trend.straightness(curve, left, np.empty(50)) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("at", "factor"),
    [(0, 0.5), (0, 0.95), (120, 0.02), (120, 0.93), (120, 1.3), (slice(120, 123), 0.6)],
    ids=["low first", "first a bit low", "aborted", "incomplete", "spike", "three aborted"],
)
def test_wrong_cycles_do_not_throw_it(at, factor):
    soh = fading(200, 150)
    clean = ends(soh)
    soh[at] *= factor
    assert ends(soh)[40:] == pytest.approx(clean[40:], rel=0.04)


def test_recovery_after_a_rest_does_not_throw_it():
    soh, since = fading(200, 170), np.arange(170) - 120.0
    rested = soh + (since >= 0) * 0.03 * 0.7 ** np.maximum(since, 0)
    assert ends(rested, rest_s=(since == 0) * 5e5)[40:] == pytest.approx(ends(soh)[40:], rel=0.08)


def test_cycles_that_measure_nothing_count_down():
    events = events_of(fading(200, 160))
    for event in events[140:]:
        event["capacity_ah"] = None
    health = health_of(events)
    assert health[-1]["rul_cycles"] == pytest.approx(health[139]["rul_cycles"] - 20, abs=2)


def test_a_cell_joined_in_mid_life_is_forecast_from_what_is_seen():
    now = health_of(events_of(fading(600, 520))[380:])[-1]
    assert now["rul_cycles"] == pytest.approx(80, rel=0.25)


def test_two_check_ups_give_a_forecast():
    first, second = health_of(events_of(fading(900))[:300:160])
    assert first["rul_cycles"] is None
    assert second["soh"] == pytest.approx(1 - 0.2 * 161 / 900, abs=0.003)
    assert second["rul_cycles_p05"] < 740 < second["rul_cycles_p95"]


@pytest.mark.parametrize("new", [1.0, 0.8], ids=["first life", "second life"])
def test_the_band_holds_at_uneven_check_ups(new):
    rng, inside = np.random.default_rng(0), []
    profile = PROFILE.model_copy(update={"eol_fraction": new - 0.2})
    for seed in range(40):
        life, shape = rng.integers(300, 3000), rng.uniform((0.6, 0), (1.1, 0.5))
        soh = fading(life, 2 * life, power=shape[0], knee=shape[1], seed=seed) + new - 1
        at = np.r_[0, np.cumsum(rng.uniform(0.06, 0.12, 16) * life).astype(int)]
        end = at[np.argmax(soh[at] < new - 0.2)] + 1
        events = [{"cell_id": "a", "cycle": int(k) + 1, "capacity_ah": 2 * soh[k]} for k in at]
        inside += [
            h["rul_cycles_p05"] <= end - h["cycle"] <= h["rul_cycles_p95"]
            for h in health_of(events, profile)[1:]
            if h["cycle"] < end
        ]
    assert np.mean(inside) > 0.85


def test_a_network_of_the_first_format_answers_as_it_did():
    rng = np.random.default_rng(0)
    weights = 0.3 * rng.standard_normal(sum(np.prod(shape) for shape in layer_shapes(5, 1)))
    saved = FadeNetwork.model_validate({"cells": 3, "hidden": 5, "weights": weights.tolist()})
    inputs = rng.standard_normal(network.INPUTS)
    then = network.forward(network.unpack(weights, 5, 1), inputs[:20])[-1]
    assert network.answer(network.stacked_layers(saved), inputs) == pytest.approx(then)
    trained = health_of(events_of(fading(100, 50)), with_life(network=saved))[-1]
    assert trained["trained_match"] is not None


@pytest.mark.parametrize("name", FADE_SETS)
def test_untrained_it_beats_a_straight_line_on_public_cells(name):
    public(f"fade/{name}_test.csv")
    events = fade_cycles(name, "test")
    some = sorted({event["cell_id"] for event in events})[::8]
    found = forecasts([event for event in events if event["cell_id"] in some], profile_of(name))
    assert summary(found).mean_pct < summary(found, "line").mean_pct
