"""The usual practice, as a baseline: fit the population, then scale its rates to the portfolio age by age."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo.data.grid import report_dropped
from mortzoo.distributions.prior import Prior
from mortzoo.models.components.walks import Steps, carry_on
from mortzoo.models.core.graph import axis
from mortzoo.models.core.model import Model
from mortzoo.models.core.roles import declare
from mortzoo.models.portfolio.population import labelled_as, population_of

#: The population's parameters, which the second step takes as known.
PLUGGED_IN = ("alpha", "beta", "kappa", "drift", "sigma")
#: Stands for an estimate of zero under a logarithm.
_TINY = np.float64(1e-300)


@dataclass(frozen=True, kw_only=True)
class TwoStep(Model):
    """The population's maximum-likelihood Lee-Carter rates, taken as known, times a factor theta(x).

    D(x, t) ~ Poisson(E(x, t) theta(x) exp(alpha(x) + beta(x) kappa(t))), and in a forecast kappa walks on
    with its estimated drift and sigma.

    The default method estimates theta as actual over expected deaths. Its prior serves the Bayesian methods.
    """

    likelihoods: ClassVar = {"poisson": Model.likelihoods["poisson"]}

    likelihood: str = "poisson"

    def default_priors(self) -> dict[str, Any]:
        return {"theta": Prior("Gamma", alpha=1, beta=1)}

    def log_rate(self, years: slice = slice(None), least_theta: Any = 0) -> TensorVariable:
        alpha, beta, kappa, drift, sigma = map(self._plugged_in, PLUGGED_IN)
        carry_on({"kappa": Steps(drift, sigma)}, [kappa])
        level = alpha + pt.log(pt.maximum(self.prior("theta", dims="age", positive=True), least_theta))
        return level[:, None] + declare(beta, loading_of=kappa)[:, None] * kappa[years]

    def build(self, data: xr.Dataset, reference: Any = None) -> pm.Model:
        portfolio = self.prepare_data(data)
        report_dropped(portfolio)
        with self.new_graph(population_of(portfolio, reference)) as graph:
            log_rate = self.log_rate(slice(-portfolio.year.size, None), _TINY)
            # Its years are the portfolio's, while the graph's `year` is the population's.
            pm.Deterministic("rate", pt.exp(log_rate))
            self.observe(log_rate, portfolio)
        return graph

    def project(
        self,
        posterior: xr.Dataset,
        data: xr.Dataset,
        horizon: int,
        rng: np.random.Generator,
        reference: Any = None,
    ) -> xr.DataArray:
        return super().project(
            posterior, labelled_as(population_of(data, reference, quiet=True), data), horizon, rng
        )

    def default_method(self) -> str:
        return "mle"

    def _plugged_in(self, name: str) -> TensorVariable:
        estimate = self.fitted_data()[f"{name}_hat"]
        if "year" in estimate.dims:  # a forecast's graph has more years, which the walk then fills
            estimate = estimate.reindex(year=axis("year"))
        return pm.Deterministic(name, pt.as_tensor(estimate.values), dims=estimate.dims)
