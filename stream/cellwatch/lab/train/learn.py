"""Learning how a type of cell ages, from cells that have."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellwatch.errors import CellwatchError
from cellwatch.lab.train.cells import AgedCell, aged_cells, cycles_seen, lesson, lives_in
from cellwatch.lab.train.examples import Lesson
from cellwatch.lab.train.network import fit_network
from cellwatch.lab.train.packs import AgedPack, PackScore, aged_packs, fit_pack_rate, is_in_pack
from cellwatch.lab.train.priors import MIN_LOSS, fit_priors
from cellwatch.lab.train.trials import Score, Trial, fit_trust, fit_widening, scored, trials_of
from cellwatch.model.life import FadeNetwork, Life, StageModel
from cellwatch.model.profile import Profile
from cellwatch.model.records import Record
from cellwatch.slow.forecast import Forecaster
from cellwatch.slow.methods.network import untrained

FOLDS = 4
MAX_SCORED = 60
MIN_LIVED = 0.25  # a living cell younger than this share of its forecast life shows no shape
# The middles of four equally likely futures, in half-widths of the 90 % band. They lie a little
# further out than a normal's, so that together they have its spread.
FUTURES = -0.81, -0.24, 0.24, 0.81


@dataclass(frozen=True)
class Training:
    profile: Profile
    cells: list[AgedCell]  # those that are in no pack
    packs: list[AgedPack]
    left_out: dict[str, str]  # cell or pack, and why
    learned: list[str]  # the fields of the profile's `life` table that the cells could show
    score: Score | None  # on cells that the model had not seen; needs two dead ones
    prior_score: Score | None  # of the built-in prior, on the same forecasts
    pack_score: PackScore | None  # needs two packs


def train(
    events: Iterable[Record],
    profile: Profile,
    progress: Callable[[float], None] = lambda _: None,
    prior: FadeNetwork | None = None,
) -> Training:
    """Learn from cycle events. Whatever they cannot show stays as it is in `profile`.

    `prior` takes the place of the built-in one, to measure training on cells that it lacks.
    """
    prior, lives = prior or untrained(), lives_in(events)
    in_packs = {name: [e for e in life if is_in_pack(e)] for name, life in lives.items()}
    lone = (event for name, life in lives.items() if not in_packs[name] for event in life)
    cells, left_out = aged_cells(lone, profile)
    packs, short = aged_packs({name: life for name, life in in_packs.items() if life}, profile)
    left_out |= short
    if not cells and not packs:
        raise CellwatchError(f"nothing to learn from: {_commonest(left_out)}")
    trials, prior_trials = _hindsight(cells, profile, prior, progress)
    learned, pack_score = _learn(cells, profile, prior) if cells else {}, None
    if packs:
        learned["pack_rate"], pack_score = fit_pack_rate(packs, profile.chemistry)
    if not learned:
        raise CellwatchError("nothing to learn from: no cell has lost 2 % of its capacity yet")
    widening = fit_widening(trials)
    if trials:
        band = {"band_scale": round(learned["network"].band_scale * widening, 3)}
        learned["network"] = learned["network"].model_copy(update=band)
        learned["trust"] = fit_trust(trials)
    trained = _with(profile, learned)
    progress(1.0)
    score = scored(trials, trained.life.trust, widening) if trials else None
    prior_score = scored(prior_trials, {}, 1.0) if trials else None
    return Training(
        trained, cells, packs, left_out, sorted(learned), score, prior_score, pack_score
    )


def _commonest(left_out: dict[str, str]) -> str:
    if not left_out:
        return "the input holds no cycles"
    common = Counter(left_out.values()).most_common(1)[0][0]
    example = next(name for name, why in left_out.items() if why == common)
    return f"{example!r} is of no use, as {common}"


def _hindsight(
    cells: Sequence[AgedCell],
    profile: Profile,
    prior: FadeNetwork,
    progress: Callable[[float], None],
) -> tuple[list[Trial], list[Trial]]:
    """Forecasts of ended lives by models that had not seen them, and the same by the prior."""
    dead = sorted((cell for cell in cells if cell.dead), key=lambda cell: cell.eol_cycle)
    folds = min(FOLDS, len(dead)) if len(dead) > 1 else 0
    plain = _with(profile, {"network": None, "stages": None, "trust": {}})
    trials, prior_trials = [], []
    for fold in range(folds):
        unseen = {cell.cell_id: cell for cell in dead[fold::folds]}
        others = [cell for cell in cells if cell.cell_id not in unseen]
        trained = _with(profile, _learn(others, profile, prior))
        for cell in list(unseen.values())[:: math.ceil(len(dead) / MAX_SCORED)]:
            trials += trials_of(cell, trained, prior)
            prior_trials += trials_of(cell, plain, prior)
        progress((fold + 1) / (folds + 1))
    return trials, prior_trials


def _with(profile: Profile, fields: dict[str, Any]) -> Profile:
    return profile.model_copy(update={"life": Life(**dict(profile.life) | fields)})


def _learn(cells: Sequence[AgedCell], profile: Profile, prior: FadeNetwork) -> dict[str, Any]:
    learned: dict[str, Any] = dict(fit_priors(cells, profile.life))
    if network := _network(cells, profile.eol_fraction, prior):
        learned |= {"network": network, "trust": {}}
    if (dead := [cell for cell in cells if cell.dead]) and (stages := _stages(dead)):
        learned["stages"] = stages
    return learned


def _network(cells: Sequence[AgedCell], limit: float, prior: FadeNetwork) -> FadeNetwork | None:
    """Learn from the dead, forecast the living by that, and learn again from all.

    The first cells to die are the short-lived ones, so without the living every life is too short.
    """
    lessons = [lesson(cell, limit, cell.eol_cycle) for cell in cells if cell.dead]
    if living := [cell for cell in cells if not cell.dead and len(cell.moments)]:
        rough = fit_network(lessons, prior, rough=True) if lessons else None
        forecaster = Forecaster(Life(network=rough), prior)
        lessons += [x for cell in living for x in _futures(cell, limit, forecaster)]
    return fit_network(lessons, prior) if lessons else None


def _futures(cell: AgedCell, limit: float, forecaster: Forecaster) -> list[Lesson]:
    """Equally likely ways for a living cell's life to end, all of them after its last cycle."""
    seen = cycles_seen(cell)[-1]
    low, middle, high = (
        max(left, 1) for left in forecaster.from_network(cell.inputs[-1], seen)[:3]
    )
    if seen / (seen + middle) < MIN_LIVED or cell.loss < MIN_LOSS:
        return []
    lefts = (middle * min((high if k > 0 else low) / middle, 10) ** abs(k) for k in FUTURES)
    return [lesson(cell, limit, cell.moments[-1] + left, 1 / len(FUTURES)) for left in lefts]


def _stages(dead: Sequence[AgedCell]) -> StageModel | None:
    changes = np.concatenate([cell.changes for cell in dead])
    lived = np.concatenate([cell.cycle / cell.eol_cycle for cell in dead])
    usable = (lived <= 1) & ~np.isnan(changes).any(axis=1)
    if not usable.any():
        return None
    from cellwatch.lab.train.stages import fit_stages  # scikit-learn takes a second to import

    return fit_stages(changes[usable], lived[usable])
