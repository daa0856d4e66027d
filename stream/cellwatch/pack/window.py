"""The pack's readings since its filters were last corrected."""

from cellwatch.jit import kernel
from cellwatch.model.circuit import Drive
from cellwatch.model.struct import Struct

_LONGEST_S = 600.0
_SHORTEST_S = 30.0  # long enough to average out a pulse
_MOST_CHARGE = 0.005  # of rated capacity, so that the curve is straight across a window
# The model's error is a new one after this much charge, or this many hours.
_NEW_ERROR_CHARGE = 0.05
_NEW_ERROR_H = 3.0
_SPREAD_READINGS = 20


class Window(Struct):
    duration_s: float
    charge: float  # drawn, as measured, over rated capacity
    throughput: float  # the same, counting both directions as positive
    count_variance: float  # of `charge`, from not seeing the current between readings
    unseen_variance: float  # what a reading has lately added to that; it outlasts the window
    readings: float

    # Sums over the readings.
    voltage_v: float  # of the typical cell
    charge_sum: float  # of `charge`, which places the window's middle
    step_c2: float  # of the squared changes of current
    current_c: float  # this and the rest are the fields of Drive
    kinetic_c: float
    x8: float
    x60: float
    x600: float
    hysteresis: float
    temperature_c: float


@kernel
def clear(window: Window) -> None:
    window.duration_s = window.charge = window.throughput = window.count_variance = 0.0
    window.readings = window.voltage_v = window.charge_sum = window.step_c2 = 0.0
    window.current_c = window.kinetic_c = window.x8 = window.x60 = window.x600 = 0.0
    window.hysteresis = window.temperature_c = 0.0


@kernel
def count(window: Window, dt_s: float, charge: float, variance: float, step_c: float) -> None:
    window.duration_s += dt_s
    window.charge += charge
    window.throughput += abs(charge)
    # Spread over later readings: were a window trusted by its own currents, those that had missed
    # the peaks would count most, and capacity would read low.
    window.count_variance += window.unseen_variance
    window.unseen_variance += (variance - window.unseen_variance) / _SPREAD_READINGS
    window.step_c2 += step_c**2


@kernel
def add(window: Window, voltage_v: float, drive: Drive) -> None:
    window.readings += 1
    window.voltage_v += voltage_v
    window.charge_sum += window.charge
    window.current_c += drive.current_c
    window.kinetic_c += drive.kinetic_c
    window.x8 += drive.x8
    window.x60 += drive.x60
    window.x600 += drive.x600
    window.hysteresis += drive.hysteresis
    window.temperature_c += drive.temperature_c


@kernel
def is_complete(window: Window) -> bool:
    moved = window.throughput >= _MOST_CHARGE and window.duration_s >= _SHORTEST_S
    return moved or window.duration_s >= _LONGEST_S


@kernel
def mean_drive(window: Window) -> Drive:
    each = 1 / window.readings
    return Drive(
        window.current_c * each,
        window.kinetic_c * each,
        window.x8 * each,
        window.x60 * each,
        window.x600 * each,
        window.hysteresis * each,
        window.temperature_c * each,
    )


@kernel
def independence(window: Window) -> float:
    """What the window is worth, in independent measurements. An hour at rest is not sixty."""
    if window.duration_s == 0:
        return 1.0  # the first reading, or the first after a gap
    hours = window.duration_s / 3600
    return min(abs(window.charge) / _NEW_ERROR_CHARGE + hours / _NEW_ERROR_H, 1.0)
