"""Coulomb counting, pulled towards the OCV's SOC at rest.

Source: PLOS ONE, doi 10.1371/journal.pone.0343872.

    soc -= I dt / capacity;   once a rest:   soc = (1 - g) soc + g soc_from_ocv

The paper's fixed g makes SOC jump on the LFP plateau, so g is weighed by the OCV's slope.
"""

from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, ocv_slope_v, soc_at, terms, total
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Struct

_SETTLED_S = 300.0  # of rest, after which the voltage is near enough to the OCV
_HALF_WEIGHT_SLOPE_V = 0.3  # per unit of SOC: on a flatter curve the OCV says little


class Coulomb(Struct):
    soc: float
    rest_s: float  # since the last load, or the last correction
    model_voltage_v: float  # the circuit's, at this SOC


@kernel
def update(
    counter: Coulomb,
    model: Model,
    sample: Sample,
    drive: Drive,
    capacity: float,
    resistance: float,
    full: bool,
) -> None:
    """`capacity` and `resistance` are the cell's, over the profile's."""
    counter.soc = 1.0 if full else clip(counter.soc - sample.charge / capacity, 0.0, 1.0)
    counter.model_voltage_v = total(terms(model, counter.soc, drive), resistance, 1.0)
    counter.rest_s = (
        counter.rest_s + sample.dt_s if abs(sample.current_c) < model.filter.rest_current_c else 0.0
    )
    if counter.rest_s >= _SETTLED_S:
        counter.rest_s = 0.0
        seen = clip(soc_at(model, sample.voltage_v, drive, resistance, 1.0), 0.0, 1.0)
        slope_v = min(
            ocv_slope_v(model, seen, sample.temperature_c),
            ocv_slope_v(model, counter.soc, sample.temperature_c),
        )
        gain = model.filter.ocv_gain * slope_v**2 / (slope_v**2 + _HALF_WEIGHT_SLOPE_V**2)
        counter.soc += gain * (seen - counter.soc)
