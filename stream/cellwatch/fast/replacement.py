"""Starting a cell afresh when it has been replaced."""

import math

from cellwatch.alerts.record import alert_record
from cellwatch.alerts.rules import Kind
from cellwatch.fast.cell import Cell
from cellwatch.fast.guard.checks import Guard
from cellwatch.model.events import REPLACED
from cellwatch.model.records import Record
from cellwatch.model.replacement import Replaced, clear
from cellwatch.model.struct import Struct


def objection(time: float, guard: Guard, past: Replaced) -> tuple[str, str] | None:
    """Why an event at `time` must change nothing, as a reason and a sentence."""
    if past.count and time == past.time:
        # A gateway that repeats its last batch has just given the new cell the old one's samples.
        only_old = guard.samples and guard.time == past.last_time < time
        return None if only_old else ("duplicate", "The same event came before.")
    if guard.samples and time < guard.time:
        return "late", (
            f"The event is {guard.time - time:g} s older than the last sample, so nothing was "
            "forgotten. To start afresh now, send it with the present time."
        )
    if not guard.samples and past.count and time < past.time:
        return "late", "The event is older than the last replacement."
    return None


def note(past: Replaced, time: float, guard: Guard) -> None:
    """Call it before the guard is cleared."""
    past.count, past.time = past.count + 1, time
    past.last_time = guard.time if guard.samples else math.nan


def clear_guarded(state: Struct, guard: Guard) -> None:
    """Clear the state that holds `guard`, which must still know old samples if they come again."""
    hashes, seen = guard.recent_hashes.copy(), guard.bloom[0] | guard.bloom[1]
    step_s = guard.usual_step_s
    clear(state)
    guard.recent_hashes[:], guard.usual_step_s = hashes, step_s
    guard.bloom[1] = seen  # the first sample empties the other half


def renew(cell_id: str, cell: Cell, past: Replaced, time: float, said: str) -> list[Record]:
    """Start the cell afresh. Returns the alerts that end its firing ones."""
    episodes, in_pack = cell.alerts.episode.copy(), cell.in_pack
    ended = [
        alert_record(cell_id, time, kind.name.lower(), int(episodes[kind]), False, said, {})
        for kind in Kind
        if cell.alerts.firing >> kind & 1 and not in_pack  # a pack publishes its cells' alerts
    ]
    note(past, time, cell.guard)
    clear_guarded(cell, cell.guard)
    cell.alerts.episode[:], cell.in_pack = episodes, in_pack
    return ended


def first_record(cell_id: str, past: Replaced) -> Record:
    """Cycle 0 of the new cell, which tells the slow stage after the old cell's last cycle."""
    return {
        "cell_id": cell_id,
        "time": float(past.time),
        "cycle": 0,
        "start_time": None,
        "cutoff_time": None,
        "capacity_ah": None,
        "event": REPLACED,
        "replacements": int(past.count),
    }
