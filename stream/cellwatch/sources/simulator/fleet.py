"""A fleet of simulated cells that differ a little, and their noisy sensors."""

import math

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import entry
from cellwatch.model.compiled import Model, compile_profiles
from cellwatch.model.noise import normal
from cellwatch.model.profile import Profile
from cellwatch.model.reading import Reading, Readings, blank_rows
from cellwatch.model.struct import Rows, Struct
from cellwatch.sources.simulator.cell import (
    DISCHARGING,
    EMPTY,
    FADE_EXPONENT,
    REST_S,
    WANG_AH,
    SimulatedCell,
    advance,
    loss_rate,
)

_SUBSTEP_S = 5.0  # the longest step of the physics, however rare the samples
_PAST_CUTOFF_V = 0.01  # a discharge ends this far under the cut-off, so that noise cannot hide it
_NOISE_V, _NOISE_C, _NOISE_K = 0.001, 0.001, 0.05  # sigmas of voltage, current and temperature


class Truth(Struct):
    """What no sensor sees, at one sample."""

    soc: float
    core_temperature_c: float
    capacity_ah: float


class SimulatedFleet:
    """The same arguments give the same samples, however `advance` is called."""

    def __init__(
        self,
        profile: Profile,
        cells: int,
        *,
        seed: int = 0,
        step_s: float = 10.0,
        life_cycles: int | None = None,
        start_time: float = 0.0,
        noise: float = 1.0,
    ) -> None:
        """`life_cycles` speeds ageing up to give about that life; `noise` scales the sensors'."""
        self.cell_ids = [f"cell-{n:0{len(str(cells))}}" for n in range(1, cells + 1)]
        self._models = compile_profiles([profile])
        self._clock = float(start_time), float(step_s)
        self._noise, self._steps = float(noise), 0
        self._truth = np.zeros(0, Truth.dtype)
        random, state = np.random.default_rng(seed), np.zeros(cells, SimulatedCell.dtype)
        state["seed"] = random.integers(0, 2**63, cells)
        state["capacity"] = state["new_capacity"] = random.normal(1, 0.015, cells)
        state["resistance"], state["fade_factor"] = random.lognormal(0, 0.08, (2, cells))
        state["load_c"] = random.uniform(0.7, 1.0, cells)
        state["pulse_share"] = 0.5 * (np.arange(cells) % 3 == 2)  # every third load is pulsed
        state["core_c"] = state["surface_c"] = state["air_c"] = random.normal(25, 1.5, cells)
        state["phase_s"] = random.uniform(0, 0.9 * REST_S, cells)
        state["soc"] = state["branches"]["hysteresis"] = 1.0
        if life_cycles:
            loss = 1 - profile.eol_fraction
            drawn_ah = life_cycles * WANG_AH * (1 - 0.65 * loss)
            state["fade_factor"] *= loss / (loss_rate(0.85, 29.0) * drawn_ah**FADE_EXPONENT)
        self._cells = state

    def advance(self, steps: int) -> Readings:
        """The next `steps` samples of every cell, in time order."""
        rows = blank_rows(steps * len(self._cells))
        self._truth = np.empty(len(rows), Truth.dtype)
        _run(self._cells, self._models, *self._clock, self._steps, self._noise, rows, self._truth)
        self._steps += steps
        return Readings(self.cell_ids * steps, rows)

    def truth(self) -> dict[str, NDArray[np.float64]]:
        """What no sensor sees, for the rows that `advance` last gave."""
        return {name: self._truth[name].copy() for name in Truth.dtype.names or ()}


@entry
def _run(
    cells: Rows[SimulatedCell],
    models: Rows[Model],
    start_time: float,
    step_s: float,
    first_step: int,
    noise: float,
    samples: Rows[Reading],
    truths: Rows[Truth],
) -> None:
    model, parts = models[0], math.ceil(step_s / _SUBSTEP_S)
    for row in range(len(samples)):
        step, cell = first_step + row // len(cells), cells[row % len(cells)]
        for _ in range(parts):
            advance(cell, model, step_s / parts)
            if cell.phase == DISCHARGING and cell.voltage_v <= model.cutoff_v - _PAST_CUTOFF_V:
                cell.phase, cell.phase_s = EMPTY, 0.0
                break  # so that the sample shows the cut-off
        sample, truth, seed = samples[row], truths[row], np.uint64(cell.seed)
        voltage_v = cell.voltage_v + noise * _NOISE_V * normal(seed, 3 * step)
        current_c = cell.current_c + noise * _NOISE_C * normal(seed, 3 * step + 1)
        sample.time = start_time + step * step_s
        sample.voltage_v = voltage_v * model.series_cells
        sample.current_a = current_c * model.capacity_ah
        sample.temperature_c = cell.surface_c + noise * _NOISE_K * normal(seed, 3 * step + 2)
        sample.ambient_c = cell.air_c
        truth.soc, truth.core_temperature_c = cell.soc, cell.core_c
        truth.capacity_ah = cell.capacity * model.capacity_ah
