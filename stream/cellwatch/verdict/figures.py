"""A pack's capacity, charge, life and balance in sentences, or that they cannot be told."""

from collections.abc import Container

from cellwatch.model.durations import CALENDAR, duration
from cellwatch.model.life import finite
from cellwatch.slow.pack.life import MAX_DAYS
from cellwatch.verdict.facts import MEASURED_SIGMA, PackRun, extremes_of, label_ah
from cellwatch.verdict.wordings import amount, energy

_WORTH_BALANCING = 0.02  # of the rating
_WHOLE_WINDOW = 0.99  # of the label; under it, the share of the label would not be `soh`
_COUNTER, _GAUGE = 0.2, 0.8  # `bms_trust`, under and over which the BMS's kind is taken as known
_BMS_LEAST_S = 86400.0  # of comparison, so that one odd discharge does not condemn a BMS
_BMS_LEAST_APART = 0.03  # of SOC; less is not worth an owner's thought
_ONE_SIDED = 0.7  # of its error
_ABOVE_CUTOFF_V = 0.02


def capacity_of(pack: PackRun) -> str:
    last, rated_ah = pack.last, label_ah(pack.profile)
    rating = f"its rated {rated_ah:g} Ah"
    if not pack.is_measured:
        unknown = f"{pack.tense.cannot_tell} how much of {rating} it holds."
        return f"Its capacity is not yet measured. {unknown}"
    if pack.new_ah < _WHOLE_WINDOW * rated_ah:
        gives = f"{rating if pack.knows_chemistry else 'its rating'} would give"
        rating = f"the {amount(pack.new_ah)} Ah that {gives} between the voltages it is used at"
    ah, doubt_ah = last["capacity_ah"], 2 * last["capacity_sigma_ah"]
    about = "about" if pack.capacity_sigma <= MEASURED_SIGMA else "roughly"
    return (
        f"It holds {about} {amount(ah)} Ah, give or take {amount(doubt_ah, ah)} Ah: "
        f"{last['soh']:.0%} of {rating}."
    )


def source_of(pack: PackRun) -> str:
    """Where its capacity comes from."""
    if not pack.is_measured:
        return ""
    trust = pack.last.get("bms_trust") or 0.0
    if trust > _GAUGE:
        return "That is mostly the BMS's own measure, which the voltage does not contradict."
    both = ", and partly from the BMS's own measure" * (trust >= _COUNTER)
    return f"That is worked out from the voltage and the current{both}."


def stop_of(pack: PackRun) -> str:
    empty_v, cutoff_v = pack.last.get("empty_v") or 0.0, pack.profile.cutoff_v
    if not pack.knows_chemistry or empty_v < cutoff_v + _ABOVE_CUTOFF_V:
        return ""
    return (
        f"It has been seen to stop with its {'lowest' if pack.use.has_extremes else 'average'} "
        f"cell at {empty_v:.2f} V, above the cut-off of {cutoff_v:.2f} V. Capacity and charge are "
        "counted down to there."
    )


def bms_of(pack: PackRun) -> str:
    """Nothing, unless the BMS is wrong by more than we may be."""
    last, use, said = pack.last, pack.use, []
    if use.bms_s >= _BMS_LEAST_S and use.bms_apart > max(use.bms_band, _BMS_LEAST_APART):
        how = f"{100 * use.bms_apart:.0f} points off on average, sometimes high and sometimes low"
        if abs(use.bms_above) > _ONE_SIDED * use.bms_apart:
            side = "high" if use.bms_above > 0 else "low"
            how = f"{100 * abs(use.bms_above):.0f} points too {side} on average"
        said.append(f"The charge that the BMS shows is about {how}.")
    bms_ah, trust = last.get("bms_capacity_ah"), last.get("bms_trust")
    if pack.is_measured and bms_ah and trust is not None and trust < _COUNTER:
        over_ah = bms_ah - last["capacity_ah"]
        if abs(over_ah) > max(2 * last["capacity_sigma_ah"], _BMS_LEAST_APART * bms_ah):
            said.append(
                f"{'It' if said else 'The BMS'} counts against about {amount(bms_ah)} Ah, which is "
                f"{'more' if over_ah > 0 else 'less'} than the pack holds."
            )
    return " ".join(said)


def life_of(pack: PackRun) -> str:
    """That of its first cell to wear out, as in the plan of replacements."""
    if pack.is_unbalanced_string:
        return "Its wear cannot be judged until the cells are in balance again."
    names = "rul_days", "rul_days_p05", "rul_days_p95"
    dated = [h for h in pack.health if all(finite(h.get(name)) >= 0 for name in names)]
    if not (dated and pack.is_measured) or pack.is_worn or not min(h["rul_days"] for h in dated):
        return ""
    middle, low, high = (_span(min(h[name] for h in dated)) for name in names)
    basis = "its own fade"
    if min(dated, key=lambda h: h["rul_days"]).get("rul_basis") == "prior":
        basis = "the usual ageing of such cells, since its own fade is not yet known"
    about = "" if middle.startswith("over") else "about "
    return f"It has {about}{middle} of life left ({low} to {high}), going by {basis}."


def _span(days: float) -> str:
    return "over " * (days > MAX_DAYS - 1) + duration(days * 86400, CALENDAR)


def cells_of(pack: PackRun) -> str:
    """Of a string, which has no table of its cells."""
    if not (pack.is_string and (both := extremes_of(pack.last))):
        return ""
    return (
        f"{pack.tense.at_the_end}, the lowest cell was at {both[0]:.3f} V and the highest at "
        f"{both[1]:.3f} V."
    )


def charge_of(pack: PackRun) -> str:
    if not pack.knows_charge:
        return f"{pack.tense.cannot_tell} how full it is."
    last = pack.last
    points = max(round(200 * last["soc_sigma"]), 1)
    known = pack.is_measured and last["energy_wh"] is not None  # or else it is the label's
    left = f", with about {energy(last['energy_wh'])} left" if known else ""
    doubt = f"give or take {points} point{'s' * (points > 1)}"
    return f"{pack.tense.it_was} {last['soc']:.0%} full, {doubt}{left}."


def balancing_of(pack: PackRun, kinds: Container[str]) -> str:
    """`kinds` are those of its faults."""
    won_ah = pack.last["imbalance_ah"]
    if won_ah is None or (pack.capacity_sigma > MEASURED_SIGMA and "imbalance" not in kinds):
        return f"{pack.tense.cannot_tell} what balancing would win back."
    share = won_ah / pack.profile.capacity_ah
    if share < _WORTH_BALANCING:
        return f"Balancing would win back little: under {_WORTH_BALANCING:.0%} of the rating."
    said = f"Balancing would win back about {amount(won_ah, 10 * won_ah)} Ah, "
    said += f"{share:.0%} of the rating."
    if "self_discharge" in kinds:
        return f"{said} The leak would undo that again."
    return f"{said} A weak cell would still limit the pack." if "weak_cell" in kinds else said
