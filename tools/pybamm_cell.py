"""Write the tests of a PyBaMM cell, whose model is not ours: python tools/pybamm_cell.py FOLDER

new.parquet is a new LG M50 (Chen 2020, SPMe): a slow cycle, then 1 C to empty and a charge.
worn.parquet is one that has lost active material, cycled between 30 and 80 % with no rest and a
current offset of C/200. worn.json has its true capacity, at C/20.
"""

import json
import os
import sys
from pathlib import Path

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import numpy as np
import pandas as pd
import pybamm

RATED_AH = 5.0
STEP_S = 10
CYCLES = 10


def run(steps, health, soc):
    values = pybamm.ParameterValues("Chen2020")
    for side in "Negative", "Positive":
        values[f"{side} electrode active material volume fraction"] *= health
    experiment = pybamm.Experiment(steps, period=f"{STEP_S} seconds")
    simulation = pybamm.Simulation(
        pybamm.lithium_ion.SPMe(), parameter_values=values, experiment=experiment
    )
    solution = simulation.solve(initial_soc=soc)
    names = {"time": "Time [s]", "voltage_v": "Voltage [V]", "current_a": "Current [A]"}
    return pd.DataFrame({ours: solution[theirs].entries for ours, theirs in names.items()})


def main(out):
    out.mkdir(parents=True, exist_ok=True)
    slow, rest = "Discharge at C/20 until 2.5 V", "Rest for 1 hour"
    hold = "Hold at 4.2 V until C/50"
    steps = [slow, rest, "Charge at C/20 until 4.2 V", hold, rest, "Discharge at 1 C until 2.5 V"]
    new = run([*steps, rest, "Charge at 0.5 C until 4.2 V", hold], 1.0, 1.0)
    new.assign(ambient_c=25.0).to_parquet(out / "new.parquet")

    health = 0.88
    true_ah = run([slow], health, 1.0).time.iloc[-1] / 3600 * RATED_AH / 20
    half = f"at {true_ah / 2:.4f} A for 1 hour"
    worn = run([f"Discharge {half}", f"Charge {half}"] * CYCLES, health, 0.8)
    noise = np.random.default_rng(0).normal(0, 0.001, (2, len(worn)))
    worn.voltage_v += noise[0]
    worn.current_a += RATED_AH * (noise[1] + 1 / 200)
    worn.assign(ambient_c=25.0).to_parquet(out / "worn.parquet")
    (out / "worn.json").write_text(json.dumps({"capacity_ah": true_ah}))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
