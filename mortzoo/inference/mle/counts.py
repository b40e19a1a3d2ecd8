"""One grid of deaths under a likelihood, in NumPy: what maximum likelihood and the bootstrap work on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from mortzoo.distributions.deaths import SMALLEST_DISPERSION
from mortzoo.distributions.likelihoods import LIKELIHOODS, Likelihood
from mortzoo.models.components.bilinear_estimate import poisson_cells
from mortzoo.models.core.evaluation import numpy_function

# The range searched for a family's parameter. At the lower end no data tell it from zero.
_LOWEST, _HIGHEST = np.log(1e-10), np.log(1e4)
_DIFFERENCE = 1e-4


@dataclass(frozen=True)
class Sample:
    """Rows run over every axis but the year. Cells that are left out have zero deaths and exposure."""

    family: str
    deaths: np.ndarray
    exposure: np.ndarray
    #: For each row, which entry of the family's parameter it has.
    groups: np.ndarray

    @property
    def likelihood(self) -> Likelihood:
        return LIKELIHOODS[self.family]

    @cached_property
    def used(self) -> np.ndarray:
        return self.exposure > 0

    @cached_property
    def base(self) -> np.ndarray:
        """What the deaths are a share of: the lives at the start for the binomial, and otherwise the exposure."""
        return self.exposure + self.deaths / 2 if self.family == "binomial" else self.exposure

    def with_deaths(self, deaths: np.ndarray) -> "Sample":
        """Other deaths from the same `base`."""
        exposure = self.base - deaths / 2 if self.family == "binomial" else self.exposure
        return replace(self, deaths=np.asarray(deaths, float), exposure=exposure)

    def only(self, kept: np.ndarray) -> "Sample":
        return replace(self, deaths=self.deaths * kept, exposure=self.exposure * kept)

    def mean(self, predictor: np.ndarray) -> np.ndarray:
        """The deaths that a predictor fits exactly."""
        return self.base * self.share(predictor)

    def share(self, predictor: np.ndarray) -> np.ndarray:
        return special.expit(predictor) if self.family == "binomial" else np.exp(predictor)

    def rate(self, predictor: np.ndarray) -> np.ndarray:
        return _rate_function(self.family)(predictor)[0]

    def crude(self) -> np.ndarray:
        """The predictor of each cell's crude rate, with half a death where there are none."""
        deaths = np.where(self.deaths > 0, self.deaths, 0.5)
        return self.likelihood.link(deaths / np.where(self.used, self.exposure, 1))

    def slopes(self, predictor: np.ndarray, parameter: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log likelihood less its constant, and its slopes in each predictor and each log parameter."""
        rows, years = predictor.shape
        terms = np.zeros(rows), np.zeros((0, rows)), np.zeros((0, years)), predictor.ravel()
        by_row = np.log(np.maximum(parameter, SMALLEST_DISPERSION))[self.groups]
        places = np.arange(predictor.size).reshape(rows, years)
        value, *_, by_cell, by_row = self.likelihood.kernel.run(
            *terms, by_row, places, self.deaths, self.exposure
        )
        return float(value), by_cell.reshape(rows, years), np.bincount(self.groups, by_row)

    def cells(self, predictor: np.ndarray, parameter: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """As `bilinear_estimate.Cells`."""
        if self.family == "poisson":
            return poisson_cells(self.deaths, self.exposure)(predictor)
        value, slope, _ = self.slopes(predictor, parameter)
        weight = (slope - self.slopes(predictor + _DIFFERENCE, parameter)[1]) / _DIFFERENCE
        return value, slope, np.maximum(weight, 0)

    def loglik(self, predictor: np.ndarray, parameter: np.ndarray) -> float:
        varying = (self.cells if self.family == "poisson" else self.slopes)(predictor, parameter)[0]
        return float(varying + self.likelihood.kernel.constant(self.deaths, self.exposure)[self.used].sum())

    def best_parameter(self, predictor: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """The family's parameter at its maximum, which is exactly zero where the likelihood rises towards it."""
        low, high = np.full(guess.size, _LOWEST), np.full(guess.size, _HIGHEST)
        inside = self.slopes(predictor, np.exp(low))[2] > 0
        here = np.log(np.where(guess > 0, guess, 1e-3))
        for _ in range(60):
            slope, bend = self.parameter_curvature(predictor, np.exp(here))
            low, high = np.where(slope > 0, here, low), np.where(slope > 0, high, here)
            newton = here + np.clip(slope / np.maximum(bend, 1e-300), -3, 3)
            here, before = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2), here
            if np.all(np.abs(here - before)[inside] < 1e-4):
                break
        return np.where(inside, np.exp(here), 0)

    def parameter_curvature(
        self, predictor: np.ndarray, parameter: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slope, and minus the second derivative, in each log parameter."""
        slope, beyond = (self.slopes(predictor, parameter * np.exp(move))[2] for move in (0, _DIFFERENCE))
        return slope, (slope - beyond) / _DIFFERENCE


@dataclass(frozen=True)
class Solution:
    #: The estimate, in the solver's own coordinates.
    point: Any
    predictor: np.ndarray
    #: The family's parameter; a placeholder where it has none.
    parameter: np.ndarray
    reached: bool

    def light(self) -> "Solution":
        """All that `Solver.posterior` reads, which a thousand replicates can afford to keep."""
        point = self.point.light() if hasattr(self.point, "light") else self.point
        return replace(self, point=point, predictor=self.predictor[:, -1:].copy())


#: From a sample and its fitted predictor to an adjusted predictor.
Refit = Callable[[Sample, np.ndarray], np.ndarray]


class Solver(Protocol):
    """Maximum likelihood for one model on one layout of cells, for any deaths in them."""

    sample: Sample

    def solve(self, sample: Sample, start: Solution | None = None) -> Solution:
        """The maximum. `start` is the solution for like deaths, if there is one."""

    def through(self, predictor: np.ndarray, near: Solution) -> Solution:
        """The parameters that give a predictor, which the model must be able to."""

    def count(self, solution: Solution) -> float:
        """The number of free parameters."""

    def posterior(self, solutions: list[Solution]) -> xr.Dataset:
        """The solutions as the draws of one chain, each with its time-series parameters."""


@cache
def _rate_function(family: str) -> Any:
    predictor = pt.dmatrix()
    return numpy_function([predictor], [LIKELIHOODS[family].rate(predictor)])


def settled(sample: Sample, predictor: np.ndarray, parameter: np.ndarray) -> tuple[np.ndarray, bool]:
    """The best parameter for a predictor, and whether it is no better than the one given."""
    best = sample.best_parameter(predictor, parameter)
    return best, sample.slopes(predictor, best)[0] - sample.slopes(predictor, parameter)[0] < 1e-6
