"""Having all compiled code at hand before the first sample, so that no work waits for it.

Compiling takes several times the memory of running, and does not give it back. So a first start
has it done by this module as a program, which leaves the code in the cache.
"""

import asyncio
import contextlib
import logging
import sys

import numpy as np

from cellwatch.config.settings import Settings
from cellwatch.engine.stages import Engine
from cellwatch.jit import compiled_mark
from cellwatch.model.reading import Readings
from cellwatch.wire.packs import with_cells

log = logging.getLogger(__name__)


def _run_cells(engine: Engine) -> None:
    engine.step(Readings.from_columns("cell", time=0, voltage_v=3.7, current_a=0))
    cycles = [{"cell_id": "cell", "cycle": n, "capacity_ah": 3 - n / 100} for n in range(1, 20)]
    engine.step_cycles(cycles)


def _run_packs(engine: Engine) -> None:
    rows = Readings.from_columns("pack", time=0, current_a=0).rows
    engine.step(with_cells(["pack"], rows, np.full((1, 2), 3.7), None))


_PARTS = {"cells": _run_cells, "packs": _run_packs}
_COMPILED = "fast", "slow", "pack"


def _run(*parts: str) -> None:
    for part in parts:
        _PARTS[part](Engine(Settings().profiles(), 0))


async def compile_apart(*, side_by_side: bool) -> None:
    """Fill the cache, if need be. Side by side is quicker on two cores, in twice the memory."""
    mark = compiled_mark(*_COMPILED)
    if mark and not mark.exists():
        log.info("compiling the estimators. This is done once, and can take minutes")
        groups = [[part] for part in _PARTS] if side_by_side else [list(_PARTS)]
        await asyncio.gather(*map(_run_apart, groups))


def load() -> None:
    """From the cache, or else by compiling here."""
    _run(*_PARTS)
    if mark := compiled_mark(*_COMPILED):
        with contextlib.suppress(OSError):
            mark.touch()


async def _run_apart(parts: list[str]) -> None:
    """If it fails, this process meets the same fault, and reports it."""
    command = sys.executable, "-m", __name__, *parts
    process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.DEVNULL)
    try:
        await process.wait()
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


if __name__ == "__main__":
    _run(*sys.argv[1:])
