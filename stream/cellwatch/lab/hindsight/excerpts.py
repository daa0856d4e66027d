"""The few thousand points of a battery's recording that its charts in the report need."""

import warnings
from collections.abc import Container, Mapping

import numpy as np

from cellwatch.lab.hindsight import truth
from cellwatch.lab.hindsight.recording import Battery, Columns, rows_of
from cellwatch.model.records import Record

_POINTS_IN_ALL = 24_000
_PACK_POINTS = 1600
_ESTIMATES = (
    *("time", "voltage_v", "current_a", "temperature_c", "core_temperature_c", "soc", "soc_sigma"),
    *("eod_s", "eod_s_p05", "eod_s_p95", "true_eod_s", "reference_soc", "reference_core_c"),
)
_HISTORY = (
    *("cycle", "capacity_ah", "measured_capacity_ah"),
    *("rul_cycles", "rul_cycles_p05", "rul_cycles_p95", "true_rul_cycles"),
)


def excerpt(cell: Battery, cells: int) -> Record:
    """A cell as static/charts.js takes it, within its share of the points of `cells` cells."""
    points = min(4000, _POINTS_IN_ALL // cells)
    history = dict(cell.health)
    if life := truth.end_of_life(cell):
        left = life - history["cycle"]
        history["true_rul_cycles"] = np.where(left >= 0, left, np.nan)
    return {
        "cell_id": cell.id,
        "health": cell.last_health,
        "history": _thinned(history, _HISTORY, "measured_capacity_ah", points // 2),
        "periods": [
            {"name": name, "estimates": _thinned(part, _ESTIMATES, "voltage_v", most)}
            for name, part, most in _periods(cell, points)
        ],
    }


def _periods(cell: Battery, points: int) -> list[tuple[str, Columns, int]]:
    """The whole recording and, since that hides them when they are many, a few discharges."""
    if not cell.estimates:
        return []
    time = cell.estimates["time"]
    estimates = cell.estimates | {"true_eod_s": np.full(len(time), np.nan)}
    found = truth.Truth(cell.pack or cell).discharges
    usable = []
    for number, discharge in enumerate(found, 1):
        rows = slice(time.searchsorted(discharge.start), time.searchsorted(discharge.end, "right"))
        if discharge.scored:
            estimates["true_eod_s"][rows] = discharge.end - time[rows]
        if rows.stop - rows.start > 5:
            usable.append((f"Discharge {number}", rows_of(estimates, rows), points // 6))
    whole = ("Whole recording", estimates, points // 2)
    if len(found) < 2 or not usable:
        return [whole]
    few = [usable[k] for k in sorted({0, len(usable) // 2, len(usable) - 1})]
    return [*few, whole] if len(found) > 6 else [whole, *few]


def charge(pack: Battery) -> Record:
    return _thinned(pack.estimates, ("time", "soc", "soc_sigma"), "soc", _PACK_POINTS)


def extremes(pack: Battery) -> Record:
    """The lowest and the highest cell. Thinning keeps the peaks of each, and of their spread."""
    e = pack.estimates
    lowest_v, highest_v = e["cell_voltage_min_v"], e["cell_voltage_max_v"]
    both = {"lowest_v": lowest_v, "highest_v": highest_v, "spread_v": highest_v - lowest_v}
    sent = rows_of(both | {"time": e["time"]}, np.isfinite(both["spread_v"]))
    rows = [_rows_to_keep(sent[name], _PACK_POINTS // 2) for name in both]
    return {name: v[np.unique(np.concatenate(rows))].round(4) for name, v in sent.items()}


def spread(pack: Battery, cells: Mapping[int, Columns], singled_out: Container[int]) -> Record:
    """From the median cell: a line for each cell that is singled out, a band for the rest."""
    e = pack.estimates
    apart = {"time": e["time"], "spread_v": e["cell_voltage_max_v"] - e["cell_voltage_min_v"]}
    voltage = _thinned(apart, tuple(apart), "spread_v", _PACK_POINTS)
    if not cells:
        return {"time": [], "voltage": voltage}
    time = np.unique(max((columns["time"] for columns in cells.values()), key=len))
    soc, ah = (
        np.array([_at(time, columns["time"], columns[name]) for columns in cells.values()])
        for name in ("soc", "capacity_ah")
    )
    with warnings.catch_warnings(action="ignore"):  # of moments at which no cell is known
        return {
            "time": time,
            "soc": _lines(soc - np.nanmedian(soc, axis=0), list(cells), singled_out),
            "capacity": _lines(ah / np.nanmedian(ah, axis=0) - 1, list(cells), singled_out),
            "voltage": voltage,
        }


def _at(wanted: np.ndarray, time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A cell that missed readings has its rows at other times than the rest."""
    order = np.argsort(time, kind="stable")
    return np.interp(wanted, time[order], values[order], left=np.nan, right=np.nan)


def _lines(apart: np.ndarray, numbers: list[int], singled_out: Container[int]) -> Record:
    percent, own = (100 * apart).round(2), np.array([n in singled_out for n in numbers])
    rest = percent if own.all() else percent[~own]
    return {
        "low": np.nanmin(rest, axis=0),
        "high": np.nanmax(rest, axis=0),
        "cells": {str(numbers[k]): percent[k] for k in np.flatnonzero(own)},
    }


def _thinned(columns: Columns, names: tuple[str, ...], by: str, most: int) -> Columns:
    if not columns:
        return {}
    rows = _rows_to_keep(columns[by], most)
    return {name: columns[name][rows].round(4) for name in names if name in columns}


def _rows_to_keep(by: np.ndarray, most: int) -> np.ndarray:
    """At most about `most` rows: the ends, and the lowest and highest of `by` in each stretch."""
    count = len(by)
    rows = np.arange(count)
    if count > most:
        size = -(-2 * count // most)
        values = np.pad(by, (0, -count % size), "edge").reshape(-1, size)
        low = np.where(np.isnan(values), np.inf, values).argmin(axis=1)
        high = np.where(np.isnan(values), -np.inf, values).argmax(axis=1)
        rows = np.unique(np.concatenate(([0, count - 1], rows[::size] + low, rows[::size] + high)))
    return rows
