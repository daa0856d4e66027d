"""The circuit's tables as one vector of unknowns, and what is believed of it beforehand.

The OCV is its top voltage and the logarithms of its steps, so it cannot help rising. Every other
table is logarithms. The prior is a Gaussian process around the base profile: what the data does
not reach keeps the base's shape, moved by as much as its neighbours moved.
"""

import numpy as np
from scipy.linalg import block_diag

from cellwatch.lab.calibrate.stretches import Floats
from cellwatch.model import compiled
from cellwatch.model.compiled import weights
from cellwatch.model.physics import Circuit, Ocv
from cellwatch.model.profile import Profile

_OCV_SOC = np.r_[
    [-0.06, -0.03, -0.015, -0.005, 0.003, 0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.1, 0.125],
    np.arange(0.15, 0.91, 0.05),
    [0.93, 0.96, 0.975, 0.985, 0.993, 1.0],
]
_TABLE_SOC = np.array([-0.02, 0.02, 0.05, 0.1, 0.15, 0.22, 0.3, 0.45, 0.6, 0.75, 0.88, 0.96, 1.0])
TEMPERATURES_C = np.array([-30.0, -20.0, -10.0, 0.0, 10.0, 25.0, 40.0, 60.0])
OCV_TEMPERATURES_C = np.array([-30.0, 25.0, 60.0])
TABLES = 6  # hysteresis, the series resistance and the four branches


def _bell(axis: Floats, length: float) -> Floats:
    return np.exp(-0.5 * ((axis[:, None] - axis) / length) ** 2)


class Tables:
    """`size` stretches the base profile's SOC axis to where this cell's knee is."""

    def __init__(self, base: Profile, size: float) -> None:
        self.size = size
        model = compiled.compile_profiles([base])[0]
        by_temperature = weights(compiled.TEMPERATURE_GRID_C, TEMPERATURES_C)
        table = np.moveaxis(model["table"].astype(float), -1, 0)
        curves = weights(compiled.TEMPERATURE_GRID_C, OCV_TEMPERATURES_C) @ table[compiled.OCV]
        warm_v = np.interp(_OCV_SOC, compiled.SOC_GRID, curves[1])
        at_knots = weights(compiled.SOC_GRID, _TABLE_SOC).T
        logs = by_temperature @ np.log(table[compiled.HYSTERESIS :]) @ at_knots
        self.base_error_v = np.exp(logs[-1])
        parts = {
            "ocv": np.r_[np.log(np.maximum(np.diff(warm_v), 1e-4)), warm_v[-1]],
            "entropic": ((curves[::2] - curves[1]) @ at_knots).ravel(),
            "tables": logs[:TABLES].ravel(),
            "lag": (by_temperature @ np.log(model["lag_per_c"])).T.ravel(),
            "width": np.log([base.ocv.hysteresis_width]),
        }
        self.prior = np.concatenate(list(parts.values()))
        ends = np.cumsum([len(part) for part in parts.values()])
        self.at = {n: slice(e - len(p), e) for (n, p), e in zip(parts.items(), ends, strict=True)}
        self.precision = np.linalg.inv(self._covariance())

    @property
    def ocv_soc(self) -> Floats:
        return 1 - self.size * (1 - _OCV_SOC)

    @property
    def soc(self) -> Floats:
        return 1 - self.size * (1 - _TABLE_SOC)

    def _covariance(self) -> Floats:
        steps, socs = np.arange(len(_OCV_SOC) - 1.0), np.arange(len(_TABLE_SOC), dtype=float)
        ocv = block_diag(0.4**2 * _bell(steps, 2.5) + 0.35**2 * np.eye(len(steps)), 0.05**2)
        by_soc, by_temperature = _bell(socs, 1.5), _bell(TEMPERATURES_C, 25.0)
        entropic = np.kron(np.eye(2), 0.008**2 * (_bell(socs, 3.0) + 0.01 * np.eye(len(socs))))
        flat_soc, flat_temperature = np.ones_like(by_soc), np.ones_like(by_temperature)
        level = np.kron(0.6**2 * flat_temperature + 0.3**2 * by_temperature, flat_soc)
        shape = np.kron(0.3**2 * flat_temperature + 0.2**2 * by_temperature, by_soc)
        together = block_diag(0.0, np.ones((TABLES - 1, TABLES - 1)))
        tables = np.kron(np.eye(TABLES), level + shape + 0.03**2 * np.eye(len(level)))
        tables += np.kron(together, level)
        # Hysteresis would soak up any mismatch between charge and discharge, so it is held closer.
        tables[: len(level), : len(level)] *= 0.25
        lag = 0.4**2 + 0.2**2 * by_temperature + 0.03**2 * np.eye(len(by_temperature))
        return block_diag(ocv, entropic, tables, lag, lag, 0.5**2)

    def ocv_v(self, x: Floats) -> tuple[Floats, Floats]:
        """At the knots, and its derivative by its own unknowns."""
        part = x[self.at["ocv"]]
        count = len(part)
        by_steps = -np.triu(np.ones((count, count - 1))) * np.exp(part[:-1])
        return part[-1] + by_steps.sum(1), np.c_[by_steps, np.ones(count)]

    def sections(self, x: Floats, error_v: Floats) -> tuple[Ocv, Circuit]:
        warm_v = self.ocv_v(x)[0]
        cold_v, hot_v = x[self.at["entropic"]].reshape(2, -1) @ weights(self.soc, self.ocv_soc).T
        rise_v = 2e-5 * np.arange(len(warm_v))
        curves = np.maximum.accumulate([warm_v + cold_v, warm_v, warm_v + hot_v] - rise_v, 1)
        tables = np.exp(x[self.at["tables"]]).reshape(TABLES, len(TEMPERATURES_C), -1)
        ocv = Ocv(
            soc=self.ocv_soc.round(5).tolist(),
            temperature_c=OCV_TEMPERATURES_C.tolist(),
            voltage_v=(curves + rise_v).round(5).tolist(),
            hysteresis_width=figures(np.exp(x[self.at["width"]]))[0],
        )
        return ocv, Circuit(
            soc=self.soc.round(5).tolist(),
            temperature_c=TEMPERATURES_C.tolist(),
            hysteresis_v=figures(tables[0]),
            series_ohm_ah=figures(tables[1]),
            branch_ohm_ah=figures(tables[2:]),
            error_v=figures(error_v),
            lag_per_c=figures(np.exp(x[self.at["lag"]]).reshape(2, -1).T),
        )


def figures(values: Floats) -> list:
    """To three figures, as nested lists."""
    return np.vectorize(lambda value: float(f"{value:.3g}"))(values).tolist()
