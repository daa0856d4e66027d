"""The benchmark's fleet. Every cell is under load, which is when a sample costs most."""

from collections.abc import Iterator

from cellwatch.config.profiles import load_profile
from cellwatch.model.reading import Readings
from cellwatch.sources.simulator.fleet import SimulatedFleet
from cellwatch.sources.simulator.pack import SimulatedPack
from cellwatch.sources.simulator.readings import PackReadings

PROFILE = "generic-nmc"
_RESTING_S = 600  # the simulator's cells have all begun to discharge by then


def discharging(cells: int, steps: int, step_s: float = 1.0) -> Iterator[Readings]:
    """One sample of every cell at a time."""
    fleet = SimulatedFleet(load_profile(PROFILE), cells, step_s=step_s)
    for _ in range(round(_RESTING_S / step_s)):
        fleet.advance(1)
    for _ in range(steps):
        yield fleet.advance(1)


def supplying(packs: int, cells: int, steps: int) -> Iterator[list[PackReadings]]:
    """Ten seconds of every pack at a time, at 1 Hz, through a house's night."""
    profile = load_profile(PROFILE)
    fleet = [SimulatedPack(profile, f"p{n}", cells, step_s=1) for n in range(packs)]
    for _ in range(steps // 10):
        yield [pack.advance(10) for pack in fleet]
