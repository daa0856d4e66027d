"""How a saved row is laid out, and how a row of an earlier release becomes today's.

A field's name starts with its kind of row: "fast" or "slow" for a cell, "pack", or "member".

A layout is saved beside the rows that use it, as a list of named fields. So a release may
reorder, drop or widen fields freely. One that adds a field or changes a shape must say what the
field holds for a cell that is already running, by an entry in UPGRADES. One that changes what a
field means must rename it. One that only renames or drops a field lists it in renamed/.
"""

import functools
import hashlib
import tomllib
from collections.abc import Callable, Iterator, Mapping
from importlib import resources

import numpy as np
import orjson

from cellwatch.model.family import LATENTS

Fields = Mapping[str, np.ndarray]

# By the dotted name of a field: its value, from the fields of a saved row that lacks it or has it
# in another shape. For example: "cell.ekf.gain": lambda old: 1.0
UPGRADES: dict[str, Callable[[Fields], object]] = {
    # Zeros: nothing has been noticed yet.
    **dict.fromkeys(("fast.lag", "fast.fit", "fast.notices"), lambda old: 0),
    **dict.fromkeys(("fast.charge.other_maker", "fast.charge.slow_basis"), lambda old: 0),
    **dict.fromkeys(("fast.resistance.step_vc", "fast.resistance.step_c2"), lambda old: 0),
    **dict.fromkeys(("fast.charge.curve", "fast.degradation.last_v"), lambda old: 0),
    "fast.anchors.presumed_full": lambda old: 0,
    "fast.in_pack": lambda old: 0,  # so that the alerts it has firing are handed to its pack
    "fast.eod.mean_c": lambda old: old["fast.lone.load.mean_c"],
    "fast.eod.steady_s": lambda old: old["fast.eod.median_s"],
    "fast.eod.working_c": lambda old: old["fast.lone.load.mean_c"],
    "fast.eod.reach": lambda old: 0,
    "fast.lone.load.seen_highest_c": lambda old: old["fast.lone.load.highest_c"],
}

# A running cell has no history of its loads, and starts one with its next discharge.
UPGRADES |= {
    f"fast.lone.history{group}": lambda old: 0
    for group in ("", ".trip", ".start", ".depth", ".demand", ".demand.daily")
}

# A running cell starts its life in a pack as a new one does.
UPGRADES |= {
    f"slow.pack.{group}{name}": lambda old: 0
    for group, names in {
        "": "events time days cycles usual_loss calendar_loss",
        "fade.": "started outliers days least_sigma sigma scatter covariance weights means",
        "evidence.": "judged weakest near",
        "evidence.near_streak.": "days events",
        "evidence.reached_streak.": "days events",
    }.items()
    for name in names.split()
}

# A running pack has not heard its BMS, nor seen a stop. It keeps its curve, with no maker's help.
UPGRADES |= dict.fromkeys(
    (
        *("pack.is_string", "pack.single_cells", "pack.bms", "pack.stops", "pack.ends"),
        *("pack.typical.unweighed", "pack.typical.makers", "member.sent"),
        *("pack.warnings.since", "pack.load.silent_share"),
    ),
    lambda old: 0,
)
UPGRADES |= {
    "pack.ends.type_empty": lambda old: old["pack.ends.cell_empty"],
    "pack.ends.window_share": lambda old: 1.0,
    "pack.typical.x": lambda old: np.pad(old["pack.typical.x"], (0, LATENTS)),
    "pack.typical.p": lambda old: np.pad(old["pack.typical.p"], (0, LATENTS)),
    **dict.fromkeys(("pack.typical.h", "pack.typical.ph"), lambda old: 0),
}

# Nothing had been replaced before there was an event to say so.
UPGRADES |= {
    f"{row}.replaced.{name}": lambda old: 0
    for row in ("fast", "slow", "pack")
    for name in ("count", "time", "last_time")
}


@functools.cache
def _renamed() -> dict[str, str]:
    files = resources.files(__package__).joinpath("renamed").iterdir()
    tables = (tomllib.loads(file.read_text()) for file in files if file.name.endswith(".toml"))
    return {old: new for table in tables for old, new in table.items()}


def present_name(saved_name: str) -> str:
    """Today's name of a saved field. The entry for a field goes before that for its group.

    It is empty if the field is no longer kept.
    """
    parts = saved_name.split(".")
    for count in range(len(parts), 0, -1):
        if (new := _renamed().get(".".join(parts[:count]))) is not None:
            return new and ".".join([new, *parts[count:]])
    return saved_name


def _upgrade(name: str) -> Callable[[Fields], object] | None:
    """A field's own entry, or that of the group that it is in."""
    return UPGRADES.get(name) or UPGRADES.get(name.rpartition(".")[0])


class Layout:
    """The name, type, shape and strides of every field of a row."""

    def __init__(self, description: bytes) -> None:
        self.description = description
        self.id = hashlib.blake2b(description, digest_size=8).digest()
        parsed = orjson.loads(description)
        self.row_bytes: int = parsed["bytes"]
        self._fields: dict[str, list] = {
            new: place for name, place in parsed["fields"].items() if (new := present_name(name))
        }

    @classmethod
    def of(cls, arrays: Mapping[str, np.dtype]) -> "Layout":
        """Of a CellTable with this `layout`."""
        row = np.zeros((), list(arrays.items()))
        fields = {
            name: [leaf.dtype.str, leaf.ctypes.data - row.ctypes.data, leaf.shape, leaf.strides]
            for name, leaf in _leaves(row, "")
        }
        return cls(orjson.dumps({"bytes": row.nbytes, "fields": fields}))

    def fields(self, row: bytes | bytearray | memoryview) -> Fields:
        """Views into a row."""
        return {
            name: np.ndarray(shape, kind, row, offset, strides)
            for name, (kind, offset, shape, strides) in self._fields.items()
        }

    def lacking(self, old: "Layout") -> list[str]:
        """The fields that a row of `old` cannot fill."""
        return [n for n in self._fields if not self._keeps(n, old) and not _upgrade(n)]

    def converter(self, old: "Layout") -> Callable[[memoryview], bytes]:
        """A function from a row of `old` to a row of this layout."""
        before, after = bytearray(old.row_bytes), bytearray(self.row_bytes)
        source, target = old.fields(before), self.fields(after)
        kept = {name for name in target if self._keeps(name, old)}
        upgrades = {name: found for name in target if (found := _upgrade(name))}

        def convert(row: memoryview) -> bytes:
            before[:] = row
            for name, field in target.items():
                field[...] = source[name] if name in kept else upgrades[name](source)
            return bytes(after)

        return convert

    def _keeps(self, name: str, old: "Layout") -> bool:
        kind, _, shape, _ = self._fields[name]
        was = old._fields.get(name)
        return was is not None and was[2] == shape and np.can_cast(was[0], kind)


def _leaves(array: np.ndarray, path: str) -> Iterator[tuple[str, np.ndarray]]:
    if array.dtype.names is None:
        yield path, array
    for name in array.dtype.names or ():
        yield from _leaves(array[name], f"{path}.{name}" if path else name)
