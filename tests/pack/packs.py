"""Simulated packs, and short ways to run them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellwatch import load_profile
from cellwatch.engine.stages import Engine
from cellwatch.model.profile import ProfileSet
from cellwatch.sources.simulator.pack import SimulatedPack

DAY_S = 86400


def lfp(capacity_ah=280):
    return load_profile("generic-lfp", capacity_ah=capacity_ah, cutoff_v=2.8)


def nmc(capacity_ah=50):
    return load_profile("generic-nmc", capacity_ah=capacity_ah, cutoff_v=3.1)


@dataclass
class Run:
    streams: dict
    packs: pd.DataFrame  # with the truth at each record

    def fired(self, *kinds):
        """Of these kinds, or else of any but the warning of a run-out."""
        firing = [alert for alert in self.streams["alerts"] if alert["state"] == "firing"]
        return [a for a in firing if (a["kind"] in kinds if kinds else a["kind"] != "eod_imminent")]

    def named(self):
        return [(alert["kind"], alert["cell_id"]) for alert in self.fired()]

    def soc_miss(self, after_days=7):
        late = self.packs[self.packs.time > after_days * DAY_S]
        return late.soc - late.true_soc, late.soc_sigma


def simulate(profile, days, cells=4, step_s=120, **more):
    pack = SimulatedPack(profile, "p", cells, step_s=step_s, **more)
    readings = pack.advance(round(days * DAY_S / step_s))
    return pack, readings, pack.truth()


def follow(profile, readings, truth, every_s=600):
    output = Engine(ProfileSet(profile), every_s).step(readings.readings())
    streams = {name: [record for _, record in pairs] for name, pairs in output.items()}
    packs = pd.DataFrame(streams["packs"])
    for name in ("soc", "capacity_ah", "imbalance_ah"):
        packs[f"true_{name}"] = np.interp(packs.time, readings.time, getattr(truth, name))
    return Run(streams, packs)
