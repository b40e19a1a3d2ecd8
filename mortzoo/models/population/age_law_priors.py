"""Default priors of the laws of age that a `Prior` cannot state. Any prior can take their place."""

from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo.distributions.prior import Dims
from mortzoo.models.core import ModelsOwn, declare


@dataclass(frozen=True, repr=False)
class Level(ModelsOwn):
    """The level at birth of a term that is log-normal at age 80. Ignoring the slope would make it absurd there."""

    slope: str
    #: Whether the slope is given as a yearly factor, such as 1.1.
    factor: bool
    mu: float
    sigma: float

    def __call__(self, name: str, dims: Dims) -> TensorVariable:
        slope = pm.modelcontext(None)[self.slope]
        return pm.LogNormal(name, self.mu - 80 * (pt.log(slope) if self.factor else slope), self.sigma)


def level_given(slope: str, *, mu: float, sigma: float, factor: bool = False) -> Level:
    text = f"LogNormal(mu={mu} - 80 {'log ' * factor}{slope}, sigma={sigma})"
    return Level(text, slope, factor, mu, sigma)


@dataclass(frozen=True, repr=False)
class Root(ModelsOwn):
    """For a parameter whose power is log-normal. The data fix that power, so it is what the sampler moves."""

    power: str
    mu: float
    sigma: float

    def __call__(self, name: str, dims: Dims) -> TensorVariable:
        raw = declare(pm.Normal(f"{name}_raw", self.mu, self.sigma), working=name)
        return pm.Deterministic(name, pt.exp(raw / pm.modelcontext(None)[self.power]))


def root_given(power: str, *, mu: float, sigma: float) -> Root:
    return Root(f"LogNormal(mu={mu} / {power}, sigma={sigma} / {power})", power, mu, sigma)


@dataclass(frozen=True, repr=False)
class Stretched(ModelsOwn):
    """A beta law on a range. It fades out at the ends, where a truncated law would leave the sampler a long tail."""

    lower: float
    upper: float
    alpha: float
    beta: float

    def __call__(self, name: str, dims: Dims) -> TensorVariable:
        raw = declare(pm.Beta(f"{name}_raw", self.alpha, self.beta), working=name, scale=False)
        return pm.Deterministic(name, self.lower + (self.upper - self.lower) * raw)


def between(lower: float, upper: float, *, alpha: float, beta: float) -> Stretched:
    text = f"{lower} + {upper - lower} Beta(alpha={alpha}, beta={beta})"
    return Stretched(text, lower, upper, alpha, beta)
