"""The state of many cells, as rows of arrays."""

import hashlib
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray


def seed_of(cell_id: str) -> int:
    """The start of a cell's random numbers: the same in every process."""
    digest = hashlib.blake2b(cell_id.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little")


class CellTable:
    """Gives each cell id a slot: one row of every array.

    The row of the arrays named in `layout` is all that a stage knows of a cell, and all that is
    saved. A new row is zeros. `profile` and `seed` follow from the id, and are not saved.
    """

    def __init__(self, layout: dict[str, np.dtype], profile_of: Callable[[str], int]) -> None:
        self.layout = layout
        self.slot_of: dict[str, int] = {}
        self.arrays = {name: np.zeros(0, dtype) for name, dtype in layout.items()}
        self.profile = np.zeros(0, np.int32)
        self.seed = np.zeros(0, np.uint64)
        self._profile_of = profile_of
        self._free: list[int] = []

    def __len__(self) -> int:
        return len(self.slot_of)

    def __contains__(self, cell_id: str) -> bool:
        return cell_id in self.slot_of

    @property
    def row_bytes(self) -> int:
        return sum(dtype.itemsize for dtype in self.layout.values())

    def slot(self, cell_id: str) -> int:
        """The cell's slot, made if need be. Making one may replace the arrays."""
        slot = self.slot_of.get(cell_id)
        if slot is None:
            if not self._free:
                self._grow()
            slot = self.slot_of[cell_id] = self._free.pop()
            self.profile[slot] = self._profile_of(cell_id)
            self.seed[slot] = seed_of(cell_id)
        return slot

    def slots(self, cell_ids: Iterable[str]) -> NDArray[np.int64]:
        """The slot of each id. `cell_ids` may be read twice."""
        try:
            return np.fromiter(map(self.slot_of.__getitem__, cell_ids), np.int64)
        except KeyError:
            return np.fromiter(map(self.slot, cell_ids), np.int64)

    def dump(self, cell_id: str) -> bytes:
        slot = self.slot_of[cell_id]
        return b"".join(array[slot : slot + 1].tobytes() for array in self.arrays.values())

    def load(self, cell_id: str, data: bytes) -> None:
        if len(data) != self.row_bytes:
            raise ValueError(f"a cell's state is {self.row_bytes} bytes, not {len(data)}")
        slot, start = self.slot(cell_id), 0
        for name, dtype in self.layout.items():
            row = self.arrays[name][slot : slot + 1].view(np.uint8).reshape(-1)
            row[:] = np.frombuffer(data, np.uint8, dtype.itemsize, start)
            start += dtype.itemsize

    def remove(self, cell_id: str) -> None:
        self.load(cell_id, bytes(self.row_bytes))
        self._free.append(self.slot_of.pop(cell_id))

    def _grow(self) -> None:
        size = len(self.seed)
        larger = max(8, size * 2)

        def grown(array: np.ndarray) -> np.ndarray:
            # np.zeros takes no memory until it is written, so the spare rows are free.
            new = np.zeros((larger, *array.shape[1:]), array.dtype)
            new[:size].view(np.uint8)[...] = array.view(np.uint8)
            return new

        self.arrays = {name: grown(array) for name, array in self.arrays.items()}
        self.profile, self.seed = grown(self.profile), grown(self.seed)
        self._free = list(range(larger - 1, size - 1, -1))
