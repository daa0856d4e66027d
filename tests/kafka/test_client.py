"""Reaching a broker: TLS, SASL, and a broker that is not there."""

import subprocess

import pytest
import trustme
from cryptography.hazmat.primitives import serialization

from cellwatch.config.kafka import KafkaSettings
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import reach, run_async
from cellwatch.kafka.local import HOST, free_port
from tests.brokers import own_broker
from tests.kafka.fleets import ageing_fleet, assert_as_replayed
from tools.rig import CELLWATCH, Rig, until

PASSWORD = "made-up-for-tests"
SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")
_MODULES = "org.apache.kafka.common.security"


def write_identity(certificate, path):
    """Kafka reads keys only as PKCS #8."""
    key = serialization.load_pem_private_key(certificate.private_key_pem.bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    pem = key.private_bytes(*form, serialization.NoEncryption())
    path.write_bytes(pem + certificate.cert_chain_pems[0].bytes())


@pytest.fixture(scope="module")
def secure(tmp_path_factory):
    """A broker, with a folder of certificates and its addresses by protocol."""
    folder, authority = tmp_path_factory.mktemp("secure"), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    write_identity(authority.issue_cert(HOST), folder / "server.pem")
    write_identity(authority.issue_cert("client.example"), folder / "client.pem")
    ports = {protocol: free_port() for protocol in ("SSL", "SASL_SSL", "SASL_PLAINTEXT")}
    plain = f'{_MODULES}.plain.PlainLoginModule required user_ann="{PASSWORD}";'
    properties = {
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": "server.pem",
        "ssl.truststore.type": "PEM",
        "ssl.truststore.location": "ca.pem",
        "listener.name.ssl.ssl.client.auth": "required",
        "sasl.enabled.mechanisms": ",".join(["PLAIN", *SCRAM]),
        "listener.name.sasl_plaintext.sasl.enabled.mechanisms": "PLAIN",
        "listener.name.sasl_plaintext.plain.sasl.jaas.config": plain,
        "listener.name.sasl_ssl.plain.sasl.jaas.config": plain,
    }
    users = []
    for mechanism in SCRAM:
        name = f"listener.name.sasl_ssl.{mechanism.lower()}.sasl.jaas.config"
        properties[name] = f"{_MODULES}.scram.ScramLoginModule required;"
        users += ["--add-scram", f"{mechanism}=[name=ann,password={PASSWORD}]"]
    with own_broker(folder, listeners=ports, properties=properties, format_args=users) as broker:
        broker.addresses = {protocol: f"{HOST}:{port}" for protocol, port in ports.items()}
        yield broker


def access(secure, protocol, **changes):
    values = {"broker": secure.addresses[protocol], "connect_s": 2}
    if protocol.endswith("SSL"):
        values |= {"tls": True, "ca_file": str(secure.folder / "ca.pem")}
    if protocol == "SSL":
        values |= {"cert_file": str(secure.folder / "client.pem")}
    else:
        values |= {"sasl": "PLAIN", "username": "ann", "password": PASSWORD}
    return {name: value for name, value in (values | changes).items() if value is not None}


@pytest.mark.parametrize(
    ("protocol", "changes"),
    [("SSL", {}), ("SASL_PLAINTEXT", {}), *(("SASL_SSL", {"sasl": m}) for m in ("PLAIN", *SCRAM))],
)
def test_each_kind_of_listener_carries_messages(secure, tmp_path, prefix, protocol, changes):
    kafka = access(secure, protocol, partitions=1, connect_s=30, **changes)
    rig = Rig(tmp_path, "", prefix, kafka=kafka)
    rig.send([(b"key", b"value")])
    assert rig.messages("telemetry") == [(b"key", b"value")]


@pytest.mark.parametrize(
    ("protocol", "changes", "cause"),
    [
        ("SASL_SSL", {"password": "mistyped"}, "refused the username or password"),
        ("SASL_SSL", {"password": "mistyped", "sasl": SCRAM[1]}, "refused the username or pass"),
        ("SASL_SSL", {"ca_file": None}, "certificate is not trusted"),
        ("SASL_PLAINTEXT", {"sasl": SCRAM[0]}, "does not offer SASL SCRAM-SHA-256"),
        ("SASL_PLAINTEXT", dict.fromkeys(["sasl", "username", "password"]), "kafka.sasl"),
        ("SSL", {"cert_file": None}, "kafka.cert_file"),
        ("SSL", dict.fromkeys(["tls", "ca_file", "cert_file"]), "kafka.tls"),
    ],
)
def test_a_wrong_setting_is_named(secure, protocol, changes, cause):
    with pytest.raises(CellwatchError, match=cause) as raised:
        run_async(reach(KafkaSettings(**access(secure, protocol, **changes))))
    assert "mistyped" not in str(raised.value) and PASSWORD not in str(raised.value)


def test_a_secured_worker_outlives_its_broker_and_logs_no_secret(secure, tmp_path, prefix):
    (tmp_path / "password").write_text(PASSWORD + "\n")
    kafka = access(secure, "SASL_SSL", sasl=SCRAM[1], password=None, partitions=2, connect_s=30)
    kafka["password_file"] = str(tmp_path / "password")
    messages = ageing_fleet()
    with Rig(tmp_path, "", prefix, kafka=kafka, worker={"checkpoint_s": 0.5}) as rig:
        worker = rig.start().ready()
        rig.send(messages[:3000])
        secure.kill()
        until(lambda: worker.get("/health") == (503, "the broker does not answer\n"), "a failure")
        secure.start()
        rig.send(messages[3000:])
        rig.settle()
        assert_as_replayed(rig, messages, duplicates=True)
        assert PASSWORD not in worker.ready().get("/metrics")[1]
        assert worker.stop() == 0
        assert PASSWORD not in worker.log and "Traceback" not in worker.log


@pytest.mark.parametrize("command", [["worker"], ["record", "alerts", "--out", "unused"]])
def test_an_unreachable_broker_gives_one_line(tmp_path, monkeypatch, command):
    address = f"{HOST}:{free_port()}"
    for name, value in {"connect_s": 0.2, "sasl": "PLAIN", "username": "ann"}.items():
        monkeypatch.setenv(f"CELLWATCH_KAFKA_{name.upper()}", str(value))
    monkeypatch.setenv("CELLWATCH_KAFKA_PASSWORD", PASSWORD)
    line = [*CELLWATCH, *command, "--broker", address]
    done = subprocess.run(line, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 2
    (said,) = done.stderr.splitlines()
    assert f"cannot reach Kafka at {address}: nothing is listening" in said
    assert PASSWORD not in said
