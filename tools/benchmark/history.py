"""A year of a 16-cell pack in the pages' history: its size, its cost, and the time to chart it."""

import asyncio
import shutil
import sqlite3
import statistics
import time
from pathlib import Path
from typing import NamedTuple

import aiohttp
import numpy as np
from playwright.async_api import async_playwright

from cellwatch.web.fleet_view import FleetView
from cellwatch.web.history import History
from cellwatch.web.server import listen, serving, url_of

CELLS, DAY, EVERY_S = 16, 86400, 10
START = 20_000 * DAY
FULL_DAYS = 33  # more than are kept by the minute; before them, a record an hour fills every row
_SHARED = ("voltage_v", "current_a", "temperature_c", "soc", "soc_sigma", "capacity_ah")
_OF_A_CELL = (*_SHARED, "core_temperature_c", "resistance_ohm")
_OF_THE_PACK = (*_SHARED, "capacity_sigma_ah", "soh", "energy_wh", "imbalance_ah")
_OF_THE_PACK += ("cell_voltage_min_v", "cell_voltage_max_v")
# The seconds until the first chart is on the screen, and until all are.
_CLICK = """async ([name, step]) => {
  const $ = (id) => document.getElementById(id);
  const began = performance.now();
  const painted = async (done) => {
    while (!done()) await new Promise(requestAnimationFrame);
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return (performance.now() - began) / 1000;
  };
  [...$("pack-periods").querySelectorAll("button")].find((b) => b.textContent === name).click();
  const first = await painted(() => $("pack-periods").textContent.includes(step));
  return [first, await painted(() => $("pack-charts").ariaBusy === "false")];
}"""


class Year(NamedTuple):
    file_bytes: int
    cores: float
    api_s: float
    first_s: float
    all_s: float


def a_year(path: Path) -> Year:
    connection = sqlite3.connect(path)
    connection.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")
    history, random = History(connection), np.random.default_rng(0)

    def records(times: range, names: tuple[str, ...], **named: object) -> list[dict]:
        # Noise takes the most room, and is the slowest to draw.
        values = random.uniform(0.1, 1, (len(times), len(names))).tolist()
        rows = zip(times, values, strict=True)
        return [dict(zip(names, row, strict=True), time=float(at), **named) for at, row in rows]

    def add(times: range) -> float:
        cells = [records(times, _OF_A_CELL, cell_id=f"home/{n + 1}") for n in range(CELLS)]
        packs = records(times, _OF_THE_PACK, pack_id="home", cells=CELLS, cells_read=CELLS)
        began = time.process_time()
        history.add("estimates", [record for cell in cells for record in cell], time.time())
        history.add("packs", packs, time.time())
        connection.commit()
        return time.process_time() - began

    for day in range(365):
        step_s = EVERY_S if day >= 365 - FULL_DAYS else 3600
        for start in range(START + day * DAY, START + (day + 1) * DAY, DAY // 4):
            add(range(start, start + DAY // 4, step_s))
    hour = range(START + 365 * DAY, START + 365 * DAY + 3600, EVERY_S)
    cores = sum(add(range(at, at + 1)) for at in hour) / 3600
    file_bytes = sum(part.stat().st_size for part in path.parent.glob(f"{path.name}*"))
    return Year(file_bytes, cores, *asyncio.run(_charted(history)))


async def _charted(history: History) -> list[float]:
    """Medians of five, in wall-clock time."""
    view, listener = FleetView(time.time), listen("127.0.0.1:0")
    history.restore(view)
    url, api_s, drawn_s = url_of(listener), [], []
    async with serving(view, listener, history=history), aiohttp.ClientSession() as client:
        for _ in range(5):
            began = time.perf_counter()
            async with client.get(f"{url}api/v1/history?pack=home&period=year") as answer:
                assert len((await answer.json())["figures"]["time"]) >= 365
            api_s.append(time.perf_counter() - began)
        async with async_playwright() as playwright:
            browser = await playwright.chromium.launch(executable_path=shutil.which("chromium"))
            page = await browser.new_page()
            await page.goto(f"{url}pack?id=home")
            await page.wait_for_selector("#pack-charts .legend", timeout=120_000)
            for _ in range(5):
                drawn_s.append(await page.evaluate(_CLICK, ["Year", "by the day"]))
                await page.evaluate(_CLICK, ["Month", "by the hour"])
    return [statistics.median(times) for times in (api_s, *zip(*drawn_s, strict=True))]
