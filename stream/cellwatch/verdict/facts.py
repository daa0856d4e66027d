"""What is known of a pack: the facts behind a verdict."""

import math
import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from cellwatch.fast.guard.checks import MAX_VOLTAGE_SHARE
from cellwatch.model.ids import cell_id_of
from cellwatch.model.life import finite
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.records import Record
from cellwatch.verdict.wordings import LIVE, RECORDED, Tense

MEASURED_SIGMA = 0.03  # of the rating
_UNMEASURED_SIGMA = 0.08  # above it, the capacity is still mostly the profile's guess
_UNKNOWN_SOC_SIGMA = 0.15
_LONGEST_STEP_S = 86400.0  # a longer silence counts as this much recording
_EXTREMES_LAST_S = 86400.0  # many BMSs send them less often than the total
_BMS_STEP_S = 900.0  # the most that one comparison with the BMS stands for
_BMS_MEMORY_S = 7 * 86400.0  # so that a BMS that is set right is soon no longer blamed


class Use(NamedTuple):
    """A pack's records summed up: for how long, and how hard, it was seen to work."""

    time: float = 0.0  # of the latest
    records: int = 0
    recorded_s: float = 0.0
    lowest_soc: float = 1.0
    highest_soc: float = 0.0
    highest_a: float = 0.0
    sum_cell_v: float = 0.0
    is_string: bool = True  # its cells are not read one by one
    extremes_time: float | None = None  # when it last gave its lowest and highest cell
    extremes_s: float = 0.0  # of `recorded_s`, while it gave them
    # The BMS's SOC less ours. The three means are over `bms_s`, and weigh recent days most.
    bms_s: float = 0.0
    bms_above: float = 0.0
    bms_apart: float = 0.0  # whichever is higher
    bms_band: float = 0.0  # two sigma of ours

    @property
    def has_extremes(self) -> bool:
        return self.extremes_time is not None and self.time - self.extremes_time < _EXTREMES_LAST_S

    @property
    def swing(self) -> float:
        return max(self.highest_soc - self.lowest_soc, 0.0)

    def after(self, record: Record) -> "Use":
        step_s = min(max(record["time"] - self.time, 0.0), _LONGEST_STEP_S) if self.records else 0.0
        soc, extremes = record.get("soc"), extremes_of(record)
        return Use(
            record["time"],
            self.records + 1,
            self.recorded_s + step_s,
            self.lowest_soc if soc is None else min(self.lowest_soc, soc),
            self.highest_soc if soc is None else max(self.highest_soc, soc),
            max(self.highest_a, abs(record.get("current_a") or 0.0)),
            self.sum_cell_v + (record.get("voltage_v") or 0.0) / (record.get("cells") or 1),
            self.is_string and not record.get("cells_read"),
            record["time"] if extremes else self.extremes_time,
            self.extremes_s + step_s * self.has_extremes,
            *self._against_bms(record, min(step_s, _BMS_STEP_S)),
        )

    def _against_bms(self, record: Record, step_s: float) -> tuple[float, float, float, float]:
        if not (step_s and record.get("bms_soc") is not None and knows_charge(record)):
            return self.bms_s, self.bms_above, self.bms_apart, self.bms_band
        above, bms_s = record["bms_soc"] - record["soc"], self.bms_s + step_s
        gain = step_s / min(bms_s, _BMS_MEMORY_S)
        return (
            bms_s,
            self.bms_above + gain * (above - self.bms_above),
            self.bms_apart + gain * (abs(above) - self.bms_apart),
            self.bms_band + gain * (2 * record["soc_sigma"] - self.bms_band),
        )


def extremes_of(record: Record) -> tuple[float, float] | None:
    """The voltages of the lowest and the highest cell."""
    lowest_v, highest_v = record.get("cell_voltage_min_v"), record.get("cell_voltage_max_v")
    return None if lowest_v is None or highest_v is None else (lowest_v, highest_v)


def knows_charge(record: Record) -> bool:
    soc, sigma = record.get("soc"), record.get("soc_sigma")
    return soc is not None and sigma is not None and sigma <= _UNKNOWN_SOC_SIGMA


def soh_sigma(record: Record) -> float:
    """Of a `packs` or a `health` record. Infinite if it has no capacity."""
    ah, sigma_ah, soh = (finite(record.get(n)) for n in ("capacity_ah", "capacity_sigma_ah", "soh"))
    return sigma_ah * soh / ah if ah > 0 and soh > 0 and sigma_ah >= 0 else math.inf


def is_measured(record: Record) -> bool:
    """Whether its capacity comes from the readings, more than from the label."""
    return soh_sigma(record) <= _UNMEASURED_SIGMA


def label_ah(profile: Profile) -> float:
    """The rating as the owner gave it, of which a lowered `full_v` leaves the profile a share."""
    return float(f"{profile.capacity_ah / (profile.window_share or 1):.5g}")


def cells_behind(voltage_v: float, profile: Profile) -> int:
    """Of a pack's member. As in the engine, one cell's voltage overrules `series_cells`."""
    return 1 if voltage_v < MAX_VOLTAGE_SHARE * profile.full_v else profile.series_cells


def cell_ids_of(last: Record, use: Use) -> list[str]:
    """Of the pack whose record this is, in order. A string has none."""
    numbers = () if use.is_string else range(1, (last.get("cells") or 1) + 1)
    return [cell_id_of(last["pack_id"], number) for number in numbers]


def profile_of(pack_id: str, use: Use, profiles: ProfileSet) -> Profile:
    """A profile is chosen by cell id, and a string is its own one cell."""
    return profiles.of(pack_id if use.is_string else cell_id_of(pack_id, 1))


@dataclass
class Episode:
    """An alert, as it fired. `end` is the record that resolved it."""

    alert: Record
    end: Record | None = None


@dataclass
class PackCell:
    """A cell's last estimate and last cycle. Either is empty if there was none."""

    estimate: Record = field(default_factory=dict)
    cycle: Record = field(default_factory=dict)
    replaced: float | None = None  # when, if ever


@dataclass
class PackRun:
    """One pack up to its `last` record. `cells` is by id and in order, and empty for a string."""

    pack_id: str
    profile: Profile
    last: Record
    use: Use = field(default_factory=Use)
    cells: dict[str, PackCell] = field(default_factory=dict)
    episodes: list[Episode] = field(default_factory=list)
    live: bool = False  # it is still being watched
    knows_chemistry: bool = True  # whether `profile` is the one that the estimators had
    health: list[Record] = field(default_factory=list)  # the latest of each cell, or of a string

    @property
    def is_string(self) -> bool:
        return self.use.is_string

    @property
    def tense(self) -> Tense:
        return LIVE if self.live else RECORDED

    @property
    def firing(self) -> list[Record]:
        return [episode.alert for episode in self.episodes if episode.end is None]

    @property
    def capacity_sigma(self) -> float:
        """As a share of the rating."""
        return soh_sigma(self.last)

    @property
    def new_ah(self) -> float:
        """What the rating gives between the owner's full and empty: `soh` is a share of this."""
        ah, soh = self.last["capacity_ah"], self.last["soh"]
        return float(f"{ah / soh:.4g}") if ah and soh else self.profile.capacity_ah

    @property
    def is_measured(self) -> bool:
        return is_measured(self.last)

    @property
    def is_unbalanced_string(self) -> bool:
        """Its cells' capacities are not known, so charge lost to imbalance looks like wear."""
        kinds = {alert["kind"] for alert in self.firing}
        return self.is_string and not kinds.isdisjoint(("self_discharge", "imbalance"))

    @property
    def is_worn(self) -> bool:
        limit = self.profile.eol_fraction
        return self.is_measured and self.last["soh"] + 2 * self.capacity_sigma < limit

    @property
    def knows_charge(self) -> bool:
        return knows_charge(self.last)

    @property
    def mean_cell_v(self) -> float:
        mean_v = self.use.sum_cell_v / self.use.records
        return mean_v if self.is_string else mean_v / cells_behind(mean_v, self.profile)

    def episodes_by_kind(self) -> dict[str, list[Episode]]:
        by_kind = defaultdict(list)
        for episode in self.episodes:
            by_kind[episode.alert["kind"]].append(episode)
        return by_kind

    def typical(self, name: str) -> float | None:
        """The median over the cells, of a field of their last estimate or else their last cycle."""
        values = [value for value in self.of_cells(name) if value is not None]
        return statistics.median(values) if values else None

    def against_others(self, name: str, index: int) -> tuple[float, float] | None:
        """One cell's value, and the median of the rest."""
        values = self.of_cells(name)
        own, others = values.pop(index), [value for value in values if value is not None]
        return (own, statistics.median(others)) if own is not None and others else None

    def of_cells(self, name: str) -> list[float | None]:
        return [cell.estimate.get(name, cell.cycle.get(name)) for cell in self.cells.values()]
