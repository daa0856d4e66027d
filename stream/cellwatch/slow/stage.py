"""The slow stage: cycle events in, health and end-of-life alerts out."""

import math
from collections.abc import Sequence

import numpy as np

from cellwatch.alerts.life import LIFE_ALERTS, judge_end, life_alerts
from cellwatch.model.life import finite
from cellwatch.model.profile import ProfileSet
from cellwatch.model.records import Output, Record, known
from cellwatch.model.table import CellTable
from cellwatch.slow import history, trend

CELL = np.dtype(
    [("next", "f8"), ("first", "f8", 2), ("history", history.HISTORY), ("alerts", LIFE_ALERTS)]
)


class SlowStage:
    """A cell's records depend only on its own earlier cycles and its profile."""

    def __init__(self, profiles: ProfileSet) -> None:
        self.profiles = profiles
        self.table = CellTable({"slow": CELL}, profiles.index_of)

    def step(self, cycles: Sequence[Record]) -> Output:
        out: Output = {"health": [], "alerts": [], "rejected": []}
        for position, event in enumerate(cycles):
            slot = self.table.slot(event["cell_id"])
            cell = self.table.arrays["slow"][slot]
            profile = self.profiles.profiles[self.table.profile[slot]]
            cycle, time = finite(event["cycle"]), finite(event.get("time"))
            if not cycle >= cell["next"]:
                continue
            if not cell["next"]:
                cell["first"] = cycle, time
            cell["next"] = cycle + 1
            past, state, limit = cell["history"], cell["alerts"], profile.eol_fraction
            soh = finite(event.get("capacity_ah")) / profile.capacity_ah
            if soh > 0:
                history.add(past, cycle, soh, math.nan, cycle, math.nan)
            rul = level = math.nan
            if past["count"]:
                curve, (level, *_) = history.read(past)
                recent = history.latest(past, history.WINDOW)
                judge_end(state, recent[:, history.CYCLE], recent[:, history.SOH], level, limit)
                rul = 0 if state["reached"] else trend.remaining_cycles(curve, cycle, limit)
            days = (time - cell["first"][1]) / max(cycle - cell["first"][0], 1) / 86400
            health = {
                "cell_id": event["cell_id"],
                "time": known(time, 6),
                "cycle": int(cycle),
                "profile": profile.name,
                "capacity_ah": known(level * profile.capacity_ah, 5),
                "soh": known(level, 5),
                "eol_capacity_ah": known(limit * profile.capacity_ah, 5),
                "eol_reached": bool(state["reached"]),
                "eol_cycle": known(state["eol_cycle"], 0) if state["reached"] else None,
                "rul_cycles": known(rul, 1),
                "rul_cycles_p05": known(rul / 3, 1),
                "rul_cycles_p95": known(rul * 2, 1),
                "rul_days": known(rul * days, 2),
                "life_stage": "ABCD"[min(int(4 * cycle / (cycle + rul + 1e-9)), 3)]
                if rul >= 0
                else None,
                "rul_cycles_trend": known(rul, 1),
            }
            out["health"].append((position, health))
            out["alerts"] += [(position, a) for a in life_alerts(state, health, profile.life)]
        return out
