import re
import socket
import subprocess

import pytest

from cellwatch.errors import CellwatchError
from cellwatch.kafka import jars
from cellwatch.kafka.local import HOST, LocalBroker
from tests.brokers import require_java
from tools.rig import CELLWATCH, Rig


def test_the_broker_command_serves_until_it_is_stopped(tmp_path):
    require_java()
    command = [*CELLWATCH, "broker", "--port", "0", "--dir", tmp_path / "with space"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            port = re.search(r"ready on 127\.0\.0\.1:(\d+)", process.stdout.readline())[1]
            rig = Rig(tmp_path, f"{HOST}:{port}", "local", kafka={"partitions": 1})
            rig.send([(b"key", b"value")])
            assert rig.lines("telemetry") == [b"value"]
        finally:
            process.terminate()
    assert process.returncode == 0
    socket.create_server((HOST, int(port))).close()  # Java has ended too


def test_a_port_in_use_is_named(tmp_path):
    require_java()
    with socket.create_server((HOST, 0)) as taken, pytest.raises(CellwatchError, match="in use"):
        LocalBroker(tmp_path, taken.getsockname()[1]).start()


def test_it_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("CELLWATCH_CACHE_DIR", str(tmp_path))
    monkeypatch.delenv("JAVA_HOME", raising=False)
    with pytest.raises(CellwatchError, match=r"needs Java 17.*apt install"):
        jars.find_java()
    with pytest.raises(CellwatchError, match=r"needs Maven.*apt install"):
        jars.find_jars()
