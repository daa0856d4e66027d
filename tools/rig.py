"""Workers as processes, on topics of their own: for the tests, the fault run and the benchmark."""

import contextlib
import os
import re
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import orjson
import tomli_w
from aiokafka.admin import NewTopic
from prometheus_client.parser import text_string_to_metric_families

from cellwatch.config.settings import load_settings
from cellwatch.kafka import record, topics
from cellwatch.kafka.client import new_producer, run_async, started
from cellwatch.kafka.outbox import Message, Outbox, partition_of
from cellwatch.model.reading import Readings
from cellwatch.sources.simulator.readings import PackReadings

T = TypeVar("T")

CELLWATCH = (sys.executable, "-m", "cellwatch")
_DIGITS = {"time": 3, "voltage_v": 4, "current_a": 4, "temperature_c": 2, "ambient_c": 2}
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def until(found: Callable[[], T], what: str, timeout_s: float = 180, every_s: float = 0.1) -> T:
    deadline = time.monotonic() + timeout_s
    while not (result := found()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:.0f} s for {what}")
        time.sleep(every_s)
    return result


def gateway_messages(samples: Readings) -> list[Message]:
    """One plain JSON message a sample, rounded as a good sensor would."""
    names = ("cell_id", *_DIGITS)
    columns = [samples.rows[name].round(digits).tolist() for name, digits in _DIGITS.items()]
    return [
        # A copy, since orjson's own bytes hold on to a far larger buffer.
        (row[0].encode(), memoryview(orjson.dumps(dict(zip(names, row, strict=True)))).tobytes())
        for row in zip(samples.ids, *columns, strict=True)
    ]


def cell_messages(readings: Readings) -> list[Message]:
    """Packs as release 0.2.0's `bridge` and `publish` sent them: a message for each cell."""
    messages = []
    for row, pack_id in enumerate(readings.ids):
        line, cells = readings.rows[row], readings.cells_of(row)
        shared = {n: float(line[n]) for n in ("time", "current_a", "pack_median_v", "pack_cells")}
        own = readings.cell_voltages_v[cells].tolist(), readings.cell_temperatures_c[cells].tolist()
        for cell_id, volts, celsius in zip(readings.cell_ids_of(row), *own, strict=True):
            message = {"cellwatch": 1, "cell_id": cell_id, "voltage_v": volts, **shared}
            messages.append((pack_id.encode(), orjson.dumps(message | {"temperature_c": celsius})))
    return messages


def pack_messages(readings: PackReadings) -> list[Message]:
    """One message a reading."""
    return [(readings.pack_id.encode(), orjson.dumps(message)) for message in readings.messages()]


class Worker:
    """A `cellwatch worker` process."""

    def __init__(self, command: Sequence[Any], log: Path, env: Mapping[str, str]) -> None:
        self._log = log
        with log.open("wb") as file:
            self.process = subprocess.Popen(command, stdout=file, stderr=file, env=os.environ | env)

    @property
    def log(self) -> str:
        return self._log.read_text()

    def check(self) -> None:
        if self.process.poll() is not None:
            raise ChildProcessError(f"a worker exited with {self.process.returncode}:\n{self.log}")

    def get(self, path: str) -> tuple[int, str]:
        """Status and body; status 0 before it listens."""
        self.check()
        if not (url := re.search(r"(http://\S+)/health", self.log)):
            return 0, ""
        try:
            with _HTTP.open(url[1] + path, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()
        except OSError:
            self.process.wait(10)  # it is on its way out, and its log says why
            self.check()
            raise

    def ready(self) -> Self:
        until(lambda: self.get("/health")[0] == 200, "a worker to be ready")
        return self

    def series(self, name: str) -> list[tuple[dict[str, str], float]]:
        lines = [line for line in self.get("/metrics")[1].splitlines() if line.startswith(name)]
        families = text_string_to_metric_families("\n".join(lines))
        return [(s.labels, s.value) for f in families for s in f.samples if s.name == name]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the series of `cellwatch_NAME` that have these labels."""
        series = self.series(f"cellwatch_{name}")
        return sum(value for has, value in series if labels.items() <= has.items())

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        self.process.send_signal(how)
        return self.process.wait(90)


class Rig:
    """A settings file, and the workers that were started with it. Leaving it kills them."""

    def __init__(self, folder: Path, broker: str, prefix: str, **settings: Any) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.path = folder, folder / "settings.toml"
        self.workers: list[Worker] = []
        self._values: dict[str, Any] = {"kafka": {"broker": broker, "prefix": prefix}}
        self.configure(**settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for worker in self.workers:
            worker.stop(signal.SIGKILL)

    def configure(self, **settings: Any) -> None:
        for name, value in settings.items():
            table = isinstance(value, dict)
            self._values[name] = self._values.get(name, {}) | value if table else value
        self.path.write_text(tomli_w.dumps(self._values))
        self.settings = load_settings(self.path)
        self.kafka = self.settings.kafka
        self._homes: dict[bytes | None, int] = {}

    def start(self, *flags: str, program: Sequence[str] = CELLWATCH, **env: str) -> Worker:
        command = [*program, "worker", "--settings", self.path, "--http", "127.0.0.1:0", *flags]
        self.workers.append(Worker(command, self.folder / f"worker-{len(self.workers)}.log", env))
        return self.workers[-1]

    def run(self, *arguments: Any) -> str:
        """Any other command. Returns what it printed."""
        command = [*CELLWATCH, *map(str, arguments), "--settings", str(self.path)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=1200)
        if done.returncode:
            raise ChildProcessError(done.stderr)
        return done.stdout

    def create(self, name: str, partitions: int, config: dict[str, str] | None = None) -> None:
        """Make a topic as an operator might, before any worker does."""

        copies = self.kafka.replication or 1

        async def create() -> None:
            async with topics.administer(self.kafka) as admin:
                wanted = NewTopic(self.kafka.topic(name), partitions, copies, None, config)
                await admin.create_topics([wanted])

        run_async(create())
        until(lambda: name in run_async(topics.ensure_topics(self.kafka, [])), "a new topic")

    def by_partition(self, messages: Iterable[Message]) -> dict[int, list[Message]]:
        routed, homes = defaultdict(list), self._homes
        for message in messages:
            if (key := message[0]) not in homes:
                homes[key] = partition_of(key or b"", self.kafka.partitions)
            routed[homes[key]].append(message)
        return routed

    def send(self, *chunks: Iterable[Message], to: str = "telemetry") -> None:
        self.send_all(chunks, to)

    def send_all(self, chunks: Iterable[Iterable[Message]], to: str = "telemetry") -> None:
        """Each chunk is with the broker before the next is asked for."""

        async def send() -> None:
            await topics.ensure_topics(self.kafka, [to])
            async with started(new_producer(self.kafka)) as producer:
                outbox = Outbox(producer, self.kafka)
                for chunk in chunks:
                    for partition, messages in self.by_partition(chunk).items():
                        outbox.put(to, partition, messages)
                    await outbox.flush()

        run_async(send())

    def messages(self, name: str) -> list[Message]:
        async def read() -> list[Message]:
            batches = [batch async for batch in record.read_topic(self.kafka, name)]
            return [pair for b in batches for pair in zip(b.keys, b.values, strict=True)]

        return run_async(read())

    def lines(self, name: str) -> list[bytes]:
        return [value for _, value in self.messages(name) if value]

    def records(self, name: str) -> list[dict[str, Any]]:
        return list(map(orjson.loads, self.lines(name)))

    def settle(self, patience_s: float = 180) -> None:
        """Returns once the workers have published all that follows from the telemetry."""
        try:
            run_async(record.wait_for_workers(self.kafka, patience_s))
        except Exception as error:
            for worker in self.workers[-3:]:
                error.add_note(worker.log[-3000:])
            raise

    def delete(self) -> None:
        with contextlib.suppress(Exception):  # the broker may be gone
            run_async(topics.delete_topics(self.kafka))
