"""Input from other people's producers."""

import subprocess
from pathlib import Path

import pytest
from confluent_kafka import Producer

from cellwatch.kafka.outbox import partition_of
from tests.brokers import require_java
from tests.kafka.fleets import assert_as_replayed, sample
from tools.rig import until

CODECS = ("none", "gzip", "snappy", "lz4", "zstd")


def run_of(cell_id, start, voltage_v=3.7):
    return [sample(cell_id, time, voltage_v) for time in range(start, start + 100)]


def produce(producer, rig, messages):
    for key, value in messages:
        producer.produce(rig.kafka.topic("telemetry"), value, key)
    assert producer.flush(60) == 0
    return messages


@pytest.fixture
def worker(rig):
    rig.configure(every_s=0)
    return rig.start().ready()


def test_librdkafka_and_our_own_producer_in_every_codec_and_in_transactions(rig, worker):
    base, sent = {"bootstrap.servers": rig.kafka.broker}, []
    for codec in CODECS:
        sent += produce(Producer(base | {"compression.type": codec}), rig, run_of(f"c-{codec}", 0))
        rig.configure(kafka={"compression": codec})
        rig.send(ours := run_of(f"python-{codec}", 0))
        sent += ours

    good, bad = (Producer(base | {"transactional.id": rig.kafka.topic(n)}) for n in "ab")
    for producer in (good, bad):
        producer.init_transactions(60)
        producer.begin_transaction()
    for start in (0, 100):  # interleaved on one partition
        produce(bad, rig, run_of("t", start, 3.1))
        sent += produce(good, rig, run_of("t", start))
    good.commit_transaction(60)
    bad.abort_transaction(60)
    bad.begin_transaction()
    sent += produce(bad, rig, run_of("t", 200))
    bad.commit_transaction(60)
    good.begin_transaction()
    produce(good, rig, run_of("t", 300, 3.1))
    good.abort_transaction(60)  # so that the log ends in offsets that hold nothing

    until(lambda: worker.metric("samples_total") >= len(sent), "the input")
    rig.settle()
    assert_as_replayed(rig, sent)
    assert not rig.lines("rejected") and not worker.metric("lost_messages_total")


def test_javas_producer_in_every_codec_and_in_transactions(rig, worker):
    runtime, jars = require_java()
    java = [runtime, "-XX:TieredStopAtLevel=1", "-cp", jars / "*"]
    lines, sent = [], []
    for codec in CODECS:
        sent += (committed := run_of(codec, 0))
        for outcome, run in (("abort", run_of(codec, 0, 3.1)), ("commit", committed)):
            lines += [b" ".join([codec.encode(), outcome.encode(), *message]) for message in run]
    program = [
        Path(__file__).with_name("Send.java"),
        rig.kafka.broker,
        rig.kafka.topic("telemetry"),
    ]
    done = subprocess.run([*java, *program], input=b"\n".join(lines), capture_output=True)
    assert done.returncode == 0, done.stderr[-2000:]

    until(lambda: worker.metric("samples_total") >= len(sent), "the input")
    rig.settle()
    assert_as_replayed(rig, sent)
    assert not rig.lines("rejected")
    # Partitions are read one after another, so this shows that `publish` picks as Java does.
    homes = [partition_of(key, 2) for key, _ in rig.messages("telemetry")]
    assert homes == sorted(homes) and set(homes) == {0, 1}
