"""Starting a pack, or one of its members, afresh when it has been replaced.

The counts of episodes go on, so that no alert takes the id of an earlier one.
"""

import math
from collections.abc import Iterator

from cellwatch.alerts.record import alert_record
from cellwatch.fast.replacement import clear_guarded
from cellwatch.model.records import Record
from cellwatch.model.replacement import clear
from cellwatch.pack.diagnosis import Finding
from cellwatch.pack.grouping import GROUPS
from cellwatch.pack.member import Member
from cellwatch.pack.sentences import PackView


def renew_member(view: PackView, index: int, time: float) -> list[Record]:
    """Returns the alerts that end those which name the cell. The pack keeps all else."""
    said = f"{view.name(index)} was replaced, and the new one starts afresh."
    ended = list(_resolve(view, index, time, said))
    member = view.members[index]
    arrived = member.arrived
    _clear_member(member)
    member.arrived = arrived  # a reading that is under way has counted it
    member.voltage_v = member.temperature_c = math.nan
    return ended


def renew_pack(view: PackView, time: float, said: str) -> list[Record]:
    """Returns the alerts that end its firing ones. The new pack may have fewer cells."""
    ended = [a for index in range(len(view.members)) for a in _resolve(view, index, time, said)]
    pack, warnings = view.pack, view.pack.warnings
    episodes = warnings.eod.episode, warnings.imbalance.episode, pack.groups.episodes
    kind = pack.is_string, pack.single_cells
    clear_guarded(pack, pack.guard)
    pack.is_string, pack.single_cells = kind
    warnings.eod.episode, warnings.imbalance.episode, pack.groups.episodes = episodes
    for member in view.members:
        _clear_member(member)
    return ended


def _clear_member(member: Member) -> None:
    episodes = member.episode.copy()
    clear(member)
    member.episode[:] = episodes


def _resolve(view: PackView, index: int, time: float, said: str) -> Iterator[Record]:
    """End the alerts whose `cell_id` is this cell. One that holds for others fires again."""
    member, warnings, groups = view.members[index], view.pack.warnings, view.pack.groups

    def ended(whose: str, kind: str, episode: int) -> Record:
        record = alert_record(view.cell_id(index), time, kind, 0, False, said, {}, view.pack_id)
        return record | {"id": f"{whose}:{kind}:{episode}"}

    for finding in Finding:
        if member.firing >> finding & 1:
            whose = f"{view.pack_id}#{index + 1}"
            yield ended(whose, finding.name.lower(), member.episode[finding])
    if warnings.imbalance.firing and warnings.imbalance.cell == index:
        warnings.apart_s = warnings.unbalanced_s = warnings.apart_readings = 0
    for name, warning in (("eod_imminent", warnings.eod), ("imbalance", warnings.imbalance)):
        if warning.firing and warning.cell == index:
            warning.firing = 0
            yield ended(view.pack_id, name, warning.episode)
    for group, (kind, _) in enumerate(GROUPS):
        if groups.firing >> group & 1 and groups.cell[group] == index:
            groups.firing ^= 1 << group
            yield ended(view.pack_id, kind.name.lower(), groups.episode[group])
