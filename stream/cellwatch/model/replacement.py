"""What every stage keeps of the `replaced` event."""

from cellwatch.model.struct import Struct

CELL_REPLACED = "The cell was replaced, and the new one starts afresh."


class Replaced(Struct):
    """What outlasts a replacement, beside the counts of alerts. All zeros is "never"."""

    count: int
    time: float  # of the latest
    last_time: float  # of the last input before that; NaN if there was none


def clear(state: Struct) -> None:
    """Set a record to all zeros, in place."""
    blank = state.zeros().record
    for name in state.dtype.names or ():
        state.record[name] = blank[name]
