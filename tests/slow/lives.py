"""Cycle events of made-up cells, and the slow stage's answers to them."""

import functools

import numpy as np

from cellwatch.config.input import InputSettings
from cellwatch.config.profiles import load_profile
from cellwatch.lab.train.input import read_cycles
from cellwatch.model.life import Life
from cellwatch.model.profile import ProfileSet
from cellwatch.slow.stage import SlowStage
from tests.data import public

PROFILE = load_profile("generic-lco", capacity_ah=2.0, cutoff_v=2.7)


def with_life(**fields):
    return PROFILE.model_copy(update={"life": Life(**fields)})


def fading(life, cycles=None, *, power=1.0, knee=0.0, noise=0.001, seed=0):
    """Health that falls from 1 to 0.8 at cycle `life`. `knee` is the knee's share of the loss."""
    age = np.arange(1, (cycles or round(1.1 * life)) + 1) / life
    loss = (1 - knee) * age**power + knee * age**7
    return 1 - 0.2 * loss + noise * np.random.default_rng(seed).standard_normal(len(age))


def events_of(soh, cell_id="a", **columns):
    columns = {name: np.broadcast_to(values, len(soh)).tolist() for name, values in columns.items()}
    return [
        {"cell_id": cell_id, "cycle": k + 1, "capacity_ah": 2.0 * float(value)}
        | {name: values[k] for name, values in columns.items()}
        for k, value in enumerate(soh)
    ]


def health_of(events, profile=PROFILE):
    return [record for _, record in SlowStage(ProfileSet(profile)).step(events)["health"]]


def alerts_of(events, profile=PROFILE):
    alerts = SlowStage(ProfileSet(profile)).step(events)["alerts"]
    return [(a["kind"], a["state"], a["figures"]["cycle"]) for _, a in alerts]


@functools.cache
def nasa_events(number):
    return read_cycles([public(f"nasa/B{number:04}.parquet")], InputSettings(), PROFILE)[0]
