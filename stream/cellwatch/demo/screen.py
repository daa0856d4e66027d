"""The demo in a terminal: a line for each alert, and tables of the packs and the lone cells."""

import math
import time
from typing import Any

from rich.console import Console, Group
from rich.live import Live

from cellwatch.demo.site import RACK
from cellwatch.model.records import Record
from cellwatch.verdict.members import number_of
from cellwatch.verdict.wordings import label_of
from cellwatch.web.fleet_view import FleetView
from cellwatch.web.page import Badge, Figure, Table
from cellwatch.web.terminal import terminal_table, terminal_text

_LOGGED_EVERY_S = 10.0
_SHOWN_PAST_S = 5 * 3600.0
_COLUMNS = ("Cell", "Mode", "Charge (%)", "To cut-off (min)", "Health (%)", "Cycles left", "Status")
_PACK_COLUMNS = (
    "Pack",
    "Mode",
    "Charge (%)",
    "Energy (kWh)",
    "Time left (h)",
    "Limiting cell",
    "Status",
)
_SCALES = {"soc": 100, "eod_s": 1 / 60, "soh": 100, "rul_cycles": 1}


class Screen:
    """The table redraws in place on a terminal. In a log it is printed now and then."""

    def __init__(self, view: FleetView, url: str, start_time: float) -> None:
        self._view, self._url, self.start_time = view, url, start_time
        self._console = Console(highlight=False)
        self._live = Live(console=self._console, auto_refresh=False)
        self._logged_at = -math.inf
        self._is_live = False

    def say(self, text: str) -> None:
        self._console.print(terminal_text(text), soft_wrap=True)

    def take(self, stream: str, record: Any, heard: float) -> None:
        if stream == "estimates" and record["time"] < self.start_time - _SHOWN_PAST_S:
            return
        self._view.add(stream, record, heard)
        if self._is_live and stream == "alerts" and record["state"] == "firing":
            self._announce(record)

    def go_live(self) -> None:
        """Of the past's alerts, which are one for every discharge, only the firing ones show."""
        self._is_live = True
        for alert in self._view.alerts(100)["alerts"]:
            self._announce(alert)

    def _announce(self, alert: Record) -> None:
        kind = terminal_text(Badge(f"ALERT {alert['kind']:15}", alert["severity"]))
        message = terminal_text(f"{alert['cell_id']}  {alert['message']}")
        self._console.print(kind, message, soft_wrap=True)

    def refresh(self) -> None:
        if self._console.is_interactive:
            self._live.start()
            self._live.update(self._tables(), refresh=True)
        elif time.monotonic() - self._logged_at > _LOGGED_EVERY_S:
            self._logged_at = time.monotonic()
            self._console.print(self._tables(), "")

    def close(self) -> None:
        self._live.stop()

    def _tables(self) -> Group:
        tables = [table for table in (self._pack_table(), self._cell_table()) if table.rows]
        return Group(*(part for table in tables for part in ("", terminal_table(table))))

    def _pack_table(self) -> Table:
        def figure(value: float | None, factor: float, digits: int) -> Figure | None:
            return None if value is None else Figure(f"{value * factor:.{digits}f}")

        rows = [
            [
                pack["pack_id"],
                pack["mode"],
                figure(pack["soc"], 100, 0),
                figure(pack["energy_wh"], 1e-3, 1),
                figure(pack["eod_s"], 1 / 3600, 1),
                pack["limiting_cell"] and Figure(number_of(pack["limiting_cell"])),
                _status(pack["firing"], pack["status"]),
            ]
            for pack in self._view.pack_page(0, len(self._view.packs))["packs"]
        ]
        return Table(_PACK_COLUMNS, rows)

    def _cell_table(self) -> Table:
        room = self._console.height - 16 - len(self._view.packs)
        page = self._view.page(RACK, "", "attention", 0, max(4, room))
        rows = [
            [
                cell["cell_id"],
                cell["mode"],
                *(None if cell[k] is None else round(cell[k] * by) for k, by in _SCALES.items()),
                _status(cell["firing"][:1], cell["status"]),
            ]
            for cell in page["cells"]
        ]
        return Table(_COLUMNS, rows, note=f"All packs and cells, with charts: {self._url}")


def _status(kinds: list[str], tone: str) -> Badge:
    return Badge(", ".join(map(label_of, kinds)), tone) if kinds else Badge("Normal", "ok")
