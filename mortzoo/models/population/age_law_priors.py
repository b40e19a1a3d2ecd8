"""Default priors of the laws of age that a `Prior` cannot state. Saved fits hold these classes' names and fields."""

from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo.distributions.prior import Dims
from mortzoo.models.core import Part, declare


@dataclass(frozen=True)
class LevelGiven(Part):
    """The level at birth of a term that is log-normal at age 80. Ignoring the slope would make it absurd there."""

    slope: str
    mu: float
    sigma: float
    #: Whether the slope is a yearly factor, such as 1.1.
    factor: bool = False

    def __call__(self, name: str, dims: Dims) -> TensorVariable:
        slope = pm.modelcontext(None)[self.slope]
        return pm.LogNormal(name, self.mu - 80 * (pt.log(slope) if self.factor else slope), self.sigma)

    def __repr__(self) -> str:
        return f"LogNormal(mu={self.mu} - 80 {'log ' * self.factor}{self.slope}, sigma={self.sigma})"


@dataclass(frozen=True)
class RootGiven(Part):
    """A parameter whose power is log-normal. The data fix that power, so its log is what the sampler moves."""

    power: str
    mu: float
    sigma: float

    def __call__(self, name: str, dims: Dims) -> TensorVariable:
        raw = declare(pm.Normal(f"{name}_raw", self.mu, self.sigma), working=name)
        return pm.Deterministic(name, pt.exp(raw / pm.modelcontext(None)[self.power]))

    def __repr__(self) -> str:
        return f"LogNormal(mu={self.mu} / {self.power}, sigma={self.sigma} / {self.power})"


@dataclass(frozen=True)
class BetaBetween(Part):
    """A beta law on a range. It fades out at the ends, where a truncated law would leave the sampler a long tail."""

    lower: float
    upper: float
    alpha: float
    beta: float

    def __call__(self, name: str, dims: Dims) -> TensorVariable:
        raw = declare(pm.Beta(f"{name}_raw", self.alpha, self.beta), working=name, scale=False)
        return pm.Deterministic(name, self.lower + (self.upper - self.lower) * raw)

    def __repr__(self) -> str:
        return f"{self.lower} + {self.upper - self.lower} Beta(alpha={self.alpha}, beta={self.beta})"
