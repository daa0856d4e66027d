"""The part of a profile that describes how its cells age."""

import math

from pydantic import Field

from cellwatch.model.section import Section


def finite(value: object) -> float:
    """A field of a record as a number; NaN if it is missing, or is anything else."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return math.nan
    return float(value) if abs(value) < 1e15 else math.nan


class Life(Section):
    """What is known about ageing before a cell is seen."""

    warning_cycles: float = Field(20, ge=0, description="Warn with this many cycles left,")
    warning_fraction: float = Field(0.15, ge=0, lt=1, description="or this share of life.")
    fleet_horizon_cycles: int = Field(100, ge=1, description="Count failures this far ahead.")
