"""Simulated packs that age for years, by laws that the built-in prior does not use.

    python -m tools.ageing_packs [--telemetry]

rewrites their table in docs/life.md, or prints one from telemetry. `ageing_pack` gives cycle
records, as a pack's estimator would: each capacity slides as it is learned, keeps an error of its
sigma, and wanders. `watched_pack` takes years of telemetry through the estimator itself.
"""

import bisect
import itertools
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from cellwatch.config.profiles import load_profile
from cellwatch.engine.stages import Engine
from cellwatch.fleet.planning import plan
from cellwatch.model.profile import Profile, ProfileSet
from cellwatch.model.records import Record
from cellwatch.slow.stage import SlowStage
from cellwatch.sources.simulator.pack import SimulatedPack
from cellwatch.sources.simulator.uses import USES
from tools import pages

RATED_AH, CELLS, START_S, DAY_S, YEAR_DAYS = 100.0, 3, 1.7e9, 86400, 365.25
PROFILES = {c: load_profile(f"generic-{c}", capacity_ah=RATED_AH) for c in ("lfp", "nmc")}
LIFE_YEARS = {"lfp": (7, 25), "nmc": (4, 16)}  # at 25 C
STEP_S = {"lfp": 300, "nmc": 60}  # of telemetry; a vehicle's current changes faster
TEMPERATURES_C = 20.0, 35.0
SHARES = 0.1, 0.3, 0.5, 0.7, 0.9  # of the true life, at which the forecast is read

# The share of life's fade that is gone, at each share of life. The prior's is a straight line.
LAWS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Square root": np.sqrt,
    "Power 0.75": lambda age: age**0.75,
    "Break-in, then straight": lambda age: -0.2 * np.expm1(-age / 0.04) + 0.8 * age,
    "Square root, then a knee": lambda age: 0.55 * np.sqrt(age) + 0.45 * age**5,
    "Quickening": lambda age: age**1.4,
}


class AgeingPack(NamedTuple):
    events: list[Record]
    life_days: float  # until its first cell is under 80 %
    ending_cell: str


def _truth(
    law: str,
    chemistry: str,
    room_c: float,
    rng: np.random.Generator,
    life_years: float | None,
    every_days: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Days, the air's temperature, each cell's health, and the place in them of the end of life."""
    day = np.arange(0, 60 * YEAR_DAYS, every_days)
    temperature_c = room_c + 5 * np.sin(2 * np.pi * (day / YEAR_DAYS + rng.random()))
    speed = np.exp(rng.uniform(25e3, 60e3) / 8.314 * (1 / 298.15 - 1 / (temperature_c + 273.15)))
    years = life_years or np.exp(rng.uniform(*np.log(LIFE_YEARS[chemistry])))
    age = (speed.cumsum() - speed[0]) * every_days / YEAR_DAYS / years
    new, pace = rng.normal(1.0, 0.01, (CELLS, 1)), np.exp(rng.normal(0, 0.08, (CELLS, 1)))
    soh = new - 0.2 * LAWS[law](age * pace)
    end = int((soh.min(axis=0) < 0.8).argmax())
    return day, temperature_c, soh, end


def ageing_pack(
    law: str,
    chemistry: str,
    room_c: float,
    seed: int,
    *,
    life_years: float | None = None,
    every_days: float = 14,
) -> AgeingPack:
    rng, pack_id = np.random.default_rng(seed), f"p{seed}"
    day, temperature_c, soh, end = _truth(law, chemistry, room_c, rng, life_years, every_days)

    # The estimate's errors are mostly the whole pack's.
    sigma, kept = rng.uniform(0.01, 0.025), np.exp(-every_days / 21)
    unlearned = (0.1 - sigma) * np.exp(-day / rng.uniform(2, 5))
    wander = lfilter([0.01 * np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(len(day)))
    error = rng.uniform(-2, 2) * unlearned + sigma * rng.standard_normal() + wander
    estimate = soh + error + rng.normal(0, 0.003, (CELLS, 1))
    full_cycles = rng.uniform(0.3, 1.2) * (day + every_days)
    events = [
        {
            "cell_id": f"{pack_id}/{cell + 1}",
            "time": START_S + DAY_S * float(day[k]),
            "cycle": k + 1,
            "capacity_ah": RATED_AH * float(estimate[cell, k]),
            "capacity_sigma_ah": RATED_AH * float(sigma + unlearned[k]),
            "capacity_method": "pack",
            "pack_id": pack_id,
            "weakest_in_pack": bool(cell == estimate[:, k].argmin()),
            "throughput_ah": RATED_AH * float(full_cycles[k]),
            "mean_temperature_c": float(temperature_c[k]),
        }
        for k in range(end)
        for cell in range(CELLS)
    ]
    return AgeingPack(events, float(day[end]), f"{pack_id}/{soh[:, end].argmin() + 1}")


def watched_pack(law: str, chemistry: str, room_c: float, seed: int) -> AgeingPack:
    """LFP is in a home, and NMC in a vehicle. Resistance grows twice as fast as capacity falls."""
    profile, pack_id, every_days = PROFILES[chemistry], f"p{seed}", 3
    rng, use = np.random.default_rng(seed), USES[chemistry != "lfp"]
    day, temperature_c, soh, end = _truth(law, chemistry, room_c, rng, None, every_days)
    step_s = STEP_S[chemistry]
    pack = SimulatedPack(profile, pack_id, CELLS, step_s=step_s, start_time=START_S, use=use)
    stage, events = Engine(ProfileSet(profile), pace=1e12, joined=False), []
    for k in range(end):
        pack.age_to(soh[:, k], 3 - 2 * soh[:, k], temperature_c[k])
        samples = pack.advance(every_days * DAY_S // step_s).readings()
        events += [cycle for _, cycle in stage.step(samples)["cycles"]]
    return AgeingPack(events, float(day[end]), f"{pack_id}/{soh[:, end].argmin() + 1}")


def judged(pack: AgeingPack, profile: Profile, shares: Iterable[float] = SHARES) -> np.ndarray:
    """At each share of life: whether the band held, its width and the error over the life, and
    whether the right cell was named."""
    stage, taken, rows = SlowStage(ProfileSet(profile)), 0, []
    end, life_s = START_S + DAY_S * pack.life_days, DAY_S * pack.life_days
    for share in shares:
        upto = bisect.bisect(pack.events, START_S + share * life_s, key=lambda e: e["time"])
        (said,) = plan(h for _, h in stage.step(pack.events[taken:upto])["health"])["packs"]
        low, middle, high = (said[f"eol_time{p}"] or said["time"] for p in ("_p05", "", "_p95"))
        named, taken = said["ending_cell"] == pack.ending_cell, upto
        rows.append((low <= end <= high, (high - low) / life_s, abs(middle - end) / life_s, named))
    return np.array(rows, float)


def cases(packs_each: int) -> Iterator[tuple[str, str, float, int]]:
    """So many for each law and temperature, with the chemistries in turn."""
    each = itertools.product(enumerate(LAWS), enumerate(TEMPERATURES_C), range(packs_each))
    for seed, ((i, law), (j, room_c), k) in enumerate(each, 1000):
        yield law, list(PROFILES)[(i + j + k) % 2], room_c, seed


def table(make: Callable[[str, str, float, int], AgeingPack], packs_each: int) -> str:
    found = defaultdict(list)
    for law, chemistry, room_c, seed in cases(packs_each):
        found[law, room_c].append(judged(make(law, chemistry, room_c, seed), PROFILES[chemistry]))

    def over(keep: Callable[[tuple[str, float]], bool]) -> np.ndarray:
        return 100 * np.concatenate([rows for key, rows in found.items() if keep(key)])

    groups = {law: over(lambda key, law=law: key[0] == law) for law in LAWS}
    groups |= {f"All at {c:g} C": over(lambda key, c=c: key[1] == c) for c in TEMPERATURES_C}
    groups["All"] = everyone = over(lambda _: True)
    rows = [
        [
            f"In band: {name[0].lower()}{name[1:]} ({len(packs)})",
            *held.mean(axis=0),
            held.mean(),
        ]
        for name, packs in groups.items()
        for held in [packs[..., 0]]
    ]
    for k, name in (1, "Median width of the band"), (2, "Median error"):
        rows.append([name, *np.median(everyone[..., k], axis=0), np.median(everyone[..., k])])
    rows.append(["Ending cell named", *everyone[..., 3].mean(axis=0), everyone[..., 3].mean()])
    header = ["Share of life gone", *(f"{100 * share:.0f} %" for share in SHARES), "All"]
    return pages.table(header, rows, "{:.0f}".format)


if __name__ == "__main__":
    if "--telemetry" in sys.argv:
        print(table(watched_pack, 1))
    else:
        pages.rewrite("life.md", {"packs": table(ageing_pack, 6)})
