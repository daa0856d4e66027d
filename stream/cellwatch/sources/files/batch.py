"""What the file readers yield."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from cellwatch.model.reading import Readings
from cellwatch.model.records import Record
from cellwatch.wire.units import Floats

BATCH_ROWS = 65_536


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of one file. It holds readings or cycles, never both."""

    # The rejected record for a fault that is found later in the reading or cycle at a position.
    reject: Callable[[int, Record], Record]
    done: float  # the share of all input that has been read, from 0 to 1
    readings: Readings = field(default_factory=lambda: Readings.joined([]))
    cycles: list[Record] = field(default_factory=list)
    rejected: list[Record] = field(default_factory=list)
    extra: dict[str, Floats] = field(default_factory=dict)  # a value for each reading

    def take(self, positions: NDArray[np.intp]) -> "Batch":
        """With only these readings or cycles, in this order."""
        return replace(
            self,
            reject=lambda row, fault: self.reject(int(positions[row]), fault),
            readings=self.readings if self.cycles else self.readings.take(positions),
            cycles=[self.cycles[k] for k in positions] if self.cycles else [],
            extra={name: values[positions] for name, values in self.extra.items()},
        )
