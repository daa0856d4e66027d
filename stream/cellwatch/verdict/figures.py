"""A pack's capacity, charge and balance in sentences, or that they cannot be told."""

from collections.abc import Container

from cellwatch.verdict.facts import MEASURED_SIGMA, PackRun
from cellwatch.verdict.wordings import amount, energy

_WORTH_BALANCING = 0.02  # of the rating


def capacity_of(pack: PackRun) -> str:
    last, rating = pack.last, f"its rated {pack.profile.capacity_ah:g} Ah"
    if not pack.is_measured:
        return f"{pack.tense.cannot_tell} how much of {rating} it holds."
    ah, doubt_ah = last["capacity_ah"], 2 * last["capacity_sigma_ah"]
    about = "about" if pack.capacity_sigma <= MEASURED_SIGMA else "roughly"
    return (
        f"It holds {about} {amount(ah)} Ah, give or take {amount(doubt_ah, ah)} Ah: "
        f"{last['soh']:.0%} of {rating}."
    )


def charge_of(pack: PackRun) -> str:
    if not pack.knows_charge:
        return f"{pack.tense.cannot_tell} how full it is."
    last = pack.last
    points = max(round(200 * last["soc_sigma"]), 1)
    left = "" if last["energy_wh"] is None else f", with about {energy(last['energy_wh'])} left"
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
