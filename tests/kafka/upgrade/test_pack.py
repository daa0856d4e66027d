"""A pack that release 0.1.0 followed as separate cells carries on as a pack."""

import base64
import gzip

import orjson
import pytest

from cellwatch.config.input import InputSettings
from cellwatch.wire.decode import Decoder
from tests.kafka.packs import without_size
from tests.kafka.upgrade.make import PATH
from tests.kafka.worker.test_partition import Bench
from tools.compare import ORDERED, compare
from tools.rig import cell_messages

STORED = orjson.loads(gzip.decompress(PATH.read_bytes()))


@pytest.fixture(params=["from a gateway", "from the bridge of 0.1.0"])
def messages(request):
    if request.param == "from a gateway":
        return [(b"shed", orjson.dumps(reading)) for reading in STORED["readings"]]
    samples = Decoder(InputSettings()).decode_parsed(STORED["readings"]).readings
    return without_size(cell_messages(samples))


def upgraded(messages):
    bench = Bench()
    bench.changelog = {k.encode(): base64.b64decode(v) for k, v in STORED["changelog"].items()}
    bench.restart()
    for source, position in bench.partition.positions.items():
        bench.topics[bench.context.name_of(source)] = [(None, None)] * position
    bench.topics["telemetry"] += messages
    return bench


def test_cells_go_on_their_alerts_are_handed_over_and_the_pack_appears(messages):
    bench = upgraded(messages)
    assert bench.partition.state.firing().total() == len(STORED["firing"])
    bench.read("telemetry", room=0)  # a worker that was full has room for the same cells
    bench.finish()
    assert not bench.records("rejected")
    for name in ("cycles", "health"):
        first = {record["cell_id"]: record["cycle"] for record in bench.records(name)[::-1]}
        assert first == {cell_id: last + 1 for cell_id, last in STORED["cycles"].items()}

    theirs = {name for name in STORED["firing"] if ":eol_" not in name}
    first_time, alerts = STORED["readings"][0]["time"], bench.records("alerts")
    ended = [a["id"] for a in alerts if a["state"] == "resolved" and a["time"] == first_time]
    assert theirs and sorted(ended) == sorted(theirs)
    left = set(STORED["firing"]) - {alert["id"] for alert in alerts}
    assert bench.partition.state.firing().total() == len(bench.firing()) + len(left)

    packs = bench.records("packs")
    assert packs[0]["time"] == first_time and len(packs) >= len(STORED["readings"]) // 2 - 1
    assert (packs[-1]["pack_id"], packs[-1]["cells"]) == ("shed", 4) and 0 <= packs[-1]["soc"] <= 1


@pytest.mark.parametrize("saved_after", [None, 1, 2, 502])
def test_a_kill_after_the_upgrade_changes_no_byte(messages, saved_after):
    calm, killed = upgraded(messages).finish(), upgraded(messages)
    if saved_after:
        killed.read("telemetry", saved_after)
        killed.save()
    killed.read("telemetry", 150)
    killed.restart()
    killed.finish()
    for name in ORDERED:
        verdict = compare(killed.lines(name), calm.lines(name))
        assert verdict.sound and verdict.expected, (name, verdict)
    assert killed.partition.state.firing() == calm.partition.state.firing()
