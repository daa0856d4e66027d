"""One forecast with a 90 % band, from all the methods.

The trained network and the untrained one each give a distribution. They are mixed by the odds that
the cell is like the trained ones, so a stranger falls back on its own history, with a wide band.
The other methods then pull the median, each by its share of trust and never out of the band.
"""

import math
from statistics import NormalDist
from typing import Annotated, NamedTuple, get_args

import numpy as np

from cellwatch.jit import entry, kernel
from cellwatch.model.life import FadeNetwork, Life, Method
from cellwatch.model.struct import Struct
from cellwatch.slow.methods import network
from cellwatch.slow.numeric import Array, bare

METHODS: tuple[Method, ...] = get_args(Method)
TREND, RLS, PF, ARRHENIUS, SVR = range(len(METHODS))
MAX_PULL = 0.5  # in log cycles, so that one wild method cannot carry the median away
# The forecast is averaged over this many cycles or this share of those seen, whichever is more,
SMOOTHING_CYCLES, SMOOTHING_SHARE = 4, 0.04
# but over no more than this share of those left or seen, or it would lag near either end of life.
MAX_SMOOTHING_SHARE = 0.3
MAX_LEFT = 1e6  # cycles; a method that sees no end in as many has no answer
Z95 = 1.645  # the 95th percentile of a normal, in sigmas
_POINTS = 41
_DEVIATES = np.array([NormalDist().inv_cdf((k + 0.5) / _POINTS) / Z95 for k in range(_POINTS)])


class SmoothedLife(Struct):
    cycles_seen: float  # at the latest forecast; 0 before the first
    life: Annotated[Array, (3,)]  # the 5th, 50th and 95th percentiles of the whole life, in cycles


class Forecast(NamedTuple):
    """Cycles left."""

    p05: float
    median: float
    p95: float
    match: float  # the chance that the cell is like the trained ones; NaN with none


Band = tuple[float, float, float]  # the 5th, 50th and 95th percentiles


class Blend(Struct):
    prior_band_scale: float
    trained_band_scale: float  # 0 with no trained network
    trust: Annotated[Array, (len(METHODS),)]


class Forecaster:
    """The networks of one profile, and its trust in each method, as compiled code takes them."""

    def __init__(self, life: Life, prior: FadeNetwork | None = None) -> None:
        """`prior` takes the place of the built-in one, to measure it on cells that it lacks."""
        prior = prior or network.untrained()
        self.networks = network.stacked_layers(prior), network.stacked_layers(life.network or prior)
        self.blend = Blend.zeros()
        self.blend.prior_band_scale = prior.band_scale
        self.blend.trained_band_scale = life.network.band_scale if life.network else 0.0
        self.blend.trust[:] = [life.trust.get(method, 0.0) for method in METHODS]

    def from_network(self, inputs: Array, cycles_seen: float) -> Forecast:
        band, match = from_network(*self.networks, bare(self.blend), inputs, float(cycles_seen))
        return Forecast(*band, match)


@entry
def from_network(
    prior: Array, trained: Array, blend: Blend, inputs: Array, cycles_seen: float
) -> tuple[Band, float]:
    """The cycles left, and the match."""
    logs, match = _answer(prior, blend.prior_band_scale, inputs)[0], math.nan
    if blend.trained_band_scale:
        own, match = _answer(trained, blend.trained_band_scale, inputs)
        logs = _mixed(own, logs, match)
    low, middle, high = logs
    return (_left(low, cycles_seen), _left(middle, cycles_seen), _left(high, cycles_seen)), match


@kernel
def _left(log_left: float, cycles_seen: float) -> float:
    return min(cycles_seen * math.exp(min(max(log_left, -12.0), 12.0)), MAX_LEFT)


@kernel
def _answer(rows: Array, band_scale: float, inputs: Array) -> tuple[Band, float]:
    """One network's percentiles of log(cycles left / cycles seen), and its chance of a match."""
    out = network.answer(rows, inputs)
    low, high = min(out[0], out[1], out[2]), max(out[0], out[1], out[2])
    middle = max(min(out[0], out[1]), min(max(out[0], out[1]), out[2]))
    band = middle + band_scale * (low - middle), middle, middle + band_scale * (high - middle)
    return band, 0.5 + 0.5 * math.tanh(0.5 * out[3])


@kernel
def _mixed(first: Band, second: Band, share: float) -> Band:
    """The percentiles of a mixture of two split normals, each given by its own."""
    i = j = 0
    before = before_at = total = 0.0
    low = middle = high = math.nan
    while i + j < 2 * _POINTS:
        one, other = _point(first, i), _point(second, j)
        value, weight = (one, share) if one <= other else (other, 1 - share)
        i, j = (i + 1, j) if one <= other else (i, j + 1)
        weight = weight / _POINTS + 1e-12
        at = total + weight / 2
        slope = (value - before) / (at - before_at)
        low = value + slope * (0.05 - at) if before_at < 0.05 <= at else low
        middle = value + slope * (0.5 - at) if before_at < 0.5 <= at else middle
        high = value + slope * (0.95 - at) if before_at < 0.95 <= at else high
        before, before_at, total = value, at, total + weight
    return low, middle, high


@kernel
def _point(band: Band, k: int) -> float:
    if k >= _POINTS:
        return math.inf
    low, middle, high = band
    return middle + _DEVIATES[k] * (middle - low if _DEVIATES[k] < 0 else high - middle)


@kernel
def headline(learned: Band, match: float, trust: Array, others: Array, straight: float) -> float:
    """The median. `learned` is the network's, and `others` has each method's cycles left or NaN."""
    match = match if match >= 0 else 0.0
    total = 0.0
    for k in range(len(others)):
        total += match * trust[k] * pull(learned, others[k], MAX_PULL)
    # With nothing to go on but the cell itself, a line that it has never left is hard to beat.
    total += (1 - match) * straight * pull(learned, others[TREND], math.inf)
    return min(max(learned[1] * math.exp(total), learned[0]), learned[2])


@kernel
def pull(learned: Band, cycles: float, most: float) -> float:
    """The logarithm of a method's answer over the network's, kept inside the band."""
    if not cycles >= 0:
        return 0.0
    low, middle, high = learned
    return min(max(math.log(min(max(cycles, low), high) / middle), -most), most)


@kernel
def smoothed(state: SmoothedLife, learned: Band, cycles_seen: float) -> Band:
    """Average the cycle of end of life over the last few forecasts, and fewer as it nears."""
    memory = min(
        max(SMOOTHING_CYCLES, SMOOTHING_SHARE * cycles_seen),
        MAX_SMOOTHING_SHARE * min(learned[1], cycles_seen),
    )
    life, elapsed = state.life, cycles_seen - state.cycles_seen
    if elapsed > 0:
        gain = min(elapsed / memory, 1.0) if state.cycles_seen else 1.0
        # As shares of life, since the mean of a short life and an endless one should be short.
        for k in range(3):
            lived = min(cycles_seen / (life[k] + 1e-9), 1.0)
            lived += gain * (cycles_seen / (cycles_seen + learned[k]) - lived)
            life[k] = cycles_seen / lived
        state.cycles_seen = cycles_seen
    return life[0] - cycles_seen, life[1] - cycles_seen, life[2] - cycles_seen


@kernel
def widened(band: Band, share: float) -> Band:
    """Widen the band for a headroom that may be wrong by `share`, and the life left with it."""
    low, middle, high = band
    reach = Z95 * share * middle
    low, high = middle - math.hypot(middle - low, reach), middle + math.hypot(high - middle, reach)
    return max(low, 0.0), middle, min(high, MAX_LEFT)
