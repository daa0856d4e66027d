"""Cells to test on, and short ways to run them."""

import numpy as np
import pandas as pd

from cellwatch import Monitor, load_profile
from cellwatch.model.compiled import Model, compile_profiles
from cellwatch.sources.simulator.fleet import SimulatedFleet
from tests.data import public

COLUMNS = ["time", "voltage_v", "current_a", "temperature_c", "ambient_c"]


def nmc(**changes):
    return load_profile("generic-nmc", **changes)


def nasa_profile():
    return load_profile("generic-lco", capacity_ah=2.0, cutoff_v=2.7)


def nasa(name, hours=None):
    table = pd.read_parquet(public(f"nasa/{name}.parquet"))
    return table[table.time < table.time[0] + 3600 * hours].copy() if hours else table


def model_of(profile):
    """With fields as attributes, so that a kernel can be called as plain Python."""
    return Model(compile_profiles([profile])[0])


def simulated(profile, hours, *, step_s=10.0, cells=1, **more):
    fleet = SimulatedFleet(profile, cells, step_s=step_s, **more)
    samples = fleet.advance(round(3600 * hours / step_s))
    truth = {f"true_{name}": values for name, values in fleet.truth().items()}
    return pd.DataFrame(samples.rows)[COLUMNS].assign(cell_id=samples.ids, **truth)


def run(profile, table, every_s=0):
    return Monitor(profile, every_s=every_s).feed_table(table)


def estimates(profile, table):
    return pd.DataFrame(run(profile, table).estimates)


def fired(records, kind=None):
    alerts = [alert for alert in records.alerts if alert["state"] == "firing"]
    return [alert for alert in alerts if kind in (None, alert["kind"])]


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values, float)))))
