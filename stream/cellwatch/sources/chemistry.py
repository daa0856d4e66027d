"""What kind of battery some readings are of, and of how many cells, for `inspect` to suggest.

Each chemistry is tried with each count of cells, and all that fit are kept. A total voltage alone
seldom leaves just one: 50 V is 15 cells of LFP, 13 of NMC, or a lead-acid bank.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cellwatch.wire.units import Floats

_CELL_V = (1.5, 5.0)  # outside it, an extreme is a BMS's way of saying that it has none
_MOST_SERIES = 450
_MOST_COUNTED = 32  # in a longer string, a pack's voltmeter may be a whole cell off
_IDLE_SHARE, _LEAST_IDLE_A = 0.03, 0.02  # of the largest current; and of a log that is all rest
_LOW_PCT = 30  # below it, LFP and NMC may read alike
_HIGH_CELL_V = 4.25  # at rest, no cell that is charged to 4.2 V reads more
_SOC_PCT = (0, 5, 10, 20, 50, 80, 95, 100)


@dataclass(frozen=True)
class Chemistry:
    """Rough voltages of one cell, wide enough for any make."""

    name: str
    profile: str | None
    rested_v: tuple[float, ...]  # at each of _SOC_PCT
    tolerance_v: float  # of that curve, for a load and for a BMS that is off
    usual_v: tuple[float, float]  # in discharge
    float_v: float  # the most at which a charger keeps it
    highest_v: float  # in charge
    fall_v: float  # the most that it falls from there as soon as it is loaded
    low_voltage_counts: tuple[int, ...] = ()  # the only ones that are sold, up to 60 V


# fmt: off
LFP = Chemistry("LFP", "generic-lfp", (2.9, 3.1, 3.2, 3.24, 3.29, 3.32, 3.33, 3.37), 0.1,
                (3.16, 3.42), 3.65, 3.75, 0.6, (1, 2, 4, 8, 12, 15, 16))
NMC = Chemistry("NMC", "generic-nmc", (3.15, 3.35, 3.45, 3.55, 3.74, 3.98, 4.11, 4.17), 0.2,
                (3.25, 4.4), 4.45, 4.5, 0.3)
LEAD = Chemistry("lead-acid", None, (1.9, 1.92, 1.94, 1.97, 2.03, 2.09, 2.11, 2.13), 0.07,
                 (1.9, 2.17), 2.35, 2.7, 0.7, (6, 12, 18, 24))
# fmt: on


@dataclass(frozen=True)
class Guess:
    fits: dict[Chemistry, list[int]]  # with the counts in series that fit, the likeliest first
    likely: Chemistry | None  # None where the readings leave it open
    series: int | None  # where the cells or their extremes show it
    full_v: float | None  # where it is above that of the built-in profiles
    rough: bool = False  # the count may be a cell or two off

    def sentence(self) -> str:
        named = {each: f"{_counts(counts)} of {each.name}" for each, counts in self.fits.items()}
        if self.likely is LEAD:
            return "It looks like lead-acid, which cellwatch does not support."
        if not named:
            return "Its voltage fits neither LFP nor NMC."
        if LEAD in named:
            named[LEAD] = "lead-acid, which cellwatch does not support"
        if self.likely is None:
            return f"The readings do not tell what it is: {', or '.join(named.values())}."
        best = "about " * self.rough + named.pop(self.likely)
        empty = " that is nearly empty" * bool(self.series)
        return f"It looks like {best}{''.join(f', or else {n}{empty}' for n in named.values())}."


def guess(rows: NDArray[np.void]) -> Guess:
    """From readings of one battery, in order of time."""
    cells = int(rows["cells"].max(initial=0))
    volts = rows["pack_median_v"] * cells if cells else rows["voltage_v"]
    sound = np.isfinite(rows["current_a"]) & (volts > _CELL_V[0]) & (volts < 5 * _MOST_SERIES)
    rows, volts = rows[sound], volts[sound]
    if not len(rows):
        return Guess({}, None, None, None)
    amperes, soc = rows["current_a"], rows["bms_soc_pct"]
    idle_a = max(_IDLE_SHARE * np.quantile(np.abs(amperes), 0.98), _LEAST_IDLE_A)
    flow = np.sign(amperes) * (np.abs(amperes) > idle_a)
    soc = np.where((soc >= 0) & (soc <= 100), soc, np.nan)
    usual_v = float(np.median(volts))
    series = cells or _series_by_extremes(rows, volts) or (1 if usual_v < _CELL_V[1] else None)

    fits = {}
    for each in (LFP, NMC, LEAD):
        counts = [series] if series else _possible_counts(each, usual_v)
        misses = {n: _miss(each, volts / n, flow, soc) for n in counts}
        if fitting := sorted((n for n in counts if misses[n] <= 1), key=misses.__getitem__):
            fits[each] = fitting
    likely = next(iter(fits)) if len(fits) == 1 else None
    if fits.keys() == {LFP, NMC} and (series or fits[LFP][0] in LFP.low_voltage_counts):
        # LFP spends its life at a voltage that NMC only passes on its way to empty.
        likely = None if _median(soc) < _LOW_PCT else LFP
    highest = volts / (series or math.inf)
    highest = np.where(_is_cell(rows["cell_voltage_max_v"]), rows["cell_voltage_max_v"], highest)
    top_v = float(np.quantile(np.append(highest[flow == 0], 0), 0.99, method="higher"))
    is_high = likely is NMC and _HIGH_CELL_V < top_v < NMC.highest_v
    full_v = math.ceil(round(top_v * 20, 1)) / 20 if is_high else None
    return Guess(fits, likely, series, full_v, not cells and (series or 0) > _MOST_COUNTED)


def _series_by_extremes(rows: NDArray[np.void], volts: Floats) -> int | None:
    """Where the cells are closest together, since one weak cell pulls the middle down."""
    low, high = rows["cell_voltage_min_v"], rows["cell_voltage_max_v"]
    low, high = np.where(_is_cell(low), low, high), np.where(_is_cell(high), high, low)
    known = _is_cell(low)
    if not known.any():
        return None
    low, high, volts = low[known], high[known], volts[known]
    close = high - low <= np.median(high - low)
    return round(_median((2 * volts / (low + high))[close])) or None


def _possible_counts(chemistry: Chemistry, total_v: float) -> list[int]:
    if chemistry.low_voltage_counts and (total_v < 60 or chemistry is LEAD):
        return list(chemistry.low_voltage_counts)
    fewest, most = total_v / chemistry.highest_v, total_v / chemistry.rested_v[0]
    return list(range(max(math.floor(fewest), 1), math.ceil(most) + 1))


def _miss(chemistry: Chemistry, cell_v: Floats, flow: Floats, soc: Floats) -> float:
    """How far the cells' voltages are from the chemistry's. Up to 1, they fit."""
    top_v, loaded = np.quantile(cell_v, 0.99), flow > 0
    after_top = cell_v[loaded & np.maximum.accumulate(cell_v >= top_v)]
    if top_v > chemistry.highest_v or (
        len(after_top) and top_v - after_top.max() > chemistry.fall_v
    ):
        return math.inf
    # A charger can hold any chemistry above its curve, so a load says most, and a charge least.
    telling = next(some for some in (loaded, flow == 0, flow < 0) if some.any())
    low_v, high_v = chemistry.usual_v
    if not loaded.any():
        high_v = chemistry.float_v if (flow == 0).any() else chemistry.highest_v
    cell_v, soc = cell_v[telling], soc[telling]
    if np.quantile(cell_v, 0.9) > high_v:
        return math.inf
    off_v = cell_v - np.interp(soc, _SOC_PCT, chemistry.rested_v)
    if not loaded.any():
        off_v[(soc > 95) & (off_v > 0)] = 0  # on float
    if np.isfinite(off_v).any():
        return _median(np.abs(off_v)) / chemistry.tolerance_v
    middle_v = _median(cell_v)
    return abs(middle_v - chemistry.rested_v[4]) / high_v if middle_v >= low_v else math.inf


def _is_cell(volts: Floats) -> NDArray[np.bool_]:
    return (volts > _CELL_V[0]) & (volts < _CELL_V[1])


def _median(values: Floats) -> float:
    values = values[np.isfinite(values)]
    return float(np.median(values)) if len(values) else math.nan


def _counts(counts: list[int]) -> str:
    if len(counts) > 1:
        return f"{min(counts)} to {max(counts)} cells"
    return f"{counts[0]} cell{'s' * (counts[0] > 1)}"
