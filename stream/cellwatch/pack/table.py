"""The state of many packs: a row for each, and its members side by side in a second array."""

import numpy as np
from numpy.typing import NDArray

from cellwatch.fast.guard.checks import MAX_VOLTAGE_SHARE
from cellwatch.model.ids import cell_id_of
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Indices, Readings, runs
from cellwatch.model.replacement import Replaced
from cellwatch.model.struct import Int32, Struct
from cellwatch.model.table import CellTable, grown
from cellwatch.pack.member import STAND_INS, Member
from cellwatch.pack.state import Pack


class Place(Struct):
    """Where a pack is in its table. It follows from the ids, and is not saved."""

    profile: Int32
    first: Int32  # its first member
    cells: Int32
    seats: Int32  # of those, how many are for cells. A string's stand-ins are not


def places_needed(readings: Readings) -> Indices:
    """For how many cells each row's pack must have room. 0 for a lone cell."""
    rows = readings.rows
    last = np.maximum(rows["only_cell"], rows["cells"])
    return np.fmax(last, rows["pack_cells"]).astype(np.intp)


class PackTable:
    """Each member is linked to the row of `cells` that has that cell's own estimators."""

    def __init__(self, profiles: ProfileSet, cells: CellTable) -> None:
        layout = {"pack": Pack.dtype, "pack.replaced": Replaced.dtype}
        self.rows = CellTable(layout, profiles.index_of_pack)
        self.places = np.zeros(0, Place.dtype)
        self.members = np.zeros(0, Member.dtype)
        self.vacant = 0  # members whose cells have not been heard, or have been retired
        self._cells, self._profiles = cells, profiles
        self._series = np.array([profile.series_cells for profile in profiles.for_kernels])
        self._links = np.zeros(0, np.intp)  # beside `members`: the cell's slot, or -1
        self._homes = np.zeros(0, np.int32)  # by a cell's slot: its pack's plus 1, or 0
        self._used = 0

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, pack_id: str) -> bool:
        return pack_id in self.rows

    @property
    def packs(self) -> NDArray[np.void]:
        return self.rows.arrays["pack"]

    def seat(self, readings: Readings) -> tuple[Indices, Indices]:
        """The slot of each row's pack, or -1, and of each sample's cell; made if need be."""
        packs, by_cell = np.full(len(readings), -1), readings.rows["cells"] > 0
        widths = readings.widths()
        slots, of_cells = np.empty(widths.sum(), np.intp), by_cell.repeat(widths)
        if len(rows := by_cell.nonzero()[0]):
            whole = readings if by_cell.all() else readings.take(rows)
            packs[rows] = own = self.rows.slots(whole.ids)
            slots[of_cells] = self._seat_cells(whole, own)
        if len(rows := (~by_cell).nonzero()[0]):
            ids = readings.take(rows).ids if by_cell.any() else readings.ids
            slots[~of_cells] = cells = self._cells.slots(ids)
            if len(strings := (self._series[self._cells.profile[cells]] > 1).nonzero()[0]):
                ids = ids if len(strings) == len(ids) else [ids[k] for k in strings.tolist()]
                packs[rows[strings]] = own = self.rows.slots(ids)
                self._fit()
                for slot in np.unique(own[self.places["cells"][own] == 0]).tolist():
                    self._grow(slot, STAND_INS, seats=0)
        return packs, slots

    def profile_of(self, slot: int) -> int:
        """That in whose terms its state is kept."""
        is_string = self.packs["is_string"][slot]
        return (
            self._profiles.index_of(self.rows.ids[slot]) if is_string else self.rows.profile[slot]
        )

    def _seat_cells(self, readings: Readings, packs: Indices) -> Indices:
        self._fit()
        rows, needed = readings.rows, places_needed(readings)
        for row in (needed > self.places["seats"][packs]).nonzero()[0].tolist():
            slot = int(packs[row])
            profile = self._profiles.profiles[self.rows.profile[slot]]
            if not self.places["seats"][slot] and profile.series_cells > 1:
                single = rows["pack_median_v"][row] < MAX_VOLTAGE_SHARE * profile.full_v
                self.packs["single_cells"][slot] = single
            self._grow(slot, int(needed[row]), int(needed[row]))
        firsts = self.places["first"][packs] + np.maximum(rows["only_cell"] - 1, 0)
        members = runs(firsts, rows["cells"])
        if (unheard := self._links[members] < 0).any():
            new, at = np.unique(members[unheard], return_index=True)
            owners = packs.repeat(rows["cells"])[unheard][at]
            for member, slot in zip(new.tolist(), owners.tolist(), strict=True):
                self._link(slot, member - int(self.places["first"][slot]), make=True)
        return self._links[members]

    def seat_of(self, cell_id: str) -> tuple[int, int] | None:
        """The slot of the cell's pack, and its index there."""
        cell = self._cells.slot_of.get(cell_id, len(self._homes))
        if cell >= len(self._homes) or not self._homes[cell]:
            return None
        slot = int(self._homes[cell]) - 1
        return slot, int(np.argmax(self._links[self._span(slot)] == cell))

    def unseat(self, cell_id: str) -> None:
        """Call it before a cell is removed."""
        if seat := self.seat_of(cell_id):
            self._links[self._span(seat[0])][seat[1]] = -1
            self._homes[self._cells.slot_of[cell_id]] = 0
            self.vacant += 1

    def cell_ids_of(self, slot: int) -> list[str]:
        """Of the members that are linked."""
        links = self._links[self._span(slot)][: self.packs["cells"][slot]]
        return [self._cells.ids[cell] for cell in links[links >= 0].tolist()]

    def room_of(self, pack_id: str) -> int:
        """For how many members; 0 if there is no such pack."""
        slot = self.rows.slot_of.get(pack_id)
        return 0 if slot is None else int(self.places["seats"][slot])

    def members_of(self, slot: int) -> NDArray[np.void]:
        """A view of those that the pack has heard of."""
        return self.members[self._span(slot)][: self.packs["cells"][slot]]

    def replaced(self, slot: int) -> Replaced:
        return Replaced(self.rows.arrays["pack.replaced"][slot])

    def dump(self, pack_id: str) -> tuple[bytes, bytes]:
        """The pack's row, and those of its members."""
        slot = self.rows.slot_of[pack_id]
        room, cells = self.members[self._span(slot)], self.packs["cells"][slot]
        if self.replaced(slot).count:  # the old pack's members still count their alerts
            cells = np.max(room["episode"].nonzero()[0] + 1, initial=cells)
        return self.rows.dump(pack_id), room[:cells].tobytes()

    def load(self, pack_id: str, pack: bytes, members: bytes) -> None:
        rows = np.frombuffer(members, Member.dtype)
        self.rows.load(pack_id, pack)
        self._fit()
        slot = self.rows.slot_of[pack_id]
        self._grow(slot, len(rows), seats=0 if self.packs["is_string"][slot] else len(rows))
        self.members[self._span(slot)][: len(rows)] = rows

    def remove(self, pack_id: str) -> None:
        slot = self.rows.slot_of[pack_id]
        links = self._links[self._span(slot)][: self.places["seats"][slot]]
        self._homes[links[links >= 0]] = 0
        self.vacant -= int(np.count_nonzero(links < 0))
        self.rows.remove(pack_id)
        self.places[slot] = 0

    def _span(self, slot: int) -> slice:
        place = Place(self.places[slot])
        return slice(place.first, place.first + place.cells)

    def _fit(self) -> None:
        if len(self.places) < len(self.rows.seed):
            self.places = grown(self.places, len(self.rows.seed))

    def _link(self, slot: int, index: int, *, make: bool) -> None:
        cell_id = cell_id_of(self.rows.ids[slot], index + 1)
        if make or cell_id in self._cells:
            self._links[self.places["first"][slot] + index] = cell = self._cells.slot(cell_id)
            if cell >= len(self._homes):
                self._homes = grown(self._homes, len(self._cells.seed))
            self._homes[cell] = slot + 1
            self._cells.profile[cell] = self._as_read(slot, self._cells.profile[cell])
            self.vacant -= 1

    def _as_read(self, slot: int, profile: int) -> int:
        single = self.packs["single_cells"][slot]
        return self._profiles.of_single_cell[profile] if single else profile

    def _grow(self, slot: int, cells: int, seats: int) -> None:
        """To have room for so many members. This may replace the arrays."""
        place = Place(self.places[slot])
        place.profile = self._as_read(slot, self.rows.profile[slot])
        if cells > place.cells:
            if self._used + cells > len(self.members):
                self._repack(cells)
            self._move(slot, self.members, self._links, cells)
        for index in range(place.seats, seats):
            self.vacant, place.seats = self.vacant + 1, index + 1
            self._link(slot, index, make=False)

    def _move(self, slot: int, members: NDArray[np.void], links: Indices, cells: int) -> None:
        """From its span of these arrays to the end of what is used."""
        old, place = self._span(slot), Place(self.places[slot])
        new = slice(self._used, self._used + place.cells)
        self.members[new], self._links[new] = members[old], links[old]
        place.first, place.cells = self._used, cells
        self._used += cells

    def _repack(self, more: int) -> None:
        """Into larger arrays, without the holes that packs leave when they grow or go."""
        members, links, sizes = self.members, self._links, self.places["cells"]
        size = 2 * (int(sizes.sum()) + more)
        self.members, self._links, self._used = np.zeros(size, Member.dtype), np.full(size, -1), 0
        for slot in sizes.nonzero()[0].tolist():
            self._move(slot, members, links, int(sizes[slot]))
