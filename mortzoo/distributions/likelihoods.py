"""The table of likelihoods that a model's `likelihood=` chooses from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from mortzoo.data.exposure import initial_exposure
from mortzoo.data.grid import refuse_cells
from mortzoo.distributions.deaths import (
    LARGEST_MEAN,
    SMALLEST_DISPERSION,
    BinomialDeaths,
    LogNormalDeaths,
    NegativeBinomialDeaths,
    PoissonDeaths,
)
from mortzoo.distributions.prior import Prior
from mortzoo.kernels.bilinear import (
    FEWEST_DEATHS,
    BilinearLikelihood,
    BinomialBilinear,
    NegativeBinomialBilinear,
    NormalBilinear,
    PoissonBilinear,
)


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
    #: The predictor that stands for a central rate, in NumPy.
    link: Callable[[Any], Any] = np.log
    #: The exposure that `distribution` takes, from the data. `kernel` and `simulate` take the central one.
    exposure: Callable[[xr.Dataset], xr.DataArray] = itemgetter("exposure")
    #: For a binomial, what each death adds to the central exposure to give the number of trials.
    trials_a_death: float | None = None
    #: Whether the parameter is a variance beyond Poisson's, which the data can hardly tell from zero.
    overdispersed: bool = False
    #: False if `kernel` is another family's, and so must not stand in for `distribution`.
    fused: bool = True


def _poisson(rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    return rng.poisson(np.minimum(rate * exposure, LARGEST_MEAN))


def _negative_binomial(
    rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray, dispersion: np.ndarray
) -> np.ndarray:
    scale = np.maximum(dispersion, SMALLEST_DISPERSION)
    return _poisson(rng, rate * rng.gamma(1 / scale, scale, size=rate.shape), exposure)


def _binomial(rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    # As many lives as are expected to live that exposure, rounded at random.
    lives = np.minimum(exposure / special.exprel(-rate), LARGEST_MEAN)
    return rng.binomial(np.floor(lives + rng.random(lives.shape)).astype("int64"), -np.expm1(-rate))


def _lives(data: xr.Dataset) -> xr.DataArray:
    lives = initial_exposure(data)
    advice = "The binomial likelihood cannot fit them: drop those ages or use another likelihood."
    refuse_cells(data.deaths > lives, "More deaths than initial exposure", advice)
    return lives


def _log_normal(
    rng: np.random.Generator, rate: np.ndarray, exposure: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    deaths = rate * exposure * np.exp(noise * rng.standard_normal(rate.shape))
    return np.where(deaths < FEWEST_DEATHS, 0, deaths)


# √dispersion is the extra noise in a cell's rate: 5% at the median, and 0.5% to 40% with 95% probability.
_DISPERSION = {"dispersion": Prior("LogNormal", mu=-6, sigma=2.25)}
_NEGATIVE_BINOMIAL = Likelihood(
    NegativeBinomialDeaths, NegativeBinomialBilinear(), _negative_binomial, _DISPERSION, overdispersed=True
)

LIKELIHOODS = {
    "poisson": Likelihood(PoissonDeaths, PoissonBilinear(), _poisson),
    "negbin": _NEGATIVE_BINOMIAL,
    "negbin_by_age": replace(_NEGATIVE_BINOMIAL, dims="age"),
    # With q = 1 − exp(−m), as in the life tables, the rate is softplus(logit q).
    "binomial": Likelihood(
        BinomialDeaths,
        BinomialBilinear(),
        _binomial,
        rate=pt.softplus,
        link=lambda rate: np.log(np.expm1(rate)),
        exposure=_lives,
        trials_a_death=0.5,
    ),
    "normal": Likelihood(
        LogNormalDeaths, NormalBilinear(), _log_normal, {"noise": Prior("LogNormal", mu=-2.5, sigma=1.1)}
    ),
}
