"""Print the table of docs/serve.md: what one 16-cell pack costs. It needs Linux and Mosquitto.

python -m tools.benchmark.site [--seconds 330] [--keep DIR]
"""

import argparse
import contextlib
import os
import re
import shutil
import subprocess
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import orjson
import paho.mqtt.client as paho
import tomli_w

from cellwatch.config.settings import Settings
from cellwatch.kafka.local import free_port
from cellwatch.site.run import opened
from cellwatch.sources.simulator.pack import SimulatedPack
from tools.rig import CELLWATCH, until

PACK, CELLS, DAY_S = "c0ffee/512", 16, 86_400
CELL = {"profile": "generic-lfp", "capacity_ah": 280, "cutoff_v": 2.9}
_SETTLE_S = 10
_HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))

Row = tuple[str, str, str]


def fill_a_year(folder: Path) -> None:
    """The file's size does not depend on the pace, once each step of the history has a record.

    Minutes are kept for 30 days and hours after that, so this gives a reading a minute for the last
    32 days, and one in ten minutes before.
    """
    settings = Settings.model_validate(CELL)
    start = float(int(time.time()) - 365 * DAY_S - 600)
    pack = SimulatedPack(settings.load(), PACK, CELLS, step_s=60, start_time=start)
    with opened(folder, settings) as ledger:
        ledger.recover()
        for day in range(365):
            readings, every = pack.advance(1440), 1 if day >= 365 - 32 else 10
            columns = {k: v[::every] for k, v in vars(readings).items() if k != "pack_id"}
            with ledger.entry(loading=True):
                ledger.feed(replace(readings, **columns).readings())


class Served:
    """The command as a process, and what Linux counts of it."""

    def __init__(self, pid: int, url: str) -> None:
        self._proc, self.url = Path("/proc", str(pid)), url

    def cpu_s(self) -> float:
        user, system = (self._proc / "stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def figure(self, file: str, name: str) -> int:
        return int(re.findall(rf"^{name}:\s*(\d+)", (self._proc / file).read_text(), re.M)[0])

    def ask(self, path: str, body: bytes | None = None) -> bytes:
        with _HTTP.open(self.url + path, body, timeout=60) as response:
            return response.read()

    def is_live(self) -> bool:
        with contextlib.suppress(OSError):
            return bool(self.ask("/health"))
        return False

    def samples(self) -> float:
        return float(re.findall(rb"^cellwatch_samples_total (\S+)", self.ask("/metrics"), re.M)[0])


@contextlib.contextmanager
def _process(*command: object) -> Iterator[subprocess.Popen[bytes]]:
    quiet = subprocess.DEVNULL
    with subprocess.Popen(list(map(str, command)), stdout=quiet, stderr=quiet) as process:
        try:
            yield process
        finally:
            process.terminate()


def at_one_hertz(site: Served, how: str, send: Callable[[dict], object], seconds: int) -> list[Row]:
    profile = Settings.model_validate(CELL).load()
    pack = SimulatedPack(profile, PACK, CELLS, step_s=1.0, start_time=0.0)
    messages, began = pack.advance(_SETTLE_S + seconds).messages(), time.monotonic()
    for second, message in enumerate(messages):
        time.sleep(max(0.0, began + second - time.monotonic()))
        if second == _SETTLE_S:
            before = site.samples(), site.cpu_s(), site.figure("io", "wchar")
        send(message | {"time": time.time()})
    time.sleep(1)
    cpu_s, written = site.cpu_s() - before[1], site.figure("io", "wchar") - before[2]
    if (samples := site.samples() - before[0]) < 0.97 * CELLS * seconds:
        raise SystemExit(f"only {samples:.0f} samples were taken over {how}")
    return [
        (f"CPU, over {how}", f"{100 * cpu_s / seconds:.1f} % of a core", "2 %"),
        ("… written to disk", f"{written / seconds * DAY_S / 1e9:.1f} GB a day", ""),
    ]


def as_venus(client: paho.Client, message: dict) -> None:
    values = {
        "Dc/0/Voltage": sum(message["cell_voltages_v"]),
        "Dc/0/Current": -message["current_a"],
        "Dc/0/Temperature": message["cell_temperatures_c"][0],
    } | {f"Voltages/Cell{n}": v for n, v in enumerate(message["cell_voltages_v"], 1)}
    for below, value in values.items():
        client.publish(f"N/c0ffee/battery/512/{below}", orjson.dumps({"value": value}))


def measure(folder: Path, seconds: int) -> Iterator[Row]:
    if not (data := folder / "site").exists():
        fill_a_year(data)
    size = sum(path.stat().st_size for path in data.iterdir())
    yield "A year on disk", f"{size / 1e6:.0f} MB", "500 MB"

    mqtt, http = free_port(), free_port()
    settings = CELL | {
        "mqtt": {
            "broker": f"127.0.0.1:{mqtt}",
            "sources": [{"preset": "victron", "per_cell": True}],
        },
        "notify": {"urls": [f"json://127.0.0.1:{free_port()}"]},
        "home_assistant": {"enabled": True},
    }
    (folder / "site.toml").write_text(tomli_w.dumps(settings))
    mosquitto = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
    words = "--data", data, "--settings", folder / "site.toml", "--http", f"127.0.0.1:{http}"
    with _process(mosquitto, "-p", mqtt), _process(*CELLWATCH, "serve", *words) as process:
        site = Served(process.pid, f"http://127.0.0.1:{http}")
        until(lambda: process.poll() is None and site.is_live(), "the site to start", 600)
        yield "Start", f"{site.cpu_s():.1f} s of CPU", ""
        cpu_s, began = site.cpu_s(), time.monotonic()
        chart = orjson.loads(site.ask(f"/api/v1/history?pack={PACK}&period=year"))
        took = f"{site.cpu_s() - cpu_s:.2f} s of CPU, {time.monotonic() - began:.2f} s in all"
        yield f"The year's chart, of {len(chart['figures']['time'])} points", took, "1 s"
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.connect("127.0.0.1", mqtt)
        client.loop_start()
        yield from at_one_hertz(site, "MQTT", lambda one: as_venus(client, one), seconds)
        client.loop_stop()
        time.sleep(2)
        yield from at_one_hertz(
            site, "HTTP", lambda one: site.ask("/api/v1/telemetry", orjson.dumps(one)), seconds
        )
        yield "Peak memory", f"{site.figure('status', 'VmHWM') * 1024 / 1e6:.0f} MB", "400 MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=330, help="300 hold one checkpoint")
    parser.add_argument("--keep", type=Path, help="a folder in which the year is kept for reuse")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        print("| Measure | Figure | Target |\n|---|---|---|")
        for row in measure(given.keep or Path(scratch), given.seconds):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
