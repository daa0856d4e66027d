"""What a run said about each pack at every reading, beside what the recording itself shows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cellwatch.lab.hindsight.recording import Columns, joined, rows_of
from cellwatch.model.ids import cell_id_of, pack_of
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.reading import Readings, runs
from cellwatch.model.records import Record

REFERENCES = ("reference_soc", "reference_capacity_ah")
_FIELDS = (
    *("time", "voltage_v", "current_a", "cell_voltage_min_v", "cell_voltage_max_v"),
    *("soc", "soc_sigma", "capacity_ah", "capacity_sigma_ah", "current_offset_a"),
    *("energy_wh", "eod_s", "eod_s_p05", "eod_s_p95"),
)


@dataclass(frozen=True)
class PackRun:
    """`readings` has the records' fields, the references, and the number of the `lowest_cell`."""

    pack_id: str
    profile: Profile
    readings: Columns
    warnings: list[Record]  # each change of eod_imminent
    horizon_s: float  # of that alert, which follows the pack's usual load


class PackRecording:
    def __init__(self, profiles: ProfileSet) -> None:
        self.members: set[str] = set()  # the ids of the cells that are in packs
        self._profiles = profiles
        self._shown: dict[str, list[Columns]] = defaultdict(list)
        self._said: dict[str, list[Columns]] = defaultdict(list)
        self._warnings: dict[str, list[Record]] = defaultdict(list)

    def add_readings(self, readings: Readings, extra: Mapping[str, np.ndarray]) -> None:
        for pack_id, rows in readings.rows_by_pack():
            its = readings.rows[rows]
            numbers, rows = runs(its["only_cell"].clip(1), its["cells"]), rows.repeat(its["cells"])
            self.members.update(cell_id_of(pack_id, number) for number in np.unique(numbers))
            voltage_v = readings.cell_voltages_v[runs(its["first_cell"], its["cells"])]
            # A sense wire that is open reads far under any cell.
            sound = voltage_v > 0.5 * self._profile(pack_id).cutoff_v
            shown = {
                "time": readings.rows["time"][rows],
                "lowest_v": np.where(sound, voltage_v, np.inf),
                "lowest_cell": numbers.astype(float),
            }
            for name in REFERENCES:
                shown[name] = extra[name][rows] if name in extra else np.full(len(rows), np.nan)
            self._shown[pack_id].append(_lowest_at_each_time(shown))

    def add(self, stream: str, records: Sequence[Record]) -> None:
        if stream == "alerts":
            for record in records:
                if record["kind"] == "eod_imminent" and record.get("pack_id") in self._shown:
                    self._warnings[record["pack_id"]].append(record)
        elif stream == "packs":
            by_pack = defaultdict(list)
            # A string known only by its total voltage has no members, and is scored as a cell.
            for record in (r for r in records if r["pack_id"] in self._shown and r["cells_read"]):
                by_pack[record["pack_id"]].append(record)
            for pack_id, its in by_pack.items():
                said = {name: np.array([r[name] for r in its], float) for name in _FIELDS}
                seats = {cell: pack_of(cell or "") for cell in {r["limiting_cell"] for r in its}}
                numbers = {cell: seat[1] if seat else None for cell, seat in seats.items()}
                said["limiting_cell"] = np.array([numbers[r["limiting_cell"]] for r in its], float)
                self._said[pack_id].append(said)

    def pack_ids(self) -> list[str]:
        return sorted(self._said)

    def run_of(self, pack_id: str, horizon_s: float) -> PackRun:
        said, shown = joined(self._said[pack_id]), joined(self._shown[pack_id])
        shown = _lowest_at_each_time(shown)  # a reading may have come in two batches
        readings = rows_of(shown, np.searchsorted(shown["time"], said["time"])) | said
        return PackRun(
            pack_id, self._profile(pack_id), readings, self._warnings[pack_id], horizon_s
        )

    def _profile(self, pack_id: str) -> Profile:
        return self._profiles.profiles[self._profiles.index_of_pack(pack_id)]


def _lowest_at_each_time(shown: Columns) -> Columns:
    order = np.lexsort((shown["lowest_v"], shown["time"]))
    return rows_of(shown, order[np.unique(shown["time"][order], return_index=True)[1]])
