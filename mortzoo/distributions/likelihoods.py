"""The table of likelihoods that a model's `likelihood=` chooses from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt

from mortzoo.distributions.deaths import (
    LARGEST_MEAN,
    SMALLEST_DISPERSION,
    NegativeBinomialDeaths,
    PoissonDeaths,
)
from mortzoo.distributions.prior import Prior
from mortzoo.kernels.bilinear import BilinearLikelihood, NegativeBinomialBilinear, PoissonBilinear


@dataclass(frozen=True)
class Likelihood:
    #: Takes the predictor, the exposure and the family's parameter, if it has one.
    distribution: Any
    #: The same density, summed over a grid and fused with its gradient.
    kernel: BilinearLikelihood
    #: (generator, rate, exposure, parameter) -> deaths, in NumPy.
    simulate: Callable[..., np.ndarray]
    #: The family's one positive parameter, if it has one, and its default prior.
    priors: dict[str, Prior] = field(default_factory=dict)
    dims: str | None = None
    #: The central death rate that a predictor stands for.
    rate: Callable[[Any], Any] = pt.exp


def _poisson(rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    return rng.poisson(np.minimum(rate * exposure, LARGEST_MEAN))


def _negative_binomial(
    rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray, dispersion: np.ndarray
) -> np.ndarray:
    scale = np.maximum(dispersion, SMALLEST_DISPERSION)
    return _poisson(rng, rate * rng.gamma(1 / scale, scale, size=rate.shape), exposure)


# √dispersion is the extra noise in a cell's rate: 5% at the median, and 0.5% to 40% with 95% probability.
_DISPERSION = {"dispersion": Prior("LogNormal", mu=-6, sigma=2.25)}

LIKELIHOODS = {
    "poisson": Likelihood(PoissonDeaths, PoissonBilinear(), _poisson),
    "negbin": Likelihood(NegativeBinomialDeaths, NegativeBinomialBilinear(), _negative_binomial, _DISPERSION),
    "negbin_by_age": Likelihood(
        NegativeBinomialDeaths, NegativeBinomialBilinear(), _negative_binomial, _DISPERSION, dims="age"
    ),
}
