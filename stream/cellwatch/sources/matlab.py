"""MATLAB files as NASA's battery data sets have them: a list of tests, each with its samples."""

from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo
from typing import Any

import numpy as np
import scipy.io

from cellwatch.errors import CellwatchError
from cellwatch.sources.headers import read_header
from cellwatch.sources.recording import Recording
from cellwatch.sources.table import Chunk, Table

_MEASURED = ("Voltage_measured", "Current_measured", "Temperature_measured")
_HEADER = ("Unix Time / s", *_MEASURED, "Ambient Temperature / degC")


def open_matlab(recording: Recording, extra: Sequence[str]) -> list[Table]:
    if recording.head.startswith(b"MATLAB 7.3"):
        raise CellwatchError("it is a MATLAB 7.3 file; save it with -v7, or as CSV")
    content = recording.whole()
    try:
        variables = scipy.io.loadmat(content, simplify_cells=True)
    except Exception as error:  # scipy raises a dozen kinds for a damaged file
        raise CellwatchError(f"it is a damaged MATLAB file ({error})") from error
    cells = {k: v["cycle"] for k, v in variables.items() if isinstance(v, dict) and "cycle" in v}
    if not cells:
        raise CellwatchError("of MATLAB files, only NASA's layout is known; save it as CSV")
    tables = []
    for name, tests in cells.items():
        given = {k: v for k, v in recording.settings.columns.items() if k == "cell_id"}
        settings = recording.settings.model_copy(update={"columns": given, "fields": {}})
        layout = read_header(_HEADER, settings, extra)
        layout.cell_id = name if len(cells) > 1 else layout.cell_id
        try:
            chunks = list(_chunks([tests] if isinstance(tests, dict) else tests, settings.zone()))
        except (KeyError, TypeError, ValueError, OverflowError, AttributeError) as error:
            raise CellwatchError(f"a test in it is not in NASA's layout ({error!r})") from error
        tables.append(Table(layout, chunks.__iter__))
    return tables


def _chunks(tests: Sequence[dict[str, Any]], zone: tzinfo) -> Iterator[Chunk]:
    row = 1
    for k, test in enumerate(tests):
        data = test["data"]
        if "Time" not in data:  # an impedance test
            continue
        year, month, day, hour, minute, second = test["time"]
        start = datetime(int(year), int(month), int(day), int(hour), int(minute), tzinfo=zone)
        time = start.timestamp() + second + np.atleast_1d(data["Time"]).astype(float)
        values = (time, *(data.get(n, np.nan) for n in _MEASURED), test.get("ambient_temperature"))
        columns = [np.broadcast_to(np.asarray(v, float), len(time)).tolist() for v in values]
        yield Chunk(dict(enumerate(columns)), row + np.arange(len(time)), (k + 1) / len(tests))
        row += len(time)
