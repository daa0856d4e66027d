"""The engine's state as keys and values: a head, the layouts of rows, and each cell and pack."""

import contextlib
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import orjson

from cellwatch.engine.state.cells import Cells, Unusable
from cellwatch.engine.state.fleet import Fleet
from cellwatch.engine.state.format import HEAD, LAYOUT, Corrupt, Entry, head_of, seal, unseal, whose
from cellwatch.engine.state.layout import Layout
from cellwatch.engine.state.packs import Packs
from cellwatch.errors import CellwatchError
from cellwatch.model.profile import ProfileSet
from cellwatch.pack.stage import PackStage
from cellwatch.slow.stage import SlowStage


class Damage(NamedTuple):
    stage: str
    name: str | None  # of the cell or pack, if that is known
    reason: str
    detail: str

    def sentence(self) -> str:
        return f"The saved state {self.detail} ({self.stage} stage), and starts afresh."


class Restored(NamedTuple):
    head: Mapping  # empty if there was none that could be read
    warnings: list[str]  # for the driver's log


class State:
    def __init__(self, packs: PackStage, life: SlowStage, profiles: ProfileSet) -> None:
        self.fast = Cells("fast", packs.cells.table, profiles)
        self.packs = Packs(packs.table, profiles)
        self.slow = Cells("slow", life.table, profiles)
        self.fleet = Fleet(profiles)
        self.damage: list[Damage] = []
        self._saved_layouts: dict[bytes, Layout] = {}

    def firing(self) -> Counter[str]:
        """How many alerts of each kind are not yet resolved."""
        return self.fast.firing() + self.packs.firing() + self.slow.firing()

    def alert_cells(self) -> Counter[str]:
        """How many cells those alerts concern."""
        return self.fast.firing() + self.packs.alert_cells() + self.slow.firing()

    def has_silent(self, since: float) -> bool:
        cells = self.fast.count_silent(since) + self.slow.count_silent(since)
        return bool(cells or self.packs.silent(since))

    @property
    def unsaved_bytes(self) -> int:
        return sum(part.unsaved_bytes for part in (self.fast, self.packs, self.slow, self.fleet))

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return self.fast.layout, self.slow.layout, self.packs.layout, self.packs.member_layout

    def snapshot(self, head: Mapping, piece_bytes: int) -> Iterator[Entry]:
        counts = {"fast": len(self.fast.table), "slow": len(self.slow.table)}
        sealed = [head_of(head, counts | {"pack": len(self.packs.table), "fleet": len(self.fleet)})]
        for layout in self.layouts:
            if layout.id not in self._saved_layouts:
                self._saved_layouts[layout.id] = layout
                key = LAYOUT + layout.id.hex().encode()
                sealed.append((key, seal(key, layout.description)))
        cells = self.fast.snapshot(), self.slow.snapshot(), self.fleet.snapshot()
        return itertools.chain(sealed, *cells, self.packs.snapshot(piece_bytes))

    def restore(self, saved: dict[bytes, bytes], reset_state: bool) -> Restored:
        head, warnings = self._restore_head(saved)
        parts: dict[str, Cells | Fleet] = {
            "fast": self.fast,
            "slow": self.slow,
            "fleet": self.fleet,
        }
        found = Counter[str]()
        pieces: dict[str, dict[int, bytes]] = defaultdict(dict)
        while saved:
            key, value = saved.popitem()
            stage, name, number = whose(key)
            if stage in parts:
                found[stage] += 1
                with self._restoring(stage, name, reset_state):
                    parts[stage].restore(name, value, self._saved_layouts)
            elif number is not None:
                pieces[name][number] = value
        found["pack"] = len(pieces)
        while pieces:  # after the cells, to which it links them
            pack_id, values = pieces.popitem()
            with self._restoring("pack", pack_id, reset_state):
                self.packs.restore(pack_id, values, self._saved_layouts)
        for stage, count in (head.get("counts", {}) | {"pack": head.get("packs", 0)}).items():
            if count > found[stage]:
                detail = f"of {count - found[stage]} {_noun(stage)}s is missing from the changelog"
                self.damage.append(Damage(stage, None, "missing", detail))
        if retuned := max(self.fast.retuned, self.slow.retuned):
            warnings.append(f"{retuned} cells carry on under a changed profile")
        warnings += [f"{_noun(d.stage)} {d.name!r}: {d.sentence()}" for d in self.damage[:10]]
        return Restored(head, warnings)

    def _restore_head(self, saved: dict[bytes, bytes]) -> Restored:
        head, warnings = {}, []
        for key in [key for key in saved if key == HEAD or key.startswith(LAYOUT)]:
            try:
                payload = bytes(unseal(key, saved.pop(key)))
            except Corrupt:
                warnings.append(f"the saved record {key!r} is corrupt")
                continue
            if key == HEAD:
                head = orjson.loads(payload)
            else:
                layout = Layout(payload)
                self._saved_layouts[layout.id] = layout
        return Restored(head, warnings)

    @contextlib.contextmanager
    def _restoring(self, stage: str, name: str, reset_state: bool) -> Iterator[None]:
        try:
            yield
        except Corrupt:
            self.damage.append(Damage(stage, name, "corrupt", "is corrupt"))
        except Unusable as error:
            if not reset_state:
                raise CellwatchError(
                    f"the state of {_noun(stage)} {name!r} {error}. Start cellwatch as it was "
                    f"before, or add --reset-state to start such {_noun(stage)}s afresh, without "
                    "their history"
                ) from None
            self.damage.append(Damage(stage, name, error.reason, str(error)))


def _noun(stage: str) -> str:
    return "pack" if stage == "pack" else "cell"
