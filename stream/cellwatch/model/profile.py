"""A profile: everything known about a type of cell before one is seen."""

import hashlib
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Literal, Self

from pydantic import Field, model_validator

from cellwatch.model.ids import cell_id_of
from cellwatch.model.life import Life
from cellwatch.model.physics import Circuit, Ocv, Thermal
from cellwatch.model.section import Section
from cellwatch.model.tuning import Alerts, Filter


class Profile(Section):
    """One type of cell."""

    format_version: Literal[1] = 1
    name: str
    chemistry: str
    capacity_ah: float = Field(gt=0, description="Capacity of a new cell: the scale of SOC.")
    cutoff_v: float = Field(gt=0, description="A discharge ends at this voltage, per cell.")
    full_v: float = Field(gt=0, description="A charge ends at this voltage, per cell.")
    eol_fraction: float = Field(
        default=0.8, gt=0, lt=1, description="Life ends at this share of capacity."
    )
    series_cells: int = Field(
        default=1, ge=1, description="Cells in series behind the measured voltage."
    )
    max_discharge_a: float | None = Field(
        default=None, gt=0, description="The most current that the battery may give."
    )
    window_share: float | None = Field(
        default=None,
        gt=0,
        le=1,
        description="Set where full_v is the owner's own: the share of the label under it.",
    )
    alerts: Alerts = Alerts()
    filter: Filter = Filter()
    thermal: Thermal = Thermal()
    ocv: Ocv
    circuit: Circuit
    life: Life = Life()

    @model_validator(mode="after")
    def _voltages_in_order(self) -> Self:
        if self.cutoff_v >= self.full_v:
            raise ValueError(
                f"cutoff_v ({self.cutoff_v:g}) must be under full_v ({self.full_v:g}). "
                "Both are for one cell; for a pack, set series_cells"
            )
        return self

    def fingerprint(self) -> bytes:
        """Eight bytes that change when any value does."""
        unset = {name for name, value in self if value is None}  # as before they were added
        return hashlib.blake2b(self.model_dump_json(exclude=unset).encode(), digest_size=8).digest()


class ProfileSet:
    """Picks a profile by cell id: the first pattern that matches, or else the default."""

    def __init__(self, default: Profile, by_pattern: Sequence[tuple[str, Profile]] = ()) -> None:
        self.profiles = [default]
        self._patterns: list[tuple[str, int]] = []
        for pattern, profile in by_pattern:
            if profile not in self.profiles:
                self.profiles.append(profile)
            self._patterns.append((pattern, self.profiles.index(profile)))
        # A gateway may send every cell of a pack whose profile was written for its total.
        self.for_kernels = [*self.profiles]
        self.given = list(range(len(self.profiles)))  # for each of those, the one it is made from
        self.of_single_cell = [*self.given]
        for index, profile in enumerate(self.profiles):
            if profile.series_cells > 1:
                self.of_single_cell[index] = len(self.for_kernels)
                self.of_single_cell.append(len(self.for_kernels))
                self.for_kernels.append(profile.model_copy(update={"series_cells": 1}))
                self.given.append(index)

    def index_of(self, cell_id: str) -> int:
        return next((k for pattern, k in self._patterns if fnmatchcase(cell_id, pattern)), 0)

    def of(self, cell_id: str) -> Profile:
        return self.profiles[self.index_of(cell_id)]

    def index_of_pack(self, pack_id: str) -> int:
        """A pack takes the profile of its first cell, so that patterns of cell ids apply."""
        return self.index_of(cell_id_of(pack_id, 1))
