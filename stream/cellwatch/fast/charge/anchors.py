"""What the signals say outright: that the cell is full, or that no current flows."""

from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import step_ohm_ah
from cellwatch.model.compiled import Model
from cellwatch.model.struct import Int32, Struct

_TAPER_C = 0.07  # chargers stop at about C/20
_TAPER_S = 60.0  # longer than braking can hold a cell at its full voltage
MAX_OFFSET_C = 0.03  # a larger steady current is a load, whatever the sensor
_OFFSET_SIGMAS = 3.0  # and so is one this far beyond what is likely of its sensor
ZERO_C = 0.003  # a load that cancels an offset this closely is too unlikely
_ZERO_S = 5.0  # so that a current passing through zero is no standstill
_ZERO_TRUSTED_S = 86400.0  # for this long after reading zero, a small current is a real load
_STILL_WITHIN_C = 0.004  # a sensor's noise at rest
_STILL_S = 120.0  # few real loads are this steady for this long


class Anchors(Struct):
    taper_s: float  # at the full voltage, with little current
    presumed_full: Int32  # from one reading, with the drop of its load added back

    # The present run of small, steady current.
    still_s: float
    still_samples: float
    still_sum_c: float

    zero_trusted_s: float  # counts down from when the sensor last read zero
    standstill_c: float  # the last standstill that was reported
    repeat_after_s: float  # counts down to when the same one is news again


@kernel
def looks_full(model: Model, sample: Sample) -> bool:
    """For a first reading, or the first after a gap."""
    drop_v = 0.7 * max(sample.current_c, 0.0) * step_ohm_ah(model, 1.0, sample.temperature_c)
    return (
        sample.current_c > -_TAPER_C and sample.voltage_v + min(drop_v, 0.09) >= model.rested_full_v
    )


@kernel
def has_tapered(anchors: Anchors, model: Model, sample: Sample) -> bool:
    """The cell has been held at its full voltage, and takes little current."""
    held = sample.voltage_v >= model.charged_full_v and -_TAPER_C < sample.load_c < 0.005
    anchors.taper_s = anchors.taper_s + sample.dt_s if held else 0.0
    return anchors.taper_s >= _TAPER_S


@kernel
def stands_still(anchors: Anchors, model: Model, sample: Sample) -> bool:
    """True once for each small, steady current. It is then in `standstill_c`."""
    anchors.repeat_after_s -= sample.dt_s
    anchors.zero_trusted_s -= sample.dt_s
    mean_c = (
        anchors.still_sum_c / anchors.still_samples if anchors.still_samples else sample.current_c
    )
    trickle = anchors.taper_s > 0 and sample.load_c < -ZERO_C
    if (
        abs(sample.current_c) > min(MAX_OFFSET_C, _OFFSET_SIGMAS * model.offset_sigma_c)
        or abs(sample.current_c - mean_c) > _STILL_WITHIN_C
        or trickle
    ):
        anchors.still_s = anchors.still_samples = anchors.still_sum_c = 0.0
        return False
    anchors.still_s += sample.dt_s if anchors.still_samples else 0.0
    anchors.still_samples += 1
    anchors.still_sum_c += sample.current_c
    mean_c = anchors.still_sum_c / anchors.still_samples
    zero = abs(mean_c) < ZERO_C
    anchors.zero_trusted_s = (
        _ZERO_TRUSTED_S if zero and anchors.still_s >= _ZERO_S else anchors.zero_trusted_s
    )
    reported = anchors.repeat_after_s > 0 and abs(mean_c - anchors.standstill_c) < _STILL_WITHIN_C
    reported = reported or (anchors.zero_trusted_s > 0 and not zero)
    if reported or anchors.still_s < (_ZERO_S if zero else _STILL_S):
        return False
    anchors.standstill_c, anchors.repeat_after_s = mean_c, 3600.0 if zero else 86400.0
    return True
