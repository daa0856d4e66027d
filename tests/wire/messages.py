"""Strategies for what a decoder may be sent."""

from hypothesis import strategies as st

from cellwatch.config.input import MESSAGE_FIELDS

NAMES = st.sampled_from(
    [*MESSAGE_FIELDS, "metrics", "fields", "tags", "timestamp", "cellwatch", "value", "Dc", "1"]
)
SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(2**63), 2**64 - 1),
    st.floats(),
    st.text(max_size=6),
    st.sampled_from(["3.7", "1,2", "", " a ", "2024-01-02T03:04:05Z", "0000-00-00", "1e999", 1]),
)
JSON = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=4),
    max_leaves=6,
)
SAMPLE = {"cell_id": "c17", "time": 100.25, "voltage_v": 3.712, "current_a": 2.01}
PACK = {"pack_id": "p", "time": 100.25, "cell_voltages_v": [3.3, 3.1, 3.2], "current_a": 2.01}
ONE_CELL = SAMPLE | {"cellwatch": 1, "cell_id": "p/2", "pack_median_v": 3.7, "pack_cells": 3}
FRAME = SAMPLE | {"time": [1, 2], "voltage_v": [3.7, 3.6]}
# Random JSON is nearly always refused at once; a sound message with a field or two changed is not.
NEARLY_SOUND = st.builds(
    dict.__or__,
    st.sampled_from([SAMPLE, PACK, FRAME, ONE_CELL, PACK | {"cellwatch": 1}]),
    st.dictionaries(NAMES, JSON, max_size=2),
)
