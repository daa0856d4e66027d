"""The routes that a site adds to those of the pages."""

import asyncio
import itertools
import time
from collections.abc import Callable, Iterator

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, Counter, Gauge, generate_latest

from cellwatch.model.records import Record
from cellwatch.notify.database import StorageError
from cellwatch.site.ledger import Ledger
from cellwatch.site.store import WHOLE, lines_of
from cellwatch.web.guard import Refusal, check_access, json_response
from cellwatch.wire.decode import Decoder
from cellwatch.wire.rejected import rejected_record

_PART_BYTES = 200_000  # decoded at once
_SHOWN_REJECTIONS = 20
_MOST_LINES = 100_000

Lines = list[tuple[int, bytes]]  # each with its number


class Routes:
    def __init__(
        self, ledger: Ledger, token: str, ready: asyncio.Event, connected: Callable[[], bool]
    ) -> None:
        self._ledger, self._token, self._ready = ledger, token, ready
        self._decoder = Decoder(ledger.settings.input)
        metrics, notifier = ledger.metrics, ledger.notifier
        about, registry = "Tries to send a message to a person.", metrics.registry
        tries = Counter("cellwatch_deliveries", about, ["outcome"], registry=registry)
        counts = {outcome: tries.labels(outcome) for outcome in ("delivered", "failed")}
        notifier.on_try = lambda outcome: counts[outcome].inc()
        unsent = Gauge("cellwatch_unsent_alerts", "Alerts not yet sent.", registry=registry)
        unsent.set_function(lambda: len(notifier.unsent))
        metrics.healthy.set_function(lambda: ledger.view.source["state"] == "live")
        metrics.broker_up.set_function(connected)

    def all(self) -> list[web.RouteDef]:
        return [
            web.post("/api/v1/telemetry", self._telemetry),
            web.get("/api/v1/records", self._records),
            web.get("/metrics", self._metrics),
        ]

    async def _telemetry(self, request: web.Request) -> web.Response:
        """The whole body is one transaction, so it is taken whole or not at all."""
        lines = _lines(await request.read())
        await self._ready.wait()
        samples, count, shown = 0, 0, list[Record]()
        try:
            with self._ledger.entry():
                for part in _parts(lines):
                    read, rejected = self._take(part)
                    samples, count = samples + read, count + len(rejected)
                    shown += rejected[: _SHOWN_REJECTIONS - len(shown)]
        except StorageError as error:
            raise Refusal(507, str(error)) from None
        answer = {"messages": len(lines), "samples": samples, "rejected": count, "first": shown}
        if shown and not samples:
            why = f"no line can be used. Line {shown[0]['source']['line']}: {shown[0]['detail']}"
            return json_response({"error": why} | answer, 400)
        return json_response(answer)

    def _take(self, lines: Lines) -> tuple[int, list[Record]]:
        """Returns the number of samples, and a rejected record for each line and reason."""
        decoded = self._decoder.decode([line for _, line in lines], (), need_key=False)
        output = {"rejected": self._ledger.feed(decoded.readings)}
        rejected: dict[tuple[int, str], Record] = {}
        for index, fault in decoded.faults(output):
            if (key := (index, fault["reason"])) not in rejected:
                number, line = lines[index]
                rejected[key] = rejected_record(fault, {"line": number}, line)
        self._ledger.reject(list(rejected.values()))
        self._ledger.metrics.messages.labels("http").inc(len(lines))
        return int(decoded.readings.widths().sum()), list(rejected.values())

    async def _records(self, request: web.Request) -> web.StreamResponse:
        if (stream := request.query.get("stream")) not in WHOLE:
            raise Refusal(400, f"stream must be one of {', '.join(WHOLE)}")
        headers = {"Content-Type": "application/x-ndjson", "X-Content-Type-Options": "nosniff"}
        response = web.StreamResponse(headers=headers)
        lines = lines_of(self._ledger.database, stream)
        await response.prepare(request)
        while request.method == "GET" and (part := list(itertools.islice(lines, 500))):
            await response.write(b"\n".join(part) + b"\n")
            await asyncio.sleep(0)
        return response

    async def _metrics(self, request: web.Request) -> web.Response:
        if self._token:  # they name packs, and say how full each is
            check_access(request, self._token)
        ledger, metrics = self._ledger, self._ledger.metrics
        metrics.show_engines([ledger.engine], ledger.settings, time.time())
        metrics.packs.set(len(ledger.view.packs))
        metrics.show_packs(pack.record for pack in ledger.view.packs.values())
        body = generate_latest(metrics.registry)
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE_LATEST})


def _lines(body: bytes) -> Lines:
    if body.count(b"\n") > _MOST_LINES:
        raise Refusal(413, f"a request's body may hold at most {_MOST_LINES:,} lines")
    lines = [(n, line) for n, line in enumerate(body.split(b"\n"), 1) if line.strip()]
    if lines and lines[0][1].strip() in (b"{", b"["):  # one message, laid out over several lines
        return [(lines[0][0], body)]
    return lines


def _parts(lines: Lines) -> Iterator[Lines]:
    start = size = 0
    for end, (_, line) in enumerate(lines, 1):
        size += len(line)
        if size >= _PART_BYTES or end == len(lines):
            yield lines[start:end]
            start, size = end, 0
