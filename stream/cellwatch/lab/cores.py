"""Stepping a replay's batches: here, or with the packs shared among threads.

A pack's records depend on nothing outside it, and are put back in the order of their rows. So the
output is the same on any number of cores. Compiled code runs outside the interpreter's lock.
"""

import contextlib
import itertools
import os
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np
from numpy.typing import NDArray

from cellwatch.config.settings import Settings
from cellwatch.engine.stages import Engine, merged, moved
from cellwatch.errors import CellwatchError
from cellwatch.model.ids import pack_of
from cellwatch.model.reading import Readings
from cellwatch.model.records import Output, Record
from cellwatch.sources.files.read import Batch
from cellwatch.wire.encode import encode
from cellwatch.wire.lines import estimate_lines

_SWITCH_S = 0.0002
_STEP_SAMPLES = 32768  # each may give a record, and those are large
_WORTH_SHARING = 4_000_000  # samples: fewer are done in seconds anyway
_MOST_CORES = 4  # unless told: one reader keeps no more busy
_WAITING_SAMPLES = 1_500_000  # for each core, so that it can be a file ahead of the others
_WAITING_SAMPLES_DENSE = 250_000  # where nearly every sample gives a line

Take = Callable[[Batch, Iterable[Output]], None]


def step_batches(
    batches: Iterator[Batch], settings: Settings, take: Take, cores: int | None, files: int
) -> list[Engine]:
    """Gives `take` each batch in turn, with its outputs. Returns the engine of each core.

    The `estimates` and `packs` of an output are finished lines.
    """
    if (first := next(batches, None)) is None:
        return []
    batches = itertools.chain([first], batches)
    if (cores := cores or _cores_for(first, files)) > 1:
        return _share(batches, settings, take, cores)
    engine = Engine(settings.profiles(), settings.pace())
    for batch in batches:
        take(batch, _outputs(engine, batch.readings, batch.cycles))
    return [engine]


def _cores_for(first: Batch, files: int) -> int:
    several = files > 1 or len(set(map(_owner, set(first.readings.ids)))) > 1
    if not several or first.readings.count_samples() < _WORTH_SHARING * first.done:
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_CORES)


def _owner(name: str) -> str:
    """The same for a pack and its cells, even if the pack's own id ends in a number."""
    return _owner(seat[0]) if (seat := pack_of(name)) else name


def _outputs(engine: Engine, readings: Readings, cycles: list[Record]) -> Iterator[Output]:
    if cycles:
        yield engine.step_cycles(cycles)
    for start, piece in readings.pieces(_STEP_SAMPLES):
        out = engine.step(piece, estimate_lines)
        out["packs"] = [(row, encode(record) + b"\n") for row, record in out["packs"]]
        yield {name: [(start + row, r) for row, r in records] for name, records in out.items()}


def _split(ids: list[str], core_of: dict[str, int], cores: int) -> dict[int, NDArray[np.intp]]:
    """The rows of each core. Each new pack or lone cell goes to the next."""
    own = {
        name: core_of.setdefault(_owner(name), len(core_of) % cores) for name in dict.fromkeys(ids)
    }
    homes = np.fromiter(map(own.__getitem__, ids), np.int16, len(ids))
    return {core: np.flatnonzero(homes == core) for core in np.unique(homes).tolist()}


def _share(batches: Iterator[Batch], settings: Settings, take: Take, cores: int) -> list[Engine]:
    core_of, waiting_samples = dict[str, int](), 0
    waiting: deque[tuple[Batch, list[Future[Output]]]] = deque()
    profiles, pace = settings.profiles(), settings.pace()
    most_samples = cores * (_WAITING_SAMPLES_DENSE if pace.pack_cell_s < 60 else _WAITING_SAMPLES)
    engines = [Engine(profiles, pace) for _ in range(cores)]

    def finish_oldest() -> int:
        batch, parts = waiting.popleft()
        take(batch, [merged({"rejected": []}, *(part.result() for part in parts))])
        return _size(batch)

    with contextlib.ExitStack() as stack:
        # A thread that has left compiled code waits for its turn, and its core is idle meanwhile.
        stack.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(_SWITCH_S)
        pools = [ThreadPoolExecutor(1) for _ in engines]
        for pool in pools:
            stack.callback(pool.shutdown, cancel_futures=True)
        try:
            for batch in batches:
                ids = batch.readings.ids or [str(cycle["cell_id"]) for cycle in batch.cycles]
                parts = [
                    pools[core].submit(_step, engines[core], batch, rows)
                    for core, rows in _split(ids, core_of, cores).items()
                ]
                waiting.append((batch, parts))
                waiting_samples += _size(batch)
                while waiting and (
                    waiting_samples > most_samples or all(map(Future.done, waiting[0][1]))
                ):
                    waiting_samples -= finish_oldest()
        except CellwatchError:  # a file that breaks off keeps what came before, as on one core
            while waiting:
                finish_oldest()
            raise
        while waiting:
            finish_oldest()
    return engines


def _size(batch: Batch) -> int:
    return batch.readings.count_samples() + len(batch.cycles)


def _step(engine: Engine, batch: Batch, rows: NDArray[np.intp]) -> Output:
    """These rows of the batch. The output has their places in the whole."""
    part, whole = batch.take(rows), defaultdict[str, list](list)
    for out in _outputs(engine, part.readings, part.cycles):
        for stream, records in out.items():
            whole[stream] += moved(records, rows)
    return whole
