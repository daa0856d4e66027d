"""The fleet stage: each cell's latest health in, one reliability record a profile out."""

import math
import struct
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from cellwatch.fleet.weibull import Weibull, fit_weibull, kaplan_meier
from cellwatch.model.life import finite
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Record, known

MIN_FAILURES = 3  # one more than the Weibull has parameters
CURVE_POINTS = 50  # of the survival curve, so that a record stays small in any fleet

# What is kept of a health record: time, cycle, eol_reached, eol_cycle and rul_cycles, with NaN for
# unknown. Packed, a large fleet takes less memory, and becomes an array at once.
_CELL = struct.Struct("5d")


class FleetStage:
    """Its records depend on each cell's latest health, and not on the order of the cells."""

    def __init__(self, profiles: ProfileSet) -> None:
        self._profiles = profiles
        self._horizon = {p.name: p.life.fleet_horizon_cycles for p in reversed(profiles.profiles)}
        self._cells: dict[str, dict[str, bytes]] = {name: {} for name in sorted(self._horizon)}
        self._records: dict[str, Record] = {}

    def update(self, health: Iterable[Record]) -> None:
        for record in health:
            cell_id, cycle = record.get("cell_id"), finite(record.get("cycle"))
            if isinstance(cell_id, str) and cycle >= 0:
                name = self._profiles.of(cell_id).name
                # The prior gives like cells one life, which a fit would take for a sharp finding.
                assumed = record.get("rul_basis") == "prior"
                self._cells[name][cell_id] = _CELL.pack(
                    finite(record.get("time")),
                    cycle,
                    record.get("eol_reached") is True,
                    finite(record.get("eol_cycle")),
                    math.nan if assumed else finite(record.get("rul_cycles")),
                )
                self._records.pop(name, None)

    def remove(self, cell_id: str) -> None:
        name = self._profiles.of(cell_id).name
        if self._cells[name].pop(cell_id, None):
            self._records.pop(name, None)

    def add_cells_of(self, other: "FleetStage") -> None:
        for name, cells in other._cells.items():  # noqa: SLF001
            self._cells[name] |= cells
        self._records.clear()

    def records(self) -> list[Record]:
        """One record for each profile that has a cell."""
        for name, cells in self._cells.items():
            if cells and name not in self._records:
                self._records[name] = _summarise(name, list(cells.values()), self._horizon[name])
        return [self._records[name] for name, cells in self._cells.items() if cells]


def _summarise(name: str, cells: list[bytes], horizon: int) -> Record:
    table = np.frombuffer(b"".join(cells)).reshape(len(cells), -1)
    table = table[np.lexsort(table.T[1:])]  # sums must not depend on the order of arrival
    time, cycle, reached, eol_cycle, rul = table.T
    alive = reached == 0
    # A cell that was already worn out when first seen has no known life, and is in neither fit.
    failed = ~alive & (eol_cycle >= 0)
    forecast = alive & (rul >= 0)
    ages = np.maximum(np.where(failed, eol_cycle, cycle), 1)
    seen = failed | alive
    fit, message = _fit(ages[seen], failed[seen], "reached end of life")
    lives = np.where(forecast, ages + rul, ages)
    predicted, caveat = _fit(lives[seen], (failed | forecast)[seen], "a known or forecast life")
    at, surviving = kaplan_meier(ages[seen], failed[seen])
    shown = np.linspace(0, len(at) - 1, min(len(at), CURVE_POINTS)).round().astype(int)
    return {
        "profile": name,
        "time": known(float(np.fmax.reduce(time)), 6),
        "cells": len(cells),
        "alive": int(alive.sum()),
        "failed": int(failed.sum()),
        "failed_before_seen": int((~seen).sum()),
        "horizon_cycles": horizon,
        **_figures(fit, message),
        "expected_failures": fit and known(fit.expected_failures(ages[alive], horizon), 2),
        "survival": [[float(at[k]), known(float(surviving[k]), 5)] for k in shown],
        "predicted": {
            **_figures(predicted, caveat),
            "expected_failures": int((rul[forecast] <= horizon).sum()) if forecast.any() else None,
        },
    }


def _fit(
    ages: NDArray[np.float64], failed: NDArray[np.bool_], what: str
) -> tuple[Weibull | None, str | None]:
    count = int(failed.sum())
    if count < MIN_FAILURES:
        return (
            None,
            f"Too few cells for a fit: it takes {MIN_FAILURES} that have {what}, not {count}.",
        )
    fit = fit_weibull(ages, failed)
    return fit, None if fit else "The lives are too alike for a fit."


def _figures(fit: Weibull | None, message: str | None) -> Record:
    unknown = (math.nan,) * 3
    triples = {
        "shape": (fit.shape, *fit.shape_interval()) if fit else unknown,
        "scale_cycles": fit.life(1 - 1 / math.e) if fit else unknown,
        "b10_cycles": fit.life(0.1) if fit else unknown,
    }
    figures = {
        name + ending: known(value, 3 if name == "shape" else 1)
        for name, triple in triples.items()
        for ending, value in zip(("", "_p05", "_p95"), triple, strict=True)
    }
    return {"message": message, **figures}
