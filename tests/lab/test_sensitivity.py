import itertools
import math

import numpy as np
import pytest

from cellwatch.lab import sensitivity
from cellwatch.lab.sensitivity import CAPACITY, GAIN, OCV, TEMPERATURE, Piece, study
from cellwatch.model.reading import Readings
from tests.cli.running import cellwatch
from tests.slow.lives import PROFILE, events_of, fading


def by_change(found):
    return {(row.factor, row.change): row for row in found.rows}


def test_life_moves_as_the_closed_forms_say():
    piece = Piece(Readings.joined([]), np.empty(0), events_of(fading(200)))
    rows = by_change(study([piece], PROFILE))
    assert {factor for factor, _ in rows} == {CAPACITY, TEMPERATURE}
    # A limit 5 % higher takes a fifth of the headroom.
    assert rows[CAPACITY, 5].life_change_pct == pytest.approx(-20, abs=8)
    left = rows[TEMPERATURE, 0].life_cycles - 100
    faster = math.exp(57300 / 8.314 * (1 / 298.15 - 1 / 308.15))
    assert rows[TEMPERATURE, 10].life_cycles == pytest.approx(100 + left / faster, abs=1)


def test_wrong_assumptions_raise_the_soc_error_of_simulated_cells():
    found = study(itertools.islice(sensitivity.simulated(PROFILE), 1), PROFILE)
    rows = by_change(found)
    assert found.has_truth
    for factor, size in (OCV, 20), (CAPACITY, 10):
        wrong = np.mean([rows[factor, change].soc_rmse_pct for change in (-size, size)])
        assert wrong > rows[factor, 0].soc_rmse_pct > 0
    assert rows[GAIN, 0].coulomb_rmse_pct > rows[GAIN, 0.8].coulomb_rmse_pct


def test_the_command_studies_a_recording_with_no_reference(tmp_path):
    rows = [f"{10 * k},{4.1 - k / 500},1.0" for k in range(200)]
    (tmp_path / "cell.csv").write_text("\n".join(["time,voltage_v,current_a", *rows]))
    done = cellwatch("sensitivity", tmp_path / "cell.csv", "--out", tmp_path / "plots.html")
    assert done.returncode == 0, done.stderr
    assert "unchanged run" in done.stdout
    assert "OCV error (mV)" in (tmp_path / "plots.html").read_text()
