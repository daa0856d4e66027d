"""Samples as telemetry messages. Decoding them gives the same samples, bit for bit."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

import numpy as np
import orjson

from cellwatch.model.samples import SAMPLE, Samples

# A message with this field is already in our names, units and sign, so that [input] is applied
# once: by whoever read the file or the gateway, and not again by the worker.
MARK = "cellwatch"
VERSION = 1

_ALWAYS = ("time", "voltage_v", "current_a")


def to_messages(samples: Samples, *, frame: int = 1) -> Iterator[tuple[bytes, bytes]]:
    """(key, value) pairs in the order of the samples. A pack's cells have the pack's key.

    With `frame` above 1, up to that many consecutive samples of one cell share a message.
    """
    columns = {name: _plain(samples.rows[name]) for name in SAMPLE.names or ()}
    in_pack = np.isfinite(samples.rows["pack_median_v"]).tolist()
    start = 0
    for (cell_id, packed), run in groupby(zip(samples.cell_ids, in_pack, strict=True)):
        key = (packed and cell_id.rpartition("/")[0]) or cell_id
        end = start + len(list(run))
        for first in range(start, end, frame):
            count = min(frame, end - first)
            message: dict[str, Any] = {MARK: VERSION, "cell_id": cell_id}
            for name, values in columns.items():
                part = values[first : first + count]
                if name in _ALWAYS or part.count(None) < count:
                    message[name] = part if count > 1 else part[0]
            yield key.encode(), orjson.dumps(message)
        start = end


def _plain(values: np.ndarray) -> list[Any]:
    plain = values.tolist()
    if np.isfinite(values).all():
        return plain
    return [v if math.isfinite(v) else None if math.isnan(v) else "unreadable" for v in plain]
