"""What each alert of a pack says to a person: which cell, the evidence, and what to do."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cellwatch.alerts.record import alert_record
from cellwatch.alerts.rules import Kind, Sensor
from cellwatch.fast.guard.checks import MAX_CURRENT_C
from cellwatch.fast.guard.rejections import current_hint, voltage_hint
from cellwatch.fast.records.alerts import RESOLVED, SENSOR
from cellwatch.model.durations import MINUTES, duration
from cellwatch.model.ids import cell_id_of
from cellwatch.model.profile import Profile
from cellwatch.model.reading import Reading
from cellwatch.model.records import Record, known
from cellwatch.pack import diagnosis, ends, step
from cellwatch.pack.diagnosis import Finding
from cellwatch.pack.grouping import GROUPS, concerns
from cellwatch.pack.handover import extreme_v
from cellwatch.pack.member import HIGHEST, LOWEST, Member, capacity_of
from cellwatch.pack.state import Pack

_CLEARED = {
    Finding.WEAK_CELL: "holds about as much as the others again.",
    Finding.SELF_DISCHARGE: "keeps its charge as well as the others again.",
    Finding.HIGH_RESISTANCE: "has its usual resistance again.",
}
_MEASURED_SIGMA = 0.03  # a share is known long before the ampere-hours are
_EXTREMES = {LOWEST: "lowest", HIGHEST: "highest"}
_NAMED_CELLS = 4  # with more, a sentence gives their number


class PackView(NamedTuple):
    pack_id: str
    pack: Pack
    members: list[Member]
    profile: Profile

    def cell_id(self, index: int) -> str:
        return self.pack_id if self.pack.is_string else cell_id_of(self.pack_id, index + 1)

    def cell(self, index: int) -> str:
        """Within a sentence about its pack."""
        if not self.pack.is_string:
            return f"cell {index + 1}"
        return f"its {_EXTREMES[index]} cell" if self.members[index].sent else "it"

    def name(self, index: int) -> str:
        if not self.pack.is_string:
            return f"Cell {index + 1} of pack {self.pack_id}"
        sent = self.members[index].sent
        return f"The {_EXTREMES[index]} cell of pack {self.pack_id}" if sent else self.mean_name()

    def mean_name(self) -> str:
        return f"The average cell of pack {self.pack_id}"

    def where_to_look(self) -> str:
        return " The BMS's own app can name the cell." * bool(self.pack.is_string)

    def deviation(self, index: int) -> diagnosis.Deviation:
        pack = self.pack
        return diagnosis.deviation(self.members, bool(pack.is_string), index, pack.top_soc)


def findings(view: PackView) -> Iterator[Record]:
    """The alerts from the pack's own estimators that fired or resolved at its last reading."""
    time, warnings = float(view.pack.guard.time), view.pack.warnings
    for index, member in enumerate(view.members):
        for finding in Finding if member.changed else ():
            if member.changed >> finding & 1:
                firing = bool(member.firing >> finding & 1)
                sentence, figures = _finding(view, index, finding)
                sentence = sentence + view.where_to_look() if firing else _CLEARED[finding]
                said = f"{view.name(index)} {sentence}"
                kind, episode = finding.name.lower(), int(member.episode[finding])
                yield _alert(view, [index], time, kind, episode, firing, said, figures, index)
    for kind, state, describe in (
        ("eod_imminent", warnings.eod, _running_out),
        ("imbalance", warnings.imbalance, _imbalance),
    ):
        if state.changed:
            firing, index = bool(state.firing), int(state.cell)
            said, figures = describe(view, index, firing)
            yield _alert(view, [index], time, kind, int(state.episode), firing, said, figures)


def _alert(
    view: PackView,
    cells: Sequence[int],
    time: float,
    kind: str,
    episode: int,
    firing: bool,
    message: str,
    figures: Record,
    about: int | None = None,
) -> Record:
    """The first of `cells` is the most concerned. Each cell's findings are alerts of their own."""
    ids = list(dict.fromkeys(view.cell_id(index) for index in sorted(cells)))
    record = alert_record(
        view.cell_id(cells[0]), time, kind, episode, firing, message, figures, view.pack_id, ids
    )
    whose = view.pack_id if about is None else f"{view.pack_id}#{about + 1}"
    return record | {"id": f"{whose}:{kind}:{episode}"}


def _finding(view: PackView, index: int, finding: Finding) -> tuple[str, Record]:
    member, limits = view.members[index], view.profile.alerts
    its = view.deviation(index)
    match finding:
        case Finding.WEAK_CELL:
            own_ah = capacity_of(member) * view.profile.capacity_ah
            others_ah = own_ah * math.exp(its.stretch)
            measured = view.pack.ends.typical_sigma < _MEASURED_SIGMA
            amounts = f" ({own_ah:.3g} Ah against {others_ah:.3g})" * bool(measured)
            return (
                f"holds about {1 - own_ah / others_ah:.0%} less than the others{amounts}, and "
                "limits the whole pack. No balancing can win that back: replace the cell."
            ), {"capacity_ah": known(own_ah, 3), "others_capacity_ah": known(others_ah, 3)}
        case Finding.SELF_DISCHARGE:
            return (
                f"loses {100 * its.leak:.1f}% of its charge a day more than the others, and is now "
                f"{-100 * its.balance:.0f} points below them. That can be an internal short or a "
                "stuck balancer: check its balancer, and replace the cell if that is sound."
            ), {
                "loss_per_day": known(its.leak, 4),
                "soc_difference": known(its.balance, 4),
                "limit": limits.cell_leak_per_day,
            }
    ratio, growth = math.exp(its.resistance), math.exp(its.growth)
    grown = f", up {growth - 1:.0%} on its own usual value" if growth > 1.1 else ""
    return (
        f"has {ratio:.1f} times the resistance of the others{grown}. Check its joints and bus bars "
        "for heat and looseness, and replace the cell if they are sound."
    ), {
        "resistance_ratio": known(ratio, 3),
        "growth": known(growth, 3),
        "limit": limits.high_resistance_ratio,
    }


def _running_out(view: PackView, index: int, firing: bool) -> tuple[str, Record]:
    whole = view.pack.answer
    soc = ends.soc_of_pack(view.pack.ends, step.soc(view.pack))
    figures = {
        "eod_s": known(whole.eod_s, 1),
        "eod_s_p05": known(whole.eod_low_s, 1),
        "eod_s_p95": known(whole.eod_high_s, 1),
        "horizon_s": known(view.pack.warnings.horizon_s, 0),
        "soc": known(soc, 4),
    }
    if not firing:
        return f"Pack {view.pack_id} is no longer about to run out.", figures
    when = "at any moment" if whole.eod_s < 30 else f"in about {duration(whole.eod_s, MINUTES)}"
    return (
        f"Pack {view.pack_id} is at {soc:.0%}, and at this load {view.cell(index)} will reach the "
        f"cut-off {when}. Charge it or shed load."
    ), figures


def _imbalance(view: PackView, index: int, firing: bool) -> tuple[str, Record]:
    member, limits = view.members[index], view.profile.alerts
    balance = view.deviation(index).balance
    won_ah = view.pack.ends.imbalance * view.profile.capacity_ah
    figures = {
        "difference_v": known(member.apart_v, 4),
        "limit_v": limits.imbalance_v,
        "soc_difference": known(balance, 4),
        "imbalance_ah": known(won_ah, 3),
    }
    if not firing:
        return f"The cells of pack {view.pack_id} are back in line.", figures
    if view.pack.warnings.apart_readings:
        side = "above" if member.apart_v > 0 else "below"
        evidence = (
            f"is {1000 * abs(member.apart_v):.0f} mV {side} the others, more than its load "
            "explains. Check it with a meter, and balance the pack."
        )
    else:
        evidence = (
            f"is {100 * abs(balance):.0f} points of charge {'above' if balance > 0 else 'below'} "
            f"the others. Balance the pack, which would win back about {won_ah:.2g} Ah."
        )
    return f"{view.name(index)} {evidence}{view.where_to_look()}", figures


def grouped(view: PackView, last: Reading) -> Iterator[Record]:
    """The alerts that stand for those of the pack's cells, and fired or resolved at this sample."""
    groups = view.pack.groups
    for group, (kind, cause) in enumerate(GROUPS):
        if groups.changed >> group & 1:
            firing, index = bool(groups.firing >> group & 1), int(groups.cell[group])
            others = [k for k, m in enumerate(view.members) if concerns(m, group) and k != index]
            said, figures = _limit(view, kind, cause, index, last)
            if not firing:
                said = f"Pack {view.pack_id}: {RESOLVED[kind][0].lower()}{RESOLVED[kind][1:]}"
            elif others and not view.pack.is_string:
                said += f" {_also(others)} affected too."
            time, name, episode = float(last.time), kind.name.lower(), int(groups.episode[group])
            yield _alert(view, [index, *others], time, name, episode, firing, said, figures)


def _also(others: Sequence[int]) -> str:
    if len(others) > _NAMED_CELLS:
        return f"{len(others)} more cells are"
    numbers = ", ".join(str(index + 1) for index in others)
    return f"Cells {numbers} are" if len(others) > 1 else f"Cell {numbers} is"


def _limit(
    view: PackView, kind: Kind, cause: Sensor, index: int, last: Reading
) -> tuple[str, Record]:
    member, profile, name = view.members[index], view.profile, view.name(index)
    limits, voltage_v = profile.alerts, member.last_voltage_v / profile.series_cells
    if view.pack.is_string and kind in (Kind.OVER_VOLTAGE, Kind.UNDER_VOLTAGE):
        extreme = HIGHEST if kind == Kind.OVER_VOLTAGE else LOWEST
        name, voltage_v = view.name(extreme), extreme_v(view.pack, view.members[extreme])
    elif view.pack.is_string and cause != Sensor.OPEN_WIRE:
        name = f"Pack {view.pack_id}"
    match kind:
        case Kind.OVER_VOLTAGE | Kind.UNDER_VOLTAGE:
            limit_v = profile.full_v + limits.over_voltage_margin_v
            side, remedy = "above", "Stop charging, and check the BMS."
            if kind == Kind.UNDER_VOLTAGE:
                limit_v = profile.cutoff_v - limits.under_voltage_margin_v
                side, remedy = "under", "Take the load off, and check the BMS."
            said = f"{name} is at {voltage_v:.2f} V, {side} its limit of {limit_v:.2f} V. {remedy}"
            said += view.where_to_look() * bool(view.members[LOWEST].sent)
            return said, {"voltage_v": known(voltage_v, 4), "limit_v": known(limit_v, 4)}
        case Kind.OVER_TEMPERATURE:
            limit_c = limits.core_temperature_c
            return (
                f"{name} is at {member.core_c:.0f} C inside, above its limit of {limit_c:g} C. "
                "Take the load off, and check the cooling."
            ), {"core_temperature_c": known(member.core_c, 1), "limit_c": limit_c}
        case Kind.THERMAL_RUNAWAY:
            return (
                f"{name} is heating by {60 * member.rise_k_s:.0f} K a minute, more than its load "
                "explains. Keep people away, and disconnect the pack if that is safe."
            ), {
                "temperature_c": known(member.surface_c, 1),
                "rise_k_min": known(60 * member.rise_k_s, 2),
                "unexplained_heat_w": known(member.unexplained_w, 2),
            }
        case Kind.POWER_FADE:
            ratio = limits.power_fade_ratio
            said = (
                f"{name} has over {ratio:g} times its early resistance, so the pack is wearing out."
            )
            return said, {"resistance_ratio": known(member.power_fade, 3), "limit": ratio}
    hint = ""
    if cause == Sensor.IMPOSSIBLE:
        hint = voltage_hint(float(member.last_voltage_v), profile)
        if not abs(last.current_a) <= MAX_CURRENT_C * profile.capacity_ah:
            hint = current_hint(float(last.current_a), profile)
        elif not math.isfinite(voltage_v):
            hint = "Its voltage is missing or unreadable. The pack is followed without it."
    sentence = SENSOR[cause]
    return f"{name}: {sentence[0].lower()}{sentence[1:]} {hint}".strip(), {
        "cause": cause.name.lower()
    }
