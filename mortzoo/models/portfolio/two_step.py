"""The usual practice, as a baseline: fit the population, then scale its rates to the portfolio age by age."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from mortzoo._errors import require_choice
from mortzoo.data.grid import report_dropped
from mortzoo.distributions.likelihoods import LIKELIHOODS
from mortzoo.distributions.prior import Prior
from mortzoo.models.core.evaluation import check_size, flat_draws, labelled
from mortzoo.models.core.model import Model
from mortzoo.models.core.notes import new_graph, observe
from mortzoo.models.portfolio.population import population_of

#: The population's parameters, which the second step takes as known.
PLUGGED_IN = ("alpha", "beta", "kappa", "drift", "sigma")
#: Stands for an estimate of zero under a logarithm.
_TINY = np.float64(1e-300)


@dataclass(frozen=True, kw_only=True)
class TwoStep(Model):
    """The population's maximum-likelihood Lee-Carter rates, taken as known, times a factor theta(x).

    The default method estimates theta as actual over expected deaths. Its prior serves the Bayesian methods.
    """

    likelihood: str = "poisson"

    def default_priors(self) -> dict[str, Any]:
        require_choice("likelihood of TwoStep", self.likelihood, ["poisson"])
        return {"theta": Prior("Gamma", alpha=1, beta=1)}

    def build(self, data: xr.Dataset, reference: Any = None) -> pm.Model:
        portfolio = self._grid(data)
        report_dropped(portfolio)
        population = population_of(portfolio, reference)
        with new_graph(population) as graph:
            hats = [population[f"{name}_hat"] for name in PLUGGED_IN]
            alpha, beta, kappa, *_ = (
                pm.Deterministic(name, pt.as_tensor(hat.values), dims=hat.dims)
                for name, hat in zip(PLUGGED_IN, hats, strict=True)
            )
            level = alpha + pt.log(pt.maximum(self.prior("theta", dims="age", positive=True), _TINY))
            log_rate = level[:, None] + beta[:, None] * kappa[-portfolio.year.size :]
            # Its years are the portfolio's, while the graph's `year` is the population's.
            pm.Deterministic("rate", pt.exp(log_rate))
            observe("deaths", LIKELIHOODS["poisson"], log_rate, portfolio)
        return graph

    def project(
        self,
        posterior: xr.Dataset,
        data: xr.Dataset,
        horizon: int,
        rng: np.random.Generator,
        reference: Any = None,
    ) -> xr.DataArray:
        """Kappa walks on with its estimated drift and sigma."""
        draws = flat_draws(posterior)
        check_size("The forecast", draws["theta"].size * horizon)
        steps = draws["drift"] + draws["sigma"] * rng.standard_normal((horizon, len(draws["theta"])))
        kappa = draws["kappa"][:, -1:] + steps.cumsum(axis=0).T
        level = draws["theta"] * np.exp(draws["alpha"])
        rate = level[..., None] * np.exp(draws["beta"][..., None] * kappa[:, None])
        years = int(data.year[-1]) + np.arange(1, horizon + 1)
        coords = data.coords.to_dataset().drop_dims("year").assign_coords(year=years).coords
        return labelled(rate, posterior, self.dims, coords)

    def _default_method(self) -> str:
        return "mle"
