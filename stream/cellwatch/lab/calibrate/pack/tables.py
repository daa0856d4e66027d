"""The curve that a pack's estimator learned, as the tables of a profile.

The pack may have aged, and a profile describes a new cell. So only the shape of the learned curve
is kept: it is stretched along SOC until it is empty and full where the base profile is.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from cellwatch.lab.calibrate.stretches import Floats
from cellwatch.lab.calibrate.tables import OCV_TEMPERATURES_C, TEMPERATURES_C, figures
from cellwatch.model import circuit
from cellwatch.model.circuit import Drive
from cellwatch.model.compiled import Model
from cellwatch.model.physics import Circuit, Ocv
from cellwatch.model.profile import Profile
from cellwatch.pack import curve
from cellwatch.pack.state import Pack

_LEAST_SHARE = 0.05  # of the base's value: a table must be positive, and a regression need not be
_LEAST_SLOPE_V = 0.01
_CLOSEST_KNOTS = 0.004
_SMALL = 1e-6
_BRANCHES = 5  # with the series resistance; they are the first fields of Drive


def _unit(field: int, temperature_c: float, size: float = 1.0) -> Drive:
    """A drive with only that field set."""
    return Drive._make([*(size * np.eye(6)[field]), temperature_c])


def _knots(own: list[float]) -> Floats:
    """The base profile's, and those of the learned curve that lie between them."""
    inside = curve.KNOTS[(own[0] < curve.KNOTS) & (own[-1] > curve.KNOTS)]
    apart = np.abs(inside[:, None] - own).min(axis=1) > _CLOSEST_KNOTS
    return np.union1d(own, inside[apart])


class Learned(NamedTuple):
    base: Profile
    model: Model  # of the base
    pack: Pack
    temperature_c: float  # at which it was learned

    @property
    def size(self) -> float:
        """The typical cell's capacity, over that which the base profile implies."""
        empty = self.pack.ends.cell_empty
        shown = curve.voltage(self.pack.typical.curve, self.model, empty, _unit(0, 25.0, 0.0))
        return (self._top - empty) / (1 - shown.profile_soc)

    @property
    def _top(self) -> float:
        return curve.soc_of(self.pack.typical.curve, 1.0)

    def new_soc(self, learned_soc: Floats) -> Floats:
        return 1 - (self._top - learned_soc) / self.size

    def _socs(self, knots: Floats) -> Floats:
        return np.array([curve.soc_of(self.pack.typical.curve, knot) for knot in knots])

    def ocv(self) -> Ocv:
        socs = self._socs(_knots(self.base.ocv.soc))
        new, rows = self.new_soc(socs), []
        for temperature_c in OCV_TEMPERATURES_C:
            rest = _unit(0, temperature_c, 0.0)
            at = [curve.voltage(self.pack.typical.curve, self.model, soc, rest) for soc in socs]
            level_v = np.array([voltage.total_v for voltage in at]) - _LEAST_SLOPE_V * new
            rows.append(isotonic_regression(level_v).x + _LEAST_SLOPE_V * new)
        return Ocv(
            soc=new.round(5).tolist(),
            temperature_c=OCV_TEMPERATURES_C.tolist(),
            voltage_v=np.round(rows, 6).tolist(),
            hysteresis_width=self.base.ocv.hysteresis_width,
        )

    def circuit(self, stepped: bool) -> Circuit:
        """Unless the load `stepped`, the branches keep the base's shares of the whole."""
        knots = np.array(self.base.circuit.soc)
        socs = self._socs(knots)
        theirs = np.array([self._base_column(knot, self.temperature_c) for knot in knots]).T
        ratios = np.array([self._learned_column(soc) for soc in socs]).T / theirs[:-1]
        whole = (ratios * theirs[:-1])[:_BRANCHES].sum(0)
        ratios[:_BRANCHES] = ratios[:_BRANCHES] if stepped else 1.0
        ratios = np.maximum(ratios, _LEAST_SHARE)
        # What a branch was raised by comes off the others, so that a steady load's drop is kept.
        kept = whole / (ratios * theirs[:-1])[:_BRANCHES].sum(0)
        ratios[:_BRANCHES] *= np.maximum(kept, _LEAST_SHARE)
        tables = np.array([[self._base_column(k, t) for k in knots] for t in TEMPERATURES_C])
        tables = np.moveaxis(tables, -1, 0)
        tables[:-1] *= ratios[:, None]
        return Circuit(
            soc=self.new_soc(socs).round(5).tolist(),
            temperature_c=TEMPERATURES_C.tolist(),
            series_ohm_ah=figures(tables[0]),
            branch_ohm_ah=figures(tables[1:_BRANCHES]),
            hysteresis_v=figures(tables[_BRANCHES]),
            error_v=figures(tables[-1]),
            lag_per_c=figures(np.array([self._lag(field, stepped) for field in (3, 4)]).T),
        )

    def _base_column(self, soc: float, temperature_c: float) -> list[float]:
        """The five resistances, hysteresis and the error."""
        drives = [_unit(field, temperature_c, _SMALL) for field in range(_BRANCHES + 1)]
        *drops, side = (circuit.terms(self.model, soc, drive) for drive in drives)
        ohms = [(drop.fast_v + drop.slow_v) / _SMALL for drop in drops]
        return [*ohms, side.hysteresis_v / _SMALL, side.error_v]

    def _learned_column(self, soc: float) -> list[float]:
        """The five resistances and hysteresis."""

        def at(field: int, size: float) -> curve.Voltage:
            drive = _unit(field, self.temperature_c, size)
            return curve.voltage(self.pack.typical.curve, self.model, soc, drive)

        ohms = [at(field, _SMALL).drop_v / _SMALL for field in range(_BRANCHES)]
        return [*ohms, at(_BRANCHES, 1.0).total_v - at(_BRANCHES, 0.0).total_v]

    def _lag(self, field: int, stepped: bool) -> Floats:
        """By temperature, for one field of Drive."""
        drive = _unit(field, self.temperature_c)
        ratio = curve.lag(self.pack.typical.curve, self.model, drive) / self.size
        ratio = max(ratio / circuit.surface_lag(self.model, drive), _LEAST_SHARE) if stepped else 1
        lags = [circuit.surface_lag(self.model, _unit(field, t)) for t in TEMPERATURES_C]
        return ratio * np.array(lags)
