"""The hooks of the cause-of-death model: its graph, its forecast and the start of its search."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from mortzoo.data.grid import report_dropped
from mortzoo.models.causes import projection
from mortzoo.models.causes.layout import regressions
from mortzoo.models.causes.likelihood import observe_causes
from mortzoo.models.causes.options import CauseOptions
from mortzoo.models.causes.trends import ArctanTrend, as_trend
from mortzoo.models.core import edited_priors

_USUAL_ETA = 0.015


@dataclass(frozen=True, kw_only=True)
class CauseBase(CauseOptions):
    """A subclass gives `default_priors`, `terms` and `risk_factors`."""

    def build(self, data: xr.Dataset) -> pm.Model:
        grid = self.prepare_data(data)
        report_dropped(grid)
        layout = self.layout(grid)
        with self.new_graph(grid) as graph:
            terms = self.terms(grid.year.values, with_cohorts=self.cohort)
            rate = pt.exp(terms.log_rate()).reshape((*layout.shape, grid.year.size))
            pm.Deterministic("rate", rate, dims=(*layout.dims, "year"))
            observe_causes(self, layout, terms, *self.risk_factors(layout))
        return graph

    def project(  # type: ignore[override]
        self, posterior: xr.Dataset, data: xr.Dataset, horizon: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """The expected `rate` and `weight`, and each factor's `risk_variance` and drawn `risk_factor`."""
        years = int(data.year[-1]) + 1 + np.arange(horizon)
        future = projection.rates_and_weights(self, posterior, data, years, rng)
        growth = posterior["variance_growth"] if self.variance_growth == "estimate" else self.variance_growth
        return projection.with_factors(future, posterior, self.layout(data), growth, rng)

    def start_values(self, data: xr.Dataset) -> dict[str, np.ndarray]:
        time = data.year.values - self.origin(data)
        layout = self.layout(data)
        values = regressions(layout, time, time)
        # A prior on an eta of either sign may have its centre at zero, where the scaled curve is 0 / 0.
        etas = ("eta", self.trend, layout.shape), ("weight_eta", self.weight_trend, layout.causes.shape)
        for name, trend, shape in etas:
            if isinstance(as_trend(trend), ArctanTrend) and name in edited_priors(self):
                values[name] = np.full(shape, _USUAL_ETA)
        # An edited prior may not allow these values.
        unbounded = ("Normal", "SmoothNormal", "StudentT", "Cauchy", "Laplace", "Flat")
        own = {name for name, p in edited_priors(self).items() if getattr(p, "name", None) not in unbounded}
        return {name: value for name, value in values.items() if name.removesuffix("_raw") not in own}

    def simulate_deaths(
        self, future: xr.Dataset, posterior: xr.Dataset, rng: np.random.Generator
    ) -> xr.DataArray:
        return projection.draw_deaths(future, rng, binomial=self.likelihood == "binomial")
