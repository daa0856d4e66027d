"""The fade network: the life left, read from a cell's curve of capacity against cycles.

No one formula sees a knee coming, but cells that have already died show where it lies. A small
network maps a summary of the history (age, headroom over the limit, slopes over several spans,
how they differ, and the gap between check-ups) to three percentiles of log(cycles left / cycles
seen), and to the log odds that the cell is like those it learned from. lab/train/network.py
fits it.

Stored profiles and health records call this method `shapes`.
"""

import functools
import math
import tomllib
from collections.abc import Sequence
from importlib import resources
from typing import Annotated, Final

import numpy as np
from numpy.typing import NDArray

from cellwatch.jit import entry, kernel
from cellwatch.model.life import NETWORK_INPUTS, NETWORK_OUTPUTS, FadeNetwork, layer_shapes
from cellwatch.model.struct import Struct
from cellwatch.slow.history import CYCLE, SOH, WINDOW, History
from cellwatch.slow.numeric import Array, bare, resample

Layers = list[NDArray[np.floating]]

UNTRAINED_FILE = "untrained.toml"
FORMAT: Final = 2
INPUTS = NETWORK_INPUTS[FORMAT]

# The history is read at 50 even places, and averaged over spans that are shortest at its ends.
PLACES = (np.arange(50) + 0.5) / 50
_EDGES = np.array([0, 2, 5, 10, 15, 20, 25, 30, 35, 39, 43, 46, 48, 50])
_WIDTHS = np.diff(_EDGES) / 50
_INSIDE = (np.arange(50)[:, None] >= _EDGES[:-1]) & (np.arange(50)[:, None] < _EDGES[1:])
_AVERAGE = _INSIDE / _INSIDE.sum(axis=0)
_CENTRES = PLACES @ _AVERAGE
GAPS = 3  # the latest gaps between measurements, whose mean is taken to go on
MIN_HEADROOM = 2e-3  # of rated capacity; keeps its logarithm, and ratios to it, finite at the limit


def _contrasts() -> Array:
    """Span means to rates of fade between pairs of spans, and to differences of those rates."""
    unit = np.eye(len(_CENTRES))
    pairs = (-2, -1), (-3, -1), (-5, -2), (-7, -3), (-9, -5), (2, 6), (0, 2), (1, 3), (-7, -1)
    rates = [(unit[i] - unit[j]) / (_CENTRES[j] - _CENTRES[i]) for i, j in pairs]
    bends = [rates[i] - rates[j] for i, j in ((1, 3), (3, 5), (2, 4))]
    return np.column_stack(rates + bends)


def _residuals() -> Array:
    """Span means to what is left of them after the best cubic, weighted by width."""
    basis = np.linalg.qr(np.sqrt(_WIDTHS)[:, None] * np.vander(_CENTRES, 4))[0]
    return np.sqrt(_WIDTHS)[:, None] * (np.eye(len(_WIDTHS)) - basis @ basis.T)


_CONTRASTS, _RESIDUALS = _contrasts(), _residuals()
_SPANS, _LOSSES = _CONTRASTS.shape


class Summary(Struct):
    soh: Annotated[Array, (len(PLACES),)]
    spans: Annotated[Array, (_SPANS,)]  # the mean of soh - limit in each
    inputs: Annotated[Array, (INPUTS,)]  # all are of order one


@kernel
def _summarise(out: Summary, cycles_seen: float, cycle: float, limit: float, gap: float) -> None:
    """Fill in the rest from `soh`."""
    spans, inputs, top, roughness = out.spans, out.inputs, -math.inf, 0.0
    for k in range(_SPANS):
        total = 0.0
        for i in range(_EDGES[k], _EDGES[k + 1]):
            total += out.soh[i]
        spans[k] = total / (_EDGES[k + 1] - _EDGES[k]) - limit
        top = max(top, spans[k])
    first, last = spans[0], spans[_SPANS - 1]
    left = max(last, MIN_HEADROOM)
    for j in range(_LOSSES):
        loss = 0.0
        for k in range(_SPANS):
            loss += spans[k] * _CONTRASTS[k, j]
        inputs[j] = 0.5 * math.asinh(loss / (0.03 * left))
    for j in range(_SPANS):
        residual = 0.0
        for k in range(_SPANS):
            residual += spans[k] * _RESIDUALS[k, j]
        roughness += residual**2
    scales = (
        0.5 * math.asinh((top - last) / (0.03 * left)),
        math.log(cycles_seen / 200),
        math.log(left / 0.1),
        math.asinh(15 * (top + limit - 1)),
        math.asinh(30 * (first - top)),
        math.asinh(10 * (last + limit - 0.92)),
        math.log(min(max(cycle / cycles_seen, 1.0), 100.0)),  # age before it was watched
        0.5 * math.log(0.2 + 1e3 * math.sqrt(roughness)),
        3 * (gap - 1) / cycles_seen,
    )
    for j in range(len(scales)):
        inputs[_LOSSES + j] = scales[j]


@entry
def summarise_curve(curve: Array, past: History, limit: float, out: Summary) -> None:
    """As of the last row of a cell's history."""
    cycle, gaps = curve[len(curve) - 1, CYCLE], min(past.count - 1, GAPS)
    resample(curve[:, CYCLE], curve[:, SOH], past.first_cycle - 0.5, cycle + 0.5, out.soh)
    gap = (past.recent[WINDOW - 1, CYCLE] - past.recent[WINDOW - 1 - gaps, CYCLE]) / gaps
    _summarise(out, cycle - past.first_cycle + 1, cycle, limit, gap)


def summarise(
    soh: Array, cycles_seen: Array, cycle: Array, limit: Array, gap: Array
) -> NDArray[np.float32]:
    """The inputs of many histories, from soh at PLACES (the last axis). One row for each."""
    scales = np.stack(np.broadcast_arrays(cycles_seen, cycle, limit, gap), axis=-1).reshape(-1, 4)
    inputs = np.empty((len(scales), INPUTS), np.float32)
    _summarise_each(soh.reshape(-1, len(PLACES)), scales, bare(Summary.zeros()), inputs)
    return inputs


@entry
def _summarise_each(soh: Array, scales: Array, one: Summary, inputs: NDArray[np.float32]) -> None:
    for row in range(len(soh)):
        for i in range(len(PLACES)):
            one.soh[i] = soh[row, i]
        _summarise(one, scales[row, 0], scales[row, 1], scales[row, 2], scales[row, 3])
        for j in range(INPUTS):
            inputs[row, j] = one.inputs[j]


@functools.cache
def untrained() -> FadeNetwork:
    """The network that ships, for cells that nobody has trained on."""
    text = resources.files(__package__).joinpath(UNTRAINED_FILE).read_text(encoding="utf-8")
    return FadeNetwork.model_validate(tomllib.loads(text))


def stacked_layers(saved: FadeNetwork) -> Array:
    """The layers' rows under each other, for `answer`. Two more are room for its hidden values.

    A network of an earlier format gives no weight to the inputs that were added since.
    """
    layers = unpack(saved.weights, saved.hidden, saved.format_version)
    width = max(saved.hidden, NETWORK_OUTPUTS)
    blocks = []
    for layer, rows in zip(layers, (INPUTS, 1, width, 1, width, 1, INPUTS + 2), strict=True):
        block = np.atleast_2d(layer)
        blocks.append(np.pad(block, ((0, rows - len(block)), (0, width - block.shape[1]))))
    return np.concatenate(blocks)


@kernel
def answer(rows: Array, inputs: Array) -> tuple[float, float, float, float]:
    """The outputs of `forward`, for one history."""
    width, first, second = rows.shape[1], rows[len(rows) - 2], rows[len(rows) - 1]
    _layer(rows, inputs, first)
    for j in range(width):
        first[j] = math.tanh(first[j])
    _layer(rows[INPUTS + 1 :], first, second)
    for j in range(width):
        second[j] = math.tanh(second[j])
    _layer(rows[INPUTS + width + 2 :], second, first)
    for i in range(INPUTS):
        for j in range(NETWORK_OUTPUTS):
            first[j] += inputs[i] * rows[INPUTS + 2 * width + 3 + i, j]
    return first[0], first[1], first[2], first[3]


@kernel
def _layer(rows: Array, below: Array, above: Array) -> None:
    for j in range(len(above)):
        above[j] = rows[len(below), j]
    for i in range(len(below)):
        value, row = below[i], rows[i]
        for j in range(len(above)):
            above[j] += value * row[j]


def unpack(
    weights: Sequence[float] | NDArray[np.floating], hidden: int, format_version: int = FORMAT
) -> Layers:
    """The layers, as views of the weights if those are an array."""
    shapes = layer_shapes(hidden, format_version)
    parts = np.split(np.asarray(weights), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def forward(layers: Layers, inputs: NDArray[np.floating]) -> Layers:
    """Both hidden layers, and the outputs."""
    w1, b1, w2, b2, w3, b3, bypass = layers
    first = np.tanh(inputs @ w1 + b1)
    second = np.tanh(first @ w2 + b2)
    return [first, second, second @ w3 + b3 + inputs @ bypass]
