"""What the joint model does around its equations: it splits the population, starts a search and forecasts."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, warn
from mortzoo.data.grid import report_dropped, usable
from mortzoo.models.core.model import Model
from mortzoo.models.portfolio.population import labelled_as, population_of, rest_of

FACTORS = ("theta", "theta_rest")


@dataclass(frozen=True, kw_only=True)
class JointBase(Model):
    """A subclass gives `default_priors` and `log_rates`."""

    likelihoods: ClassVar = {"poisson": Model.likelihoods["poisson"]}
    part_of_reference: ClassVar = True

    likelihood: str = "poisson"

    def log_rates(self, years: slice, split: np.ndarray) -> tuple[TensorVariable, TensorVariable]:
        """The portfolio's log rates in `years`, and those of the rest, which is `split` from it in some years."""
        raise NotImplementedError

    def log_rate(self) -> TensorVariable:
        """The portfolio's log rate in every year of the population."""
        return self.log_rates(slice(None), np.array(True))[0]

    def build(self, data: xr.Dataset, reference: Any = None) -> pm.Model:
        portfolio = self.prepare_data(data)
        report_dropped(portfolio)
        population = _with_entry(population_of(portfolio, reference), portfolio)
        rest, split = rest_of(population, portfolio), (population.year >= population.entry).values
        if split.all():
            warn(
                "The population has no years before the portfolio's first, so only the ratio of the two "
                "factors can be told: theta_rest is held at 1, and theta compares the portfolio with the rest."
            )
        with self.new_graph(population) as graph:
            own, others = self.log_rates(slice(-portfolio.year.size, None), split)
            # Its years are the portfolio's, while the graph's `year` is the population's.
            pm.Deterministic("rate", pt.exp(own))
            self.observe(own, portfolio)
            if usable(rest).any():
                self.observe(others, rest, "rest_deaths")
        return graph

    def project(
        self,
        posterior: xr.Dataset,
        data: xr.Dataset,
        horizon: int,
        rng: np.random.Generator,
        reference: Any = None,
    ) -> xr.DataArray:
        population = labelled_as(_with_entry(population_of(data, reference, quiet=True), data), data)
        # The walk behind kappa goes on, and kappa follows it.
        return super().project(posterior.drop_vars("kappa"), population, horizon, rng)

    def start_values(self, data: xr.Dataset) -> dict[str, np.ndarray]:
        # The middle of U(0, 10) is far from any population's scales.
        starts = {"sigma": 0.3} | {f"{name}_sigma": 0.5 for name in FACTORS}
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
