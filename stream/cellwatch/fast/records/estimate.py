"""The estimate message: filled in by compiled code, and turned into records a batch at a time."""

import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.cell import Cell, LoneCell
from cellwatch.fast.charge import fit, soc
from cellwatch.fast.charge.gaussian_sum import INVERSE_SOH, MEAN
from cellwatch.fast.discharge import energy
from cellwatch.fast.discharge.eod import Present
from cellwatch.fast.handover import Headline, Shared
from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import clip, drive_of, steady
from cellwatch.model.compiled import Model
from cellwatch.model.records import Record
from cellwatch.model.struct import Decimals, Struct, decimals_of


class Estimate(Struct):
    """schemas/estimates.schema.json explains the fields."""

    row: float  # of the sample, in its batch
    time: float
    mode: float  # a place in MODES
    smo_valid: float
    voltage_v: Annotated[float, Decimals(5)]
    current_a: Annotated[float, Decimals(5)]
    temperature_c: Annotated[float, Decimals(3)]
    soc: Annotated[float, Decimals(5)]
    soc_sigma: Annotated[float, Decimals(5)]
    model_voltage_v: Annotated[float, Decimals(5)]
    core_temperature_c: Annotated[float, Decimals(3)]
    heat_w: Annotated[float, Decimals(4)]
    resistance_ohm: Annotated[float, Decimals(7)]
    capacity_ah: Annotated[float, Decimals(5)]
    current_offset_a: Annotated[float, Decimals(5)]
    eod_s: Annotated[float, Decimals(1)]
    eod_s_p05: Annotated[float, Decimals(1)]
    eod_s_p95: Annotated[float, Decimals(1)]
    eod_s_pf: Annotated[float, Decimals(1)]
    soc_coulomb: Annotated[float, Decimals(5)]
    soc_ekf: Annotated[float, Decimals(5)]
    soc_smo: Annotated[float, Decimals(5)]
    capacity_smo_ah: Annotated[float, Decimals(5)]
    core_temperature_smo_c: Annotated[float, Decimals(3)]
    heat_smo_w: Annotated[float, Decimals(4)]
    model_voltage_coulomb_v: Annotated[float, Decimals(5)]
    model_voltage_ekf_v: Annotated[float, Decimals(5)]
    capacity_sigma_ah: Annotated[float, Decimals(5)]
    energy_wh: Annotated[float, Decimals(4)]
    discharge_power_w: Annotated[float, Decimals(3)]
    full_s: Annotated[float, Decimals(1)]
    eod_s_steady: Annotated[float, Decimals(1)]


KEYS = ("cell_id", *list(Estimate.__annotations__)[1:])
_SCALES = 10.0 ** np.array(decimals_of(Estimate))
MODES = np.array(["rest", "discharge", "charge"], object)


@kernel
def _write_own(out: Estimate, row: int, cell: Cell, model: Model, sample: Sample) -> None:
    """What a cell has of its own, in a pack or not."""
    series, rated_ah, observer = model.series_cells, model.capacity_ah, cell.sliding_mode
    out.row, out.time = row, sample.time
    out.voltage_v, out.current_a = cell.guard.voltage_v * series, cell.guard.current_c * rated_ah
    out.temperature_c = sample.surface_c
    out.model_voltage_v = cell.resistance.model_voltage_v * series
    out.core_temperature_c = cell.thermal.centre_c if cell.thermal.started else math.nan
    out.heat_w = cell.thermal.heat_w * series
    out.resistance_ohm = cell.ohm_ah * series / rated_ah
    out.soc_coulomb, out.soc_ekf = cell.coulomb.soc, clip(cell.ekf.soc, 0.0, 1.0)
    out.model_voltage_coulomb_v = cell.coulomb.model_voltage_v * series
    out.model_voltage_ekf_v = cell.ekf.model_voltage_v * series
    observed = 1.0 if observer.started else math.nan
    out.smo_valid, out.soc_smo = observer.valid, observer.soc * observed
    out.capacity_smo_ah = observer.capacity_ah * observed
    out.core_temperature_smo_c = observer.core_c * observed
    out.heat_smo_w = observer.heat_w * series * observed


@kernel
def _particles_s(cell: Cell, mean_c: float) -> float:
    pf = cell.particles
    return 3600 * clip(pf.end_depth - pf.depth, 0.0, 2.0) * cell.charge.capacity / mean_c


@kernel
def write_lone(
    out: Estimate, row: int, cell: Cell, lone: LoneCell, model: Model, sample: Sample
) -> None:
    _write_own(out, row, cell, model, sample)
    charge, eod, bank = cell.charge, cell.eod, lone.gaussian_sum
    rated_ah, rest_c = model.capacity_ah, model.filter.rest_current_c
    out.mode = 1 if sample.load_c > rest_c else 2 if sample.load_c < -rest_c else 0
    out.soc, out.soc_sigma = soc.published(charge, model)
    out.capacity_ah = charge.capacity * charge.usable * rated_ah
    out.current_offset_a = charge.offset_c * rated_ah
    out.eod_s, out.eod_s_p05, out.eod_s_p95 = eod.median_s, eod.low_s, eod.high_s
    out.eod_s_steady = eod.steady_s
    out.eod_s_pf = math.nan if math.isnan(eod.steady_s) else _particles_s(cell, lone.load.mean_c)
    now = Present(charge, bank, cell.resistance.scale, sample.temperature_c, 0.0)
    drive = drive_of(cell.branches, sample.load_c, sample.temperature_c)
    size = rated_ah * model.series_cells
    out.energy_wh = size * energy.energy_left(eod, now, model)
    out.discharge_power_w = size * energy.power_limit(now, model, drive, sample.voltage_v)
    # The published capacity waits for a cycle's end.
    off_scale = charge.capacity * charge.inverse_soh - 1
    share = math.sqrt(bank.p[MEAN, INVERSE_SOH, INVERSE_SOH] / charge.inverse_soh**2 + off_scale**2)
    out.capacity_sigma_ah = share * out.capacity_ah
    charging_c = -cell.branches.x60
    out.full_s = math.nan
    if out.mode == 2 and charging_c > 0:
        out.full_s = 3600 * (1 - out.soc) * charge.capacity * charge.usable / charging_c
    if not fit.fits(cell.fit):
        out.capacity_ah = out.capacity_sigma_ah = out.energy_wh = math.nan
        out.soc_sigma = max(out.soc_sigma, fit.UNFIT_SIGMA)


@kernel
def write_member(
    out: Estimate,
    row: int,
    cell: Cell,
    model: Model,
    sample: Sample,
    shared: Shared,
    pack: Headline,
) -> None:
    """The headline answers are the pack's, which knows more than any one of its cells."""
    _write_own(out, row, cell, model, sample)
    rated_ah, size = model.capacity_ah, model.capacity_ah * model.series_cells
    out.current_offset_a = shared.offset_c * rated_ah
    out.mode, out.soc, out.soc_sigma = pack.mode, shared.soc, pack.soc_sigma
    out.capacity_sigma_ah = pack.capacity_sigma * rated_ah
    out.capacity_ah = shared.capacity * rated_ah if pack.capacity_sigma >= 0 else math.nan
    out.eod_s, out.eod_s_p05, out.eod_s_p95 = pack.eod_s, pack.eod_low_s, pack.eod_high_s
    out.energy_wh, out.discharge_power_w = pack.energy * size, pack.power * size
    out.full_s, out.eod_s_steady, out.eod_s_pf = pack.full_s, math.nan, math.nan
    if pack.eod_s >= 0 and shared.mean_c > 0:
        drive = steady(shared.mean_c, shared.mean_c, sample.temperature_c)
        out.eod_s_steady = energy.seconds_to_spend(
            pack.energy, shared.soc, drive, cell.resistance.scale, model
        )
        out.eod_s_pf = _particles_s(cell, shared.mean_c) if cell.eod.active else math.nan


@dataclass(frozen=True)
class Estimates:
    """As compiled code left them, which is a small part of the memory and the work of records."""

    written: NDArray[np.void]
    cell_ids: list[str]

    def __len__(self) -> int:
        return len(self.cell_ids)

    def cut(self, first: int, last: int) -> "Estimates":
        return Estimates(self.written[first:last], self.cell_ids[first:last])

    def numbers(self) -> NDArray[np.float64]:
        """Rounded, with a column for each of KEYS."""
        numbers = self.written.view(np.float64).reshape(-1, len(KEYS)).copy()
        rounded = numbers[:, -len(_SCALES) :]
        rounded[:] = np.rint(rounded * _SCALES) / _SCALES + 0.0
        return numbers

    def records(self) -> list[Record]:
        numbers = self.numbers()
        values = numbers.astype(object)
        values[~np.isfinite(numbers)] = None
        values[:, 0] = self.cell_ids
        values[:, 2] = MODES[self.written["mode"].astype(int)]
        values[:, 3] = self.written["smo_valid"] > 0
        return [dict(zip(KEYS, each)) for each in values.tolist()]  # noqa: B905


def rows_of(written: NDArray[np.void]) -> list[int]:
    """The position of each one's sample in its batch."""
    return written["row"].astype(int).tolist()
