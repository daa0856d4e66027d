"""Fitting the fade network of slow/methods/network.py: quantile regression, by Adam."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from cellwatch.lab.train.examples import (
    Examples,
    Lesson,
    Lives,
    distant_lives,
    echoes,
    formula_lives,
    moments,
    stacked,
    varied_lives,
)
from cellwatch.model.life import FadeNetwork, layer_shapes
from cellwatch.slow.methods import network

Weights = NDArray[np.float32]

STEPS = 3000
STEPS_A_CELL = 600  # more for each cell: a few would only be learned by heart
MAX_STEPS = 10_000
BATCH = 256
LEARNING_RATE = 8e-3
DECAY = 0.02
ECHO_SHARE = 0.2
UNSEEN_SPREAD = 0.5  # one cell cannot show how cells differ, so its band is this much wider
REAL_SHARE = 0.6  # of the prior's lives, in equal parts from each laboratory
EARLY_WIDENING = 1.3  # of the prior's band: a laboratory left out ends early more often than late
STRANGER_WEIGHT = 0.3  # the untrained network answers for strangers, so they matter less here
_LEVELS = np.array([0.05, 0.5, 0.95], np.float32)


def fit_untrained(
    laboratories: Sequence[Lives], hidden: int, lives: int = 20_000, steps: int = 30_000
) -> Weights:
    """The network that ships: from formula lives, and the fade curves of real cells."""
    rng = np.random.default_rng(0)
    each = int(REAL_SHARE * lives / len(laboratories))
    families = [distant_lives(rng, each, real) for real in laboratories]
    families.append(formula_lives(rng, lives - each * len(laboratories)))
    examples = stacked([moments(rng, family, each=10) for family in families])
    weights = np.zeros(sum(map(math.prod, layer_shapes(hidden))), np.float32)
    for layer in network.unpack(weights, hidden)[0:6:2]:
        layer[:] = rng.standard_normal(layer.shape) / math.sqrt(len(layer))
    everyone = np.ones(len(examples.log_left), np.float32)
    weights = _descend(rng, weights, hidden, examples, 0 * everyone, everyone, steps)
    for outputs in network.unpack(weights, hidden)[4:]:
        outputs[..., 0] += (EARLY_WIDENING - 1) * (outputs[..., 0] - outputs[..., 1])
    return weights


def fit_network(lessons: Sequence[Lesson], prior: FadeNetwork, rough: bool = False) -> FadeNetwork:
    """Teach the prior these lives, and to tell them from all others."""
    rng = np.random.default_rng(0)
    real, counts = stacked([x.life for x in lessons]), np.array([x.cells for x in lessons])
    # A cell or two cannot show which of their ups and downs the next will share.
    doubt = min(2 / counts.sum(), 1)
    real.wobble[:] += doubt * (np.array([x.drift for x in lessons]) - real.wobble)
    steps = STEPS if rough else min(STEPS + round(STEPS_A_CELL * counts.sum()), MAX_STEPS)
    lives = (steps + STEPS) // 2
    varied = moments(rng, varied_lives(rng, lives, real, counts), each=10)
    seen, sizes = stacked([x.seen for x in lessons]), [len(x.seen.log_left) for x in lessons]
    alike, count = varied, int(ECHO_SHARE * len(varied.log_left))
    if sum(sizes):
        alike = stacked([varied, echoes(rng, count, seen, np.repeat(counts, sizes))])
    others = formula_lives(rng, lives)
    # Strangers share the limit, or the network would know them by that alone.
    lower = (rng.random(lives) < 0.85) * (others.limit - real.limit[0])
    top = others.headroom[:, 0]
    scale = np.maximum(top + lower, 0.025) / top
    others = others._replace(headroom=others.headroom * scale[:, None], limit=others.limit - lower)
    strangers = moments(rng, others, each=3)
    examples = stacked([alike, strangers])
    match = (np.arange(len(examples.log_left)) < len(alike.log_left)).astype(np.float32)
    weights = np.array(prior.weights, np.float32)
    loss_weight = np.maximum(match, STRANGER_WEIGHT)
    weights = _descend(rng, weights, prior.hidden, examples, match, loss_weight, steps)
    return FadeNetwork(
        format_version=network.FORMAT,
        cells=max(round(counts.sum()), 1),
        band_scale=round(1 + UNSEEN_SPREAD / max(counts.sum(), 1), 3),
        hidden=prior.hidden,
        weights=weights.astype(float).round(4).tolist(),
    )


def _descend(
    rng: Generator,
    weights: Weights,
    hidden: int,
    examples: Examples,
    match: Weights,
    loss_weight: Weights,
    steps: int,
) -> Weights:
    layers = network.unpack(weights, hidden)
    mean, square = np.zeros_like(weights), np.zeros_like(weights)
    for step in range(1, steps + 1):
        batch = rng.integers(len(match), size=BATCH)
        inputs = examples.inputs[batch]
        first, second, outputs = network.forward(layers, inputs)
        slope = _loss_slope(outputs, examples.log_left[batch], match[batch], loss_weight[batch])
        gradient = backward(layers, inputs, first, second, slope)
        mean += 0.1 * (gradient - mean)
        square += max(0.01, 1 / step) * (gradient * gradient - square)
        rate = LEARNING_RATE * min(step / 50, 1) * (1 - step / (steps + 1))
        weights -= rate * (mean / (np.sqrt(square) + 1e-6) + DECAY * weights)
    return weights


def _loss_slope(
    outputs: Weights, log_left: Weights, match: Weights, loss_weight: Weights
) -> Weights:
    """Pinball loss for the band, error over life for the middle, log loss for the match."""
    slope = np.empty_like(outputs)
    slope[:, :3] = ((outputs[:, :3] > log_left[:, None]) - _LEVELS) * loss_weight[:, None]
    left = np.exp(np.minimum(outputs[:, 1], 15))
    slope[:, 1] *= 3 * np.minimum((left + 0.05) / (1 + np.exp(log_left)), 3)
    slope[:, 3] = 0.3 * (0.5 + 0.5 * np.tanh(0.5 * outputs[:, 3]) - match)
    return slope


def backward(
    layers: network.Layers, inputs: Weights, first: Weights, second: Weights, slope: Weights
) -> Weights:
    """The gradient of all weights, from the slope of the loss at the outputs."""
    at_second = (slope @ layers[4].T) * (1 - second * second)
    at_first = (at_second @ layers[2].T) * (1 - first * first)
    parts = []
    for below, above in ((inputs, at_first), (first, at_second), (second, slope)):
        parts += [(below.T @ above).ravel(), above.sum(axis=0)]
    return np.concatenate([*parts, (inputs.T @ slope).ravel()])
