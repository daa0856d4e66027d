"""A site's input, what replay makes of it, and ways to look at a site."""

import asyncio
import contextlib
import functools
import itertools

import aiohttp
import orjson

from cellwatch.config.settings import Settings
from cellwatch.engine.stages import Engine
from cellwatch.site.run import Service, opened
from cellwatch.site.store import read_records
from cellwatch.sources.simulator.pack import SimulatedPack
from cellwatch.web.server import listen, url_of
from cellwatch.wire.decode import Decoder

CELL = {"profile": "generic-lfp", "capacity_ah": 280, "cutoff_v": 2.9, "every_s": 1800}
STEP_S, STEPS = 120, 3420
WHOLE = ("cycles", "health", "alerts")


def settings_of(**tables):
    return Settings.model_validate(CELL | tables)


@functools.cache
def _readings():
    profile, faults = settings_of().load(), ["weak_cell:11:0.15"]
    pack = SimulatedPack(profile, "home-2", 16, step_s=STEP_S, faults=faults)
    return pack.advance(STEPS).messages()


def sick_pack(end=1.7e9):
    """Five days of a pack whose cell 11 is weak, as messages."""
    shift = int(end) - STEP_S * (STEPS - 1)
    return [orjson.dumps(one | {"time": one["time"] + shift}) for one in _readings()]


def samples_of(lines):
    return Decoder(Settings().input).decode(lines, (), need_key=False).readings


def replayed(settings, lines):
    """The engine after those messages, and its records."""
    engine = Engine(settings.profiles(), settings.pace())
    output = engine.step(samples_of(lines))
    return engine, {name: [record for _, record in pairs] for name, pairs in output.items()}


def assert_equals_replay(folder, settings, lines):
    """The records that are kept whole, the latest of the others, and every byte of the state."""
    engine, records = replayed(settings, lines)
    with opened(folder, settings) as ledger:
        ledger.recover()
        for stream in WHOLE:
            assert records[stream]
            assert list(read_records(folder, stream)) == records[stream]
        latest = {record["cell_id"]: record for record in records["estimates"]}
        assert {cell_id: cell.estimate for cell_id, cell in ledger.view.cells.items()} == latest
        assert [pack.record for pack in ledger.view.packs.values()] == records["packs"][-1:]
        assert ledger.engine.state.fleet.records == engine.fleet()
        tables = zip(
            (ledger.engine.state.fast.table, ledger.engine.state.slow.table),
            (engine.state.fast.table, engine.state.slow.table),
            strict=True,
        )
        for (ours, theirs), cell_id in itertools.product(tables, latest):
            assert cell_id not in theirs or ours.dump(cell_id) == theirs.dump(cell_id)
        assert ledger.engine.state.packs.table.dump("home-2") == engine.packs.table.dump("home-2")


@contextlib.asynccontextmanager
async def running(folder, settings, token=""):
    """Gives the ledger, a client of the site, and the task that runs it."""
    with opened(folder, settings) as ledger:
        listener = listen("127.0.0.1:0")
        url = url_of(listener)
        ledger.notifier.link_to(url)
        task = asyncio.create_task(Service(ledger).run(listener, token))
        try:
            async with aiohttp.ClientSession(url) as client:
                yield ledger, client, task
        finally:
            task.cancel()
            await asyncio.wait([task])


async def until(condition):
    async with asyncio.timeout(240):
        while not condition():
            await asyncio.sleep(0.02)
