"""What the engine keeps beside the table of packs, and how that table is saved and restored."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from cellwatch.alerts.record import alert_record
from cellwatch.alerts.rules import Kind
from cellwatch.engine.state.cells import Converters, check_basis
from cellwatch.engine.state.format import (
    Entry,
    SavedPack,
    basis_of,
    join_pieces,
    key_of,
    seal,
    split_pieces,
    unseal,
)
from cellwatch.engine.state.layout import Layout
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Record
from cellwatch.pack.member import Member
from cellwatch.pack.table import PackTable

_VOLTAGES = (Kind.OVER_VOLTAGE, Kind.UNDER_VOLTAGE)
_SPREADING = {k.name.lower(): k for k in (*_VOLTAGES, Kind.OVER_TEMPERATURE, Kind.THERMAL_RUNAWAY)}


class Packs:
    """For each pack: when it was heard, whether it is saved, and what is firing."""

    def __init__(self, table: PackTable, profiles: ProfileSet) -> None:
        self.table = table
        self.layout = Layout.of(self.table.rows.layout)
        self.member_layout = Layout.of({"member": Member.dtype})
        self.latest: dict[str, Record] = {}  # for the gauges, and not saved
        self._marks = [(basis_of(p), p.fingerprint()) for p in profiles.profiles]
        self._converters = Converters(self.layout), Converters(self.member_layout)
        self._heard: dict[str, float] = {}
        self._unsaved: dict[str, int] = {}  # the bytes of each that has changed, or is gone
        self._pieces: dict[str, set[int]] = {}  # those that the changelog has
        self._firing: dict[str, dict[str, Record]] = {}  # by pack, then by the alert's id
        self._most_cells: dict[str, int] = {}  # by the alert's id, and not saved

    def __len__(self) -> int:
        return len(self.table)

    def touch(self, slots: Iterable[int], records: Iterable[Record], now: float) -> None:
        """Note input for these packs, and the records that it gave."""
        for slot in slots:
            self._heard[self.table.rows.ids[slot]] = now
            self._change(slot)
        self.latest.update((record["pack_id"], record) for record in records)

    def note(self, alerts: Iterable[Record]) -> None:
        for alert in alerts:
            firing = self._firing.setdefault(alert["pack_id"], {})
            firing.pop(alert["id"], None)
            if alert["state"] == "firing":
                firing[alert["id"]] = {name: alert[name] for name in ("kind", "cell_id", "cells")}
            if not firing:
                del self._firing[alert["pack_id"]]

    def firing(self) -> Counter[str]:
        return Counter(a["kind"] for alerts in self._firing.values() for a in alerts.values())

    def alert_cells(self) -> Counter[str]:
        """For each alert the most that it was seen to concern, since it fires only once."""
        counts, most = Counter[str](), {}
        for pack_id, alerts in self._firing.items():
            for alert_id, alert in alerts.items():
                before = self._most_cells.get(alert_id, len(alert["cells"]))
                most[alert_id] = max(before, self._cells_with(pack_id, alert["kind"]))
                counts[alert["kind"]] += most[alert_id]
        self._most_cells = most
        return counts

    def silent(self, since: float) -> list[str]:
        return [pack_id for pack_id, heard in self._heard.items() if heard < since]

    def remove(self, pack_id: str) -> list[Record]:
        """Forget a pack, but not its cells. Returns the alerts that end its firing ones."""
        if pack_id in self.table:
            self.table.remove(pack_id)
        self._heard.pop(pack_id, None)
        self.latest.pop(pack_id, None)
        self._unsaved[pack_id] = 1
        said = "The pack was retired or started afresh."
        return [
            alert_record(a["cell_id"], None, a["kind"], 0, False, said, {}, pack_id, a["cells"])
            | {"id": alert_id}
            for alert_id, a in self._firing.pop(pack_id, {}).items()
        ]

    @property
    def unsaved_bytes(self) -> int:
        return sum(self._unsaved.values())

    def snapshot(self, piece_bytes: int) -> Iterator[Entry]:
        """The packs that changed since the last one. Copied now, and encoded as they are read."""
        copies = {p: self._copy(p) if p in self.table else None for p in self._unsaved}
        self._unsaved = {}

        def messages() -> Iterator[Entry]:
            for pack_id, saved in copies.items():
                pieces = split_pieces(saved.pack(), piece_bytes) if saved else []
                for number, piece in enumerate(pieces):
                    key = key_of("pack", pack_id, number)
                    yield key, seal(key, piece)
                numbers = set(range(len(pieces)))
                for number in self._pieces.pop(pack_id, set()) - numbers:
                    yield key_of("pack", pack_id, number), None
                if numbers:
                    self._pieces[pack_id] = numbers

        return messages()

    def restore(
        self, pack_id: str, values: Mapping[int, bytes], layouts: Mapping[bytes, Layout]
    ) -> None:
        """From its pieces. Raises Corrupt or Unusable, and then the pack is not in the table."""
        self._pieces[pack_id] = set(values)
        pieces = [
            unseal(key_of("pack", pack_id, number), values[number]) for number in sorted(values)
        ]
        saved = SavedPack.unpack(join_pieces(pieces))
        if saved.firing:
            self._firing[pack_id] = saved.firing
        of_pack, of_members = self._converters
        self.table.load(
            pack_id,
            of_pack.convert(saved.row, saved.layout, layouts),
            of_members.convert(saved.members, saved.member_layout, layouts),
        )
        slot = self.table.rows.slot_of[pack_id]
        basis, fingerprint = self._marks[self.table.profile_of(slot)]
        if saved.basis != basis:
            self.table.remove(pack_id)
        check_basis(saved.basis, basis)
        self._heard[pack_id] = saved.heard
        today = self.layout.id, self.member_layout.id, fingerprint
        if (saved.layout, saved.member_layout, saved.fingerprint) != today:
            self._change(slot)

    def _cells_with(self, pack_id: str, name: str) -> int:
        if (kind := _SPREADING.get(name)) is None or pack_id not in self.table:
            return 0
        members = np.frombuffer(self.table.dump(pack_id)[1], Member.dtype)
        if kind in _VOLTAGES:
            members = members[members["own_open_wire"] == 0]
        return int(np.count_nonzero(members["own_firing"] & (1 << kind)))

    def _change(self, slot: int) -> None:
        members = int(self.table.places["cells"][slot]) * self.member_layout.row_bytes
        self._unsaved[self.table.rows.ids[slot]] = self.layout.row_bytes + members

    def _copy(self, pack_id: str) -> SavedPack:
        basis, mark = self._marks[self.table.profile_of(self.table.rows.slot_of[pack_id])]
        heard, firing = self._heard[pack_id], dict(self._firing.get(pack_id, {}))
        layouts = self.layout.id, self.member_layout.id
        row, members = self.table.dump(pack_id)
        return SavedPack(*layouts, basis, mark, heard, firing, row, members)
