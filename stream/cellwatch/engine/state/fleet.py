"""The fleet's state: the latest health of every cell."""

from collections.abc import Iterator, Mapping

import orjson

from cellwatch.engine.state.format import Corrupt, Entry, key_of, seal, unseal
from cellwatch.fleet.stage import FleetStage
from cellwatch.model.life import finite
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Gone, Record

Split = tuple[str, int]  # a cell, and the partition that it came on before
Kept = tuple[float, int, Record]  # the cycle, the partition that it came on, and the health

_GONE = -1.0  # as a cycle number: the cell is retired, and any health of its id is news


class Fleet:
    """A FleetStage that ignores repeated health, and can be saved."""

    def __init__(self, profiles: ProfileSet) -> None:
        self.stage = FleetStage(profiles)
        self._latest: dict[str, tuple[float, int]] = {}  # cycle and partition
        self._failed: dict[str, bytes] = {}  # as saved, of those that reached end of life
        self._unsaved: dict[str, Kept | None] = {}
        self._split: set[str] = set()
        self._published: list[Record] = []

    def __len__(self) -> int:
        return len(self._latest)

    def take(self, health: Record | Gone, partition: int) -> Split | None:
        if isinstance(health, Gone):
            self._retire(health.cell_id)
            return None
        cell_id, cycle = health["cell_id"], finite(health.get("cycle"))
        seen, home = self._latest.get(cell_id, (_GONE, partition))
        if cycle > seen:
            self._unsaved[cell_id] = self._keep(health, cycle, partition)
        if home == partition or seen == _GONE or cell_id in self._split:
            return None
        self._split.add(cell_id)
        return cell_id, home

    def _retire(self, cell_id: str) -> None:
        """A failure stays in the fit: worn-out cells are the very ones that fall silent."""
        if cell_id in self._failed:
            self._unsaved[cell_id] = self._keep(orjson.loads(self._failed[cell_id])[2], _GONE, 0)
        else:
            self._latest.pop(cell_id, None)
            self.stage.remove(cell_id)
            self._unsaved[cell_id] = None

    @property
    def records(self) -> list[Record]:
        """As last published."""
        return self._published

    def news(self) -> list[Record]:
        """The records that differ from those it last gave."""
        before, self._published = self._published, self.stage.records()
        return [record for record in self._published if record not in before]

    @property
    def unsaved_bytes(self) -> int:
        return 1000 * len(self._unsaved)

    def snapshot(self) -> Iterator[Entry]:
        unsaved, self._unsaved = self._unsaved, {}
        keyed = ((key_of("fleet", cell_id), kept) for cell_id, kept in unsaved.items())
        return ((key, seal(key, _encoded(*kept)) if kept else None) for key, kept in keyed)

    def restore(self, cell_id: str, value: bytes, layouts: Mapping) -> None:
        cycle, partition, health = orjson.loads(unseal(key_of("fleet", cell_id), value))
        self._keep(health, cycle, partition)

    def _keep(self, health: Record, cycle: float, partition: int) -> Kept:
        cell_id = health["cell_id"]
        self.stage.update([health])
        self._latest[cell_id] = cycle, partition
        self._failed.pop(cell_id, None)
        if health.get("eol_reached") is True:
            self._failed[cell_id] = _encoded(cycle, partition, health)
        return cycle, partition, dict(health)


def rehomed(key: bytes, value: bytes, partition: int) -> bytes:
    """A cell's saved health, for when that will come on another partition."""
    try:
        cycle, _, health = orjson.loads(unseal(key, value))
    except Corrupt:  # the restore reports it
        return value
    return seal(key, _encoded(cycle, partition, health))


def _encoded(cycle: float, partition: int, health: Record) -> bytes:
    return orjson.dumps([cycle, partition, {k: v for k, v in health.items() if _plain(v)}])


def _plain(value: object) -> bool:
    """Null need not be saved, and JSON can be read at depths at which it cannot be written."""
    return isinstance(value, str | int | float)
