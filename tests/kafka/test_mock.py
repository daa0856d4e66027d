"""The one test of the worker that needs neither Java nor Docker."""

from confluent_kafka import Producer

from cellwatch.kafka.topics import TOPICS
from tests.kafka.fleets import ageing_fleet, assert_as_replayed, replayed
from tools.rig import Rig, until


def test_one_worker_on_librdkafkas_mock_equals_replay(tmp_path):
    cluster = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    (node,) = cluster.list_topics(timeout=30).brokers.values()
    for name in TOPICS:  # it cannot be asked to create a topic, only about one
        partitions = len(cluster.list_topics(f"mock.{name}", 30).topics[f"mock.{name}"].partitions)
    settings = {"every_s": 600, "kafka": {"partitions": partitions}, "worker": {"checkpoint_s": 1}}
    with Rig(tmp_path, f"{node.host}:{node.port}", "mock", **settings) as rig:
        rig.send(ageing_fleet())
        worker = rig.start()
        # The mock forgets offsets that are committed in a transaction, so they cannot be awaited.
        last = replayed(rig.settings, ageing_fleet())["fleet"]
        until(lambda: worker.check() or rig.lines("fleet")[-1:] == last, "the fleet", every_s=1)
        assert worker.stop() == 0
        assert_as_replayed(rig, ageing_fleet())
