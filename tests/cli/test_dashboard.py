import socket

import pytest

from cellwatch.cli.dashboard import read_token
from tests.cli.running import cellwatch


def test_a_token_file_wins_over_the_variable(tmp_path, monkeypatch):
    monkeypatch.setenv("CELLWATCH_DASHBOARD_TOKEN", "from-variable")
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbffrom-file\r\n")
    assert (read_token(), read_token(tmp_path / "token")) == ("from-variable", "from-file")


@pytest.mark.parametrize(
    ("text", "cause"), [(None, "cannot read"), ("\n", "is empty"), ("two words", "no spaces")]
)
def test_an_unusable_token_file_stops_it(tmp_path, text, cause):
    if text:
        (tmp_path / "token").write_text(text)
    done = cellwatch("dashboard", "--token-file", tmp_path / "token")
    assert (done.returncode, cause in done.stderr) == (2, True)


@pytest.mark.parametrize("command", ["dashboard", "demo"])
def test_a_broker_that_is_not_there_gives_one_line(command, monkeypatch):
    monkeypatch.setenv("CELLWATCH_KAFKA_CONNECT_S", "0.3")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        done = cellwatch(command, "--broker", address, "--http=127.0.0.1:0")
    assert done.returncode == 2
    assert address in done.stderr
    assert done.stderr.count("\n") == 1
