"""The broker that the tests share: the best one that this machine can offer."""

import contextlib
import os
import shutil
import subprocess
import uuid

import pytest

from cellwatch.errors import CellwatchError
from tests.data import lacking


def docker_runs():
    docker = shutil.which("docker")
    return bool(docker) and not subprocess.run([docker, "info"], capture_output=True).returncode


@contextlib.contextmanager
def real_kafka(folder):
    """Yields (address, None), or (None, why there is none)."""
    from cellwatch.kafka.local import LocalBroker

    if named := os.environ.get("CELLWATCH_TEST_BROKER"):
        yield named, None
        return
    try:
        local = LocalBroker(folder)
    except CellwatchError as error:
        if docker_runs():
            from testcontainers.kafka import KafkaContainer

            with KafkaContainer().with_kraft() as container:
                yield container.get_bootstrap_server(), None
        else:
            yield None, f"needs Kafka: set CELLWATCH_TEST_BROKER, or start Docker, or else {error}"
        return
    local.start()
    try:
        yield local.address, None
    finally:
        local.kill()
        shutil.rmtree(folder)


def require_java():
    from cellwatch.kafka.jars import find_jars, find_java

    try:
        return find_java(), find_jars()
    except CellwatchError as error:
        lacking(str(error))


@contextlib.contextmanager
def own_broker(folder, **options):
    """For a test that configures or restarts its broker."""
    from cellwatch.kafka.local import LocalBroker

    require_java()
    local = LocalBroker(folder, **options)
    local.start()
    try:
        yield local
    finally:
        local.kill()


@pytest.fixture(scope="session")
def kafka_or_reason(tmp_path_factory):
    with real_kafka(tmp_path_factory.mktemp("broker")) as found:
        yield found


@pytest.fixture(scope="session")
def broker(kafka_or_reason):
    """HOST:PORT of a real Kafka. Tests keep apart by topic prefix."""
    address, reason = kafka_or_reason
    return address or lacking(reason)


@pytest.fixture
def prefix():
    return f"test-{uuid.uuid4().hex[:8]}"
