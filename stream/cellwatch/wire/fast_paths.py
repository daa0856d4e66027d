"""The messages that are most of the traffic (a sample, a string, a pack), read by the column.

A fast path decodes into a typed struct, which only a message with nothing odd about it fits. What a
message means is defined by `reader.Reader`, which takes all the others; a fast path must give the
same bits. The one difference is that it skips the fields that it does not use, unchecked.
"""

from collections import defaultdict
from itertools import chain, repeat
from operator import attrgetter
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from numpy.typing import NDArray

from cellwatch.config.input import BMS_FIELDS
from cellwatch.model.reading import Indices, Readings, blank_rows
from cellwatch.wire import packs
from cellwatch.wire.reader import Reader
from cellwatch.wire.rejected import Refusal
from cellwatch.wire.telemetry import MARK, VERSION
from cellwatch.wire.units import Floats
from cellwatch.wire.values import parse_id

Part = tuple[Readings, Indices]  # with the position of each reading's message

_ID = str | Annotated[int, msgspec.Meta(ge=0, le=2**53)]
_MAYBE = (float | None, None)
_NEVER = (msgspec.UnsetType, msgspec.UNSET)


def fast_paths(reader: Reader, *, marked: bool) -> list["FastPath"]:
    """Those that the reader's field names allow. `marked` is for messages in our own dialect."""
    names = [name for name in reader.names.values() if name]
    if any(set(name) & set('.*"\\') or not name.isprintable() for name in names):
        return []
    if len({*names, MARK, "metrics", "fields"}) < len(names) + 3:
        return []
    kinds = (
        (SampleFastPath, "voltage_v"),
        (StringFastPath, "voltage_v"),
        (PackFastPath, "cell_voltages_v"),
    )
    return [kind(reader, marked) for kind, needed in kinds if reader.names[needed]]


class FastPath:
    def __init__(self, reader: Reader, marked: bool) -> None:
        self._reader = reader
        fields: dict[str, Any] = {
            MARK: (Literal[VERSION],) if marked else _NEVER,
            "metrics": _NEVER,
            "fields": _NEVER,
            "time": (float | str,),
            **dict.fromkeys(reader.units, _MAYBE),
            "current_a": (float,),
            **self._own_fields(),
        }
        fields = {k: kind for k, kind in fields.items() if k not in BMS_FIELDS or reader.names[k]}
        self._numbers = [k for k in reader.units if fields.get(k, _NEVER) is not _NEVER]
        spelled: list[Any] = [(role, *kind) for role, kind in fields.items()]
        # Each key is sought from the one before, so the usual order of a message is the quickest.
        spelled.sort(key=lambda field: (field[1] is msgspec.UnsetType, field[0] != "cell_id"))
        self.struct: Any = msgspec.defstruct(
            "Message",
            spelled,
            rename={role: name for role, name in reader.names.items() if name},
            kw_only=True,
            gc=False,
        )
        self.parse = msgspec.json.Decoder(self.struct).decode

    def read(self, items: list[Any], positions: Indices) -> tuple[list[Part], Indices]:
        """The readings, and the positions of the messages that turned out to be odd."""
        raise NotImplementedError

    def _own_fields(self) -> dict[str, tuple[Any, ...]]:
        raise NotImplementedError

    def _rows(self, items: list[Any]) -> NDArray[np.void]:
        rows = blank_rows(len(items))
        rows["time"] = self._reader.times(_column(items, "time"))
        for field in self._numbers:
            values = _column(items, field)
            if values[0] is not None or values.count(None) < len(values):
                rows[field] = self._reader.converted(field, np.fromiter(values, float, len(values)))
        return rows

    def _ids(self, ids: list[Any], odd: NDArray[np.bool_], margin: int = 0) -> list[str]:
        most = self._reader.settings.max_id_length - margin
        if not _all_clean(ids, most):
            for k, value in enumerate(ids):
                try:
                    ids[k] = parse_id(value, most)
                except Refusal:
                    odd[k] = True
        return ids


class StringFastPath(FastPath):
    """A sample that may have a BMS's figures beside it."""

    _has_figures = True

    def _own_fields(self) -> dict[str, tuple[Any, ...]]:
        return {
            "cell_id": (_ID | None, None),
            "pack_id": (_ID | None, None),
            "voltage_v": (float,),
            "cell_voltages_v": _NEVER,
            "cell_temperatures_c": _NEVER,
        }

    def read(self, items: list[Any], positions: Indices) -> tuple[list[Part], Indices]:
        rows = self._rows(items)
        odd = np.isnan(rows["time"]) | (rows["pack_cells"] > self._reader.settings.max_pack_cells)
        if self._has_figures:
            packs.complete(rows)
        ids = _column(items, "cell_id")
        if not all(ids):  # a string is often named as a pack
            owners = zip(ids, _column(items, "pack_id"), repeat(self._reader.default_id))
            ids = [c if c is not None else p if p is not None else own for c, p, own in owners]
        return [(Readings(self._ids(ids, odd), rows), positions)], positions[odd]


class SampleFastPath(StringFastPath):
    """A lone cell has none of those figures, and does not pay for a pass over each."""

    _has_figures = False

    def _own_fields(self) -> dict[str, tuple[Any, ...]]:
        return super()._own_fields() | dict.fromkeys(BMS_FIELDS, _NEVER)


class PackFastPath(FastPath):
    def _own_fields(self) -> dict[str, tuple[Any, ...]]:
        settings = self._reader.settings
        most = min(settings.max_pack_cells, settings.max_message_samples)
        values = Annotated[list[float | None], msgspec.Meta(min_length=1, max_length=most)]
        return {
            "pack_id": (_ID,),
            "cell_voltages_v": (values,),
            "cell_temperatures_c": (values, ()),
        }

    def read(self, items: list[Any], positions: Indices) -> tuple[list[Part], Indices]:
        rows = self._rows(items)
        odd, rows["voltage_v"] = np.isnan(rows["time"]), np.nan  # the cells say it better
        ids = self._ids(
            _column(items, "pack_id"), odd, len(f"/{self._reader.settings.max_pack_cells}")
        )
        sizes = defaultdict(list)
        for k in np.flatnonzero(~odd).tolist():
            sizes[len(items[k].cell_voltages_v), len(items[k].cell_temperatures_c)].append(k)
        parts = []
        for (cells, probes), group in sizes.items():
            alike = [items[k] for k in group]
            voltages = self._grid(alike, "cell_voltages_v", "cell_voltages_v", cells)
            temperatures = self._grid(alike, "cell_temperatures_c", "temperature_c", probes)
            odd[group] = ~np.isfinite(voltages).any(axis=1)
            whole = packs.with_cells([ids[k] for k in group], rows[group], voltages, temperatures)
            parts.append((whole, positions[group]))
        return parts, positions[odd]

    def _grid(self, items: list[Any], field: str, like: str, width: int) -> Floats:
        values = np.fromiter(chain.from_iterable(_column(items, field)), float, len(items) * width)
        return self._reader.converted(like, values).reshape(len(items), width)


def _column(items: list[Any], field: str) -> list[Any]:
    return list(map(attrgetter(field), items))


def _all_clean(ids: list[Any], max_length: int) -> bool:
    try:
        text = "".join(ids)
    except TypeError:
        return False
    return text.isprintable() and " " not in text and all(ids) and max(map(len, ids)) <= max_length
