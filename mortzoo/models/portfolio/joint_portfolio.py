"""A portfolio and its population in one model (van Berkum, Antonio and Vellekoop 2017)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice, warn
from mortzoo.data.grid import report_dropped, usable
from mortzoo.distributions.likelihoods import LIKELIHOODS
from mortzoo.distributions.log_normal_chain import LogNormalChain
from mortzoo.distributions.prior import FromData, Prior
from mortzoo.models.components import terms
from mortzoo.models.core.model import Model
from mortzoo.models.core.notes import axis, new_graph, notes, observe
from mortzoo.models.portfolio.population import age_places, population_of, rest_of

_POPULATION_PRIORS = {
    "alpha": Prior(
        "LogGamma",
        alpha=FromData("0.01 × exp(ML alpha)", lambda data: 0.01 * np.exp(data.alpha_hat.values)),
        beta=0.01,
    ),
    "beta": Prior("VonMisesFisher", mu=terms.LOADING_PRIOR.params["mu"], concentration=0.01),
    "drift": Prior("Normal", mu=FromData("ML drift", lambda data: float(data.drift_hat)), sigma=0.5),
    "sigma": Prior("Uniform", lower=0, upper=10),
}
#: For each kind of factor, the priors by what follows the factor's name.
_FACTOR_PRIORS = {
    "gamma": {"": Prior("Gamma", alpha=1, beta=1)},
    "lognormal": {"_sigma": Prior("Uniform", lower=0, upper=10), "_rho": Prior("LogitNormal", mu=0, sigma=1)},
}
_FACTORS = ("theta", "theta_rest")


@dataclass(frozen=True, kw_only=True)
class JointPortfolio(Model):
    """Lee-Carter for a population, times theta(x) in a portfolio and theta_rest(x) in the rest of it.

    The factors are independent "gamma" variables, or "lognormal" and smooth over age.
    """

    likelihood: str = "poisson"
    factors: str = "gamma"

    def default_priors(self) -> dict[str, Any]:
        require_choice("likelihood of JointPortfolio", self.likelihood, ["poisson"])
        require_choice("factors", self.factors, _FACTOR_PRIORS)
        own = _FACTOR_PRIORS[self.factors]
        return _POPULATION_PRIORS | {name + end: prior for name in _FACTORS for end, prior in own.items()}

    def build(self, data: xr.Dataset, reference: Any = None) -> pm.Model:
        portfolio = self._grid(data)
        report_dropped(portfolio)
        population = _with_entry(population_of(portfolio, reference), portfolio)
        rest, poisson = rest_of(population, portfolio), LIKELIHOODS["poisson"]
        split = (population.year >= population.entry).values
        with new_graph(population) as graph:
            alpha, beta, kappa = self._lee_carter()
            own = (alpha + self._log_factor("theta"))[:, None] + beta[:, None] * kappa[-portfolio.year.size :]
            others = alpha[:, None] + beta[:, None] * kappa
            if split.all():
                warn(
                    "The population has no years before the portfolio's first, so only the ratio of the two "
                    "factors can be told: theta_rest is held at 1, and theta compares the portfolio with the rest."
                )
            else:
                others += self._log_factor("theta_rest")[:, None] * split.astype(float)
            # Its years are the portfolio's, while the graph's `year` is the population's.
            pm.Deterministic("rate", pt.exp(own))
            observe("deaths", poisson, own, portfolio)
            if usable(rest).any():
                observe("rest_deaths", poisson, others, rest)
        return graph

    def log_rate(self) -> TensorVariable:
        """The portfolio's log rate in every year of the population."""
        alpha, beta, kappa = self._lee_carter()
        return (alpha + self._log_factor("theta"))[:, None] + beta[:, None] * kappa

    def project(
        self,
        posterior: xr.Dataset,
        data: xr.Dataset,
        horizon: int,
        rng: np.random.Generator,
        reference: Any = None,
    ) -> xr.DataArray:
        population = _with_entry(population_of(data, reference, quiet=True), data)
        labels = {name: coord for name, coord in data.coords.items() if "year" not in coord.dims}
        population = population.reset_coords(drop=True).assign_coords(labels)
        # The walk behind kappa goes on, and kappa follows it.
        return super().project(posterior.drop_vars("kappa"), population, horizon, rng)

    def _lee_carter(self) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
        alpha, beta = self.prior("alpha", dims="age"), terms.loadings(self, "beta", "sphere")
        # Kappa stands still in the portfolio's first year, or it could trade its level with both factors.
        years = axis("year")
        moves = (years != int(notes().data.entry)) | (years == years[0])
        pm.modelcontext(None).add_coord("walk_year", years[moves])
        drift, sigma = self.prior("drift"), self.prior("sigma", positive=True)
        walk = terms.random_walk("kappa_raw", drift, sigma, dims="walk_year")
        return alpha, beta, pm.Deterministic("kappa", walk[np.cumsum(moves) - 1], dims="year")

    def _log_factor(self, name: str) -> TensorVariable:
        if self.factors == "gamma":
            return pt.log(self.prior(name, dims="age", positive=True))
        sigma, rho = self.prior(f"{name}_sigma", positive=True), self._correlation(f"{name}_rho")
        return pt.log(LogNormalChain(name, sigma, rho, age_places(notes().data), dims="age"))

    def _start(self, data: xr.Dataset) -> dict[str, np.ndarray]:
        # The middle of U(0, 10) is far from any population's scales.
        starts = {"sigma": 0.3} | {f"{name}_sigma": 0.5 for name in _FACTORS}
        defaults = self.default_priors()
        return {
            name: np.array(value)
            for name, value in starts.items()
            if name in defaults and self.priors[name] == defaults[name]
        }


def _with_entry(population: xr.Dataset, portfolio: xr.Dataset) -> xr.Dataset:
    """The population with `entry`, the first year in which the portfolio has data."""
    entry = int(portfolio.year[usable(portfolio).any("age").values][0])
    if population.year.size - (entry > population.year[0]) < 3:
        raise InputError(
            "The population needs two yearly changes besides that into the portfolio's first year."
        )
    return population.assign(entry=entry)
