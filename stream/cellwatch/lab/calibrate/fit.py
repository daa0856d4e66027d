"""From stretches of test data to a whole profile."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cellwatch.lab.calibrate.circuit import CircuitFit, fit_circuit
from cellwatch.lab.calibrate.noise import by_minute, error_table, sensor_noise
from cellwatch.lab.calibrate.points import counted, drive_of, voltages
from cellwatch.lab.calibrate.stretches import AGED_AFTER, Floats, Stretch
from cellwatch.lab.calibrate.thermal import ThermalFit, fit_thermal
from cellwatch.model.compiled import compile_profiles
from cellwatch.model.profile import Profile

_LEAST_CAPACITY_SIGMA = 0.025
_RESISTANCE_SIGMA = 0.2


@dataclass(frozen=True)
class Trace:
    """A stretch as the fitted model runs it, open loop."""

    stretch: Stretch
    soc: Floats
    model_v: Floats
    heat_w: Floats

    @property
    def miss_v(self) -> Floats:
        return self.stretch.voltage_v - self.model_v


@dataclass(frozen=True)
class Calibration:
    profile: Profile
    traces: list[Trace]
    thermal: ThermalFit | None


def calibrate(
    base: Profile, stretches: Sequence[Stretch], progress: Callable[[float], None] = lambda _: None
) -> Calibration:
    fit = fit_circuit(base, stretches, progress)

    def with_error(error_v: Floats) -> Profile:
        ocv, circuit = fit.tables.sections(fit.x, error_v)
        return base.model_copy(update={"ocv": ocv, "circuit": circuit})

    traces = _traces(with_error(fit.tables.base_error_v), stretches, fit)
    socs, misses = [trace.soc for trace in traces], [trace.miss_v for trace in traces]
    residuals = by_minute(stretches, socs, misses)
    profile = with_error(error_table(fit.tables.soc, fit.tables.base_error_v, residuals))
    profile = profile.model_copy(
        update={"filter": base.filter.model_copy(update=_noise(traces, fit))}
    )
    thermal = fit_thermal(profile, [(trace.stretch, trace.heat_w) for trace in traces])
    if thermal:
        tuned = profile.filter.model_copy(update={"heat_noise_k": thermal.heat_noise_k})
        profile = profile.model_copy(update={"thermal": thermal.thermal, "filter": tuned})
    return Calibration(profile, traces, thermal)


def _traces(profile: Profile, stretches: Sequence[Stretch], fit: CircuitFit) -> list[Trace]:
    models, traces = compile_profiles([profile]), []
    for k, s in enumerate(stretches):
        soc, drive = fit.start[k] - fit.inverse_soh[k] * counted(s), drive_of(models, s)
        terms = voltages(models, soc, drive, s.temperature_c)
        model_v = terms[:, :4] @ [1, 1, -fit.resistance[k], -fit.resistance[k]]
        ocv_v = voltages(models, soc, 0 * drive, s.temperature_c)[:, 0]
        heat_w = s.current_c * profile.capacity_ah * (ocv_v - s.voltage_v)
        traces.append(Trace(s, soc, model_v, heat_w))
    return traces


def _noise(traces: Sequence[Trace], fit: CircuitFit) -> dict[str, float]:
    """The filter settings that the data speaks to."""
    stretches, found = [trace.stretch for trace in traces], {}
    currents = [s.current_c for s in stretches]
    if (noise_v := sensor_noise([s.voltage_v for s in stretches], currents)) is not None:
        found["voltage_noise_v"] = max(noise_v, 0.001)
    if (noise_k := sensor_noise([s.surface_c for s in stretches], currents)) is not None:
        found["temperature_noise_k"] = max(noise_k, 0.03)
    if any(np.ptp(s.current_c) > 0.2 for s in stretches):
        found["resistance_sigma"] = _RESISTANCE_SIGMA
    deep = [
        k
        for k, t in enumerate(traces)
        if t.soc[0] - t.soc[-1] > 0.7 and t.stretch.order <= AGED_AFTER
    ]
    if deep:
        spread = float(np.sqrt(np.mean((fit.inverse_soh[deep] - 1) ** 2)))
        found["capacity_sigma"] = min(math.hypot(spread, _LEAST_CAPACITY_SIGMA), 0.2)
    return {name: float(f"{value:.2g}") for name, value in found.items()}
