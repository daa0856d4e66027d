"""The headline SOC, with the current sensor's offset and the cell's capacity.

Every sample is counted. Every half minute the window's mean voltage corrects a bank of Kalman
filters (gaussian_sum.py):

    soc' = soc - inverse_soh (charge - offset dt)
    V = OCV + hysteresis - resistance (fast drop + slow x slow drop) + bias x error_v

The model's error is a state, which drifts as charge moves, and not white noise. So an hour on the
plateau at one wrong voltage is one piece of evidence and not thousands, and sigma stays honest.
The OCV's slope is taken across the filter's own uncertainty, so that a knee nearby is felt.
"""

import math

from cellwatch.fast.charge import curve, gaussian_sum, resistance
from cellwatch.fast.charge.anchors import MAX_OFFSET_C, ZERO_C
from cellwatch.fast.charge.curve import Curve
from cellwatch.fast.charge.gaussian_sum import (
    BIAS,
    INVERSE_SOH,
    MEAN,
    OFFSET,
    PAST,
    SLOW,
    SOC,
    GaussianSum,
)
from cellwatch.fast.charge.resistance import Resistance
from cellwatch.fast.sample import Sample
from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive, clip, open_circuit_v, terms, total
from cellwatch.model.compiled import Model
from cellwatch.model.physics import BRANCH_TAU_S
from cellwatch.model.struct import Struct

# Charge is a share of rated capacity throughout.
WINDOW_S = 30.0  # long enough to average out a pulse, at a thirtieth of the work
_WINDOW_CHARGE = 0.01  # under a heavy load it closes sooner, so that the OCV is straight across it
_SEEDS = 12  # components spread over all SOC when the track is lost
_NEARBY_SIGMA = 0.06  # SOC that is known better than the seeds' spacing keeps its own component
_FULL_SIGMA = 0.002  # of SOC at the end of a tapered charge
_WORN_SIGMA = 0.2  # of the capacity of a cell of unknown age
_STANDSTILL_SIGMA_C = 0.0005  # of the mean current at a standstill
_STORED_S = 6 * 3600.0  # of standstill, which is then reported every hour
_STORED_SIGMA_C = 0.0001
_REAL_DRAIN = 0.3  # the share of a tiny steady current that may be real
_MEASURED_SIGMA = 0.02  # of a capacity from a full discharge, against another maker's curve
_TEACHES_OFFSET_C = 0.04  # under more load, that curve's error would pass for an offset
_TEACHES_OFFSET_CHARGE = 2.0  # until this much has gone to and fro since the last full charge
_FAST_DROP_ERROR = 0.15  # the share by which the fast drop may be wrong
_SHIFTED_FROM = 0.2  # of SOC below full, where all makers' curves meet
_STEEPEST_V = 1.5  # per unit of SOC; the ends of a curve are where they are, whatever its shift
_RESEED_RATIO = 1.5  # an SOC read with a resistance this far out is read again
_LOST_MISFIT = 30.0  # a mean z squared above this says that no component is right

# The model's error is renewed over this much charge, or this many hours.
_BIAS_CHARGE = 0.1
_BIAS_H = 3.0
_SHIFT_LASTS = 10.0  # a shifted curve is wrong in one way for this many times its shift
# Random walks: of SOC for a full cycle's throughput and for an hour, and of capacity and the
# slow drop for a full cycle. The offset wanders by its own prior sigma in about three months.
_SOC_WALK_PER_CYCLE = 0.002
_SOC_WALK_PER_H = 0.0005
_INVERSE_SOH_WALK_PER_CYCLE = 0.005
_SLOW_WALK_PER_CYCLE = 0.25
_OFFSET_WANDERS_H = 2000.0


class Window(Struct):
    """The samples since the last correction."""

    duration_s: float
    charge: float  # drawn, as measured
    throughput: float  # the same, counting both directions as positive
    count_variance: float  # of `charge`, from not seeing the current between samples
    last_c: float  # the last sample's current
    weight: float  # in seconds; the rest are sums, weighed by time
    voltage_v: float
    charge_integral: float  # of `charge`, which places the window's middle

    # The fields of Drive.
    current_c: float
    kinetic_c: float
    x8: float
    x60: float
    x600: float
    hysteresis: float
    temperature_c: float


class Charge(Struct):
    # The Gaussian sum's mean, counted forward to the last sample.
    soc: float
    offset_c: float  # of the current sensor
    inverse_soh: float  # rated capacity over the cell's
    slow_scale: float  # the slow drop, over what the profile and the cell's resistance give
    soc_sigma: float

    capacity: float  # over rated: the scale of the published SOC
    next_capacity: float  # what the last discharge showed; 0 once it has been taken up
    usable: float  # the share of that which is above the cut-off
    anchored: float  # 1 while the charge drawn since full is known by counting
    drawn_sigma: float  # of that charge
    unsettled_s: float  # since joining under load, when the slow branches were unknown
    model_sigma: float  # the error that is the same all along, so never averages out
    misfit: float  # the running mean of the best component's z squared
    measured_inverse_soh: float  # by the last full discharge
    charge_since_prior: float  # moved since the prior on capacity was last repeated
    other_maker: int  # the profile's curve is not this cell's own
    slow_basis: float  # the resistance of which `slow_scale` is a share
    window: Window
    curve: Curve


@kernel
def start(charge: Charge, bank: GaussianSum, model: Model) -> None:
    """Knowing nothing but the profile."""
    bank.weight[MEAN], tuning = 1.0, model.filter
    gaussian_sum.set_state(bank, MEAN, SOC, 0.5, 0.3)
    gaussian_sum.set_state(bank, MEAN, OFFSET, 0.0, model.offset_sigma_c)
    gaussian_sum.set_state(bank, MEAN, INVERSE_SOH, 1.0, tuning.capacity_sigma)
    gaussian_sum.set_state(bank, MEAN, SLOW, 1.0, 0.6 * tuning.resistance_sigma)
    gaussian_sum.set_state(bank, MEAN, BIAS, 0.0, 1.0)
    gaussian_sum.set_state(bank, MEAN, PAST, 0.0, 0.0)
    charge.capacity = charge.usable = charge.measured_inverse_soh = 1.0
    charge.anchored = charge.misfit = charge.next_capacity = charge.slow_basis = 0.0
    _take_mean(charge, bank)


@kernel
def spread(charge: Charge, bank: GaussianSum, sigma: float, odds: float, past_c: float) -> None:
    """Lose track: SOC has moved by about `sigma`, or with these `odds` it may be anywhere."""
    centre, sigma = charge.soc, math.hypot(charge.soc_sigma, sigma)
    bank.count = 0
    if sigma < _NEARBY_SIGMA:
        kept = gaussian_sum.branch(bank, MEAN, 1.0)
        bank.x[kept, SOC], bank.p[kept, SOC, SOC] = centre, sigma**2
    for n in range(_SEEDS):
        soc = (n + 0.5) / _SEEDS
        near = (
            0.4 / sigma * math.exp(-0.5 * ((soc - centre) / sigma) ** 2) * (sigma >= _NEARBY_SIGMA)
        )
        gaussian_sum.set_state(
            bank, gaussian_sum.branch(bank, MEAN, (near + odds) / _SEEDS), SOC, soc, 0.5 / _SEEDS
        )
    for k in range(bank.count):
        gaussian_sum.set_state(bank, k, BIAS, 0.0, 1.0)
        gaussian_sum.set_state(bank, k, PAST, 0.0, past_c)
    charge.anchored = charge.misfit = 0.0
    charge.curve.counting = charge.curve.counting != 0 and sigma < _NEARBY_SIGMA
    gaussian_sum.reduce(bank)
    _take_mean(charge, bank)


@kernel
def anchor_full(charge: Charge, bank: GaussianSum, model: Model, first: bool) -> None:
    if first:  # a cell that is first seen full may be a worn one
        bank.count = 0
        gaussian_sum.branch(bank, MEAN, 0.9)
        worn = gaussian_sum.branch(bank, MEAN, 0.1)
        gaussian_sum.set_state(bank, worn, INVERSE_SOH, 1.15, _WORN_SIGMA)
        # Most current sensors are good, and a few are not.
        for k in range(2):
            gaussian_sum.set_state(
                bank, gaussian_sum.branch(bank, k, bank.weight[k]), OFFSET, 0.0, 0.002
            )
            bank.p[k, OFFSET, OFFSET] *= 3
    for k in range(bank.count):
        gaussian_sum.set_state(bank, k, SOC, 1.0, _FULL_SIGMA)
    charge.anchored, charge.misfit = 1.0, 0.0
    curve.see_full(charge.curve)
    gaussian_sum.reduce(bank)
    _take_mean(charge, bank)


@kernel
def anchor_empty(charge: Charge, bank: GaussianSum, soc: float, drawn: float) -> None:
    """A discharge from full gave `drawn`, and ended where the model puts `soc`."""
    bank.count = 0
    component, inverse_soh = gaussian_sum.branch(bank, MEAN, 1.0), (1 - soc) / drawn
    charge.measured_inverse_soh = inverse_soh
    curve.see_capacity(charge.curve)
    gaussian_sum.set_state(bank, component, SOC, soc, 0.01)
    gaussian_sum.set_state(bank, component, INVERSE_SOH, inverse_soh, 0.02 * inverse_soh)
    gaussian_sum.reduce(bank)
    _take_mean(charge, bank)


@kernel
def see_standstill(bank: GaussianSum, current_c: float, still_s: float, odds: float) -> None:
    """The current stands at a small value: with these `odds` that is the offset, not a load."""
    for k in range(bank.count):
        if abs(current_c) < ZERO_C:
            # Counted through weeks of storage, even this would fill or empty the cell. So once
            # it has lasted it is the offset, with the doubt that it may be a real drain.
            stored = still_s > _STORED_S
            sigma_c = _STORED_SIGMA_C if stored else max(abs(current_c), _STANDSTILL_SIGMA_C)
            gaussian_sum.set_state(bank, k, OFFSET, current_c * stored, sigma_c)
            unseen = _REAL_DRAIN * abs(current_c) * stored
            bank.p[k, SOC, SOC] = (math.sqrt(bank.p[k, SOC, SOC]) + unseen) ** 2
            continue
        twin = gaussian_sum.branch(bank, k, bank.weight[k])
        miss = current_c - bank.x[k, OFFSET]
        likelihood, _ = gaussian_sum.measure(
            bank, twin, (0.0, 1.0, 0.0, 0.0, 0.0, 0.0), miss, _STANDSTILL_SIGMA_C**2
        )
        bank.weight[twin] *= odds * likelihood * 2 * MAX_OFFSET_C


@kernel
def count(charge: Charge, sample: Sample) -> None:
    window = charge.window
    window.duration_s += sample.dt_s
    window.charge += sample.charge
    window.throughput += abs(sample.charge)
    window.count_variance += (
        (sample.current_c - window.last_c) * sample.dt_s / 3600
    ) ** 2 / 4  # the current between samples
    window.last_c = sample.current_c
    charge.soc -= charge.inverse_soh * (sample.charge - charge.offset_c * sample.dt_s / 3600)


@kernel
def gather(charge: Charge, sample: Sample, drive: Drive) -> bool:
    """Add the reading to the window. Returns whether that is complete."""
    window, weight = charge.window, max(sample.dt_s, 0.01)
    window.weight += weight
    window.voltage_v += weight * sample.voltage_v
    window.charge_integral += weight * window.charge
    window.current_c += weight * drive.current_c
    window.kinetic_c += weight * drive.kinetic_c
    window.x8 += weight * drive.x8
    window.x60 += weight * drive.x60
    window.x600 += weight * drive.x600
    window.hysteresis += weight * drive.hysteresis
    window.temperature_c += weight * drive.temperature_c
    return is_complete(window)


@kernel
def is_complete(window: Window) -> bool:
    return window.duration_s >= WINDOW_S or abs(window.charge) >= _WINDOW_CHARGE


@kernel
def correct(charge: Charge, bank: GaussianSum, model: Model, ohmic: Resistance) -> None:
    """Close the window."""
    window, scale = charge.window, ohmic.scale
    each = 1 / window.weight
    drive = Drive(
        window.current_c * each,
        window.kinetic_c * each,
        window.x8 * each,
        window.x60 * each,
        window.x600 * each,
        window.hysteresis * each,
        window.temperature_c * each,
    )
    # One noise level for all components, or those where the model is best would win for that alone.
    parts = terms(model, charge.soc, drive)
    noise_v = parts.error_v + _FAST_DROP_ERROR * scale * abs(parts.fast_v)
    noise_v += 0.03 * math.exp(-charge.unsettled_s / 150)
    noise_v2 = noise_v**2 + model.filter.voltage_noise_v**2
    above_v, below_v = (
        open_circuit_v(model, min(charge.soc + 0.15, 1.0), 25.0),
        open_circuit_v(model, charge.soc - 0.15, 25.0),
    )
    floor = math.hypot(0.005, model.shift_sigma)
    charge.model_sigma = math.hypot(floor, 0.15 * parts.error_v / max(above_v - below_v, 0.01))
    misread = _rebase_slow(charge, bank, model, scale)
    window.voltage_v -= window.weight * resistance.overstated_v(
        ohmic, model, parts.fast_v, drive.current_c
    )
    _learn_curve(charge, model, drive, scale)
    least_z2 = math.inf
    for k in range(bank.count):
        _predict(bank, k, model, window)
        least_z2 = min(least_z2, _correct(charge, bank, k, model, drive, scale, noise_v2))
    _repeat_capacity_prior(charge, bank, model)
    gaussian_sum.reduce(bank)
    charge.misfit += 0.1 * (min(least_z2, 50.0) - charge.misfit)
    _take_mean(charge, bank)
    if charge.misfit > _LOST_MISFIT:
        spread(charge, bank, 0.3, 1.0, 0.1)
    elif misread and not charge.anchored and charge.unsettled_s < BRANCH_TAU_S[-1]:
        spread(charge, bank, 0.3, 1e3, 0.5)


@kernel
def _rebase_slow(charge: Charge, bank: GaussianSum, model: Model, scale: float) -> bool:
    """Wires have no slow drop. Returns whether the resistance had been far out."""
    charge.other_maker = model.shift_sigma > 0
    basis, before = max(scale, 1.0), charge.slow_basis
    known = charge.other_maker and before > 0
    if known:
        factor = 1 - resistance.wiring_share(model, basis)
        factor /= 1 - resistance.wiring_share(model, before)
        for k in range(bank.count):
            bank.x[k, SLOW] *= factor
            gaussian_sum.add_into(bank, k, SLOW, SLOW, factor - 1)
    charge.slow_basis = basis
    return known and abs(math.log(basis / before)) > math.log(_RESEED_RATIO)


@kernel
def _learn_curve(charge: Charge, model: Model, drive: Drive, scale: float) -> None:
    window, own = charge.window, charge.curve
    drawn = window.charge - charge.offset_c * window.duration_s / 3600
    if curve.count(own, drawn) and charge.other_maker:
        since_middle = window.charge - window.charge_integral / window.weight
        soc = 1 - (own.drawn - since_middle) * charge.measured_inverse_soh
        parts = terms(model, soc, drive)
        model_v = total(parts, scale, charge.slow_scale)
        miss_v = window.voltage_v / window.weight - model_v
        curve.learn(own, soc, drawn, miss_v, parts.ocv_v - model_v)


@kernel
def _repeat_capacity_prior(charge: Charge, bank: GaussianSum, model: Model) -> None:
    """A model's error is the same every cycle, and would pile up as evidence on capacity.

    So what was known beforehand is repeated as often, which leaves the two in fair proportion.
    """
    charge.charge_since_prior += abs(charge.window.charge)
    if charge.charge_since_prior >= 0.1:
        measured = model.shift_sigma > 0 and charge.measured_inverse_soh != 1
        noise = (
            (_MEASURED_SIGMA if measured else _WORN_SIGMA) * charge.measured_inverse_soh
        ) ** 2 / charge.charge_since_prior
        for k in range(bank.count):
            miss = charge.measured_inverse_soh - bank.x[k, INVERSE_SOH]
            gaussian_sum.measure(bank, k, (0.0, 0.0, 1.0, 0.0, 0.0, 0.0), miss, noise)
        charge.charge_since_prior = 0.0


@kernel
def _predict(bank: GaussianSum, component: int, model: Model, window: Window) -> None:
    hours = window.duration_s / 3600
    inverse_soh = bank.x[component, INVERSE_SOH]
    drawn = window.charge - bank.x[component, OFFSET] * hours
    bank.x[component, SOC] -= inverse_soh * drawn
    gaussian_sum.add_into(bank, component, SOC, OFFSET, inverse_soh * hours)
    gaussian_sum.add_into(bank, component, SOC, INVERSE_SOH, -drawn)
    kept = math.exp(
        -abs(drawn) / (_BIAS_CHARGE + _SHIFT_LASTS * model.shift_sigma) - hours / _BIAS_H
    )
    bank.x[component, BIAS] *= kept
    gaussian_sum.add_into(bank, component, BIAS, BIAS, kept - 1)
    bank.p[component, BIAS, BIAS] += 1 - kept * kept
    kept = math.exp(-window.duration_s / BRANCH_TAU_S[-1])
    bank.x[component, PAST] *= kept
    gaussian_sum.add_into(bank, component, PAST, PAST, kept - 1)
    bank.p[component, PAST, PAST] += (1 - kept * kept) * (
        0.1 * window.current_c / window.weight
    ) ** 2
    bank.p[component, SOC, SOC] += (
        _SOC_WALK_PER_CYCLE**2 * window.throughput
        + _SOC_WALK_PER_H**2 * hours
        + window.count_variance
    )
    bank.p[component, OFFSET, OFFSET] += model.offset_sigma_c**2 * hours / _OFFSET_WANDERS_H
    walk = _INVERSE_SOH_WALK_PER_CYCLE * inverse_soh
    bank.p[component, INVERSE_SOH, INVERSE_SOH] += walk**2 * abs(drawn)
    share = min(bank.x[component, SLOW], 1.0) if model.shift_sigma else 1.0
    bank.p[component, SLOW, SLOW] += (_SLOW_WALK_PER_CYCLE * share) ** 2 * abs(drawn)


@kernel
def _correct(
    charge: Charge,
    bank: GaussianSum,
    component: int,
    model: Model,
    drive: Drive,
    scale: float,
    noise_v2: float,
) -> float:
    window, slow = charge.window, bank.x[component, SLOW]
    soc = bank.x[component, SOC] + bank.x[component, INVERSE_SOH] * (
        window.charge - window.charge_integral / window.weight
    )  # at the window's middle
    reach = max(math.sqrt(3 * bank.p[component, SOC, SOC]), 0.003)
    parts = terms(model, soc, drive)
    below_v = total(terms(model, soc - reach, drive), scale, slow)
    above_v = total(terms(model, soc + reach, drive), scale, slow)
    middle_v, slope_v = total(parts, scale, slow), (above_v - below_v) / (2 * reach)
    bend_v = (above_v + below_v - 2 * middle_v) / 6
    shift_sigma = model.shift_sigma * curve.doubt(charge.curve, soc)
    shift_sigma *= clip((1 - soc) / _SHIFTED_FROM, 0.0, 1.0)
    error_v = math.hypot(parts.error_v, min(abs(slope_v), _STEEPEST_V) * shift_sigma)
    seen_v = window.voltage_v / window.weight - curve.above_v(charge.curve, soc)
    miss_v = seen_v - middle_v - bend_v - bank.x[component, BIAS] * error_v
    heavier = Drive(
        drive.current_c,
        drive.kinetic_c,
        drive.x8,
        drive.x60,
        drive.x600 + 0.1,
        drive.hysteresis,
        drive.temperature_c,
    )
    past_v = (total(terms(model, soc, heavier), scale, slow) - middle_v) / 0.1
    miss_v -= bank.x[component, PAST] * past_v

    gradient = (slope_v, 0.0, 0.0, -scale * parts.slow_v, error_v, past_v)
    offset_c, offset_variance = bank.x[component, OFFSET], bank.p[component, OFFSET, OFFSET]
    likelihood, z2 = gaussian_sum.measure(
        bank, component, gradient, miss_v, noise_v2 + 2 * bend_v**2
    )
    loaded = abs(drive.x600) + abs(drive.x60) > _TEACHES_OFFSET_C
    if model.shift_sigma > 0 and loaded and charge.curve.throughput < _TEACHES_OFFSET_CHARGE:
        bank.x[component, OFFSET], bank.p[component, OFFSET, OFFSET] = offset_c, offset_variance
    bank.weight[component] *= likelihood
    bank.x[component, SOC] = clip(bank.x[component, SOC], -0.15, 1.12)
    bank.x[component, OFFSET] = clip(bank.x[component, OFFSET], -MAX_OFFSET_C, MAX_OFFSET_C)
    bank.x[component, INVERSE_SOH] = clip(bank.x[component, INVERSE_SOH], 0.5, 5.0)
    bank.x[component, SLOW] = clip(bank.x[component, SLOW], 0.1, 10.0)
    return z2


@kernel
def _take_mean(charge: Charge, bank: GaussianSum) -> None:
    x, p, window = bank.x, bank.p, charge.window
    charge.soc, charge.offset_c, charge.inverse_soh, charge.slow_scale = (
        x[MEAN, SOC],
        x[MEAN, OFFSET],
        x[MEAN, INVERSE_SOH],
        x[MEAN, SLOW],
    )
    charge.soc_sigma = math.sqrt(p[MEAN, SOC, SOC])
    charge.drawn_sigma = charge_sigma(bank, 1.0)
    # Voltage alone tells capacity to a few per cent at best, so within that it waits for the cycle.
    sigma = math.sqrt(p[MEAN, INVERSE_SOH, INVERSE_SOH])
    slack = 0.05 + 0.3 * max(charge.soc, 0.0) + 2 * sigma / charge.inverse_soh
    least = (1 - slack) / charge.inverse_soh
    if charge.other_maker:  # whose curve is no reason to believe in more than was ever seen
        least = min(least, 1 / charge.measured_inverse_soh, charge.capacity)
    charge.capacity = clip(charge.capacity, least, (1 + slack) / charge.inverse_soh)
    window.duration_s = window.charge = window.throughput = window.count_variance = (
        window.weight
    ) = window.voltage_v = window.charge_integral = 0.0
    window.current_c = window.kinetic_c = window.x8 = window.x60 = window.x600 = (
        window.hysteresis
    ) = window.temperature_c = 0.0


@kernel
def charge_sigma(bank: GaussianSum, soc: float) -> float:
    """Of the charge between now and `soc`, over rated capacity."""
    p, inverse_soh = bank.p, bank.x[MEAN, INVERSE_SOH]
    apart = (bank.x[MEAN, SOC] - soc) / inverse_soh
    variance = p[MEAN, SOC, SOC] - 2 * apart * p[MEAN, SOC, INVERSE_SOH]
    variance += apart**2 * p[MEAN, INVERSE_SOH, INVERSE_SOH]
    return math.sqrt(max(variance, 1e-8)) / inverse_soh


@kernel
def take_up_capacity(charge: Charge, model: Model) -> None:
    """Call between discharges, since it moves the scale of the published SOC."""
    if charge.next_capacity > 0:
        charge.capacity, charge.usable, charge.next_capacity = (
            charge.next_capacity,
            1 - model.empty_soc,
            0.0,
        )


@kernel
def published(charge: Charge, model: Model) -> tuple[float, float]:
    """SOC and its sigma, on the scale of the published capacity."""
    soc, sigma = charge.soc, math.hypot(charge.soc_sigma, charge.model_sigma)
    if charge.anchored:
        soc = 1 - (1 - charge.soc) / (charge.inverse_soh * charge.capacity)
        sigma = math.hypot(charge.drawn_sigma / charge.capacity, 0.4 * (soc - charge.soc))
        sigma = math.hypot(sigma, model.shift_sigma * (1 - soc))  # where empty lies
    return clip(1 - (1 - soc) / charge.usable, 0.0, 1.0), sigma
