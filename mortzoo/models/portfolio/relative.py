"""The bases of the models that describe a portfolio relative to a reference that is taken as given."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo.data.grid import report_dropped, usable
from mortzoo.distributions.likelihoods import LIKELIHOODS
from mortzoo.distributions.prior import Prior
from mortzoo.models.core.model import Model
from mortzoo.models.core.notes import new_graph, notes, observe
from mortzoo.models.core.priors import Priors, is_fixed
from mortzoo.models.portfolio.reference import future_table, rates_at, reference_rates

#: The prior sd of a factor, 1/√nu, is 0.32 at the median, and 0.12 to 0.84 with 95% probability.
NU_PRIOR = Prior("LogNormal", mu=2.3, sigma=1)


@dataclass(frozen=True, kw_only=True, repr=False)
class RelativeModel(Model):
    """A subclass gives `_log_ratio` for the fitted cells, and `_apply` for any others."""

    likelihood: str = "poisson"

    def __post_init__(self) -> None:
        require_choice("likelihood", self.likelihood, ("poisson", "negbin"))
        super().__post_init__()

    def _log_ratio(self, rates: xr.DataArray, reference: Any) -> TensorVariable:
        """Declare the log of the portfolio's rates over the reference's `rates`, which may hold NaN."""
        raise NotImplementedError

    def _apply(
        self, posterior: xr.Dataset, data: xr.Dataset, reference: Any, table: xr.DataArray, ages: np.ndarray
    ) -> np.ndarray:
        """Rates on (chain, draw, age, year) at `ages`, given a `table` of the reference on its own ages."""
        raise NotImplementedError

    def build(self, data: xr.Dataset, reference: Any = None) -> pm.Model:
        grid = self._grid(data)
        rates = reference_rates(reference, grid)
        rates = rates.where((rates > 0) & (rates < np.inf))
        report_dropped(grid)
        likelihood = LIKELIHOODS[self.likelihood]
        with new_graph(grid) as graph:
            log_ratio = self._log_ratio(rates, reference)
            pm.Deterministic("rate", pt.exp(log_ratio) * rates.values, dims=self.dims)
            if "theta" not in graph.named_vars:
                pm.Deterministic("theta", (pt.exp(log_ratio) * _shares(rates)).sum(axis=-1), dims="age")
            parameters = [self.prior(name, positive=True) for name in likelihood.priors]
            predictor = log_ratio + np.log(rates.fillna(1).values)
            observe("deaths", likelihood, predictor, grid, [self._along(p, None) for p in parameters])
        return graph

    def project(
        self,
        posterior: xr.Dataset,
        data: xr.Dataset,
        horizon: int,
        rng: np.random.Generator,
        reference: Any = None,
    ) -> xr.DataArray:
        """The fitted relation, applied to the reference's future."""
        years = int(data.year[-1]) + np.arange(1, horizon + 1)
        table = future_table(reference, data, years, posterior, rng)
        coords = data.coords.to_dataset().drop_dims("year").assign_coords(year=years).coords
        rates = self._apply(posterior, data, reference, table, data.age.values)
        sampling = {"chain": posterior.chain.values, "draw": posterior.draw.values}
        return xr.DataArray(rates, dims=("chain", "draw", *self.dims), coords=sampling | dict(coords))


def _shares(rates: xr.DataArray) -> np.ndarray:
    """Each year's share of the deaths expected at an age; equal shares at an age without exposure."""
    data = notes().data
    expected = np.where(usable(data), data.exposure.values * rates.values, 0)
    expected[~expected.any(axis=1)] = 1
    return expected / expected.sum(axis=1, keepdims=True)


@dataclass(frozen=True, kw_only=True, repr=False)
class FactorModel(RelativeModel):
    """The portfolio's rate is the reference's times a factor `theta` for each age, the same in every year."""

    def _factors_at(
        self, posterior: xr.Dataset, reference: Any, ages: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws on (chain, draw, age) of the factors at any ages, fitted or not."""
        raise NotImplementedError

    def _apply(
        self, posterior: xr.Dataset, data: xr.Dataset, reference: Any, table: xr.DataArray, ages: np.ndarray
    ) -> np.ndarray:
        return posterior.theta.sel(age=ages).values[..., None] * rates_at(table, ages).values

    def _hyperprior(self, name: str, default: Prior) -> Any:
        """The prior that the option `name` stands for: itself if it was given, a number being a fixed one."""
        given = getattr(self, name)
        if given is None:
            return default
        if name in (self.priors.edited if isinstance(self.priors, Priors) else self.priors or {}):
            raise InputError(f"{name} is set twice, as {name}= and in `priors`. Keep one.")
        return Priors({name: default}, {name: given})[name]

    def _fixed(self, name: str) -> float | None:
        """The value of a hyperparameter, unless it has a prior."""
        return float(self.priors[name]) if is_fixed(self.priors[name]) else None

    def _check_range(self, name: str, allowed: str, inside: Any) -> None:
        value = self.priors[name]
        if is_fixed(value) and not (isinstance(value, Real) and inside(value)):
            raise InputError(f"{name} must be one number {allowed}, or a prior, not {value!r}.")
