"""The measures of one worker process, with default settings, on Kafka."""

import re
import time
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import orjson

from tools.benchmark.load import discharging, supplying
from tools.rig import Rig, Worker, gateway_messages, pack_messages, until

_PATIENCE_S = 3600


def cpu_s(worker: Worker) -> float:
    """Of all its threads, in the kernel too."""
    return worker.series("process_cpu_seconds_total")[0][1]


def memory_bytes(worker: Worker, kind: str) -> int:
    """`kind` is VmRSS for now, or VmHWM for the most so far."""
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return 1024 * int(re.findall(rf"{kind}:\s*(\d+)", status)[0])


def end_a_cycle(rig: Rig, ids: list[str], **more: object) -> None:
    """Give every cell its slow state too, which would take hours of samples."""
    cycle = {"cycle": 1, "capacity_ah": rig.settings.load().capacity_ah, **more}
    rig.send([(c.encode(), orjson.dumps({"cell_id": c, **cycle})) for c in ids], to="cycles")


class Drained(NamedTuple):
    message_s: float
    early_bytes: int  # after a tenth of the run
    final_bytes: int
    cycle_s: float
    whole_bytes: int  # with slow state
    peak_bytes: int


def fill(rig: Rig, cells: int, steps: int) -> Rig:
    rig.send_all(map(gateway_messages, discharging(cells, steps)))
    return rig


def fill_with_packs(rig: Rig, packs: int, cells: int, steps: int) -> Rig:
    """A message a reading, with the packs taking turns."""
    rounds = (
        zip(*map(pack_messages, fleet), strict=True) for fleet in supplying(packs, cells, steps)
    )
    rig.send_all(map(chain.from_iterable, rounds))
    return rig


def _work_through(rig: Rig, worker: Worker, count: int) -> tuple[float, int]:
    """The cost of a message from a tenth of the way to the last checkpoint, and early memory."""

    def reach(goal: int) -> None:
        until(lambda: worker.metric("samples_total") >= goal, "samples", _PATIENCE_S, 0.25)

    reach(count // 10)
    early = memory_bytes(worker, "VmRSS")
    first, began_s = worker.metric("samples_total"), cpu_s(worker)
    reach(count)
    rig.settle()
    return (cpu_s(worker) - began_s) / (count - first), early


def _finish(rig: Rig, worker: Worker) -> None:
    if worker.metric("rejected_total") or worker.metric("restores_total") != rig.kafka.partitions:
        raise RuntimeError(f"the run was not clean:\n{worker.log}")
    worker.stop()


def message_s(rig: Rig, count: int) -> float:
    """Work through a backlog, for that cost alone."""
    worker = rig.start()
    cost_s, _ = _work_through(rig, worker, count)
    _finish(rig, worker)
    return cost_s


def drain(rig: Rig, cells: int, steps: int) -> Drained:
    """Work through a backlog, and then a cycle of each cell."""
    worker = rig.start()
    cost_s, early = _work_through(rig, worker, cells * steps)
    ended_s, final = cpu_s(worker), memory_bytes(worker, "VmRSS")
    end_a_cycle(rig, next(discharging(cells, 1, 600)).ids)
    rig.settle()
    cycle_s = (cpu_s(worker) - ended_s) / cells
    time.sleep(11)  # until it has given back what the burst of cycles took
    found = Drained(
        cost_s,
        early,
        final,
        cycle_s,
        memory_bytes(worker, "VmRSS"),
        memory_bytes(worker, "VmHWM"),
    )
    _finish(rig, worker)
    return found


def drain_packs(rig: Rig, packs: int, cells: int, steps: int) -> tuple[float, int]:
    """The cost of a cell's sample, and the memory once every cell has ended a cycle."""
    worker = fill_with_packs(rig, packs, cells, steps).start()
    cost_s, _ = _work_through(rig, worker, packs * cells * steps)
    ids = [f"p{pack}/{number}" for pack in range(packs) for number in range(1, cells + 1)]
    end_a_cycle(rig, ids, capacity_method="pack", capacity_sigma_ah=0.03, time=steps)
    rig.settle()
    time.sleep(11)
    whole_bytes = memory_bytes(worker, "VmRSS")
    _finish(rig, worker)
    return cost_s, whole_bytes


class Restored(NamedTuple):
    seconds: float  # from the start of the process
    peak_bytes: int


def restore(rig: Rig, cells: int) -> Restored:
    began, worker = time.monotonic(), rig.start()
    until(lambda: worker.get("/health")[0] == 200, "a restore", _PATIENCE_S)
    found = Restored(time.monotonic() - began, memory_bytes(worker, "VmHWM"))
    until(lambda: worker.metric("cells") == cells, "all the cells")
    worker.stop()
    return found
