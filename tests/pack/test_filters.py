"""Each of the pack's filters by itself, against plain linear algebra or a known truth."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from cellwatch.model import family
from cellwatch.model.family import CAPACITIES, CAPACITY_WEIGHTS, KNOTS, LATENTS, family_of
from cellwatch.pack import bms, kalman, makers, stops, typical
from cellwatch.pack.makers import LATENT, STATES
from tests.cells import model_of, nmc

SEEDS = st.integers(0, 2**32 - 1)


def covariance(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


@given(SEEDS)
def test_a_correction_is_the_textbooks(seed):
    random = np.random.default_rng(seed)
    x, p, h = (
        random.normal(size=6),
        covariance(random, 6),
        random.normal(size=6) * [1, 0, 1, 0, 0, 1],
    )
    gain = p @ h / (h @ p @ h + 0.3)
    kept = np.eye(6) - np.outer(gain, h)
    expected = x + 0.7 * gain, kept @ p @ kept.T + 0.3 * np.outer(gain, gain)  # Joseph's form
    ph = np.zeros(6)
    kalman.correct(x, p, ph, 0.7, kalman.variance_along(p, h, ph) + 0.3)
    np.testing.assert_allclose(x, expected[0], atol=1e-9)
    np.testing.assert_allclose(p, expected[1], atol=1e-9)


@given(SEEDS)
def test_an_inverse_is_numpys(seed):
    a = covariance(np.random.default_rng(seed), LATENTS)
    expected = np.linalg.inv(a)
    kalman.invert(a)
    np.testing.assert_allclose(a, expected, atol=1e-9)


@pytest.mark.parametrize("span", [0.25, 0.33, 0.5])
def test_one_reweighed_filter_is_a_filter_for_each_maker_and_capacity(span):
    """The charge between two voltages is measured, and the whole capacity is asked for."""
    model, shared, noise = model_of(nmc()), typical.Typical.zeros(), 0.01**2
    typical.start(shared, model, 0.5, 0.3)
    x0, p0 = shared.x - shared.makers.pull, shared.p.copy()
    h, asked = np.zeros((2, STATES))
    h[[typical.WARP + 17, typical.WARP + 23]] = asked[[typical.WARP + 1, typical.WARP + 26]] = 1, -1
    measured = span - (KNOTS[23] - KNOTS[17])

    spread = [family.CAPACITY_SPREAD / 0.18, *[family.KIN_SPREAD] * family.LEADING]
    loadings, kin = p0[:, LATENT:], family_of("nmc")
    p = p0 - loadings @ np.diag(1 - np.square(spread)) @ loadings.T
    means = np.array(
        [x0 + loadings @ [(c - 0.9) / 0.18, *c * place] for c in CAPACITIES for place in kin.places]
    )
    weights = np.outer(CAPACITY_WEIGHTS, kin.weights).ravel()
    weights = weights * stats.norm.pdf(measured, means @ h, math.sqrt(h @ p @ h + noise))
    gain = asked @ p @ h / (h @ p @ h + noise)
    each = means @ asked + gain * (measured - means @ h)
    mean = np.average(each, weights=weights)
    variance = asked @ p @ asked - gain * (h @ p @ asked)
    variance += np.average((each - mean) ** 2, weights=weights)

    broad = kalman.variance_along(shared.p, h, shared.ph) + noise
    kalman.correct(shared.x, shared.p, shared.ph, measured - h @ x0, broad)
    makers.weigh(shared.makers, model.prior, shared.x, shared.p)
    assert shared.x @ asked == pytest.approx(mean, abs=1e-3)
    ours = makers.variance_along(shared.makers, shared.p, asked, shared.ph)
    assert ours == pytest.approx(variance, rel=0.02)


def heard(capacity, shown_of=None, swings=6):
    """A BMS after swings from 95 to 25 %, in whole per cents. `shown_of` takes the true SOC."""
    state, soc = bms.Bms.zeros(), 0.95
    for step in range(700 * swings):
        charge = 0.001 * capacity * (-1) ** (step // 700)
        soc -= charge / capacity
        bms.predict(state, 0.01, charge, 0.0)
        bms.correct(state, 36.0 * step, round(shown_of(soc) if shown_of else soc, 2))
    return state


@pytest.mark.parametrize("capacity", [0.6, 0.9, 1.0])
def test_the_capacity_that_a_bms_implies_is_the_charge_over_its_change(capacity):
    implied, sigma = bms.capacity(heard(capacity))
    assert implied == pytest.approx(capacity, rel=0.005) and 0 < sigma < 0.015


def test_a_gauge_is_trusted_and_a_counter_of_the_label_is_not():
    gauge, counter = heard(0.85), heard(0.85, lambda soc: 1 - 0.85 * (1 - soc))
    assert bms.capacity(counter)[0] == pytest.approx(1, abs=0.005)
    assert bms.gauge_probability(gauge, 1.0, 0.88, 0.05) > 0.9
    assert bms.gauge_probability(counter, 1.0, 0.88, 0.05) < 0.1


def test_a_counter_of_another_number_is_found_out_by_the_voltage_or_by_its_jumps():
    counter = heard(0.75, lambda soc: 1 - 0.75 / 0.92 * (1 - soc))
    assert bms.gauge_probability(counter, 1.0, 0.75, 0.01) < 0.01
    before = bms.gauge_probability(counter, 1.0, 0.9, 0.1)
    for step, shown in enumerate([0.3, 0.0] * 4):
        bms.predict(counter, 0.01, 0.02, 0.0)
        bms.correct(counter, 1e6 + step, shown)
    assert before > 0.8 and bms.gauge_probability(counter, 1.0, 0.9, 0.1) < 0.4


def test_a_bms_tells_what_flowed_in_a_gap_unless_it_stood_at_an_end():
    state = heard(0.8)
    charge, variance = bms.bridge(state, state.time, state.shown - 0.5)
    assert charge == pytest.approx(0.4, rel=0.01) and variance < 0.03**2
    assert bms.bridge(state, state.time, math.nan)[1] == math.inf
    assert bms.bridge(state, state.time + 1, 0.5)[1] == math.inf  # it missed the last reading
    bms.correct(state, 1e6, 1.0)
    assert bms.bridge(state, 1e6, 1.0)[1] == math.inf


def discharged(state, end_v, soc, then_c=0.0):
    for voltage_v in np.linspace(3.6, end_v, 30):
        stops.watch(state, 60.0, 0.2, voltage_v, voltage_v, soc)
    for _ in range(10):
        stops.watch(state, 60.0, then_c, end_v + 0.05, end_v, soc)
    return stops.cutoff_v(state, model_of(nmc()))


def test_one_stop_on_the_knee_is_learned_and_a_deeper_discharge_disproves_it():
    state = stops.Stops.zeros()
    assert discharged(state, 3.2, 0.05) == pytest.approx(3.2)
    assert discharged(state, 2.9, 0.05, then_c=-0.2) == 2.8


def test_higher_up_it_takes_three_that_are_alike():
    state = stops.Stops.zeros()
    assert [discharged(state, 3.5, 0.25) for _ in range(3)] == [2.8, 2.8, pytest.approx(3.5)]


@pytest.mark.parametrize(
    ("ends_v", "soc", "then_c"),
    [
        ([3.5, 3.53, 3.48, 3.51, 3.55], 0.25, 0.0),  # a car that is parked
        ([3.5] * 5, 0.6, 0.0),  # a round that is always the same
        ([3.2] * 5, 0.05, -0.1),  # the sun comes up
        ([2.81] * 5, 0.01, 0.0),  # the cut-off that we were told
    ],
)
def test_a_load_that_merely_ends_is_no_stop(ends_v, soc, then_c):
    state = stops.Stops.zeros()
    assert {discharged(state, end_v, soc, then_c) for end_v in ends_v} == {2.8}
