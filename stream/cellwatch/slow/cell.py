"""All that the slow stage knows of one cell: how a cycle changes it, and what it foretells."""

import math
from typing import Any, NamedTuple

import numpy as np

from cellwatch.alerts.life import LIFE_ALERTS, judge_end
from cellwatch.model.life import finite
from cellwatch.model.profile import Profile
from cellwatch.model.records import Record
from cellwatch.model.table import seed_of
from cellwatch.slow import arrhenius, history, particles, rls, shapes, svm, trend, usage
from cellwatch.slow.forecast import STEADY, UNKNOWN, Z95, Forecast, Forecaster, doubted, steadied
from cellwatch.slow.history import CYCLE, SOH, WEIGHT, Array, Level

MIN_MEASUREMENTS = 3  # with fewer, a wrong one cannot be told from a right one
MIN_SOH, MAX_SOH = 1e-3, 2.0

CELL = np.dtype(
    [
        ("leap", "f8"),  # a cycle number far ahead, which the next one has yet to confirm
        ("usage", usage.USAGE),
        ("history", history.HISTORY),
        ("rls", rls.RLS),
        ("particles", particles.PARTICLES),
        ("curves", svm.CURVES),
        ("steady", STEADY),
        ("alerts", LIFE_ALERTS),
    ]
)


class Seen(NamedTuple):
    """A cell as of one cycle."""

    cycle: float
    measured_soh: float
    curve: Array
    level: Level
    pf: Array


class Outlook(NamedTuple):
    """Each method's answer, in cycles left. Arrays hold the 5th, 50th and 95th percentiles."""

    inputs: Array  # of the shape network
    trend: float
    rls: float
    pf: Array
    arrhenius: Array
    svr: float
    svm_stage: str | None

    def medians(self) -> dict[str, float]:
        bands = {"pf": float(self.pf[1]), "arrhenius": float(self.arrhenius[1])}
        return {"trend": self.trend, "rls": self.rls, "svr": self.svr, **bands}


_NO_BAND = np.full(3, math.nan)
NO_OUTLOOK = Outlook(np.empty(0), math.nan, math.nan, _NO_BAND, _NO_BAND, math.nan, None)


class CellModel:
    """Steps the cells of one profile. A `cell` is a row of dtype CELL."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self._forecaster = Forecaster(profile.life)
        self._stages = profile.life.stages and svm.StageReader(profile.life.stages)

    def take(self, cell: Any, event: Record, cycle: float, seed: int) -> Seen:
        """Update every estimator with one cycle event."""
        profile, life, past = self.profile, self.profile.life, cell["history"]
        use = usage.advance(cell["usage"], event, cycle, profile)
        cycles_seen = float(cell["usage"]["cycles_seen"])
        rls.advance(cell["rls"], use, life)
        svm.track(cell["curves"], event.get("features"))

        soh = finite(event.get("capacity_ah")) / profile.capacity_ah
        soh = soh if MIN_SOH < soh <= MAX_SOH else math.nan
        sigma = finite(event.get("capacity_sigma_ah")) / profile.capacity_ah
        exposure, resistance = cell["usage"]["exposure"], finite(event.get("resistance_ohm"))
        curve, level = history.update(past, cycle, soh, sigma, exposure, resistance)
        if past["count"] < MIN_MEASUREMENTS:
            return Seen(cycle, soh, curve, level, _NO_BAND)
        limit, key = profile.eol_fraction, np.uint64(seed_of(f"{seed} {cycle}"))
        pf = particles.step(cell["particles"], use, soh, level, cycles_seen, limit, life, key)
        if soh > 0:
            rls.learn(cell["rls"], curve[-1, SOH], curve[-1, WEIGHT], cycles_seen, life)
            recent = history.latest(past)
            sure = limit if cell["alerts"]["reached"] else limit - Z95 * level.doubt
            judge_end(cell["alerts"], recent[:, CYCLE], recent[:, SOH], level.soh, sure)
        return Seen(cycle, soh, curve, level, pf)

    def outlook(self, cell: Any, seen: Seen) -> Outlook:
        if cell["history"]["count"] < MIN_MEASUREMENTS:
            return NO_OUTLOOK
        life, limit, used = self.profile.life, self.profile.eol_fraction, cell["usage"]
        stage, percent_left = None, math.nan
        if self._stages and cell["curves"]["count"] >= svm.BASELINE_CYCLES:
            change = svm.inputs(cell["curves"])
            if (stage := self._stages.stage(change)) == svm.STAGES[-1]:
                percent_left = self._stages.percent_left(change)
        exposure_left = arrhenius.remaining_exposure(seen.curve, used["exposure"], limit)
        pace = used["pace"] * usage.shrinkage(used, (seen.level.soh + limit) / 2)
        return Outlook(
            inputs=shapes.summarise_curve(seen.curve, cell["history"]["first_cycle"], limit),
            trend=trend.remaining_cycles(seen.curve, seen.cycle, limit),
            rls=rls.remaining_cycles(cell["rls"], used, limit, life),
            pf=seen.pf,
            arrhenius=exposure_left / pace,
            svr=seen.cycle * percent_left / (100 - percent_left),
            svm_stage=stage,
        )

    def forecast(self, cell: Any, seen: Seen, outlook: Outlook) -> tuple[Forecast, Forecast]:
        """The shape network's forecast, and the headline. Call it once a cycle."""
        if outlook is NO_OUTLOOK:
            return UNKNOWN, UNKNOWN
        measured_at = seen.curve[-1, CYCLE]
        cycles_seen = measured_at - cell["history"]["first_cycle"] + 1
        if cell["alerts"]["reached"]:
            ended = Forecast(0.0, 0.0, 0.0, math.nan)
            return ended, ended
        shape = self._forecaster.from_shape(outlook.inputs, cycles_seen)
        shape = steadied(cell["steady"], shape, cycles_seen)
        low, middle, high = (max(left - (seen.cycle - measured_at), 1.0) for left in shape[:3])
        if seen.level.soh <= self.profile.eol_fraction:  # but it takes more cycles to be sure
            low, middle = 0.0, 1.0
        shape = Forecast(low, middle, high, shape.match)
        straight = trend.straightness(seen.curve, outlook.trend)
        headline = self._forecaster.headline(shape, outlook.medians(), straight) if low else shape
        headroom = max(seen.level.soh - self.profile.eol_fraction, shapes.MIN_HEADROOM)
        return shape, doubted(headline, seen.level.doubt / headroom)
