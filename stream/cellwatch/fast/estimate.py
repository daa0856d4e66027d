"""The estimate message: filled in by compiled code, and turned into records a batch at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast import soc
from cellwatch.fast.reading import Reading
from cellwatch.jit import kernel
from cellwatch.model.circuit import clip
from cellwatch.model.records import Record

# Each number, and the decimals it is published with.
_DIGITS = {
    "voltage_v": 5,
    "current_a": 5,
    "temperature_c": 3,
    "soc": 5,
    "soc_sigma": 5,
    "model_voltage_v": 5,
    "core_temperature_c": 3,
    "heat_w": 4,
    "resistance_ohm": 7,
    "capacity_ah": 5,
    "current_offset_a": 5,
    "eod_s": 1,
    "eod_s_p05": 1,
    "eod_s_p95": 1,
    "eod_s_pf": 1,
    "soc_coulomb": 5,
    "soc_ekf": 5,
    "soc_smo": 5,
    "capacity_smo_ah": 5,
    "core_temperature_smo_c": 3,
    "heat_smo_w": 4,
    "model_voltage_coulomb_v": 5,
    "model_voltage_ekf_v": 5,
}
_AS_THEY_ARE = ("row", "time", "mode", "smo_valid")
ESTIMATE = np.dtype([(name, "f8") for name in (*_AS_THEY_ARE, *_DIGITS)])
_KEYS = ("cell_id", *_AS_THEY_ARE[1:], *_DIGITS)
_SCALES = 10.0 ** np.array(list(_DIGITS.values()))
_MODES = np.array(["rest", "discharge", "charge"], object)


@kernel
def write(out: Any, row: int, cell: Any, m: Any, r: Reading) -> None:
    series, rated_ah, rest_c = m.series_cells, m.capacity_ah, m.filter.rest_current_c
    c, e, o, p = cell.charge, cell.eod, cell.sliding, cell.particles
    out.row, out.time = row, r.time
    out.mode = 1 if r.load_c > rest_c else 2 if r.load_c < -rest_c else 0
    out.voltage_v, out.current_a = r.voltage_v * series, r.current_c * rated_ah
    out.temperature_c = r.surface_c
    out.soc, out.soc_sigma = soc.published(c)
    out.model_voltage_v = cell.resistance.model_voltage_v * series
    out.core_temperature_c = cell.thermal.centre_c if cell.thermal.started else math.nan
    out.heat_w = cell.thermal.heat_w * series
    out.resistance_ohm = cell.ohm_ah * series / rated_ah
    out.capacity_ah, out.current_offset_a = c.capacity * c.usable * rated_ah, c.offset_c * rated_ah
    out.eod_s, out.eod_s_p05, out.eod_s_p95 = e.median_s, e.low_s, e.high_s
    left = clip(p.end_depth - p.depth, 0.0, 2.0) * c.capacity
    out.eod_s_pf = math.nan if math.isnan(e.median_s) else 3600 * left / cell.load.mean_c
    out.soc_coulomb, out.soc_ekf = cell.coulomb.soc, clip(cell.ekf.soc, 0.0, 1.0)
    out.model_voltage_coulomb_v = cell.coulomb.model_voltage_v * series
    out.model_voltage_ekf_v = cell.ekf.model_voltage_v * series
    observed = 1.0 if o.started else math.nan
    out.smo_valid, out.soc_smo = o.valid, o.soc * observed
    out.capacity_smo_ah = o.capacity_ah * observed
    out.core_temperature_smo_c, out.heat_smo_w = o.core_c * observed, o.heat_w * series * observed


@dataclass(frozen=True)
class Estimates:
    """As `write` left them, which is a small part of the memory and the work of records."""

    written: NDArray[np.void]
    cell_ids: list[str]

    def __len__(self) -> int:
        return len(self.cell_ids)

    def cut(self, first: int, last: int) -> "Estimates":
        return Estimates(self.written[first:last], self.cell_ids[first:last])

    def records(self) -> list[Record]:
        numbers = self.written.view(np.float64).reshape(-1, len(_KEYS)).copy()
        rounded = numbers[:, len(_AS_THEY_ARE) :]
        rounded[:] = np.rint(rounded * _SCALES) / _SCALES + 0.0
        values = numbers.astype(object)
        values[~np.isfinite(numbers)] = None
        values[:, 0] = self.cell_ids
        values[:, 2] = _MODES[self.written["mode"].astype(int)]
        values[:, 3] = self.written["smo_valid"] > 0
        return [dict(zip(_KEYS, each)) for each in values.tolist()]  # noqa: B905


def rows_of(written: NDArray[np.void]) -> list[int]:
    """The position of each one's sample in its batch."""
    return written["row"].astype(int).tolist()
