"""Simulated packs, and short ways to run them."""

from dataclasses import dataclass

import numpy as np
import orjson
import pandas as pd

from cellwatch import load_profile
from cellwatch.engine.stages import Engine
from cellwatch.model.profile import ProfileSet
from cellwatch.model.reading import Readings
from cellwatch.sources.simulator.pack import SimulatedPack
from cellwatch.wire.telemetry import to_messages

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


# Textbook curves, which are in no family that was fitted.
_SOC = [0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1]
_CURVES_V = {
    "graphite": [3.0, 3.33, 3.45, 3.49, 3.57, 3.615, 3.645, 3.685, 3.77, 3.865, 3.96, 4.065, 4.18],
    "manganese": [3.0, 3.3, 3.52, 3.66, 3.76, 3.835, 3.885, 3.925, 3.96, 4.0, 4.04, 4.08, 4.18],
}


def other_make(name, capacity_ah=50):
    base = load_profile("generic-nca", capacity_ah=capacity_ah, cutoff_v=3.1)
    curve = {"soc": _SOC, "temperature_c": [-30, 60], "voltage_v": [_CURVES_V[name]] * 2}
    return base.model_copy(update={"ocv": base.ocv.model_copy(update=curve)})


def summary(readings, detail="extremes", **more):
    """The columns that a BMS sends in place of every cell's voltage."""
    volts = readings.cell_voltages_v
    columns = {"time": readings.time, "current_a": readings.current_a}
    columns |= {"voltage_v": volts.sum(axis=1).round(2)}
    columns |= {"temperature_c": readings.cell_temperatures_c.max(axis=1)}
    if detail == "extremes":
        columns |= {
            "cell_voltage_min_v": volts.min(axis=1),
            "cell_voltage_max_v": volts.max(axis=1),
        }
    return Readings.from_columns(readings.pack_id, **columns | more)


def as_messages(readings):
    return [orjson.loads(value) for _, value in to_messages(readings)]


def follow(profile, readings, truth, every_s=600, sent=None):
    """`sent` is a summary of the readings, which then come as a string."""
    if sent is not None:
        profile = profile.model_copy(update={"series_cells": readings.cell_voltages_v.shape[1]})
    output = Engine(ProfileSet(profile), every_s).step(
        readings.readings() if sent is None else sent
    )
    streams = {name: [record for _, record in pairs] for name, pairs in output.items()}
    packs = pd.DataFrame(streams["packs"])
    for name in ("soc", "capacity_ah", "imbalance_ah"):
        packs[f"true_{name}"] = np.interp(packs.time, readings.time, getattr(truth, name))
    return Run(streams, packs)
