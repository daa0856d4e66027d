"""Telling a replaced cell's cycles from the new one's.

After a crash the cycles topic repeats a stretch, which may hold cycles of the old cell, the
replacement, and cycles of the new one. Their numbers alone cannot tell them apart.
"""

import math

from cellwatch.alerts.record import alert_record
from cellwatch.model.events import REPLACED
from cellwatch.model.ids import pack_of
from cellwatch.model.life import finite
from cellwatch.model.records import Record
from cellwatch.model.replacement import CELL_REPLACED, Replaced, clear
from cellwatch.slow.cell import Cell

_MOST = 2**31


def is_replacement(record: Record) -> bool:
    unmeasured = record.get("capacity_ah") is None and not record.get("cycle")
    return record.get("event") == REPLACED and unmeasured


def count_of(record: Record) -> int:
    """How often the fast stage had seen the cell replaced, or 0 if the record does not say."""
    count = finite(record.get("replacements"))
    return int(count) if 0 < count < _MOST else 0


def is_news(record: Record, cell: Cell, past: Replaced) -> bool:
    """Whether a replacement is later than all that is known of the cell."""
    count, time = count_of(record), finite(record.get("time"))
    if count:
        return count > past.count or (count == past.count and time > past.time)
    return not (past.count and time <= past.time) and not (
        cell.usage.events and time < cell.usage.time
    )


def is_of_old_cell(record: Record, past: Replaced) -> bool:
    count = count_of(record)
    if count:
        return count < past.count
    return bool(past.count and finite(record.get("time")) <= past.time)


def renew(record: Record, cell: Cell, past: Replaced) -> list[Record]:
    """Start the cell afresh. Returns the alerts that end its firing ones."""
    cell_id, alerts, time = record["cell_id"], cell.alerts, finite(record.get("time"))
    place = pack_of(cell_id) if cell.pack.events else None
    pack_id, at = place[0] if place else None, None if math.isnan(time) else time
    episodes = alerts.approaching_episode, alerts.reached_episode
    firing = alerts.approaching, alerts.reached_published
    ended = [
        alert_record(cell_id, at, kind, int(episode), False, CELL_REPLACED, {}, pack_id)
        for kind, episode, fires in zip(
            ("eol_approaching", "eol_reached"), episodes, firing, strict=True
        )
        if fires
    ]
    past.count = count_of(record) or max(past.count, 1)
    past.time = time if is_replacement(record) else math.nan
    clear(cell)
    alerts.approaching_episode, alerts.reached_episode = episodes
    return ended
