"""What a replay said of each pack, read back from its files, and its verdict."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

import orjson

from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Record
from cellwatch.verdict.facts import Episode, PackCell, PackRun, Use, cell_ids_of, profile_of
from cellwatch.verdict.judge import Verdict, judge, rank
from cellwatch.wire.folder import lines_of

_READ_BYTES = 1 << 22


def verdicts_of(folder: Path, profiles: ProfileSet) -> list[Verdict]:
    """Of the packs in a replay's output, worst first."""
    return sorted(map(judge, read_packs(folder, profiles)), key=rank)


def read_packs(folder: Path, profiles: ProfileSet) -> list[PackRun]:
    packs: dict[str, PackRun] = {}
    for record in records_in(folder, "packs"):
        if (pack_id := record["pack_id"]) not in packs:
            profile = profile_of(pack_id, Use().after(record), profiles)
            packs[pack_id] = PackRun(pack_id, profile, record)
        packs[pack_id].last, packs[pack_id].use = record, packs[pack_id].use.after(record)
    if not packs:
        return []
    for pack in packs.values():
        pack.cells = {cell_id: PackCell() for cell_id in cell_ids_of(pack.last, pack.use)}
    cells = {cell_id: cell for pack in packs.values() for cell_id, cell in pack.cells.items()}
    owners = {cell_id: pack for pack in packs.values() for cell_id in pack.cells or [pack.pack_id]}
    replaced: dict[str, float] = {}
    for record in records_in(folder, "cycles"):
        if "event" in record:
            replaced[record["cell_id"]] = record["time"]
        if record["cell_id"] in cells and record.get("pack_id"):
            cells[record["cell_id"]].cycle = record
        elif record["cell_id"] in cells and "event" in record:
            cell = cells[record["cell_id"]]
            cell.cycle, cell.replaced = {}, record["time"]
    for cell_id, estimate in _find_last(folder / "estimates.jsonl", cells).items():
        cells[cell_id].estimate = estimate
    for cell_id, health in _find_last(folder / "health.jsonl", owners).items():
        if (health["time"] or 0.0) >= replaced.get(cell_id, -math.inf):
            owners[cell_id].health.append(health)
    _gather_alerts(folder, owners)
    return list(packs.values())


def _gather_alerts(folder: Path, owners: Mapping[str, PackRun]) -> None:
    firing: dict[str, Episode] = {}
    for alert in records_in(folder, "alerts"):
        if (pack := owners.get(alert["cell_id"])) and alert["state"] == "firing":
            firing[alert["id"]] = Episode(alert)
            pack.episodes.append(firing[alert["id"]])
        elif episode := firing.pop(alert["id"], None):
            episode.end = alert


def _find_last(path: Path, cell_ids: Iterable[str]) -> dict[str, Record]:
    """Reads backwards, since the file is long and what is wanted is nearly always at its end."""
    wanted = {key_of("cell_id", cell_id): cell_id for cell_id in cell_ids}
    found = {}
    with path.open("rb") as file:
        end, cut_line = file.seek(0, os.SEEK_END), b""
        while wanted and end:
            start = file.seek(max(end - _READ_BYTES, 0))
            lines = (file.read(end - start) + cut_line).split(b"\n")
            end, cut_line = start, lines.pop(0) if start else b""
            for line in reversed(lines):
                if cell_id := wanted.pop(key_in(line), None):
                    found[cell_id] = orjson.loads(line)
    return found


def key_of(name: str, value: str) -> bytes:
    """What `key_in` gives for the lines that have this id."""
    return orjson.dumps({name: value})[:-1]


def key_in(line: bytes) -> bytes:
    """Tells whose a line is without parsing it: each begins with its id, and then its time."""
    return line[: line.find(b',"time":')]


def lines_in(folder: Path, stream: str) -> Iterator[list[bytes]]:
    return lines_of(folder / f"{stream}.jsonl")


def records_in(folder: Path, stream: str) -> Iterator[Record]:
    for lines in lines_in(folder, stream):
        yield from map(orjson.loads, lines)
