"""A straight line through the later half of a cell's history: the plainest forecast there is."""

import math

from cellwatch.slow.history import CYCLE, SOH, WEIGHT, Array


def remaining_cycles(curve: Array, cycle: float, limit: float) -> float:
    """Cycles until the line is under `limit`; infinite if it does not fall."""
    recent = curve[curve[:, CYCLE] >= 0.5 * (curve[0, CYCLE] + curve[-1, CYCLE])]
    if len(recent) < 2:
        return math.nan
    weight = recent[:, WEIGHT] / recent[:, WEIGHT].sum()
    middle, level = weight @ recent[:, CYCLE], weight @ recent[:, SOH]
    offset = recent[:, CYCLE] - middle
    slope = weight @ (offset * (recent[:, SOH] - level)) / (weight @ offset**2)
    return max(float(middle + (limit - level) / slope - cycle), 0.0) if slope < 0 else math.inf
