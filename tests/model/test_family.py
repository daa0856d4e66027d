import numpy as np
import pytest

from cellwatch.model.family import family_of
from tests.data import public
from tools import curve_families


@pytest.fixture(scope="module")
def curves():
    public("curves/curves.csv")
    return curve_families.read_curves()


@pytest.mark.parametrize("chemistry", curve_families.SHARES)
def test_the_built_in_family_is_what_the_curves_give(curves, chemistry):
    built_in, fitted = family_of(chemistry), curve_families.fit(curves, chemistry)
    assert np.allclose(built_in.mean, fitted.mean, atol=1e-3)
    assert (np.diff(built_in.mean) <= 0).all()


def test_a_cell_whose_family_was_left_out_is_within_its_band(curves):
    found = curve_families.left_out(curves, "lmo")
    assert (found.error.abs() <= 2 * found.sigma).mean() > 0.85
