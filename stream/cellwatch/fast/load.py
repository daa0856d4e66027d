"""The recent load, and what it says about the load to come.

The last 45 minutes are kept in 10 s bins, each with its mean and its peak. The load to come is a
stretch of them, repeated: one period if the load repeats, the present level if it has settled on a
new one, and otherwise as much of the past as agrees with the present.
"""

import math
from typing import Any

import numpy as np

from cellwatch.jit import kernel

BIN_S = 10.0
UNIT_C = 1 / 512  # bins are whole numbers of this, which halves the state and vectorises well
_BINS = 288
_DROPPED = 32
_MIN_OVERLAP = 30
_MAX_OVERLAP = 128
_SEARCH_EVERY = 12

LOAD = np.dtype(
    [
        ("filled_s", "f8"),
        ("sum_cs", "f8"),
        ("peak_c", "f8"),
        ("count", "i8"),
        ("seen", "i8"),
        ("seen_sum_c", "f8"),
        ("period", "i8"),  # in bins; 0 if the load does not repeat
        # The outlook.
        ("span", "i8"),  # the latest bins, which stand for the load to come
        ("mean_c", "f8"),
        ("highest_c", "f8"),
        ("doubt", "f8"),  # sigma of mean_c, as a share of it
        ("means", "i2", _BINS),
        ("peaks", "i2", _BINS),
    ]
)


@kernel
def clear(h: Any) -> None:
    h.count = h.seen = h.period = 0
    h.filled_s = h.sum_cs = h.peak_c = h.seen_sum_c = 0.0


@kernel
def add(h: Any, dt_s: float, mean_c: float, peak_c: float) -> None:
    left_s = min(dt_s, _BINS * BIN_S)
    h.peak_c = max(h.peak_c, peak_c)
    while h.filled_s + left_s >= BIN_S:
        part_s = BIN_S - h.filled_s
        _push(h, (h.sum_cs + part_s * mean_c) / BIN_S)
        left_s -= part_s
        h.filled_s = h.sum_cs = 0.0
        h.peak_c = peak_c
    h.filled_s += left_s
    h.sum_cs += left_s * mean_c


@kernel
def _push(h: Any, mean_c: float) -> None:
    if h.count == _BINS:
        h.count -= _DROPPED
        for k in range(_BINS - _DROPPED):
            h.means[k], h.peaks[k] = h.means[k + _DROPPED], h.peaks[k + _DROPPED]
    h.means[h.count] = round(min(max(mean_c, -60.0), 60.0) / UNIT_C)
    h.peaks[h.count] = round(min(max(h.peak_c, -60.0), 60.0) / UNIT_C)
    h.count += 1
    h.seen += 1
    h.seen_sum_c += mean_c
    if h.seen % _SEARCH_EVERY == 0:
        h.period = _period(h)


@kernel
def moments(h: Any, first: int, end: int) -> tuple[float, float]:
    """The mean and variance of some bins, in C."""
    whole = squares = 0
    for k in range(np.uint32(first), np.uint32(end)):
        whole += h.means[k]
        squares += int(h.means[k]) ** 2
    mean = whole / (end - first)
    return mean * UNIT_C, max(squares / (end - first) - mean * mean, 0.0) * UNIT_C**2


@kernel
def mean_draw_c(h: Any, first: int, end: int, peaks: bool) -> float:
    whole = 0
    for k in range(np.uint32(first), np.uint32(end)):
        whole += max(h.peaks[k] if peaks else h.means[k], 0)
    return whole * UNIT_C / (end - first)


@kernel
def _period(h: Any) -> int:
    """The lag at which the latest bins best match earlier ones, if they match well."""
    n, best, best_unlike, parted = h.count, 0, 0.3, False
    mean_c, variance = moments(h, max(n - _MAX_OVERLAP, 0), n)
    if variance < (0.1 * mean_c) ** 2:
        return 0
    for lag in range(1, n - _MIN_OVERLAP + 1):
        overlap, apart = min(n - lag, _MAX_OVERLAP), 0
        if overlap < _MAX_OVERLAP and lag % 8 == 0:
            variance = moments(h, n - overlap, n)[1]
        for k in range(np.uint32(n - overlap), np.uint32(n)):
            apart += (np.int64(h.means[k]) - h.means[np.uint32(k - lag)]) ** 2
        # A short overlap matches more easily by chance.
        unlike = (apart * UNIT_C**2 / (2 * overlap * variance) + 0.02) * (1 + 15 / overlap)
        parted = parted or unlike > 0.8
        if parted and unlike < best_unlike:
            best, best_unlike = lag, unlike
    return best


@kernel
def _settled_bins(h: Any) -> int:
    """How long the load has been level, if that is longer than it ever was at that level."""
    n = h.count
    level, run, longest = h.means[n - 1], 0, 0
    within = 0.04 * abs(level) + 2
    for k in range(n):
        if abs(h.means[k] - level) <= within:
            run += 1
        else:
            run, longest = 0, max(longest, run)
    return run if level > 10 and run >= 6 and run > 1.5 * longest else 0


@kernel
def look_ahead(h: Any, present_c: float) -> None:
    """Set the outlook."""
    n = h.count
    if n == 0:
        h.span, h.mean_c, h.highest_c, h.doubt = 0, present_c, present_c, 0.3
        return
    settled = _settled_bins(h)
    if settled > h.period:
        h.span = settled
        h.mean_c, variance = moments(h, n - settled, n)
        h.doubt = math.sqrt(variance) / h.mean_c / 3 + (0.0 if settled >= n - 2 else 1 / settled)
    elif h.period:
        h.span = h.period * max(1, min(n, 100) // h.period)
        h.mean_c, h.doubt = moments(h, n - h.span, n)[0], 0.007
    else:
        _average(h)
    highest = h.peaks[n - 1]
    for k in range(n - h.span, n):
        highest = max(highest, h.peaks[k])
    h.highest_c = max(highest * UNIT_C, h.mean_c)


@kernel
def _average(h: Any) -> None:
    """Double the span for as long as the older half agrees with the newer."""
    n = h.count
    h.span = min(n, 30)
    h.mean_c, variance = moments(h, n - h.span, n)
    while h.span < n:
        wider = min(2 * h.span, n)
        older_c, older_variance = moments(h, n - wider, n - h.span)
        chance_c = math.sqrt(12 * (variance / h.span + older_variance / (wider - h.span)))
        if abs(older_c - h.mean_c) > 2.5 * chance_c + 0.1 * abs(h.mean_c):
            break
        h.span = wider
        h.mean_c, variance = moments(h, n - wider, n)
    # Minute-long blocks, since neighbouring bins are alike, or in a pulsed load cancel.
    blocks, scatter = h.span // 6, 0.0
    for k in range(blocks):
        scatter += (moments(h, n - 6 * k - 6, n - 6 * k)[0] - h.mean_c) ** 2
    error_c = math.sqrt(2 * scatter / (blocks - 1) / blocks) if blocks > 2 else math.sqrt(variance)
    if h.span == n and abs(h.seen_sum_c / h.seen - h.mean_c) < 2 * error_c:
        h.mean_c = h.seen_sum_c / h.seen
    h.doubt = min(error_c / abs(h.mean_c), 0.5)
