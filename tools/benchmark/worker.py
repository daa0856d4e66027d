"""The measures of one worker process, with default settings, on Kafka."""

import contextlib
import re
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from confluent_kafka import Consumer, TopicPartition

from cellwatch.kafka.outbox import Message
from tools.benchmark.load import discharging
from tools.rig import Rig, Worker, gateway_messages, until

_CHUNK = 500
_PATIENCE_S = 3600


def cpu_s(worker: Worker) -> float:
    """Of all its threads, in the kernel too."""
    return worker.series("process_cpu_seconds_total")[0][1]


def memory_bytes(worker: Worker, kind: str) -> int:
    """`kind` is VmRSS for now, or VmHWM for the most so far."""
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return 1024 * int(re.findall(rf"{kind}:\s*(\d+)", status)[0])


def end_a_cycle(rig: Rig, ids: list[str]) -> None:
    """Give every cell its slow state too, which would take hours of samples."""
    cycle = {"cycle": 1, "capacity_ah": rig.settings.load().capacity_ah}
    rig.send([(c.encode(), orjson.dumps({"cell_id": c, **cycle})) for c in ids], to="cycles")


class Drained(NamedTuple):
    message_s: float
    early_bytes: int  # after a tenth of the run
    final_bytes: int
    cycle_s: float
    whole_bytes: int  # with slow state
    peak_bytes: int


def drain(rig: Rig, cells: int, steps: int) -> Drained:
    """Work through a backlog. The cost is from a tenth of the way to the last checkpoint."""
    rig.send_all(map(gateway_messages, discharging(cells, steps)))
    worker, count = rig.start(), cells * steps

    def reach(goal: int) -> None:
        until(lambda: worker.metric("samples_total") >= goal, "samples", _PATIENCE_S, 0.25)

    reach(count // 10)
    early = memory_bytes(worker, "VmRSS")
    first, began_s = worker.metric("samples_total"), cpu_s(worker)
    reach(count)
    rig.settle()
    ended_s, final = cpu_s(worker), memory_bytes(worker, "VmRSS")
    end_a_cycle(rig, next(discharging(cells, 1, 600)).cell_ids)
    rig.settle()
    cycle_s = (cpu_s(worker) - ended_s) / cells
    time.sleep(11)  # until it has given back what the burst of cycles took
    found = Drained(
        (ended_s - began_s) / (count - first),
        early,
        final,
        cycle_s,
        memory_bytes(worker, "VmRSS"),
        memory_bytes(worker, "VmHWM"),
    )
    if worker.metric("rejected_total") or worker.metric("restores_total") != rig.kafka.partitions:
        raise RuntimeError(f"the run was not clean:\n{worker.log}")
    worker.stop()
    return found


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


class Paced(NamedTuple):
    delays_s: np.ndarray
    cores: float


def paced(rig: Rig, cells: int, per_s: float, seconds: float) -> Paced:
    """From when a sample is due to be sent until a consumer has the alert that it raises."""
    steps = round(per_s * seconds / cells)
    chunks, chunk_of = _with_over_voltages(cells, steps)
    worker = rig.start().ready()
    began, began_s = time.monotonic() + 2, cpu_s(worker)

    def on_time() -> Iterator[list[Message]]:
        sent = 0
        while sent < len(chunks):
            time.sleep(max(0.0, began + sent * _CHUNK / per_s - time.monotonic()))
            due = max(sent + 1, int((time.monotonic() - began) * per_s / _CHUNK) + 1)
            yield [message for chunk in chunks[sent:due] for message in chunk]
            sent = due

    with _listening(rig) as heard:
        rig.send_all(on_time())
        cores = (cpu_s(worker) - began_s) / (time.monotonic() - began)
        until(lambda: worker.metric("samples_total") == cells * steps, "samples")
        until(lambda: len(heard) >= worker.metric("records_total", topic="alerts"), "alerts")
    worker.stop(signal.SIGKILL)
    alerts = [(at, orjson.loads(value)) for at, value in heard]
    delays_s = [at - began - chunk_of(alert) * _CHUNK / per_s for at, alert in alerts]
    return Paced(np.array(delays_s), cores)


def _with_over_voltages(cells: int, steps: int):
    """The messages in chunks, and a function from an alert to the chunk that raised it."""
    chunks, firsts = [], {}
    onset = np.where(np.arange(cells) % 7 == 0, np.arange(cells) * 31 % steps, steps)
    for step, samples in enumerate(discharging(cells, steps)):
        samples.rows["voltage_v"][onset < step] = 4.45
        messages = gateway_messages(samples)
        firsts[samples.rows["time"][0]] = len(chunks)
        chunks += [messages[k : k + _CHUNK] for k in range(0, cells, _CHUNK)]
    places = {cell_id: k // _CHUNK for k, cell_id in enumerate(samples.cell_ids)}
    return chunks, lambda alert: firsts[alert["time"]] + places[alert["cell_id"]]


@contextlib.contextmanager
def _listening(rig: Rig) -> Iterator[list[tuple[float, bytes]]]:
    options = {"bootstrap.servers": rig.kafka.broker, "group.id": "unused"}
    consumer = Consumer(options | {"enable.auto.commit": False})
    topic = rig.kafka.topic("alerts")
    consumer.assign([TopicPartition(topic, k, 0) for k in range(rig.kafka.partitions)])
    heard, done = [], threading.Event()

    def listen() -> None:
        while not done.is_set():
            if message := consumer.poll(0.1):
                heard.append((time.monotonic(), message.value()))

    thread = threading.Thread(target=listen)
    thread.start()
    try:
        yield heard
    finally:
        done.set()
        thread.join()
        consumer.close()
