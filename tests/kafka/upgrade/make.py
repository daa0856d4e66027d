"""Save what an earlier release was following, and the readings that come after.

python -m tests.kafka.upgrade.make pack CHECKOUT_OF_0.1.0
python -m tests.kafka.upgrade.make string CHECKOUT_OF_0.2.0
"""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import orjson

from cellwatch.sources.simulator.pack import SimulatedPack
from tests.kafka.packs import simulated_pack
from tests.pack.packs import as_messages, other_make, summary

PATH = Path(__file__).with_name("pack-0.1.0.json.gz")
STRING_PATH = Path(__file__).with_name("string-0.2.0.json.gz")
STRING = {"capacity_ah": 50, "series_cells": 8}

_IN_OLD_RELEASE = """
import base64, sys, orjson
from tests.kafka.worker.test_partition import Bench

bench = Bench((b"shed", line) for line in sys.stdin.buffer.read().splitlines())
bench.restart(**orjson.loads(sys.argv[1]))
bench.finish()
sys.stdout.buffer.write(orjson.dumps({
    "changelog": {k.decode(): base64.b64encode(v).decode() for k, v in bench.changelog.items()},
    "firing": [alert["id"] for alert in bench.firing()],
    "cycles": {cycle["cell_id"]: cycle["cycle"] for cycle in bench.records("cycles")},
}))
"""


def save(path, old, before, after, flags):
    saved = subprocess.run(
        [sys.executable, "-c", _IN_OLD_RELEASE, orjson.dumps(flags)],
        input=b"\n".join(map(orjson.dumps, before)),
        cwd=old,
        env=os.environ | {"PYTHONPATH": str(old / "stream")},
        stdout=subprocess.PIPE,
        check=True,
    )
    stored = orjson.loads(saved.stdout) | {"readings": after}
    path.write_bytes(gzip.compress(orjson.dumps(stored), mtime=0))


if __name__ == "__main__":
    old = Path(sys.argv[2]).resolve()
    if sys.argv[1] == "pack":
        pack = simulated_pack("shed", 4, "imbalance:3:0.3")
        save(PATH, old, pack.advance(1100).messages(), pack.advance(800).messages(), {})
    else:  # a sound car, whose cells are not of the built-in profile's make
        pack = SimulatedPack(
            other_make("graphite", 46), "shed", 8, step_s=60, use="vehicle", seed=1
        )
        before, after = (as_messages(summary(pack.advance(n), "total")) for n in (30_000, 2000))
        save(STRING_PATH, old, before, after, STRING)
