"""The state of many cells, as rows of arrays."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray


def seed_of(cell_id: str) -> int:
    """The start of a cell's random numbers: the same in every process."""
    digest = hashlib.blake2b(cell_id.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little")


def grown(array: np.ndarray, size: int) -> np.ndarray:
    # np.zeros takes no memory until it is written, so the spare rows are free.
    new = np.zeros((size, *array.shape[1:]), array.dtype)
    new[: len(array)].view(np.uint8)[...] = array.view(np.uint8)
    return new


def _one_turn(ids: Sequence[str]) -> Sequence[str]:
    """The ids that a long list repeats in turn, as a recording does; or else all of it.

    Comparing is several times quicker than looking each one up.
    """
    with contextlib.suppress(ValueError):
        period = ids.index(ids[0], 1, len(ids) // 4) if len(ids) > 1000 else 0
        if period and ids[period : 3 * period] == ids[: 2 * period]:
            return ids[:period] if ids[period:] == ids[:-period] else ids
    return ids


class Annex:
    """Rows for some of a table's slots. Row 0 is nobody's, and stays zeros."""

    def __init__(self, dtype: np.dtype) -> None:
        self.rows = np.zeros(1, dtype)
        self.place = np.zeros(0, np.int32)  # by slot: its row, or 0
        self._free: list[int] = []

    def give(self, slots: NDArray[np.int64]) -> None:
        """A row of zeros to each that has none. This may replace `rows`."""
        for slot in np.unique(slots[self.place[slots] == 0]).tolist():
            if not self._free:
                size = len(self.rows)
                self.rows = grown(self.rows, 2 * size)
                self._free = list(range(2 * size - 1, size - 1, -1))
            self.place[slot] = self._free.pop()

    def take_back(self, slots: NDArray[np.int64]) -> None:
        for slot in np.unique(slots[self.place[slots] != 0]).tolist():
            self._bytes_of(slot)[:] = 0
            self._free.append(int(self.place[slot]))
            self.place[slot] = 0

    def dump(self, slot: int) -> bytes:
        return self._bytes_of(slot).tobytes() if self.place[slot] else b""

    def load(self, slot: int, data: bytes) -> None:
        if bool(data) != bool(self.place[slot]):
            (self.give if data else self.take_back)(np.array([slot]))
        if data:
            self._bytes_of(slot)[:] = np.frombuffer(data, np.uint8)

    def _bytes_of(self, slot: int) -> NDArray[np.uint8]:
        return self.rows[self.place[slot] :][:1].view(np.uint8)


class CellTable:
    """Gives each cell id a slot: one row of every array.

    The row of the arrays named in `layout` is all that a stage knows of a cell, and all that is
    saved. A new row is zeros. `profile` and `seed` follow from the id, and are not saved.

    The `annex` is a last part of the row, which takes room only for the cells that use it.
    """

    def __init__(
        self,
        layout: dict[str, np.dtype],
        profile_of: Callable[[str], int],
        annex: tuple[str, np.dtype] | None = None,
    ) -> None:
        self.layout = layout | dict([annex] if annex else [])
        self.annex = Annex(annex[1] if annex else np.dtype([]))
        self.slot_of: dict[str, int] = {}
        self.ids: list[str] = []  # by slot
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
            self.ids[slot], self.profile[slot] = cell_id, self._profile_of(cell_id)
            self.seed[slot] = seed_of(cell_id)
        return slot

    def slots(self, cell_ids: Sequence[str]) -> NDArray[np.int64]:
        """The slot of each id."""
        turn = _one_turn(cell_ids)
        try:
            slots = np.fromiter(map(self.slot_of.__getitem__, turn), np.int64)
        except KeyError:
            slots = np.fromiter(map(self.slot, turn), np.int64)
        return slots if turn is cell_ids else np.resize(slots, len(cell_ids))

    def dump(self, cell_id: str) -> bytes:
        slot = self.slot_of[cell_id]
        parts = [array[slot : slot + 1].tobytes() for array in self.arrays.values()]
        return b"".join([*parts, self.annex.dump(slot)])

    def load(self, cell_id: str, data: bytes) -> None:
        """A row, with its annex or without."""
        if len(data) not in (self.row_bytes, self.row_bytes - self.annex.rows.itemsize):
            raise ValueError(f"a cell's state is {self.row_bytes} bytes, not {len(data)}")
        slot, start = self.slot(cell_id), 0
        for array in self.arrays.values():
            row = array[slot : slot + 1].view(np.uint8).reshape(-1)
            row[:] = np.frombuffer(data, np.uint8, len(row), start)
            start += len(row)
        self.annex.load(slot, data[start:])

    def remove(self, cell_id: str) -> None:
        self.load(cell_id, bytes(self.row_bytes - self.annex.rows.itemsize))
        self._free.append(self.slot_of.pop(cell_id))

    def _grow(self) -> None:
        size = len(self.seed)
        larger = max(8, size * 2)
        self.arrays = {name: grown(array, larger) for name, array in self.arrays.items()}
        self.profile, self.seed = grown(self.profile, larger), grown(self.seed, larger)
        self.annex.place = grown(self.annex.place, larger)
        self.ids += [""] * (larger - size)
        self._free = list(range(larger - 1, size - 1, -1))
