"""The pack message: filled in by compiled code, and turned into records a batch at a time."""

import math
from collections.abc import Sequence
from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.charge.fit import UNFIT_SIGMA
from cellwatch.jit import kernel
from cellwatch.model.compiled import Model
from cellwatch.model.ids import cell_id_of
from cellwatch.model.records import Record
from cellwatch.model.struct import Decimals, Rows, Struct, decimals_of
from cellwatch.pack import answer, bms, ends, grouping, step
from cellwatch.pack.member import HIGHEST, LOWEST, Member
from cellwatch.pack.state import Pack
from cellwatch.pack.typical import OFFSET

_BMS_KNOWN = 0.05  # the sigma, as a share, under which its capacity is given
_MODES = ("rest", "discharge", "charge")


class PackRecord(Struct):
    """schemas/packs.schema.json explains the fields."""

    row: float  # of the sample that completed the reading, in its batch
    time: float
    mode: float  # a place in _MODES
    cells: float
    cells_read: float
    limiting_cell: float  # counted from 1; NaN in a string whose cells are not seen
    weakest_cell: float
    voltage_v: Annotated[float, Decimals(4)]
    current_a: Annotated[float, Decimals(5)]
    temperature_c: Annotated[float, Decimals(2)]
    cell_voltage_min_v: Annotated[float, Decimals(5)]
    cell_voltage_max_v: Annotated[float, Decimals(5)]
    soc: Annotated[float, Decimals(5)]
    soc_sigma: Annotated[float, Decimals(5)]
    capacity_ah: Annotated[float, Decimals(5)]
    capacity_sigma_ah: Annotated[float, Decimals(5)]
    soh: Annotated[float, Decimals(5)]
    energy_wh: Annotated[float, Decimals(3)]
    eod_s: Annotated[float, Decimals(1)]
    eod_s_p05: Annotated[float, Decimals(1)]
    eod_s_p95: Annotated[float, Decimals(1)]
    full_s: Annotated[float, Decimals(1)]
    discharge_power_w: Annotated[float, Decimals(2)]
    imbalance_ah: Annotated[float, Decimals(5)]
    current_offset_a: Annotated[float, Decimals(5)]
    discharge_limit_a: Annotated[float, Decimals(2)]
    empty_v: Annotated[float, Decimals(3)]
    bms_soc: Annotated[float, Decimals(4)]
    bms_capacity_ah: Annotated[float, Decimals(3)]
    bms_trust: Annotated[float, Decimals(3)]


_SCALES = 10.0 ** np.array(decimals_of(PackRecord))
_NUMBERS = list(PackRecord.__annotations__)[-len(_SCALES) :]


@kernel
def write(
    out: PackRecord, row: int, pack: Pack, members: Rows[Member], model: Model, by_total: bool
) -> None:
    whole, rated_ah, series = pack.ends, model.capacity_ah, model.series_cells
    out.row, out.time = row, pack.guard.time
    out.mode = step.mode(pack)
    out.cells, out.cells_read = len(members), 0 if by_total else pack.usable
    out.limiting_cell, out.weakest_cell = pack.answer.limiting + 1, whole.weakest + 1
    lowest_v, highest_v, whole_v, hottest_c = math.inf, -math.inf, 0.0, -math.inf
    for k in range(len(members)):
        member = members[k]
        whole_v += pack.voltage_v + member.apart_v
        if member.usable:
            lowest_v, highest_v = min(lowest_v, member.voltage_v), max(highest_v, member.voltage_v)
        if -38 < member.temperature_c < 250:
            hottest_c = max(hottest_c, member.temperature_c)
    out.voltage_v = (pack.guard.voltage_v if by_total else whole_v) * series
    out.imbalance_ah = whole.imbalance * rated_ah
    if pack.is_string:
        out.cells, out.limiting_cell, out.weakest_cell = series, math.nan, math.nan
        lowest_v, highest_v = _extreme_v(members[LOWEST]), _extreme_v(members[HIGHEST])
        out.imbalance_ah = math.nan
    out.current_a, out.temperature_c = pack.guard.current_c * rated_ah, hottest_c
    out.cell_voltage_min_v, out.cell_voltage_max_v = lowest_v, highest_v
    out.soc, out.soc_sigma = ends.soc_of_pack(whole, step.soc(pack)), whole.soc_sigma
    out.capacity_ah = whole.capacity * rated_ah
    out.soh = whole.capacity / whole.window_share
    out.capacity_sigma_ah = whole.capacity_sigma * rated_ah
    size = rated_ah * (series if by_total else series * len(members))
    out.energy_wh, out.discharge_power_w = pack.answer.energy * size, pack.answer.power * size
    times = answer.times(pack.answer, pack.guard.time)
    out.eod_s, out.eod_s_p05, out.eod_s_p95, out.full_s = times
    out.current_offset_a = pack.typical.x[OFFSET] * rated_ah
    out.discharge_limit_a = step.discharge_limit_c(pack, model) * rated_ah
    out.empty_v, out.bms_soc = whole.cutoff_v, bms.soc_at(pack.bms, pack.guard.time)
    out.bms_capacity_ah = out.bms_trust = math.nan
    if pack.bms.heard:
        implied, sigma = bms.capacity(pack.bms)
        if sigma < _BMS_KNOWN * implied:
            out.bms_capacity_ah, out.bms_trust = implied * rated_ah, whole.bms_trust
    if grouping.is_unfit(pack.groups):
        out.capacity_ah = out.capacity_sigma_ah = out.soh = out.energy_wh = math.nan
        out.imbalance_ah, out.soc_sigma = math.nan, max(out.soc_sigma, UNFIT_SIGMA)


@kernel
def _extreme_v(member: Member) -> float:
    return member.voltage_v if member.sent and member.usable else math.nan


def records(written: NDArray[np.void], pack_ids: Sequence[str]) -> list[Record]:
    table = written.view(np.float64).reshape(-1, len(PackRecord.__annotations__))
    numbers = np.rint(table[:, -len(_SCALES) :] * _SCALES) / _SCALES + 0.0
    values = numbers.astype(object)
    values[~np.isfinite(numbers)] = None
    return [
        {
            "pack_id": pack_id,
            "time": time,
            "mode": _MODES[int(mode)],
            "cells": int(cells),
            "cells_read": int(read),
            "limiting_cell": cell_id_of(pack_id, int(limiting)) if limiting > 0 else None,
            "weakest_cell": cell_id_of(pack_id, int(weakest)) if weakest > 0 else None,
            **dict(zip(_NUMBERS, rest, strict=True)),
        }
        for pack_id, (_, time, mode, cells, read, limiting, weakest), rest in zip(
            pack_ids, table[:, : -len(_SCALES)].tolist(), values.tolist(), strict=True
        )
    ]
