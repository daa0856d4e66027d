"""One Apache Kafka broker on this machine, for trials and tests."""

import base64
import ctypes
import os
import signal
import socket
import subprocess
import sys
import time
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError, file_errors
from cellwatch.kafka.jars import find_jars, find_java

HOST = "127.0.0.1"
_START_S = 120
# The quick compiler alone and the simple collector suit a broker that shares a small machine.
_JVM = ("-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData")
_PROPERTIES = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "num.partitions": KafkaSettings.model_fields["partitions"].default,
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "log.cleaner.dedupe.buffer.size": 32 << 20,
    # After a crash the broker waits this long for its former self to be declared dead.
    "broker.session.timeout.ms": 3000,
    "broker.heartbeat.interval.ms": 500,
}


def free_port() -> int:
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


def _end_with_parent() -> None:
    ctypes.CDLL(None).prctl(1, signal.SIGTERM)  # PR_SET_PDEATHSIG


class LocalBroker:
    """A broker on loopback that keeps its data in `folder`. It can be stopped and started again.

    `listeners` gives further ports by security protocol, `properties` further broker settings,
    and `format_args` and `java_args` further arguments of Kafka's storage tool and of Java. One
    that `joins` another is a further broker of that one's cluster.
    """

    def __init__(
        self,
        folder: Path,
        port: int = 0,
        *,
        listeners: Mapping[str, int] | None = None,
        properties: Mapping[str, object] | None = None,
        format_args: Sequence[str] = (),
        java_args: Sequence[str] = (),
        joins: "LocalBroker | None" = None,
    ) -> None:
        self.folder = folder.resolve()
        self.port = port or free_port()
        self.address = f"{HOST}:{self.port}"
        self.log = self.folder / "broker.log"
        self.process: subprocess.Popen[bytes] | None = None
        self._listeners = {"PLAINTEXT": self.port, **(listeners or {})}
        self._properties = properties or {}
        self._first: LocalBroker = joins or self
        self.cluster_id = "c" + base64.urlsafe_b64encode(uuid.uuid4().bytes).decode()[1:22]
        self.controller = f"{HOST}:{free_port()}"
        self._format_args = format_args
        self._java = [find_java(), *_JVM, "-cp", str(find_jars() / "*"), *java_args]

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> None:
        """Returns when the broker serves."""
        try:
            socket.create_server((HOST, self.port)).close()
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise CellwatchError(f"cannot listen on {self.address}: {cause}") from error
        with file_errors(f"write in {self.folder}"):
            settings = self._write_settings()
            self.log.write_bytes(b"")
        try:
            if not (self.folder / "data" / "meta.properties").exists():
                cluster = self._first.cluster_id
                tool = ["kafka.tools.StorageTool", "format", "-t", cluster, "-c", settings]
                if self._launch(*tool, *self._format_args).wait():
                    raise self.failure()
            process = self._launch("kafka.Kafka", settings)
            deadline = time.monotonic() + _START_S
            while b"Kafka Server started" not in self.log.read_bytes():
                if process.poll() is not None or time.monotonic() > deadline:
                    raise self.failure()
                time.sleep(0.1)
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        if self.process:
            self.process.terminate()
            try:
                self.process.wait(30)
            except subprocess.TimeoutExpired:
                self.kill()

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()

    def failure(self) -> CellwatchError:
        lines = self.log.read_text(errors="replace").splitlines()
        causes = [line for line in lines if "Exception" in line and not line.startswith("\t")]
        return CellwatchError(f"the broker failed: {(causes or lines or ['no output'])[-1][:400]}")

    def _write_settings(self) -> str:
        controller = self._first.controller
        served = ",".join(f"{name}://{HOST}:{port}" for name, port in self._listeners.items())
        protocols = ",".join(f"{name}:{name}" for name in self._listeners)
        properties = {
            **_PROPERTIES,
            "log.dirs": "data",  # relative, since a properties file would garble some paths
            "listeners": f"{served},CONTROLLER://{controller}",
            "advertised.listeners": served,
            "listener.security.protocol.map": f"{protocols},CONTROLLER:PLAINTEXT",
            "controller.quorum.voters": f"1@{controller}",
            **self._properties,
        }
        if self._first is not self:
            properties |= {"process.roles": "broker", "node.id": self.port, "listeners": served}
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / "broker.properties"
        path.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        return path.name

    def _launch(self, *arguments: str) -> subprocess.Popen[bytes]:
        with self.log.open("ab") as log:
            self.process = subprocess.Popen(
                [*self._java, *arguments],
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                preexec_fn=_end_with_parent if sys.platform == "linux" else None,
            )
        return self.process
