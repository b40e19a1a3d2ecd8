"""The bases of the models that fit a portfolio beside its population's own deaths, and not beside given rates."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, warn
from mortzoo.data.grid import report_dropped, usable
from mortzoo.models.core import Model
from mortzoo.models.portfolio.population import population_of, rest_of

FACTORS = ("theta", "theta_rest")


@dataclass(frozen=True, kw_only=True)
class BesidePopulation(Model):
    """A subclass gives `default_priors` and `log_rates`. Its `fitted_data` are the population's."""

    likelihoods: ClassVar = {"poisson": Model.likelihoods["poisson"]}
    #: Variables that a forecast works out again from the series behind them.
    derived: ClassVar[tuple[str, ...]] = ()

    likelihood: str = "poisson"

    def log_rates(self, years: slice | None) -> tuple[TensorVariable, TensorVariable | None]:
        """The portfolio's log rates in its `years`, or in all for a forecast, and those of any rest."""
        raise NotImplementedError

    def log_rate(self) -> TensorVariable:
        return self.log_rates(None)[0]

    def population(self, portfolio: xr.Dataset, reference: Any, quiet: bool) -> xr.Dataset:
        return population_of(portfolio, reference, quiet=quiet)

    def build(self, data: xr.Dataset, reference: Any = None) -> pm.Model:
        portfolio = self.prepare_data(data)
        report_dropped(portfolio)
        with self.new_graph(population := self.population(portfolio, reference, quiet=False)) as graph:
            own, others = self.log_rates(slice(-portfolio.year.size, None))
            # Its years are the portfolio's, while the graph's `year` is the population's.
            pm.Deterministic("rate", pt.exp(own))
            self.observe(own, portfolio)
            if others is not None and usable(rest := rest_of(population, portfolio)).any():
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
        labels = {name: coord for name, coord in data.coords.items() if "year" not in coord.dims}
        population = (
            self.population(data, reference, quiet=True).reset_coords(drop=True).assign_coords(labels)
        )
        return super().project(posterior.drop_vars(self.derived), population, horizon, rng)


@dataclass(frozen=True, kw_only=True)
class SplitPopulation(BesidePopulation):
    """The population is split into the portfolio and the rest from `entry`, the portfolio's first year with data."""

    part_of_reference: ClassVar = True
    derived: ClassVar = ("kappa",)

    def population(self, portfolio: xr.Dataset, reference: Any, quiet: bool) -> xr.Dataset:
        population = super().population(portfolio, reference, quiet)
        entry = int(portfolio.year[usable(portfolio).any("age").values][0])
        if population.year.size - (entry > population.year[0]) < 3:
            raise InputError(
                "The population needs two yearly changes besides that into the portfolio's first year."
            )
        if entry <= population.year[0] and not quiet:
            warn(
                "The population has no years before the portfolio's first, so only the ratio of the two "
                "factors can be told: theta_rest is held at 1, and theta compares the portfolio with the rest."
            )
        return population.assign(entry=entry)

    def start_values(self, data: xr.Dataset) -> dict[str, np.ndarray]:
        # The middle of U(0, 10) is far from any population's scales.
        starts, defaults = {"sigma": 0.3} | {f"{name}_sigma": 0.5 for name in FACTORS}, self.default_priors()
        unedited = [name for name in starts if name in defaults and self.priors[name] == defaults[name]]
        return {name: np.array(starts[name]) for name in unedited}
