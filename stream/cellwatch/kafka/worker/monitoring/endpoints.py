"""/health, /metrics and the watchdog. They have their own threads, to outlive a stuck loop."""

import logging
import os
import socket
import socketserver
import threading
import time
from http.server import BaseHTTPRequestHandler

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from cellwatch.config.kafka import split_address
from cellwatch.errors import CellwatchError
from cellwatch.metrics import Metrics

log = logging.getLogger(__name__)

DEFAULT_HTTP = "127.0.0.1:9464"
_TICK_S = 0.5


class Health:
    """Fails when it has not been fed for half of `stall_s`, and ends the process at `stall_s`."""

    def __init__(self, metrics: Metrics, stall_s: float) -> None:
        self.ready = False
        self.broker_up = True
        self.waiting_on = "the event loop"
        self.cause = ""  # of a stall
        self._stall_s = stall_s
        self._stalled_s = 0.0
        metrics.healthy.set_function(lambda: self.fault() is None)
        metrics.broker_up.set_function(lambda: self.broker_up)
        metrics.stalled.set_function(lambda: self._stalled_s)

    def feed(self) -> None:
        self._stalled_s, self.cause = 0, ""

    @property
    def stalling(self) -> bool:
        return self._stalled_s >= self._stall_s / 4

    def fault(self) -> str | None:
        if self._stalled_s >= self._stall_s / 2:
            cause = self.cause and f": {self.cause}"
            return f"stalled for {self._stalled_s:.0f} s on {self.waiting_on}{cause}"
        if not self.broker_up:
            return "the broker does not answer"
        return None if self.ready else "starting"

    def start_watchdog(self) -> None:
        threading.Thread(target=self._watch, daemon=True).start()

    def _watch(self) -> None:
        # Ticks are counted, not the clock: a process that was suspended has not stalled.
        while self._stalled_s < self._stall_s:
            time.sleep(_TICK_S)
            self._stalled_s += _TICK_S
        log.error("%s; exiting, to be restarted from the last checkpoint", self.fault())
        os._exit(1)


def serve(address: str | None, health: Health, metrics: Metrics) -> str:
    """Answer in the background, and return where. With no address, any port will do."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path, kind = self.path.partition("?")[0], "text/plain; charset=utf-8"
            if path == "/metrics":
                status, body, kind = 200, generate_latest(metrics.registry), CONTENT_TYPE_LATEST
            elif path == "/health":
                fault = health.fault()
                status, body = 503 if fault else 200, f"{fault or 'ok'}\n".encode()
            else:
                status, body = 404, b"There are only /health and /metrics.\n"
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            """Scrapes are not news."""

    host, port = split_address(address or DEFAULT_HTTP)

    class Server(socketserver.ThreadingTCPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        allow_reuse_address = daemon_threads = True

        def handle_error(self, *_: object) -> None:
            """A probe that hangs up early is not news either."""

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        if address:
            raise CellwatchError(f"cannot serve on {address}: {error.strerror}") from error
        server = Server((host, 0), Handler)  # a second worker on this machine
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"http://{f'[{host}]' if ':' in host else host}:{server.server_address[1]}"
