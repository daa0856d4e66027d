"""Follow a spreading fire through a real Prometheus and Alertmanager, with the shipped files.

    python -m tools.paging

Only the receivers' addresses and the pace of scrapes are changed.
"""

import contextlib
import subprocess
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple

import orjson
import yaml
from prometheus_client import generate_latest

from cellwatch.alerts.record import SEVERITY
from cellwatch.kafka.local import HOST, free_port
from cellwatch.metrics import Metrics
from tools.rig import until

SHIPPED = Path(__file__).parents[1] / "deploy/prometheus"
# The cells of one pack that are concerned. The pack has one alert of each kind.
_STEPS = (
    Counter(over_temperature=1),
    Counter(over_temperature=1, thermal_runaway=1),
    Counter(over_temperature=22, thermal_runaway=1),
)
_PATIENCE_S = 60


class Page(NamedTuple):
    about: str
    after_s: float  # the metrics changed


class _Site(ThreadingHTTPServer):
    """A worker's metrics, and the pager."""

    def __init__(self) -> None:
        super().__init__((HOST, 0), _Handler)
        self.metrics, self.pages, self.scrapes = Metrics(), list[Page](), 0
        self.changed = time.monotonic()

    def show(self, cells: Counter[str]) -> None:
        firing = {pair: min(cells[pair[0]], 1) for pair in SEVERITY.items()}
        self.metrics.show(self.metrics.firing, firing)
        self.metrics.show(
            self.metrics.alert_cells, {pair: cells[pair[0]] for pair in SEVERITY.items()}
        )
        self.changed = time.monotonic()


class _Handler(BaseHTTPRequestHandler):
    server: _Site

    def do_GET(self) -> None:
        self.server.scrapes += 1
        self.send_response(200)
        self.send_header("Content-Type", "text/plain; version=0.0.4")
        self.end_headers()
        self.wfile.write(generate_latest(self.server.metrics.registry))

    def do_POST(self) -> None:
        told = orjson.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if told["receiver"] == "on-call":
            about = " ".join(alert["annotations"]["summary"] for alert in told["alerts"])
            self.server.pages.append(Page(about, time.monotonic() - self.server.changed))
        self.send_response(200)
        self.end_headers()

    def log_message(self, *_: object) -> None:
        pass


@contextlib.contextmanager
def _running(folder: Path, program: str, config: dict, *flags: str) -> Iterator[None]:
    path = folder / f"{Path(program).name}.yml"
    path.write_text(yaml.dump(config))
    command = [program, f"--config.file={path}", "--log.level=error", *flags]
    with subprocess.Popen(command, cwd=folder) as process:
        try:
            yield
        finally:
            process.kill()


def follow_a_fire(folder: Path, prometheus: str, alertmanager: str) -> list[Page]:
    with _Site() as site:
        threading.Thread(target=site.serve_forever, args=[0.01], daemon=True).start()
        here, manager = f"{HOST}:{site.server_port}", f"{HOST}:{free_port()}"
        routing = yaml.safe_load((SHIPPED / "alertmanager.yml").read_text())
        for receiver in routing["receivers"]:
            receiver["webhook_configs"] = [{"url": f"http://{here}/"}]
        scraping = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(SHIPPED / "rules.yml")],
            "scrape_configs": [{"job_name": "pods", "static_configs": [{"targets": [here]}]}],
            "alerting": {"alertmanagers": [{"static_configs": [{"targets": [manager]}]}]},
        }
        alone = [f"--web.listen-address={manager}", "--cluster.listen-address="]
        own = [f"--web.listen-address={HOST}:{free_port()}", "--storage.tsdb.path=series"]
        with (
            _running(folder, alertmanager, routing, "--storage.path=notices", *alone),
            _running(folder, prometheus, scraping, *own),
        ):
            until(lambda: site.scrapes > 2, "a scrape")
            for told, cells in enumerate(_STEPS):
                site.show(cells)
                until(lambda: len(site.pages) > told, f"a page about {dict(cells)}", _PATIENCE_S)  # noqa: B023
        site.shutdown()
        return site.pages


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        for page in follow_a_fire(Path(temporary), "prometheus", "prometheus-alertmanager"):
            print(f"{page.after_s:5.1f} s  {page.about}")
