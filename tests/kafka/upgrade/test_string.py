"""A string that release 0.2.0 followed as one cell carries on as a pack."""

import base64
import gzip

import orjson

from tests.kafka.upgrade.make import STRING, STRING_PATH
from tests.kafka.worker.test_partition import Bench

STORED = orjson.loads(gzip.decompress(STRING_PATH.read_bytes()))


def test_it_keeps_its_cycles_and_its_false_end_of_life_alert_is_resolved():
    bench = Bench()
    bench.changelog = {k.encode(): base64.b64decode(v) for k, v in STORED["changelog"].items()}
    bench.restart(**STRING)
    for source, position in bench.partition.positions.items():
        bench.topics[bench.context.name_of(source)] = [(None, None)] * position
    bench.topics["telemetry"] += [(b"shed", orjson.dumps(one)) for one in STORED["readings"]]
    bench.finish()

    (false,) = (name for name in STORED["firing"] if ":eol_" in name)
    ended = {alert["id"] for alert in bench.records("alerts") if alert["state"] == "resolved"}
    assert false in ended and not bench.records("rejected")
    assert {"eod_imminent"} >= {*bench.partition.state.firing()}
    health = bench.records("health")[0]
    assert (health["cycle"], health["pack_id"]) == (STORED["cycles"]["shed"] + 1, "shed")
    assert bench.records("packs")[0]["soc_sigma"] < 0.15
