import numpy as np
import pytest
from scipy import stats

from cellwatch.fleet.weibull import fit_weibull, kaplan_meier


def fleet(seed, cells, shape=4.0, scale=900.0):
    rng = np.random.default_rng(seed)
    lives, watched = scale * rng.weibull(shape, cells), rng.uniform(0.3, 1.5, cells) * scale
    return np.minimum(lives, watched), lives <= watched, lives


@pytest.mark.parametrize(("cells", "shape"), [(12, 9.0), (60, 0.8), (500, 4.0)])
def test_it_agrees_with_scipy(cells, shape):
    ages, failed, _ = fleet(1, cells, shape)
    censored = stats.CensoredData.right_censored(ages, ~failed)
    theirs, fit = stats.weibull_min.fit(censored, floc=0), fit_weibull(ages, failed)
    assert (fit.shape, fit.scale) == pytest.approx((theirs[0], theirs[2]), rel=1e-4)
    assert fit.life(0.1)[0] == pytest.approx(stats.weibull_min.ppf(0.1, *theirs), rel=1e-4)
    at, surviving = kaplan_meier(ages, failed)
    assert surviving == pytest.approx(stats.ecdf(censored).sf.evaluate(at))


@pytest.mark.parametrize("cells", [15, 200])
def test_the_intervals_cover_nine_times_in_ten(cells):
    fits = [fit_weibull(*fleet(seed, cells)[:2]) for seed in range(300)]
    fits, b10 = [fit for fit in fits if fit and fit.failures >= 3], 900 * (-np.log(0.9)) ** 0.25
    shapes = np.array([fit.shape_interval() for fit in fits]) - 4
    lives = np.array([fit.life(0.1)[1:] for fit in fits]) - b10
    for edges in shapes, lives:
        assert 0.85 < np.mean(edges.prod(axis=1) < 0) < 0.98


def test_it_recovers_a_large_fleet_and_its_next_failures():
    ages, failed, lives = fleet(2, 20_000)
    fit = fit_weibull(ages, failed)
    assert (fit.shape, fit.scale) == pytest.approx((4, 900), rel=0.02)
    coming = (lives <= ages + 100)[~failed].sum()
    assert fit.expected_failures(ages[~failed], 100) == pytest.approx(coming, rel=0.05)


def test_lives_that_are_all_alike_have_no_fit():
    assert fit_weibull(np.full(5, 300.0), np.full(5, True)) is None
