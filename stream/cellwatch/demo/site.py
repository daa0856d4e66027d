"""The demo's batteries: home packs, one of them sick, and racks of lone cells of different ages.

A rack is replaced some time after it wears out.
"""

from collections.abc import Iterator
from dataclasses import replace

from cellwatch.config.profiles import load_profile
from cellwatch.config.settings import Settings
from cellwatch.model.ids import cell_id_of
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Readings
from cellwatch.sources.simulator.fleet import SimulatedFleet
from cellwatch.sources.simulator.pack import SimulatedPack

PROFILE = "generic-nmc"
STEP_S = 30.0
EVERY_S = 60.0
RACK = "rack-"  # begins the id of every lone cell
RACK_CELLS = 6
_LIFE_CYCLES = 130
# The newest rack is about to end its first discharge, and the oldest is wearing out.
_AGES_H = (1.1, 40.0, 85.0, 210.0)
_REPLACED_AT_H = 330.0
_PAST_STEPS = 1000

PACK_STEP_S = 120.0
SETTINGS = {
    "profile": PROFILE,
    "every_s": EVERY_S,
    "cells": [{"match": "home-*", "profile": "generic-lfp", "capacity_ah": 280, "cutoff_v": 2.9}],
}
# Each pack's cells and faults.
_PACKS = {"home-1": (16, []), "home-2": (16, ["weak_cell:11:0.15"]), "home-3": (8, [])}
# A verdict needs a week, and a capacity a deep discharge. The past ends in an evening of use.
_PACK_PAST_S = 13.75 * 86400


def profiles() -> ProfileSet:
    return Settings.model_validate(SETTINGS).profiles()


class Home:
    """It keeps a calendar of its own, so that every demo has the same weather and time of day."""

    def __init__(self, pack_id: str, now: float) -> None:
        cells, faults = _PACKS[pack_id]
        self.cell_ids = [cell_id_of(pack_id, n) for n in range(1, cells + 1)]
        profile = profiles().of(self.cell_ids[0])
        self._pack = SimulatedPack(profile, pack_id, cells, step_s=PACK_STEP_S, faults=faults)
        self._start, self._steps = now - _PACK_PAST_S, 0

    def until(self, now: float) -> Iterator[Readings]:
        while (due := int((now - self._start) / PACK_STEP_S) + 1 - self._steps) > 0:
            readings = self._pack.advance(min(due, _PAST_STEPS // 2))
            self._steps += len(readings.time)
            yield replace(readings, time=readings.time + self._start).readings()


class Rack:
    def __init__(self, number: int, age_h: float, now: float) -> None:
        self.age_steps = round(3600 * age_h / STEP_S)
        self.cell_ids = [cell_id_of(f"{RACK}{number}", n) for n in range(1, RACK_CELLS + 1)]
        self._fleet = SimulatedFleet(
            load_profile(PROFILE),
            RACK_CELLS,
            seed=number,
            step_s=STEP_S,
            life_cycles=_LIFE_CYCLES,
            start_time=now - STEP_S * self.age_steps,
        )

    def advance(self, steps: int) -> Readings:
        return Readings(self.cell_ids * steps, self._fleet.advance(steps).rows)


class Site:
    """`now` is simulated time."""

    def __init__(self, now: float) -> None:
        self.now = now
        self.racks = [Rack(n, age_h, now) for n, age_h in enumerate(_AGES_H, 1)]
        self.homes = [Home(pack_id, now) for pack_id in _PACKS]
        self._made = len(self.racks)

    def past(self) -> Iterator[Readings]:
        """Each battery's life until now. The racks that have alerts to show come first."""
        for rack in self.racks[0], *self.racks[:0:-1]:
            for done in range(0, rack.age_steps, _PAST_STEPS):
                yield rack.advance(min(_PAST_STEPS, rack.age_steps - done))
        for home in self.homes:
            yield from home.until(self.now)

    def step(self) -> list[Readings]:
        self.now += STEP_S
        for rack in self.racks:
            rack.age_steps += 1
        readings = (due for home in self.homes for due in home.until(self.now))
        return [*(rack.advance(1) for rack in self.racks), *readings]

    def replace_worn(self) -> list[str]:
        """Returns the ids of the cells that were taken out."""
        if self.racks[-1].age_steps * STEP_S < 3600 * _REPLACED_AT_H:
            return []
        self._made += 1
        self.racks.insert(0, Rack(self._made, 0, self.now))
        return self.racks.pop().cell_ids
