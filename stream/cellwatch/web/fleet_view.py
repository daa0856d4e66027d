"""What the API answers about a fleet: lists with the most urgent first, and one pack or cell."""

import heapq
import math
from collections import Counter, defaultdict

from cellwatch.model.records import Record
from cellwatch.verdict import live
from cellwatch.verdict.facts import is_measured
from cellwatch.verdict.judge import rank
from cellwatch.web.cell_state import (
    ESTIMATES,
    HEALTH,
    Cell,
    alarm_of,
    by_urgency,
    can_wait,
    newest_first,
)
from cellwatch.web.fleet_state import FleetState

STATUSES = ("critical", "warning", "silent", "ok")
SORTS = ("attention", "cell_id", "soc", "eod_s", "core_temperature_c", "soh", "rul_cycles")
_RANKS = {status: rank for rank, status in enumerate(STATUSES)}
_ALERTS_OF_A_PACK = 20


class FleetView(FleetState):
    def status(self, cell: Cell, now: float) -> str:
        return cell.alarm or ("silent" if now - cell.heard > self.silent_after_s else "ok")

    def fleet(self) -> Record:
        now = self.clock()
        both = Counter((self.status(c, now), not self.pack_id_of(c)) for c in self.cells.values())
        return {
            "source": self.source,
            "cells": len(self.cells),
            "statuses": {status: both[status, True] + both[status, False] for status in STATUSES},
            "lone_statuses": {status: both[status, True] for status in STATUSES},
            "packs": len(self.packs),
            "problem": self.problem,
            "profiles": list(self.profiles.values()),
            "unreadable": self.unreadable,
            "evicted": self.evicted,
        }

    def page(
        self, search: str, status: str, sort: str, offset: int, limit: int, lone: bool = False
    ) -> Record:
        """A page of the cells whose id holds `search`. A minus before `sort` reverses it."""
        now, search, name = self.clock(), search.casefold(), sort.removeprefix("-")
        cells = list(self.cells.values())
        if lone and self.packs:
            cells = [cell for cell in cells if not self.pack_id_of(cell)]
        if search:
            cells = [cell for cell in cells if search in cell.cell_id.casefold()]
        if status:
            cells = [cell for cell in cells if self.status(cell, now) == status]
        reverse = name != sort
        unknown = -math.inf if reverse else math.inf  # last, either way

        def key(cell: Cell) -> tuple:
            if name == "attention":
                return _RANKS[self.status(cell, now)], cell.urgency
            value = cell.cell_id if name == "cell_id" else cell.value(name)
            return unknown if value is None else value, cell.cell_id

        first = (heapq.nlargest if reverse else heapq.nsmallest)(offset + limit, cells, key=key)
        return {"total": len(cells), "cells": [self._row(cell, now) for cell in first[offset:]]}

    def _row(self, cell: Cell, now: float) -> Record:
        return {
            "cell_id": cell.cell_id,
            "status": self.status(cell, now),
            "firing": [alert["kind"] for alert in cell.firing],
            "unheard_s": round(max(0.0, now - cell.heard), 1),
            **{name: cell.value(name) for name in ("mode", *SORTS[2:])},
        }

    def pack_page(self, offset: int, limit: int, search: str = "") -> Record:
        """Each pack's latest record, its verdict and its cells' firing alerts. The worst first."""
        now, firing, search = self.clock(), self._firing_by_pack(), search.casefold()
        found = [pack_id for pack_id in self.packs if search in pack_id.casefold()]
        self._verdicts = {key: kept for key, kept in self._verdicts.items() if key in self.packs}

        def key(pack_id: str) -> tuple:
            alerts, (state, *rest) = firing.get(pack_id, []), rank(self.verdict(pack_id))
            status = self._pack_status(pack_id, alerts, now)
            return _RANKS[status], state, all(map(can_wait, alerts)), *rest

        first = heapq.nsmallest(offset + limit, found, key=key)[offset:]
        rows = [self._pack_row(pack_id, firing.get(pack_id, []), now) for pack_id in first]
        return {"total": len(found), "packs": rows}

    def pack(self, pack_id: str) -> Record | None:
        if pack_id not in self.packs:
            return None
        self._verdicts.pop(pack_id, None)
        alerts = [alert for cell in self._cells_of(pack_id) for alert in cell.alerts]
        firing = [alert for alert in alerts if alert["state"] == "firing"]
        ended = sorted((a for a in alerts if a["state"] != "firing"), key=newest_first)
        return self._pack_row(pack_id, firing, self.clock()) | {
            "resolved": ended[:_ALERTS_OF_A_PACK],
            **live.details(self.verdict(pack_id)),
        }

    def _firing_by_pack(self) -> dict[str, list[Record]]:
        firing = defaultdict[str, list[Record]](list)
        for cell in self.cells.values() if self.packs else ():
            if cell.firing and (pack_id := self.pack_id_of(cell)):
                firing[pack_id] += cell.firing
        return firing

    def _pack_status(self, pack_id: str, firing: list[Record], now: float) -> str:
        silent = now - self.packs[pack_id].heard > self.silent_after_s
        return alarm_of(firing) or ("silent" if silent else "ok")

    def _pack_row(self, pack_id: str, firing: list[Record], now: float) -> Record:
        record, heard, _ = self.packs[pack_id]
        alerts, unheard_s = sorted(firing, key=by_urgency), max(0.0, now - heard)
        silent = unheard_s > self.silent_after_s
        return record | {
            "status": self._pack_status(pack_id, firing, now),
            "verdict": live.in_words(self.verdict(pack_id), unheard_s if silent else None),
            "firing": list(dict.fromkeys(alert["kind"] for alert in alerts)),
            "alerts": alerts[:_ALERTS_OF_A_PACK],
            "silent": silent,
            "unheard_s": round(unheard_s, 1),
        }

    def alerts(self, limit: int) -> Record:
        """The alerts now firing: the most urgent first, then the newest."""
        firing = [alert for cell in self.cells.values() for alert in cell.firing]
        return {"total": len(firing), "alerts": heapq.nsmallest(limit, firing, key=by_urgency)}

    def cell(self, cell_id: str) -> Record | None:
        if (cell := self.cells.get(cell_id)) is None:
            return None
        return self._row(cell, self.clock()) | {
            "pack_id": self.pack_id_of(cell),
            "replaced": cell.replaced,
            "estimate": cell.estimate,
            "health": cell.health,
            "measured": not cell.health.get("pack_id") or is_measured(cell.health),
            "alerts": sorted(cell.alerts, key=lambda alert: alert["state"] == "firing")[::-1],
            "estimates": ESTIMATES.columns(cell.estimates),
            "history": HEALTH.columns(cell.history),
        }
