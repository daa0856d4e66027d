"""Which of a BMS's slots hold a cell. One that never shows a voltage does not."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cellwatch.sources.files.account import Account, finite_median
from cellwatch.sources.files.clocks import Owners, each_owner
from cellwatch.wire.units import Floats

_OPEN_V = 0.1  # an input with nothing on it floats at a few millivolts
_NO_READING = (65.535, 65535)
_MOST_SUMMED = 32  # in a longer string, a pack's voltmeter may be a whole cell off

Grid = tuple[Owners, Floats, Floats]  # each row's id, its slots' voltages, and the pack's


def is_live(voltages: Floats) -> NDArray[np.bool_]:
    return (np.abs(voltages) >= _OPEN_V) & np.isfinite(voltages) & ~np.isin(voltages, _NO_READING)


@dataclass
class _Occupancy:
    live: NDArray[np.bool_]
    sent: NDArray[np.bool_]
    in_series: float  # the pack's voltage over that of a cell


class Slots:
    def __init__(self, grids: Callable[[], Iterator[Grid]], account: Account) -> None:
        self._grids, self._account = grids, account
        self._unused: dict[Any, NDArray[np.intp]] | None = None

    def closed_up(self, owners: Owners, voltages: Floats, *others: Floats) -> None:
        """Take the unused slots out of `voltages`, and of `others` that have a value a slot."""
        if self._unused is None:
            dark = ~is_live(voltages) & ~np.isnan(voltages)
            packs = _occupancies([(owners, voltages, voltages[:, 0])]) if dark.any() else {}
            if not any((its.sent & ~its.live).any() for its in packs.values()):
                return
            # Only now is the whole file read ahead: a slot that ever shows a voltage is a cell.
            self._unused = {
                pack: self._judged(pack, occupancy)
                for pack, occupancy in _occupancies(self._grids()).items()
            }
        width = voltages.shape[1]
        for pack, rows in each_owner(owners, np.ones(len(voltages), bool)):
            used = np.setdiff1d(np.arange(width), self._unused.get(pack, []))
            for grid in (voltages, *others) if len(used) < width else ():
                grid[rows, : len(used)], grid[rows, len(used) :] = grid[rows][:, used], np.nan

    def _judged(self, pack: Any, occupancy: _Occupancy) -> NDArray[np.intp]:
        dark = np.flatnonzero(occupancy.sent & ~occupancy.live)
        if not len(dark) or not occupancy.live.any():
            return dark[:0]
        unexplained = np.nan_to_num(occupancy.in_series - occupancy.live.sum())
        hidden = round(unexplained)
        if (
            0 < hidden <= len(dark)
            and abs(unexplained - hidden) < 0.3
            and occupancy.live.sum() <= _MOST_SUMMED
        ):
            self._account.check(
                f"{_slots(dark[:hidden])} of {pack} never shows a voltage, but the pack's voltage "
                "counts a cell there. Check its sense wire."
            )
            dark = dark[hidden:]
        if len(dark):
            inside = occupancy.live[dark[0] :].any()
            self._account.note(
                f"{_slots(dark)} never showed a voltage, and so held no cell."
                + " The cells are numbered without them." * bool(inside)
            )
        return dark


def _occupancies(grids: Iterable[Grid]) -> dict[Any, _Occupancy]:
    found: dict[Any, _Occupancy] = {}
    for owners, voltages, pack_v in grids:
        live = is_live(voltages)
        for pack, rows in each_owner(owners, np.ones(len(voltages), bool)):
            shown, sent = live[rows].max(axis=0), (~np.isnan(voltages[rows])).max(axis=0)
            if before := found.get(pack):
                shown, sent = _either(before.live, shown), _either(before.sent, sent)
            total = np.where(live[rows], voltages[rows], 0).sum(axis=1)
            counts = pack_v[rows] / total * live[rows].sum(axis=1)
            found[pack] = _Occupancy(shown, sent, finite_median(counts))
    return found


def _either(a: NDArray[np.bool_], b: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Lists in one column may be of several lengths."""
    width = max(len(a), len(b))
    return np.pad(a, (0, width - len(a))) | np.pad(b, (0, width - len(b)))


def _slots(places: NDArray[np.intp]) -> str:
    numbers = (places + 1).tolist()
    if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"Slots {numbers[0]} to {numbers[-1]}"
    return f"Slot{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:12]))}"
