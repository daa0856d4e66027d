"""What the pages keep on disk: the latest records, the alerts, and every figure over time."""

import math
import sqlite3
from collections.abc import Iterator, Sequence

import numpy as np
import orjson

from cellwatch.errors import CellwatchError
from cellwatch.model.events import REPLACED
from cellwatch.model.records import Record
from cellwatch.verdict.facts import Use
from cellwatch.verdict.members import id_bounds, place_of, retired_with
from cellwatch.verdict.readable import KEYS, is_readable
from cellwatch.web.cell_state import HEALTH, RECENT_ALERTS
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.series import TIERS, Period, Series, Span

FORMAT = 1
MAX_MB = 2000

_OF_A_CELL = (
    *("voltage_v", "soc", "temperature_c", "current_a"),
    *("core_temperature_c", "soc_sigma", "capacity_ah", "resistance_ohm"),
)
_OF_A_PACK = (
    *("power_w", "spread_v", "voltage_v", "soc", "temperature_c", "current_a"),
    *("soc_sigma", "energy_wh", "capacity_ah", "capacity_sigma_ah", "imbalance_ah"),
)
_ROW_BYTES = 250  # with its share of half-empty pages, and of the growth between two thinnings
_FIXED_BYTES = 4000  # of a cell: its latest records
_SHARES = 0.4, 0.3, 0.2  # of the rows, for each tier; the rest is for health
_LEAST_KEPT = 8
_MOST_HEALTH = 1000
_TABLES = (
    "history_format (version INTEGER NOT NULL)",
    "history_owners (owner INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE)",
    "history_latest (stream TEXT, id TEXT, heard REAL, record BLOB, PRIMARY KEY (stream, id))",
    "history_alerts (cell_id TEXT, id TEXT, heard REAL, record BLOB, UNIQUE (cell_id, id))",
    f"history_health (cell_id TEXT, {', '.join(f'{name} REAL' for name in HEALTH.fields)}, "
    "PRIMARY KEY (cell_id, cycle)) WITHOUT ROWID",
)


class History:
    """Writes at once, and never commits: its owner does, together with its own state.

    Its tables begin with `history_`. Use it from the thread that serves the pages. After a
    rollback, make a new one.
    """

    def __init__(self, connection: sqlite3.Connection, max_mb: float = MAX_MB) -> None:
        self._connection, self._max_bytes = connection, max_mb * 1e6
        self._run = connection.execute
        self._run(f"CREATE TABLE IF NOT EXISTS {_TABLES[0]}")
        if (found := self._run("SELECT version FROM history_format").fetchone()) is None:
            self._run("INSERT INTO history_format VALUES (?)", (FORMAT,))
        elif found[0] > FORMAT:
            raise CellwatchError(
                f"the history has format {found[0]}, from a newer cellwatch. This reads {FORMAT}."
            )
        for table in _TABLES[1:]:
            self._run(f"CREATE TABLE IF NOT EXISTS {table}")
        self._series = {
            "estimates": Series(connection, "history_cells", _OF_A_CELL, _OF_A_CELL[:3]),
            "packs": Series(connection, "history_packs", _OF_A_PACK, _OF_A_PACK[:6]),
        }
        self._owners: dict[str, int] = dict(self._run("SELECT id, owner FROM history_owners"))
        self._places: dict[str, tuple[int, int]] = {}  # of each cell: its owner and its number
        self._times = {
            stream: {key: record["time"] for key, record, _ in self._latest(stream)}
            for stream in self._series
        }
        self._uses = {key: Use(**use) for key, use, _ in self._latest("use")}
        self._thinned_at = self._count()

    def add(self, stream: str, records: Sequence[Record], heard: float | Sequence[float]) -> None:
        """Take a stream's records. `heard` is when all came, or each, by the wall clock.

        Those of other streams than the pages show, and those not as the schemas say, are skipped.
        """
        times = heard if isinstance(heard, Sequence) else [heard] * len(records)
        pairs = zip(records, times, strict=True) if stream in KEYS else ()
        if not (taken := [pair for pair in pairs if is_readable(stream, pair[0])]):
            return
        if stream == "alerts":
            return self._add_alerts(taken)
        records = [record for record, _ in taken]
        latest = {pair[0][KEYS[stream]]: pair for pair in taken}
        self._save(stream, latest)
        if stream in self._series:
            self._add_series(stream, records)
        if stream == "health":
            self._add_health(records)
        elif stream == "packs":
            for record in records:
                key = record["pack_id"]
                self._uses[key] = self._uses.get(key, Use()).after(record)
            self._save("use", {key: (self._uses[key]._asdict(), 0.0) for key in latest})
        elif stream == "cycles":
            self._save(REPLACED, {r["cell_id"]: (r, at) for r, at in taken if "event" in r})

    def restore(self, view: FleetView) -> None:
        """Give a new view what the last one knew, including when each thing was last heard."""
        for cell_id, *values in self._run("SELECT * FROM history_health"):
            view.add("health", dict(zip(HEALTH.fields, values, strict=True), cell_id=cell_id), 0.0)
        for stream in REPLACED, "cycles", "health", "fleet", "estimates", "packs":
            for _, record, heard in self._latest(stream):
                view.add("cycles" if stream == REPLACED else stream, record, heard)
        for record, heard in self._run("SELECT record, heard FROM history_alerts ORDER BY rowid"):
            view.add("alerts", orjson.loads(record), heard)
        view.resume(self._uses)

    def forget(self, cell_id: str, at: float = math.inf) -> None:
        """Drop what was heard of a cell up to `at`. Its pack goes with the first cell.

        A pack's charts, and its cells', go with the last.
        """
        self._run("DELETE FROM history_alerts WHERE cell_id = ? AND heard <= ?", (cell_id, at))
        self._run("DELETE FROM history_health WHERE cell_id = ?", (cell_id,))
        for stream in "estimates", "cycles", "health", REPLACED:
            self.drop(stream, cell_id, at)
        for pack_id in retired_with(cell_id):
            self.drop("packs", pack_id, at)
        self._places.pop(cell_id, None)
        owner_id = place_of(cell_id)[0]
        left = "SELECT 1 FROM history_latest WHERE stream = 'estimates' AND "
        if (owner := self._owners.get(owner_id)) and not (
            self._run(f"{left} id = ?", (owner_id,)).fetchone()
            or self._run(f"{left} id > ? AND id < ?", id_bounds(owner_id)).fetchone()
        ):
            for series in self._series.values():
                series.forget(owner)

    def drop(self, stream: str, key: str, at: float = math.inf) -> None:
        """Drop one latest record, unless it was heard after `at`."""
        delete = "DELETE FROM history_latest WHERE stream = ? AND id = ? AND heard <= ?"
        if self._run(delete, (stream, key, at)).rowcount:
            self._times.get(stream, {}).pop(key, None)
            if stream == "packs":
                self._run(delete, ("use", key, math.inf))
                self._uses.pop(key, None)

    def cell_ids(self) -> set[str]:
        rows = "SELECT id FROM history_latest WHERE stream IN ('estimates', 'health', 'cycles')"
        return {key for (key,) in self._run(f"{rows} UNION SELECT cell_id FROM history_alerts")}

    def of_pack(self, pack_id: str, period: Period) -> Span:
        return self._series["packs"].read(self._owners.get(pack_id, 0), range(1), period)

    def of_cells(self, pack_id: str, count: int, period: Period, names: Sequence[str] = ()) -> Span:
        owner, numbers = self._owners.get(pack_id, 0), range(1, count + 1)
        return self._series["estimates"].read(owner, numbers, period, names)

    def of_cell(self, cell_id: str, period: Period) -> Span:
        owner_id, number = place_of(cell_id)
        owner = self._owners.get(owner_id, 0)
        return self._series["estimates"].read(owner, range(number, number + 1), period)

    def first_time(self, owner_id: str, of_pack: bool) -> float | None:
        """The start of the first day that is kept, of a pack or of a cell."""
        if not of_pack:
            owner_id = place_of(owner_id)[0]
        series = self._series["packs" if of_pack else "estimates"]
        return series.first_time(self._owners.get(owner_id, 0))

    def _latest(self, stream: str) -> Iterator[tuple[str, Record, float]]:
        rows = "SELECT id, record, heard FROM history_latest WHERE stream = ? ORDER BY heard"
        for key, record, heard in self._run(rows, (stream,)):
            yield key, orjson.loads(record), heard

    def _save(self, stream: str, latest: dict[str, tuple[Record, float]]) -> None:
        self._connection.executemany(
            "INSERT INTO history_latest VALUES (?, ?, ?, ?) ON CONFLICT (stream, id) "
            "DO UPDATE SET heard = excluded.heard, record = excluded.record",
            [(stream, key, heard, orjson.dumps(record)) for key, (record, heard) in latest.items()],
        )

    def _owner(self, owner_id: str) -> int:
        if owner_id not in self._owners:
            made = self._run("INSERT INTO history_owners (id) VALUES (?)", (owner_id,))
            self._owners[owner_id] = made.lastrowid or 0
        return self._owners[owner_id]

    def _place(self, stream: str, key: str) -> tuple[int, int]:
        if stream == "packs":
            return self._owner(key), 0
        if key not in self._places:
            owner_id, number = place_of(key)
            self._places[key] = self._owner(owner_id), number
        return self._places[key]

    def _add_series(self, stream: str, records: Sequence[Record]) -> None:
        series, times = self._series[stream], self._times[stream]
        latest: dict[str, float] = {record[KEYS[stream]]: record["time"] for record in records}
        places = {key: self._place(stream, key) for key in latest}
        rows = []
        for record in map(_with_derived, records) if stream == "packs" else records:
            owner, member = places[record[KEYS[stream]]]
            rows.append((owner, record["time"], member, *map(record.get, series.means)))
        series.add(np.array(rows, dtype=float))

        # An owner is thinned when its clock has moved on by a twentieth of what is kept.
        period_s, due = TIERS[0].step_s * max(self._kept()[0] // 20, 4), {}
        for key, (owner, _) in places.items():
            now = latest[key]
            before, times[key] = times.get(key, now), now
            shift = 997 * owner  # so that not all are due at once
            if (before + shift) // period_s != (now + shift) // period_s:
                due[owner] = now
        if self._count() > 1.2 * self._thinned_at:  # the silent give up their share too
            self._thin_all()
        for owner, now in due.items():
            series.thin(owner, now, self._kept())

    def _thin_all(self) -> None:
        self._thinned_at = self._count()
        for stream, series in self._series.items():
            for owner, now in {
                self._place(stream, k)[0]: t for k, t in self._times[stream].items()
            }.items():
                series.thin(owner, now, self._kept())

    def _count(self) -> int:
        return max(sum(map(len, self._times.values())), 1)

    def _rows_each(self) -> float:
        return (self._max_bytes / self._count() - _FIXED_BYTES) / _ROW_BYTES

    def _kept(self) -> list[int]:
        """Steps of each tier. What a finer one cannot have does not shorten a coarser one."""
        rows, kept = self._rows_each() * sum(_SHARES), []
        for k in reversed(range(len(TIERS))):
            share = _SHARES[k] / sum(_SHARES[: k + 1])
            kept.append(max(_LEAST_KEPT, min(TIERS[k].most, math.floor(rows * share))))
            rows -= kept[-1]
        return kept[::-1]

    def _add_health(self, records: Sequence[Record]) -> None:
        insert = f"INSERT INTO history_health VALUES (?{', ?' * len(HEALTH.fields)})"
        for record in records:
            # A worker repeats records, and a new cell counts from 0. Both replace what they cover.
            place = record["cell_id"], record["cycle"]
            self._run("DELETE FROM history_health WHERE cell_id = ? AND cycle >= ?", place)
            self._run(insert, (record["cell_id"], *map(record.get, HEALTH.fields)))
        most = max(_LEAST_KEPT, min(_MOST_HEALTH, self._rows_each() * (1 - sum(_SHARES))))
        for cell_id in {record["cell_id"] for record in records}:
            count = "SELECT count(*) FROM history_health WHERE cell_id = ?"
            while self._run(count, (cell_id,)).fetchone()[0] > most:
                rows = self._run(
                    "SELECT cell_id, cycle FROM history_health WHERE cell_id = ?", (cell_id,)
                )
                self._connection.executemany(
                    "DELETE FROM history_health WHERE cell_id = ? AND cycle = ?",
                    rows.fetchall()[1:-1:2],
                )

    def _add_alerts(self, taken: Sequence[tuple[Record, float]]) -> None:
        self._connection.executemany(
            "INSERT OR REPLACE INTO history_alerts VALUES (?, ?, ?, ?)",
            [
                (record["cell_id"], record["id"], heard, orjson.dumps(record))
                for record, heard in taken
            ],
        )
        for cell_id in {record["cell_id"] for record, _ in taken}:
            kept = "SELECT rowid, record FROM history_alerts WHERE cell_id = ? ORDER BY rowid"
            alerts = {row: orjson.loads(data) for row, data in self._run(kept, (cell_id,))}
            # Only the last episode of a kind can be firing still, and that one is never dropped.
            last = {alert["kind"]: row for row, alert in alerts.items()}.values()
            spare = [(row,) for row in alerts if row not in last]
            self._connection.executemany(
                "DELETE FROM history_alerts WHERE rowid = ?",
                spare[: max(len(alerts) - RECENT_ALERTS, 0)],
            )


def _with_derived(pack: Record) -> Record:
    voltage_v, current_a = pack.get("voltage_v"), pack.get("current_a")
    lowest_v, highest_v = pack.get("cell_voltage_min_v"), pack.get("cell_voltage_max_v")
    return pack | {
        "power_w": None if voltage_v is None or current_a is None else voltage_v * current_a,
        "spread_v": None if lowest_v is None or highest_v is None else highest_v - lowest_v,
    }
