"""What a battery is taken for, from its readings."""

import numpy as np
import pytest

from cellwatch.model.reading import Readings
from cellwatch.sources.chemistry import LEAD, LFP, NMC, guess


def guessed(cells, *steps, extremes=False):
    """Each step is (amperes, a cell's first volts, its last volts), and maybe the BMS's SOC."""
    cell_v = np.concatenate([np.linspace(first, last, 50) for _, first, last, *_ in steps])
    columns = {"cell_voltage_min_v": cell_v - 0.01, "cell_voltage_max_v": cell_v + 0.005}
    readings = Readings.from_columns(
        "bank",
        time=np.arange(len(cell_v)),
        voltage_v=cells * cell_v,
        current_a=np.repeat([step[0] for step in steps], 50),
        bms_soc_pct=np.repeat([(*step, np.nan)[3] for step in steps], 50),
        **(columns if extremes else {}),
    )
    return guess(readings.rows)


@pytest.mark.parametrize("cells", [6, 12, 24])
def test_a_day_of_a_lead_acid_bank_is_known(cells):
    found = guessed(cells, (-20, 2.15, 2.4), (-1, 2.27, 2.27), (10, 2.11, 2.0))
    assert found.likely is LEAD and "does not support" in found.sentence()


@pytest.mark.parametrize("cells", [6, 12, 24])
@pytest.mark.parametrize("step", [(10, 2.1, 2.0), (0, 2.25, 2.25), (10, 2.06, 2.05, 70)])
def test_a_glimpse_of_a_lead_acid_bank_is_never_taken_for_lithium(cells, step):
    found = guessed(cells, step)
    assert found.likely in (None, LEAD) and "lead-acid" in found.sentence()


@pytest.mark.parametrize("cells", [1, 4, 7, 13, 14, 96])
@pytest.mark.parametrize("step", [(10, 3.5, 3.3), (10, 3.4, 3.3, 5), (0, 3.45, 3.45, 10)])
@pytest.mark.parametrize("extremes", [False, True])
def test_nmc_that_was_logged_when_low_is_not_taken_for_lfp(cells, step, extremes):
    found = guessed(cells, step, extremes=extremes)
    assert found.likely is not LFP and cells in found.fits[NMC]


@pytest.mark.parametrize("cells", [4, 8, 16])
def test_a_day_of_lfp_is_known_by_its_total(cells):
    found = guessed(cells, (-30, 3.33, 3.55), (0, 3.4, 3.38), (20, 3.32, 3.22))
    assert (found.likely, found.fits[LFP][0]) == (LFP, cells)


@pytest.mark.parametrize(
    ("cells", "volts", "kind"), [(15, 3.28, LFP), (13, 3.8, NMC), (96, 3.9, NMC)]
)
def test_extremes_tell_the_count_and_so_the_chemistry(cells, volts, kind):
    found = guessed(cells, (10, volts, volts - 0.02, 60), extremes=True)
    assert (found.likely, found.fits) == (kind, {kind: [cells]})


def test_only_a_high_voltage_at_rest_asks_for_another_full_v():
    assert guessed(4, (0, 4.33, 4.32), (5, 4.25, 3.8), extremes=True).full_v == 4.35
    assert guessed(4, (-5, 4.1, 4.28), (0, 4.19, 4.18), extremes=True).full_v is None
