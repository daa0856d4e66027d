import pytest

from tests import brokers
from tests.data import lacking


def test_a_broker_named_in_the_environment_comes_first(tmp_path, monkeypatch):
    monkeypatch.setenv("CELLWATCH_TEST_BROKER", "127.0.0.1:1")
    with brokers.real_kafka(tmp_path) as found:
        assert found == ("127.0.0.1:1", None)


@pytest.mark.parametrize(("ci", "end"), [("", pytest.skip), ("true", pytest.fail)])
def test_no_kafka_is_a_skip_with_a_reason_and_in_ci_a_failure(tmp_path, monkeypatch, ci, end):
    for name, value in {"CELLWATCH_TEST_BROKER": "", "JAVA_HOME": "", "CI": ci}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("PATH", str(tmp_path))
    with brokers.real_kafka(tmp_path) as (address, reason):
        assert address is None
        with pytest.raises(end.Exception, match=r"CELLWATCH_TEST_BROKER.*Docker.*Java"):
            lacking(reason)
