"""What the engine keeps beside a stage's table, and how that table is saved and restored."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from cellwatch.alerts.record import alert_record
from cellwatch.engine.state.format import Corrupt, Entry, SavedCell, basis_of, key_of, seal, unseal
from cellwatch.engine.state.layout import Layout
from cellwatch.model.ids import pack_of
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Record
from cellwatch.model.table import CellTable

_IN_PACK = ":pack"  # after a firing alert that is the cell's own, but names its pack


class Unusable(Exception):
    """A cell's or pack's saved state is sound, but not for these settings."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def check_basis(saved: bytes, basis: bytes) -> None:
    if saved != basis:
        detail = "was saved under a profile with another chemistry, capacity_ah or series_cells"
        raise Unusable("profile", detail)


class Converters:
    """From the rows of any saved layout to those of one."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._made: dict[bytes, Callable[[memoryview], bytes]] = {}

    def convert(
        self, rows: bytes | memoryview, layout_id: bytes, layouts: Mapping[bytes, Layout]
    ) -> bytes:
        if layout_id == self._layout.id:
            return bytes(rows)
        if (old := layouts.get(layout_id)) is None:
            raise Corrupt
        if layout_id not in self._made:
            if lacking := self._layout.lacking(old):
                raise Unusable("layout", f"was saved by another release, and lacks {lacking[0]}")
            self._made[layout_id] = self._layout.converter(old)
        convert, view, size = self._made[layout_id], memoryview(rows), old.row_bytes
        return b"".join(convert(view[at : at + size]) for at in range(0, len(view), size))


class Cells:
    """For each cell of a table: when it was heard, whether it is saved, and what is firing."""

    def __init__(self, stage: str, table: CellTable, profiles: ProfileSet) -> None:
        self.stage = stage
        self.table = table
        self.layout = Layout.of(table.layout)
        self.retuned = 0  # cells restored under a profile that has changed since
        marks = [(basis_of(p), p.fingerprint()) for p in profiles.profiles]
        self._marks = [marks[index] for index in profiles.given]
        self._profiles = profiles
        self._heard = np.zeros(0)
        self._changed = np.zeros(0, bool)
        self._removed: set[str] = set()
        self._firing: dict[str, list[str]] = {}
        self._converters = Converters(self.layout)

    def touch(self, slots: NDArray[np.int64] | int, now: float) -> None:
        """Note input for these cells."""
        if extra := len(self.table.seed) - len(self._heard):
            self._heard = np.pad(self._heard, (0, extra))
            self._changed = np.pad(self._changed, (0, extra))
        self._heard[slots], self._changed[slots] = now, True

    def note(self, alerts: Iterable[Record]) -> None:
        for alert in alerts:
            cell_id = alert["cell_id"]
            name = f"{alert['kind']}:{alert['id'].rpartition(':')[2]}"
            others = [o for o in self._firing.pop(cell_id, ()) if o.removesuffix(_IN_PACK) != name]
            name += _IN_PACK if alert["pack_id"] else ""
            if names := [*others, name] if alert["state"] == "firing" else others:
                self._firing[cell_id] = names

    def firing(self) -> Counter[str]:
        return Counter(name.partition(":")[0] for names in self._firing.values() for name in names)

    def count_silent(self, since: float) -> int:
        return int(np.count_nonzero((self._heard > 0) & (self._heard < since)))

    def silent(self, since: float) -> list[str]:
        if not self.count_silent(since):
            return []
        return [cell_id for cell_id, k in self.table.slot_of.items() if self._heard[k] < since]

    def remove(self, cell_id: str) -> list[Record]:
        """Forget a cell. Returns the alerts that end its firing ones."""
        if cell_id in self.table:
            slot = self.table.slot(cell_id)
            self._heard[slot], self._changed[slot] = 0, False
            self.table.remove(cell_id)
        self._removed.add(cell_id)
        said = "The cell was retired or started afresh."
        ended = []
        for name in self._firing.pop(cell_id, ()):
            kind, episode, *in_pack = name.split(":")
            pack_id = place[0] if in_pack and (place := pack_of(cell_id)) else None
            ended.append(alert_record(cell_id, None, kind, int(episode), False, said, {}, pack_id))
        return ended

    @property
    def unsaved_bytes(self) -> int:
        annex = self.table.annex
        short = np.count_nonzero(annex.place[: len(self._changed)][self._changed] == 0)
        whole = np.count_nonzero(self._changed) * self.layout.row_bytes
        return int(whole - short * annex.rows.itemsize) + len(self._removed)

    def snapshot(self) -> Iterator[Entry]:
        """The cells that changed since the last one. Copied now, and encoded as they are read."""
        gone = [(key_of(self.stage, c), None) for c in self._removed if c not in self.table]
        self._removed = set()
        ids = list(self.table.slot_of)
        every = np.fromiter(self.table.slot_of.values(), np.int64, len(ids))
        chosen = self._changed[every].nonzero()[0]
        slots = every[chosen]
        self._changed[slots] = False
        parts = [
            array.view(np.uint8).reshape(len(array), self.table.layout[name].itemsize)[slots]
            for name, array in self.table.arrays.items()
        ]
        annexes = list(map(self.table.annex.dump, slots.tolist()))
        heard, profile = self._heard[slots].tolist(), self.table.profile[slots].tolist()
        firing = self._firing.copy()

        def messages() -> Iterator[Entry]:
            yield from gone
            for k, index in enumerate(chosen.tolist()):
                cell_id, (basis, mark) = ids[index], self._marks[profile[k]]
                alerts = firing.get(cell_id, [])
                row = b"".join([*(part[k] for part in parts), annexes[k]])
                saved = SavedCell(self.layout.id, basis, mark, heard[k], alerts, row)
                key = key_of(self.stage, cell_id)
                yield key, seal(key, saved.pack())

        return messages()

    def restore(self, cell_id: str, value: bytes, layouts: Mapping[bytes, Layout]) -> None:
        """Raises Corrupt or Unusable, and then the cell is not in the table."""
        saved = SavedCell.unpack(unseal(key_of(self.stage, cell_id), value))
        if saved.firing:
            self._firing[cell_id] = saved.firing
        basis, fingerprint = self._marks[self._profiles.index_of(cell_id)]
        check_basis(saved.basis, basis)
        self.table.load(cell_id, self._in_this_layout(saved, layouts))
        self.touch(slot := self.table.slot(cell_id), saved.heard)
        self._changed[slot] = (saved.layout, saved.fingerprint) != (self.layout.id, fingerprint)
        self.retuned += saved.fingerprint != fingerprint

    def _in_this_layout(self, saved: SavedCell, layouts: Mapping[bytes, Layout]) -> bytes:
        """A row that was saved without its annex stays without."""
        old = layouts.get(saved.layout, self.layout)
        absent = old.row_bytes - len(saved.row)
        row = self._converters.convert(bytes(saved.row) + bytes(absent), saved.layout, layouts)
        return row[: len(row) - self.table.annex.rows.itemsize] if absent else row
