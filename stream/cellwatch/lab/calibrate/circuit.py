"""Fits the OCV and the circuit to every stretch at once, by Levenberg-Marquardt.

Each stretch has three unknowns of its own: where it starts, its capacity and its resistance. So
tests of different cells, or of a cell that aged between them, do not blur the tables.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import block_diag, solve

from cellwatch.lab.calibrate.points import choose_points, drive_of, find_places
from cellwatch.lab.calibrate.stretches import AGED_AFTER, Floats, Stretch
from cellwatch.lab.calibrate.tables import OCV_TEMPERATURES_C, TABLES, TEMPERATURES_C, Tables
from cellwatch.model.compiled import compile_profiles, monotone_spline, weights
from cellwatch.model.profile import Profile

_ROUNDS = 25
_STRETCH_SIGMA = 0.03
_SOC_BLUR = 0.003  # even a good model misplaces SOC by this, which on a knee is many millivolts


class CircuitFit(NamedTuple):
    tables: Tables
    x: Floats
    start: Floats  # these three, for each stretch
    inverse_soh: Floats
    resistance: Floats


def _between(axis: Floats, at: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The knots on either side of each value, and their weights: both n by 2."""
    place = np.minimum(np.interp(at, axis, np.arange(len(axis))), len(axis) - 1.000001)
    knot = place.astype(np.intp)
    return np.c_[knot, knot + 1], np.c_[1 - (place - knot), place - knot]


class _Problem:
    def __init__(self, base: Profile, stretches: Sequence[Stretch]) -> None:
        self._models, self._stretches = compile_profiles([base]), stretches
        places, size = find_places(self._models, stretches)
        self.tables, self.points = Tables(base, size), choose_points(stretches)
        own = [(p.start, p.inverse_soh, 0.0) for p in places]
        sigmas = [
            (p.start_sigma, p.inverse_soh_sigma, 0.3 if s.order > AGED_AFTER else 0.03)
            for p, s in zip(places, stretches, strict=True)
        ]
        self.prior = np.r_[self.tables.prior, np.ravel(own)]
        # All may stretch together, which lets the knee find its knots. `rescale` takes it back.
        together = _STRETCH_SIGMA * np.ravel([(p.start - 1, p.inverse_soh, 0.0) for p in places])
        covariance = np.diag(np.ravel(sigmas) ** 2) + np.outer(together, together)
        self.precision = block_diag(self.tables.precision, np.linalg.inv(covariance))
        self._first_own = len(self.tables.prior)
        self._temperature = _between(TEMPERATURES_C, self.points.temperature_c)
        self._extremes = weights(OCV_TEMPERATURES_C, self.points.temperature_c)[:, ::2]
        # Hysteresis is linearised about the base's width, which spares running it again.
        self._drive = self._drives(1.0)
        self._hysteresis_by_width = (self._drives(1.5) - self._drives(1 / 1.5))[:, 5] / 0.811

    def _drives(self, width_factor: float) -> Floats:
        models, p = self._models.copy(), self.points
        models["hysteresis_width"] *= width_factor
        each = enumerate(self._stretches)
        return np.vstack([drive_of(models, s)[p.row[p.stretch == k]] for k, s in each])

    def own(self, x: Floats) -> Floats:
        return x[self._first_own :].reshape(-1, 3)

    def rescale(self, x: Floats) -> None:
        """Put SOC back on the scale of the rated capacity."""
        own, held = self.own(x), np.diag(self.precision)[self._first_own + 1 :: 3]
        factor = np.average(own[:, 1] / self.own(self.prior)[:, 1], weights=held)
        own[:, 0], own[:, 1] = 1 - (1 - own[:, 0]) / factor, own[:, 1] / factor
        x[self.tables.at["lag"]] -= np.log(factor)
        self.tables.size /= factor

    def voltage(self, x: Floats, shift: float = 0.0) -> tuple[Floats, dict]:
        """The model's voltage at the points, and the pieces that its derivatives need."""
        t, p, d = self.tables, self.points, self._drive
        start, inverse_soh, log_resistance = self.own(x)[p.stretch].T
        t_knots, t_weights = self._temperature
        lags = np.exp((x[t.at["lag"]].reshape(2, -1)[:, t_knots] * t_weights).sum(2)).T * d[:, 3:5]
        soc = start - inverse_soh * p.drawn - lags.sum(1) + shift
        s_knots, s_weights = _between(t.soc, soc)
        corners = (t_knots[:, :, None] * len(t.soc) + s_knots[:, None]).reshape(-1, 4)
        shares = (t_weights[:, :, None] * s_weights[:, None]).reshape(-1, 4)
        values = np.exp((x[t.at["tables"]].reshape(TABLES, -1)[:, corners] * shares).sum(2)).T
        wider = (x - self.prior)[t.at["width"]]
        side = np.clip(d[:, 5] + wider * self._hysteresis_by_width, -1, 1)
        parts_v = values * np.c_[side, -d[:, :5] * np.exp(log_resistance)[:, None]]
        entropic = (x[t.at["entropic"]].reshape(2, -1)[:, s_knots] * s_weights).sum(2).T
        voltage_v = monotone_spline(t.ocv_soc, t.ocv_v(x)[0], soc) + parts_v.sum(1)
        pieces = {"soc": soc, "lags": lags, "parts_v": parts_v, "corners": corners}
        pieces |= {"shares": shares, "hysteresis_v": values[:, 0] * (np.abs(side) < 1)}
        return voltage_v + (entropic * self._extremes).sum(1), pieces

    def linearised(self, x: Floats) -> tuple[Floats, Floats, sparse.csr_array]:
        """Voltage, its expected error, and its derivatives, with the OCV's by its knots' values."""
        t, p = self.tables, self.points
        voltage_v, got = self.voltage(x)
        slope_v = (self.voltage(x, 0.001)[0] - voltage_v) / 0.001
        parts_v, drop_v = got["parts_v"], got["parts_v"][:, 1:].sum(1)
        s_knots, s_weights = _between(t.soc, got["soc"])
        t_knots, t_weights = self._temperature
        own = self._first_own + 3 * p.stretch[:, None] + np.arange(3)
        blocks = [
            _between(t.ocv_soc, got["soc"]),
            (own, np.c_[slope_v, -slope_v * p.drawn, drop_v]),
            (
                np.full((len(own), 1), t.at["width"].start),
                (got["hysteresis_v"] * self._hysteresis_by_width)[:, None],
            ),
        ]
        for k in range(2):
            first = t.at["entropic"].start + k * len(t.soc)
            blocks.append((first + s_knots, s_weights * self._extremes[:, k, None]))
            first = t.at["lag"].start + k * len(TEMPERATURES_C)
            blocks.append((first + t_knots, -t_weights * (slope_v * got["lags"][:, k])[:, None]))
        for k in range(TABLES):
            first = t.at["tables"].start + k * len(TEMPERATURES_C) * len(t.soc)
            blocks.append((first + got["corners"], got["shares"] * parts_v[:, k, None]))
        columns, values = (np.hstack(part) for part in zip(*blocks, strict=True))
        starts = columns.shape[1] * np.arange(len(columns) + 1)
        jacobian = sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(own), len(x)))
        error_v = np.sqrt(0.004**2 + (_SOC_BLUR * slope_v) ** 2 + (0.04 * drop_v) ** 2)
        return voltage_v, error_v, jacobian


def fit_circuit(
    base: Profile, stretches: Sequence[Stretch], progress: Callable[[float], None]
) -> CircuitFit:
    problem = _Problem(base, stretches)
    x, points, damping = problem.prior.copy(), problem.points, 1.0

    def cost(trial: Floats, weight: Floats) -> float:
        away, miss_v = trial - problem.prior, points.voltage_v - problem.voltage(trial)[0]
        return float(weight @ miss_v**2 + away @ problem.precision @ away)

    for done in range(_ROUNDS):
        voltage_v, error_v, jacobian = problem.linearised(x)
        miss_v = points.voltage_v - voltage_v
        # Student's weights, on a scale that tightens as the fit improves.
        error_v *= max(1.0, 1.5 * np.median(np.abs(miss_v / error_v)))
        weight = points.weight / (error_v**2 + miss_v**2 / 6)
        ocv, chain = problem.tables.at["ocv"], problem.tables.ocv_v(x)[1]
        weighted = jacobian.multiply(weight[:, None]).T.tocsr()
        normal, pull = (weighted @ jacobian).toarray(), weighted @ miss_v
        normal[ocv], pull[ocv] = chain.T @ normal[ocv], chain.T @ pull[ocv]
        normal[:, ocv] = normal[:, ocv] @ chain
        pull -= problem.precision @ (x - problem.prior)
        before = cost(x, weight)
        for _ in range(12):
            step = solve(normal + (1 + damping) * problem.precision, pull, assume_a="sym")
            if np.abs(step).max() < 2 and (after := cost(x + step, weight)) < before:
                x, damping = x + step, damping / 4
                break
            damping = 6 * damping + 1
        else:
            break
        progress((done + 1) / _ROUNDS)
        if before - after < 3e-4 * before and damping < 1:
            break
    problem.rescale(x)
    start, inverse_soh, log_resistance = problem.own(x).T
    return CircuitFit(problem.tables, x, start, inverse_soh, np.exp(log_resistance))
