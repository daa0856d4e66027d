"""Two ways from the demo's samples to its records: through a site, or through Kafka."""

import asyncio
import contextlib
import math
import os
import secrets
import sys
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import orjson
import tomli_w

from cellwatch.config.kafka import KafkaSettings
from cellwatch.demo.screen import Screen
from cellwatch.demo.site import RACK_CELLS, SETTINGS
from cellwatch.errors import CellwatchError
from cellwatch.kafka.client import explained, new_producer, started
from cellwatch.kafka.topics import delete_topics, ensure_topics
from cellwatch.lab.simulate import as_table
from cellwatch.model.reading import Readings
from cellwatch.site.ledger import Ledger
from cellwatch.web.feed import follow
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.keeper import Keeper
from cellwatch.wire.telemetry import to_messages


class Engine(NamedTuple):
    feed: Callable[[list[Readings]], Awaitable[None]]
    forget: Callable[[list[str]], None]  # cells that were taken out


@contextlib.asynccontextmanager
async def _python(*words: object, **options: Any) -> AsyncIterator[asyncio.subprocess.Process]:
    """A child process that has nothing worth saving."""
    process = await asyncio.create_subprocess_exec(sys.executable, *map(str, words), **options)
    try:
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def in_process(ledger: Ledger) -> Engine:
    """The site of `cellwatch serve`, with the simulator in place of gateways."""

    async def feed(batches: list[Readings]) -> None:
        with ledger.entry():
            for batch in batches:
                ledger.feed(batch)

    def forget(cell_ids: list[str]) -> None:
        with ledger.entry():
            ledger.forget(cell_ids)

    return Engine(feed, forget)


@contextlib.asynccontextmanager
async def through_kafka(
    screen: Screen, view: FleetView, keeper: Keeper, given: KafkaSettings
) -> AsyncIterator[Engine]:
    """A real worker, on topics of its own that are deleted afterwards."""
    prefix = f"cellwatch-demo-{secrets.token_hex(4)}"
    kafka = given.model_copy(update={"prefix": prefix, "partitions": 2})
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(explained(kafka))
        await ensure_topics(kafka)
        stack.push_async_callback(delete_topics, kafka)
        screen.say(f"Topics: {kafka.topic('*')} at {kafka.broker}, deleted on exit")
        check_worker = await stack.enter_async_context(_worker(kafka))
        producer = await stack.enter_async_context(started(new_producer(kafka)))
        topic = kafka.topic("telemetry")
        follower = asyncio.create_task(follow(kafka, view, screen.take, keeper))
        stack.push_async_callback(asyncio.wait, [follower])
        stack.callback(follower.cancel)

        async def feed(batches: list[Readings]) -> None:
            check_worker()
            if follower.done():
                follower.result()
            for batch in batches:
                sent = [await producer.send(topic, value, key) for key, value in _messages(batch)]
                await asyncio.gather(*sent)

        def forget(cell_ids: list[str]) -> None:
            for cell_id in cell_ids:
                view.forget(cell_id, math.inf)

        yield Engine(feed, forget)


def _messages(batch: Readings) -> Iterator[tuple[bytes, bytes]]:
    """A key and a message for each reading of a pack, or for each cell of a rack."""
    if batch.rows["cells"].any():
        yield from to_messages(batch)
        return
    columns = as_table(batch).to_pydict()
    for k, cell_id in enumerate(batch.ids[:RACK_CELLS]):
        frame = {name: values[k::RACK_CELLS] for name, values in columns.items()}
        yield cell_id.encode(), orjson.dumps(frame | {"cell_id": cell_id})


@contextlib.asynccontextmanager
async def _worker(kafka: KafkaSettings) -> AsyncIterator[Callable[[], None]]:
    """Yields a function that raises if the worker has stopped."""
    # The user's own settings must not reach it: a variable could put it on the live topics.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.upper().startswith("CELLWATCH_") or name == "CELLWATCH_CACHE_DIR"
    }
    with tempfile.TemporaryDirectory(prefix="cellwatch-demo-") as name:
        settings, log, password = (Path(name, file) for file in ("demo.toml", "log", "password"))
        table = kafka.model_dump(exclude_none=True, exclude={"password"})
        table = {k: str(v.resolve()) if isinstance(v, Path) else v for k, v in table.items()}
        if kafka.password:
            password.write_text(kafka.password.get_secret_value(), encoding="utf-8")
            table["password_file"] = str(password)
        values = SETTINGS | {"kafka": table}
        settings.write_text(tomli_w.dumps(values), encoding="utf-8")
        command = ["-m", "cellwatch", "worker", "--http", "127.0.0.1:0", "--settings", settings]
        with log.open("wb") as output:
            async with _python(*command, env=environment, stdout=output, stderr=output) as process:

                def check() -> None:
                    if process.returncode is not None:
                        last = log.read_text(errors="replace").strip().rpartition("\n")[2]
                        raise CellwatchError(f"the demo's worker stopped: {last}")

                yield check
