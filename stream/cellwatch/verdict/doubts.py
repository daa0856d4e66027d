"""Why a pack with no alert may still not be called healthy, and signs of wrong settings."""

from collections.abc import Iterator

from cellwatch.fast.records.alerts import SIGN_REMEDY
from cellwatch.model.durations import duration
from cellwatch.verdict.facts import MEASURED_SIGMA, PackRun, label_ah
from cellwatch.verdict.faults import UNBALANCING, named_cells
from cellwatch.verdict.members import number_of
from cellwatch.verdict.wordings import WORDINGS, amount

# What a recording needs before the absence of alerts means anything.
LEAST_DAYS = 7
_LEAST_S = (LEAST_DAYS - 0.5) * 86400  # as `duration` rounds it
LEAST_SWING = 0.5  # of SOC
_LEAST_OF_RATING, _MOST_OF_RATING = 0.6, 1.15  # that a typical cell plausibly holds
_LIKELY_MAH = 500.0  # a rating from here up, in a pack that seems idle
_HEAVY_C = 5.0  # few packs are loaded so
_LFP_MEAN_V = 3.1, 3.45  # no other chemistry stays here
_SUSPECT_IMBALANCE = 0.05  # of the rating
_RATING = (
    "Give --capacity-ah the rating of one cell, or of one group in parallel: cells in series do "
    "not add to it."
)


def lacks_of(pack: PackRun) -> Iterator[tuple[str, str]]:
    """Each as a clause for the headline, and in full."""
    last, tense = pack.last, pack.tense
    yield from _beyond_limits(pack)
    if pack.is_string and not pack.use.has_extremes:
        yield (
            tense.only_total,
            "A weak, leaking or overcharged cell hides in a total. To have the cells judged, "
            "add the voltages of the lowest and the highest cell, or of every cell.",
        )
    elif not pack.is_string and (unread := last["cells"] - last["cells_read"]):
        yield (
            "not every cell could be read",
            f"{tense.at_the_end}, {unread} of the {last['cells']} cells had no usable voltage.",
        )
    if pack.use.recorded_s < _LEAST_S:
        yield (
            tense.too_short,
            f"{tense.covers} {duration(pack.use.recorded_s)}, and a slow fault needs {LEAST_DAYS} "
            f"days or more to show. {tense.wait}.",
        )
    elif pack.is_string and pack.use.has_extremes and pack.use.extremes_s < _LEAST_S:
        yield (
            "its lowest and highest cell have not been seen for long enough",
            f"A slow fault needs {LEAST_DAYS} days or more to show in them. {tense.wait}.",
        )
    elif new := _new_cells(pack):
        yield (
            f"{named_cells(pack, new)} {'are' if new[1:] else 'is'} new",
            f"A slow fault needs {LEAST_DAYS} days or more to show in a new cell. {tense.wait}.",
        )
    if (swing := pack.use.swing) < LEAST_SWING:
        yield (
            "the pack was used too lightly",
            f"Its charge moved over only {swing:.0%} of its range, and cells differ most near the "
            f"ends. {tense.give_it} a full charge and a deep discharge.",
        )
    if pack.is_measured:
        yield from _suspicions(pack)
    if swing >= LEAST_SWING and pack.capacity_sigma > MEASURED_SIGMA:
        yield (
            "its capacity is not yet known well enough",
            f"{tense.give_it} a few more full charges and deep discharges, which show its "
            "capacity.",
        )
    explained = any(alert["kind"] in WORDINGS for alert in pack.firing)
    if (
        pack.is_measured
        and last["soh"] < pack.profile.eol_fraction
        and not (explained or pack.is_worn)
    ):
        yield (
            "it holds little, for no cause that is clear yet",
            f"It seems to hold under {pack.profile.eol_fraction:.0%} of its rating, where life "
            f"counts as over. {tense.wait} to be sure.",
        )


def _beyond_limits(pack: PackRun) -> Iterator[tuple[str, str]]:
    """An alert waits for a second reading, and until then the first must not pass as healthy."""
    profile, firing = pack.profile, {alert["kind"] for alert in pack.firing}
    for kind, end, sign, limit_v in (
        ("over_voltage", "max", 1, profile.full_v + profile.alerts.over_voltage_margin_v),
        ("under_voltage", "min", -1, profile.cutoff_v - profile.alerts.under_voltage_margin_v),
    ):
        cell_v = pack.last.get(f"cell_voltage_{end}_v")
        if pack.knows_chemistry and cell_v and sign * (cell_v - limit_v) > 0 and kind not in firing:
            side = f"{kind.partition('_')[0]} its limit of {limit_v:.2f} V"
            yield f"a cell reads {cell_v:.2f} V, {side}", "Check that cell with a meter, now."


def _new_cells(pack: PackRun) -> list[int]:
    now, cells = pack.last["time"], enumerate(pack.cells.values(), 1)
    return [n for n, c in cells if c.replaced is not None and now - c.replaced < LEAST_DAYS * 86400]


def _suspicions(pack: PackRun) -> Iterator[tuple[str, str]]:
    """What is short of an alert's evidence, and still too far out to call the pack healthy."""
    limits, firing = pack.profile.alerts, pack.firing
    blamed = {number_of(cell_id) for alert in firing for cell_id in alert["cells"]}
    unsure = f"but that is not yet evidence of a fault. {pack.tense.wait}."
    for name, sign, factor, margin, clause in (
        ("capacity_ah", -1, 1 - limits.weak_cell_share, 0, "be weak"),
        ("resistance_in_pack", 1, limits.high_resistance_ratio**0.7, 0, "have a high resistance"),
        ("leak_per_day", 1, 1, 2 * limits.cell_leak_per_day, "be leaking charge"),
    ):
        limit = factor * (pack.typical(name) or 0.0) + margin
        values = enumerate(pack.of_cells(name), 1)
        odd = [n for n, v in values if v is not None and sign * (v - limit) > 0 and n not in blamed]
        if odd:
            named, figure = named_cells(pack, odd), name.partition("_")[0]
            yield f"{named} may {clause}", f"The {figure} of {named} stands out, {unsure}"
    apart = (pack.last["imbalance_ah"] or 0.0) / pack.profile.capacity_ah
    if apart > _SUSPECT_IMBALANCE and not any(alert["kind"] in UNBALANCING for alert in firing):
        yield "its cells may be out of balance", f"The cells differ in charge, {unsure}"


def _typical_ah(pack: PackRun) -> float | None:
    """What shows a wrong rating, since one bad cell lowers the pack's capacity under any."""
    return pack.typical("capacity_ah") or pack.last["capacity_ah"]


def _has_cause(pack: PackRun, cause: str) -> bool:
    return any(alert["figures"].get("cause") == cause for alert in pack.firing)


def wrong_settings(pack: PackRun) -> Iterator[str]:
    """One wrong setting gives the signs of others, so the surest sign speaks."""
    profile, rated_ah = pack.profile, pack.profile.capacity_ah
    average, chemistry = f"The cells average {pack.mean_cell_v:.2f} V", ""
    if profile.full_v > 4 and _LFP_MEAN_V[0] < pack.mean_cell_v < _LFP_MEAN_V[1]:
        chemistry = f"{average}, as LFP cells do. If they are LFP, give --profile generic-lfp."
    elif pack.mean_cell_v > profile.full_v + profile.alerts.over_voltage_margin_v:
        chemistry = f"{average}, above full for {profile.name}. Give their chemistry's --profile."
    elif _has_cause(pack, "profile"):
        chemistry = f"{profile.name} does not fit these cells. Give their chemistry's --profile."
    if chemistry := chemistry * pack.knows_chemistry:
        yield chemistry
    ah, sigma_ah = _typical_ah(pack), pack.last["capacity_sigma_ah"]
    larger = ah and sigma_ah and ah - 2 * sigma_ah > _MOST_OF_RATING * rated_ah
    too_large = f"The cells seem to hold far more than {label_ah(profile):g} Ah. {_RATING}"
    if (
        rated_ah >= _LIKELY_MAH
        and 0 < pack.use.highest_a < profile.filter.rest_current_c * rated_ah
    ):
        yield (
            f"The current never passes {pack.use.highest_a:.3g} A, which is idle for cells of "
            f"{label_ah(profile):g} Ah. --capacity-ah is in Ah, not mAh."
        )
    elif larger and pack.use.highest_a > _HEAVY_C * rated_ah:
        yield too_large
    elif _has_cause(pack, "sign"):
        yield f"The current's sign seems to be the other way round. {SIGN_REMEDY}"
    elif larger and not chemistry:
        yield too_large


def doubtful_rating(pack: PackRun) -> Iterator[str]:
    """Unlike too much capacity, too little may be the truth."""
    ah, rated_ah = _typical_ah(pack), label_ah(pack.profile)
    unexplained = pack.is_measured and not pack.is_unbalanced_string
    if ah and unexplained and ah < _LEAST_OF_RATING * pack.new_ah:
        yield f"A typical cell holds only {amount(ah)} Ah of {rated_ah:g} Ah. {_RATING}"
