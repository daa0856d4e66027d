"""What is known of a pack: the facts behind a verdict."""

import math
import statistics
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

from cellwatch.model.ids import cell_id_of
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.records import Record
from cellwatch.verdict.wordings import LIVE, RECORDED, Tense

MEASURED_SIGMA = 0.03  # of the rating
_UNMEASURED_SIGMA = 0.08  # above it, the capacity is still mostly the profile's guess
_UNKNOWN_SOC_SIGMA = 0.15
_LONGEST_STEP_S = 86400.0  # a longer silence counts as this much recording


class Use(NamedTuple):
    """A pack's records summed up: for how long, and how hard, it was seen to work."""

    time: float = 0.0  # of the latest
    records: int = 0
    recorded_s: float = 0.0
    lowest_soc: float = 1.0
    highest_soc: float = 0.0
    highest_a: float = 0.0
    sum_cell_v: float = 0.0
    is_string: bool = True  # known only by its total voltage

    @property
    def swing(self) -> float:
        return max(self.highest_soc - self.lowest_soc, 0.0)

    def after(self, record: Record) -> "Use":
        step_s = min(max(record["time"] - self.time, 0.0), _LONGEST_STEP_S) if self.records else 0.0
        soc = record.get("soc")
        return Use(
            record["time"],
            self.records + 1,
            self.recorded_s + step_s,
            self.lowest_soc if soc is None else min(self.lowest_soc, soc),
            self.highest_soc if soc is None else max(self.highest_soc, soc),
            max(self.highest_a, abs(record.get("current_a") or 0.0)),
            self.sum_cell_v + (record.get("voltage_v") or 0.0) / (record.get("cells") or 1),
            self.is_string and not record.get("cells_read"),
        )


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
        if self.last["capacity_sigma_ah"] is None or self.last["capacity_ah"] is None:
            return math.inf
        return self.last["capacity_sigma_ah"] / self.profile.capacity_ah

    @property
    def is_measured(self) -> bool:
        """Whether its capacity comes from the recording, more than from the rating."""
        return self.capacity_sigma <= _UNMEASURED_SIGMA

    @property
    def is_worn(self) -> bool:
        limit = self.profile.eol_fraction
        return self.is_measured and self.last["soh"] + 2 * self.capacity_sigma < limit

    @property
    def knows_charge(self) -> bool:
        soc, sigma = self.last["soc"], self.last["soc_sigma"]
        return soc is not None and sigma is not None and sigma <= _UNKNOWN_SOC_SIGMA

    @property
    def mean_cell_v(self) -> float:
        series = 1 if self.is_string else self.profile.series_cells
        return self.use.sum_cell_v / self.use.records / series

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
