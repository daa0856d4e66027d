"""An extended Kalman filter on SOC and resistance, whose noise adapts to its residuals.

Source: PLOS ONE, doi 10.1371/journal.pone.0343872.

    soc' = soc - I dt / capacity;   r' = r + noise;   V = OCV(soc) - r (fast drop) - slow drop

The paper lowers the process noise when residuals are large, which trusts a failing model more.
Here large residuals raise it. A model's error lasts for minutes, so samples closer together than
that count for less than one measurement each.
"""

import math

from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, ocv_slope_v, terms
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Struct

_ERROR_LASTS_S = 60.0  # samples closer together share one error of the model
# Variances gained per second while the model fits.
_SOC_WALK_PER_S = 1e-9
_RESISTANCE_WALK_PER_S = 1e-6


class Ekf(Struct):
    soc: float
    resistance: float  # over the profile's
    soc_variance: float
    covariance: float  # of SOC and resistance
    resistance_variance: float
    miss_v2: float  # the running mean square of the residuals
    model_voltage_v: float  # predicted for the last sample


@kernel
def start(ekf: Ekf, model: Model, soc: float, soc_sigma: float) -> None:
    ekf.soc, ekf.resistance = soc, 1.0
    ekf.soc_variance, ekf.covariance, ekf.resistance_variance = (
        soc_sigma**2,
        0.0,
        model.filter.resistance_sigma**2,
    )
    ekf.miss_v2 = 0.0


@kernel
def update(ekf: Ekf, model: Model, sample: Sample, drive: Drive, capacity: float) -> None:
    ekf.soc -= sample.charge / capacity
    parts = terms(model, ekf.soc, drive)
    ekf.model_voltage_v = (
        parts.ocv_v + parts.hysteresis_v - ekf.resistance * parts.fast_v - parts.slow_v
    )
    if sample.dt_s == 0:
        return
    miss_v = sample.voltage_v - ekf.model_voltage_v
    ekf.miss_v2 += (miss_v**2 - ekf.miss_v2) * sample.dt_s / (sample.dt_s + _ERROR_LASTS_S)
    surprise = clip(ekf.miss_v2 / parts.error_v**2, 1.0, 100.0)
    ekf.soc_variance += surprise * _SOC_WALK_PER_S * sample.dt_s
    ekf.resistance_variance += surprise * _RESISTANCE_WALK_PER_S * sample.dt_s

    by_soc, by_resistance = ocv_slope_v(model, ekf.soc, sample.temperature_c), -parts.fast_v
    soc_v, resistance_v = (
        ekf.soc_variance * by_soc + ekf.covariance * by_resistance,
        ekf.covariance * by_soc + ekf.resistance_variance * by_resistance,
    )
    noise_v2 = model.filter.voltage_noise_v**2 + parts.error_v**2 * max(
        1.0, _ERROR_LASTS_S / sample.dt_s
    )
    spread = by_soc * soc_v + by_resistance * resistance_v + noise_v2
    ekf.soc = clip(ekf.soc + soc_v * miss_v / spread, -0.1, 1.0)
    ekf.resistance = clip(ekf.resistance + resistance_v * miss_v / spread, 0.05, 20.0)
    ekf.soc_variance -= soc_v * soc_v / spread
    ekf.covariance -= soc_v * resistance_v / spread
    ekf.resistance_variance -= resistance_v * resistance_v / spread


@kernel
def is_sound(ekf: Ekf) -> bool:
    return (
        ekf.soc_variance > 0
        and ekf.resistance_variance > 0
        and math.isfinite(
            ekf.soc + ekf.resistance + ekf.soc_variance + ekf.covariance + ekf.resistance_variance
        )
    )
