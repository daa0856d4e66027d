"""The part of a profile that describes how its cells age. `cellwatch train` fills it in."""

import math
from typing import Literal, Self

from pydantic import Field, model_validator

from cellwatch.jit import kernel
from cellwatch.model.section import Section

GAS_CONSTANT = 8.314  # J/(mol K)
NETWORK_INPUTS = {1: 20, 2: 21}  # by format; the second adds the gap between check-ups
NETWORK_OUTPUTS = 4
CURVE_FEATURES = 21

Method = Literal["trend", "rls", "pf", "arrhenius", "svr"]


def finite(value: object) -> float:
    """A field of a record as a number; NaN if it is missing, or is anything else."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return math.nan
    return float(value) if abs(value) < 1e15 else math.nan


@kernel
def relative_inverse_rt(temperature_c: float) -> float:
    """1 / RT less its value at 25 C, in mol/J: an Arrhenius rate is exp(-energy * this)."""
    return (1 / (temperature_c + 273.15) - 1 / 298.15) / GAS_CONSTANT


def layer_shapes(hidden: int, format_version: int = 2) -> list[tuple[int, ...]]:
    """The arrays of a fade network in stored order: three layers with biases, and a bypass."""
    inputs, outputs = NETWORK_INPUTS[format_version], NETWORK_OUTPUTS
    layers: list[tuple[int, ...]] = [(inputs, hidden), (hidden, hidden), (hidden, outputs)]
    return [shape for layer in layers for shape in (layer, layer[1:])] + [(inputs, outputs)]


class FadeNetwork(Section):
    """What past lives teach: the weights of the fade network in slow/methods/network.py."""

    format_version: Literal[1, 2] = 1
    cells: int = Field(ge=1, description="How many cells it learned from.")
    band_scale: float = Field(
        default=1.0, gt=0, le=10, description="Widens the band until it covers."
    )
    hidden: int = Field(ge=1)
    weights: list[float]

    @model_validator(mode="after")
    def _whole(self) -> Self:
        size = sum(map(math.prod, layer_shapes(self.hidden, self.format_version)))
        if len(self.weights) != size:
            raise ValueError(f"needs {size} weights, and has {len(self.weights)}: train again")
        return self


class PackRate(Section):
    """How fast a fleet's packs age, beside the rates of their chemistry in slow/pack/rates.toml."""

    format_version: Literal[1] = 1
    packs: int = Field(ge=1, description="How many packs it learned from.")
    multiple: float = Field(ge=0.01, le=400, description="The median cell's, of the usual rate.")
    spread: float = Field(ge=0.1, le=3, description="Sigma of its logarithm, for another pack.")


class Machine(Section):
    """Decision values, each a bias plus a weighted sum of exp(-gamma |x - vector|^2)."""

    gamma: float = Field(gt=0)
    vectors: list[list[float]]
    weights: list[list[float]] = Field(description="A row for each decision value.")
    biases: list[float]

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (
            any(len(vector) != CURVE_FEATURES for vector in self.vectors)
            or any(len(row) != len(self.vectors) for row in self.weights)
            or len(self.biases) != len(self.weights)
        ):
            raise ValueError("vectors, weights and biases do not fit together: train again")
        return self


class StageModel(Section):
    """The life-stage classifier and the regressor of slow/methods/svm.py."""

    centre: list[float] = Field(min_length=CURVE_FEATURES, max_length=CURVE_FEATURES)
    spread: list[float] = Field(min_length=CURVE_FEATURES, max_length=CURVE_FEATURES)
    classifier: Machine
    regressor: Machine

    @model_validator(mode="after")
    def _whole(self) -> Self:
        if (len(self.classifier.biases), len(self.regressor.biases)) != (6, 1):
            raise ValueError("the classifier needs 6 biases and the regressor 1: train again")
        if min(self.spread) <= 0:
            raise ValueError("every spread must be positive")
        return self


class Life(Section):
    """What is known about ageing before a cell is seen."""

    warning_cycles: float = Field(default=20, ge=0, description="Warn with this many cycles left.")
    warning_fraction: float = Field(
        default=0.15, ge=0, lt=1, description="Or with this share of life."
    )
    fleet_horizon_cycles: int = Field(
        default=100, ge=1, description="Count failures this far ahead."
    )

    # Wang et al., J. Power Sources 196 (2011), at C/2. Their 31.5 kJ/mol acts on the loss; it is
    # divided by the exponent here, where it sets the pace of the ageing clock.
    activation_j_mol: float = Field(
        default=57300, ge=0, le=2e5, description="How heat speeds ageing."
    )
    fade_exponent: float = Field(
        default=0.55, ge=0.2, le=5, description="Loss grows as throughput^this."
    )
    loss_at_100_cycles: float = Field(default=0.02, gt=0, description="Of rated capacity, at 25 C.")

    fade_per_cycle: float = Field(
        default=0.0013, gt=0, lt=1, description="The particle filter's prior."
    )
    fade_spread: float = Field(default=1.0, gt=0, le=3, description="Sigma of its logarithm.")
    recovery: float = Field(
        default=0.04, gt=0, lt=1, description="Capacity that a long rest gives back."
    )
    recovery_s: float = Field(
        default=72000, gt=0, description="A rest this long gives 1/e of that."
    )

    trust: dict[Method, float] = Field(
        default_factory=dict,
        description="Each method's share of the headline; shapes has the rest.",
    )
    network: FadeNetwork | None = Field(
        default=None, validation_alias="shapes", serialization_alias="shapes"
    )
    stages: StageModel | None = None
    pack_rate: PackRate | None = None

    @model_validator(mode="after")
    def _shares(self) -> Self:
        if any(share < 0 for share in self.trust.values()) or sum(self.trust.values()) > 1.001:
            raise ValueError("shares of trust cannot be negative, or add up to more than 1")
        return self
