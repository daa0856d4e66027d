"""What a simulated pack's sensors read, and what no sensor sees. Each array has a row a step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellwatch.model.reading import Readings
from cellwatch.model.records import Record
from cellwatch.wire import packs
from cellwatch.wire.units import Floats


@dataclass(frozen=True)
class PackReadings:
    """The fields of a pack's telemetry."""

    pack_id: str
    time: Floats
    current_a: Floats
    cell_voltages_v: Floats  # a column a cell
    cell_temperatures_c: Floats  # a column a probe

    def readings(self) -> Readings:
        """As decoding `messages` would give."""
        pack = Readings.from_columns(self.pack_id, time=self.time, current_a=self.current_a)
        return packs.with_cells(pack.ids, pack.rows, self.cell_voltages_v, self.cell_temperatures_c)

    def messages(self) -> list[Record]:
        """A telemetry message a step."""
        names = "time", "current_a", "cell_voltages_v", "cell_temperatures_c"
        lines = zip(*(getattr(self, name).tolist() for name in names), strict=True)
        return [{"pack_id": self.pack_id, **dict(zip(names, line, strict=True))} for line in lines]


@dataclass(frozen=True)
class PackTruth:
    """Full and empty are where the slowest charge and discharge meet the profile's voltages."""

    capacity_ah: Floats  # from the first cell being full to the first being empty
    soc: Floats  # the share of that which is left
    limiting_cell: NDArray[np.int64]  # the one with the least charge left, from 1
    cell_capacity_ah: Floats  # a column a cell
    cell_soc: Floats
    run_outs: Floats  # not a row a step: the times of the readings that ended a discharge

    @property
    def imbalance_ah(self) -> Floats:
        """What balancing would win back."""
        return self.cell_capacity_ah.min(axis=1) - self.capacity_ah
