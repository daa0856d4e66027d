"""From one cycle event to one health record."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cellwatch.alerts.life import PackEstimate, judge_pack
from cellwatch.model.life import FadeNetwork, finite
from cellwatch.model.profile import Profile
from cellwatch.model.records import Record, known
from cellwatch.slow import outlook
from cellwatch.slow.ageing import ageing_of, event_fields
from cellwatch.slow.cell import Cell, Cycle, advance, measure
from cellwatch.slow.forecast import Forecaster
from cellwatch.slow.methods import rls, svm
from cellwatch.slow.numeric import bare
from cellwatch.slow.pack import fade
from cellwatch.slow.pack import life as pack_life
from cellwatch.slow.pack.prior import Prior

Row = NDArray[Any]  # an array of one `Cell`

_NOT_IN_A_PACK = dict.fromkeys(
    (
        *("pack_id", "rul_basis", "fade_pct_per_year"),
        *("rul_days_cooler", "rul_days_lower_top"),
    )
)


class InPack(NamedTuple):
    """The headline of a cell whose capacity comes from its pack's estimator."""

    believed: bool  # whether the event's capacity was
    left: pack_life.LifeLeft


class CellModel:
    """Steps the cells of one profile. `now` holds the cycle that it took last."""

    def __init__(self, profile: Profile, prior: FadeNetwork | None = None) -> None:
        cycles = np.zeros(1, Cycle.dtype)
        self.profile, self.now = profile, Cycle(cycles[0])
        self._shared: tuple[Any, Any] = ageing_of(profile), cycles
        self._event = cycles["event"]
        self._level = self.now.cleaned.level
        forecaster = Forecaster(profile.life, prior)
        self._forecaster = *forecaster.networks, bare(forecaster.blend)
        self._pack_prior = Prior(profile.chemistry, profile.life.pack_rate)
        self._stages = profile.life.stages and svm.StageReader(profile.life.stages)
        self._values = np.zeros(len(outlook.FIELDS))
        self._outlook: Any = self._values.view(outlook.Outlook.dtype)

    def advance(self, row: Row, event: Record, cycle: float) -> None:
        """The first half of `take`: the cell's use, without its capacity."""
        self._event[0] = event_fields(event, cycle)
        advance(row, *self._shared)
        if features := event.get("features"):
            svm.track(Cell(row[0]).features, features)

    def take(self, row: Row, event: Record, cycle: float, seed: np.uint64) -> InPack | None:
        """Update every estimator with one cycle event."""
        self.advance(row, event, cycle)
        pack, believed = None, True
        if event.get("capacity_method") == "pack":
            cell = Cell(row[0])
            pack = self._take_from_pack(cell, event)
            # The methods would read a new estimate's slide as fade.
            believed = pack.believed and not fade.learning(cell.pack.fade)
        measure(row, *self._shared, believed, pack is not None, seed)
        return pack

    def _take_from_pack(self, cell: Cell, event: Record) -> InPack:
        state, prior = cell.pack, self._pack_prior
        limit = self.profile.eol_fraction * _window_share(event)
        soh = float(self.now.soh)
        if not state.events:
            _forget_capacities(cell)
        if isinstance(weakest := event.get("weakest_in_pack"), bool):
            state.evidence.weakest = weakest
        soc = pack_life.mean_soc(event)
        days = pack_life.advance(state, self.now.use, float(self.now.event.time), soc, prior)
        # What a string loses to a cell that has fallen behind is not wear.
        worn_to = math.nan if event.get("out_of_balance") is True else soh
        believed = pack_life.measure(state, worn_to, float(self.now.sigma), prior)
        left = pack_life.life_left(state, limit, prior)
        if believed:
            most_days = float(left.days[2]) if left.basis == "evidence" else math.nan
            doubt, learning = pack_life.doubt(state), fade.learning(state.fade)
            now = PackEstimate(float(cell.usage.cycle), days, soh, doubt, learning, most_days)
            judge_pack(cell.alerts, state.evidence, now, limit)
        ended = cell.alerts.reached and state.evidence.judged
        return InPack(believed, pack_life.ended(left) if ended else left)

    def health(self, row: Row, event: Record, cycle: float, pack: InPack | None) -> Record:
        """Call it once after each `take`."""
        cell = Cell(row[0])
        stage, percent_left = self._stage(cell)
        left = tuple(pack.left.cycles.tolist()) if pack else outlook.NO_BAND
        state = row, *self._shared, *self._forecaster
        outlook.write(*state, percent_left, pack is not None, left, self._outlook, self._values)
        time = finite(event.get("time"))
        health = {
            "cell_id": event["cell_id"],
            "time": time if time == time else None,
            "cycle": int(cycle),
            "profile": self.profile.name,
        }
        numbers = [value if value == value else None for value in self._values.tolist()]
        health.update(zip(outlook.FIELDS, numbers, strict=True))
        measured = health["measured_capacity_ah"] is not None
        health["capacity_trusted"] = measured and bool(self._level.trusted)
        health["eol_reached"] = bool(cell.alerts.reached)
        health["life_stage"] = _life_stage(cycle, health["rul_cycles"])
        health["life_stage_svm"] = stage
        health.update(self._from_pack(cell, event, pack) if pack else _NOT_IN_A_PACK)
        return health

    def _stage(self, cell: Cell) -> tuple[str | None, float]:
        """By the SVM, and in the last stage the SVR's per cent of life left."""
        if not self._stages or cell.features.count < svm.BASELINE_CYCLES:
            return None, math.nan
        change = svm.inputs(cell.features)
        stage = self._stages.stage(change)
        return stage, self._stages.percent_left(change) if stage == svm.STAGES[-1] else math.nan

    def _from_pack(self, cell: Cell, event: Record, pack: InPack) -> Record:
        pack_id, sigma_ah = event.get("pack_id"), finite(event.get("capacity_sigma_ah"))
        soh, state, left = float(self.now.soh), cell.pack, pack.left
        limit_ah = self.profile.eol_fraction * self.profile.capacity_ah
        timed = 1.0 if math.isfinite(state.time) else math.nan
        low, middle, high = (timed * left.days).tolist()
        temperature_c = float(cell.usage.temperature_c)
        cooler, lower_top = pack_life.days_if_spared(state, middle, temperature_c, self._pack_prior)
        ended = bool(cell.alerts.reached and state.evidence.judged)
        return {
            "capacity_ah": known(soh * self.profile.capacity_ah, 6),
            "capacity_sigma_ah": known(sigma_ah, 6) if soh > 0 and sigma_ah >= 0 else None,
            "capacity_trusted": pack.believed,
            "soh": known(soh / _window_share(event), 5),
            "eol_capacity_ah": known(limit_ah * _window_share(event), 6),
            "eol_reached": ended,
            "eol_cycle": known(cell.alerts.eol_cycle, 0) if ended else None,
            "rul_days": known(middle, 3),
            "rul_days_p05": known(low, 3),
            "rul_days_p95": known(high, 3),
            "pack_id": pack_id if isinstance(pack_id, str) and pack_id else None,
            "rul_basis": left.basis,
            "fade_pct_per_year": known(100 * timed * left.loss_per_year, 2),
            "rul_days_cooler": known(cooler, 3) if cell.usage.has_temperature else None,
            "rul_days_lower_top": known(lower_top, 3),
        }


def _window_share(event: Record) -> float:
    """Charge that the owner leaves unused is no loss of health."""
    share = finite(event.get("window_share"))
    return share if 0.1 <= share <= 1 else 1.0


def _life_stage(cycle: float, left: float | None) -> str | None:
    if left is None:
        return None
    return svm.STAGES[min(int(4 * cycle / (cycle + left)), 3) if left else 3]


def _forget_capacities(cell: Cell) -> None:
    """Those measured on the cell alone would meet the pack's estimate as a step."""
    for learned in (cell.history, cell.particles, cell.smoothed_life):
        for name in learned.dtype.names or ():
            learned.record[name] = 0
    rls.forget(cell.rls)
