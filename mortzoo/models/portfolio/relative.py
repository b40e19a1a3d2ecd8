"""The base of the models that describe a portfolio relative to a reference that is taken as given."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo.data.grid import report_dropped, usable
from mortzoo.models.core import Model, evaluate, flat_draws, in_years, labelled
from mortzoo.models.portfolio.reference import future_table, mean_table, rates_at

_VALUES_AT_ONCE = 5_000_000


class Baseline:
    """A reference's rates as a graph sees them: constants in a fit, and in a forecast perhaps one table a draw."""

    def __init__(self, reference: Any, table: xr.DataArray, ages: np.ndarray) -> None:
        #: The reference as the user gave it, the ages of its table, and the portfolio's ages.
        self.source, self.table_ages, self.ages = reference, table.age.values, ages
        self._rates, self._rows = table.values, table.indexes["age"].get_indexer(ages)
        self._inputs: dict[TensorVariable, Callable[[np.ndarray], np.ndarray]] = {}

    def tensor(self, function: Callable[[np.ndarray], np.ndarray]) -> TensorVariable:
        """A NumPy function of the table's rates, on (..., age, year), which must keep any leading axes."""
        if self._rates.ndim == 2:
            return pt.as_tensor(function(self._rates))
        variable = pt.tensor(dtype="float64", shape=function(self._rates[0, 0]).shape)
        self._inputs[variable] = function
        return variable

    def log_rates(self, rates: np.ndarray) -> np.ndarray:
        """The log of a table at the portfolio's ages, and NaN where it has no positive rate."""
        own = rates[..., self._rows, :]
        return np.log(np.where((self._rows >= 0)[:, None] & (own > 0) & (own < np.inf), own, np.nan))

    def evaluate(self, graph: pm.Model, expression: TensorVariable, posterior: xr.Dataset) -> np.ndarray:
        """An expression on (chain, draw, ...), with each draw of the posterior beside its own table."""
        draws, shape = flat_draws(posterior), (posterior.chain.size, posterior.draw.size)
        tables, parts = self._rates.reshape(-1, *self._rates.shape[-2:]), []
        step = 1 + _VALUES_AT_ONCE // (1 + sum(math.prod(variable.type.shape) for variable in self._inputs))
        for chunk in (slice(start, start + step) for start in range(0, math.prod(shape), step)):
            inputs = {variable: function(tables[chunk]) for variable, function in self._inputs.items()}
            parts.append(evaluate(graph, expression, {name: draws[name][chunk] for name in draws} | inputs))
        return np.concatenate(parts).reshape(*shape, *parts[0].shape[1:])


@dataclass(frozen=True, kw_only=True, repr=False)
class RelativeModel(Model):
    """A subclass gives `log_ratio`, from which both the fit and the forecast follow."""

    likelihoods: ClassVar = {name: Model.likelihoods[name] for name in ("poisson", "negbin")}

    likelihood: str = "poisson"

    def log_ratio(self, reference: Baseline) -> TensorVariable:
        """Declare the log of the portfolio's rates over the reference's, on (age, year)."""
        raise NotImplementedError

    def build(self, data: xr.Dataset, reference: Any = None) -> pm.Model:
        grid = self.prepare_data(data)
        table = mean_table(reference, grid)
        rates = rates_at(table, grid.age.values, usable(grid).values)
        rates = rates.where((rates > 0) & (rates < np.inf))
        report_dropped(grid)
        with self.new_graph(grid) as graph:
            log_ratio = self.log_ratio(Baseline(reference, table, grid.age.values))
            pm.Deterministic("rate", pt.exp(log_ratio) * rates.values, dims=self.dims)
            if "theta" not in graph.named_vars:
                pm.Deterministic("theta", (pt.exp(log_ratio) * _shares(grid, rates)).sum(axis=-1), dims="age")
            self.observe(self._predictor(log_ratio + np.log(rates.fillna(1).values)), grid)
        return graph

    def _predictor(self, log_rate: TensorVariable) -> TensorVariable:
        """A binomial takes the logit of q = 1 − exp(−m), so that the relation stays one between central rates."""
        if self.likelihoods[self.likelihood].trials_a_death is None:
            return log_rate
        rate = pt.exp(log_rate)
        return rate + pt.log(-pt.expm1(-rate))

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
        rates = self.rates_beside(table, data.age.values, posterior, data, reference)
        return labelled(rates.reshape(-1, *rates.shape[2:]), posterior, self.dims, in_years(data, years))

    def rates_beside(
        self, table: xr.DataArray, ages: np.ndarray, posterior: xr.Dataset, data: xr.Dataset, reference: Any
    ) -> np.ndarray:
        """Rates on (chain, draw, age, year) at `ages`, given a `table` of the reference on its own ages."""
        rates, baseline = rates_at(table, ages).values, Baseline(reference, table, ages)
        with self.new_graph(data) as graph:
            ratio = pt.exp(self.log_ratio(baseline))
        return baseline.evaluate(graph, ratio, posterior) * rates


def _shares(data: xr.Dataset, rates: xr.DataArray) -> np.ndarray:
    """Each year's share of the deaths expected at an age; equal shares at an age without exposure."""
    expected = np.where(usable(data), data.exposure.values * rates.values, 0)
    expected[~expected.any(axis=1)] = 1
    return expected / expected.sum(axis=1, keepdims=True)
