"""The time from a sample to its alert, under a steady load."""

import asyncio
import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson
from aiokafka import AIOKafkaProducer
from aiokafka.producer.message_accumulator import BatchBuilder
from confluent_kafka import Consumer, TopicPartition

from cellwatch.kafka.client import new_producer, run_async, started
from cellwatch.kafka.outbox import packed
from tools.benchmark.load import discharging
from tools.benchmark.worker import cpu_s
from tools.rig import Rig, gateway_messages, until

_CHUNK = 1000


class Paced(NamedTuple):
    delays_s: np.ndarray
    cores: float
    stolen_cores: float  # kept from a virtual machine by its host


class Gateways:
    """A fleet in which every seventh cell goes over its voltage at some time.

    Real gateways have cores of their own, so all is packed beforehand, and only sent on time.
    """

    def __init__(self, rig: Rig, cells: int, steps: int, per_s: float) -> None:
        self._rig, self._cells, self._steps = rig, cells, steps
        self._chunk_s = _CHUNK / per_s
        self._first_chunk: dict[float, int] = {}  # of each step, by its samples' time
        self._later_chunks: dict[str, int] = {}  # by cell id
        self._began = 0.0

    def due(self, alert: dict) -> float:
        """When the sample that raised it was to be sent."""
        chunk = self._first_chunk[alert["time"]] + self._later_chunks[alert["cell_id"]]
        return self._began + chunk * self._chunk_s

    def pack(self, producer: AIOKafkaProducer) -> list[list[tuple[int, BatchBuilder]]]:
        chunks, numbers = [], np.arange(self._cells)
        onset = np.where(numbers % 7 == 0, numbers * 31 % self._steps, self._steps)
        for step, samples in enumerate(discharging(self._cells, self._steps)):
            samples.rows["voltage_v"][onset < step] = 4.45
            messages = gateway_messages(samples)
            self._first_chunk[samples.rows["time"][0]] = len(chunks)
            for k in range(0, self._cells, _CHUNK):
                routed = self._rig.by_partition(messages[k : k + _CHUNK]).items()
                chunks.append([(to, b) for to, own in routed for b in packed(producer, own)])
        self._later_chunks = {cell_id: k // _CHUNK for k, cell_id in enumerate(samples.ids)}
        return chunks

    async def send(self, producer: AIOKafkaProducer, chunks: list) -> None:
        topic, self._began = self._rig.kafka.topic("telemetry"), time.monotonic()
        for k, chunk in enumerate(chunks):
            await asyncio.sleep(self._began + k * self._chunk_s - time.monotonic())
            sent = [await producer.send_batch(batch, topic, partition=to) for to, batch in chunk]
            await asyncio.gather(*sent)


def paced(rig: Rig, cells: int, per_s: float, seconds: float) -> Paced:
    """From when a sample is due to be sent until a consumer has the alert that it raises."""
    steps = round(per_s * seconds / cells)
    worker, gateways = rig.start().ready(), Gateways(rig, cells, steps, per_s)

    def clocks_s() -> np.ndarray:
        stolen_ticks = int(Path("/proc/stat").read_text().split()[8])
        return np.array([time.monotonic(), cpu_s(worker), stolen_ticks / os.sysconf("SC_CLK_TCK")])

    async def load() -> np.ndarray:
        async with started(new_producer(rig.kafka)) as producer:
            await producer.partitions_for(rig.kafka.topic("telemetry"))
            chunks = gateways.pack(producer)
            before_s = clocks_s()
            await gateways.send(producer, chunks)
            return clocks_s() - before_s

    with _listening(rig) as heard:
        wall_s, worker_s, stolen_s = run_async(load())
        until(lambda: worker.metric("samples_total") == cells * steps, "samples")
        until(lambda: len(heard) >= worker.metric("records_total", topic="alerts"), "alerts")
    worker.stop(signal.SIGKILL)
    delays_s = [at - gateways.due(orjson.loads(alert)) for at, alert in heard]
    return Paced(np.array(delays_s), worker_s / wall_s, stolen_s / wall_s)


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
