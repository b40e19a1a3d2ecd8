"""The baseline that a model must beat: a random walk with drift at each age, with no model of mortality in it."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.data.grid import usable
from mortzoo.inference.diagnostics.standard import without_chains
from mortzoo.inference.method import Estimate, Job, serves
from mortzoo.models.components.cohorts import middle_ages
from mortzoo.models.core import Model, flat_draws, in_years, labelled, posterior_dataset

#: What a backtest takes in place of a model.
NAIVE = "naive"
#: The sd, in years of age, of the Gaussian weights that smooth the log rates.
_SMOOTHING = 1.5


@dataclass(frozen=True, kw_only=True)
class NaiveForecast(Model):
    """It starts from the last year's smoothed rates, and adds whole years of past changes, drawn at random."""

    likelihood: str = "poisson"

    def default_method(self) -> str:
        return "mle"

    def log_rate(self) -> TensorVariable:
        return pm.Flat("smoothed", dims=self.dims)

    def project(
        self, posterior: xr.Dataset, data: xr.Dataset, horizon: int, rng: np.random.Generator
    ) -> xr.DataArray:
        smoothed, seen = flat_draws(posterior)["smoothed"], np.flatnonzero(usable(data).any("age"))
        past, gaps, paths = smoothed[0][:, seen].T, np.diff(seen)[:, None], len(smoothed)
        drift = (past[-1] - past[0]) / gaps.sum()
        surprises = (np.diff(past, axis=0) - drift * gaps) / np.sqrt(gaps)
        # Each path has the drift of a past drawn again, which is the drift's uncertainty.
        times = rng.multinomial(len(gaps), np.full(len(gaps), 1 / len(gaps)), paths)
        drifts = drift + times @ surprises / np.sqrt(len(gaps) * gaps.sum())
        ahead = data.year.size - 1 - seen[-1] + horizon
        steps = drifts + surprises[rng.integers(len(gaps), size=(ahead, paths))]
        rate = np.exp(past[-1] + steps.cumsum(axis=0)[-horizon:]).transpose(1, 2, 0)
        years = int(data.year[-1]) + np.arange(1, horizon + 1)
        return labelled(rate, posterior, self.dims, in_years(data, years))


@serves("mle", NaiveForecast)
def smooth(job: Job) -> Estimate:
    """Only each age's distance from its own mean is smoothed, so that infants keep their level."""
    used, ages = usable(job.data).values, middle_ages(job.data)
    if used.any(axis=0).sum() < 3:
        raise InputError("The naive forecast needs three years with data.")
    crude = np.log((job.data.deaths + 0.5) / job.data.exposure.where(used)).fillna(0).values
    known = used.any(axis=1)
    level = np.interp(ages, ages[known], crude.sum(axis=1)[known] / used.sum(axis=1)[known])[:, None]
    # The floor lets an age with no data near it follow all the others.
    weights = np.exp(-(((ages[:, None] - ages) / _SMOOTHING) ** 2) / 2) + 1e-12
    smoothed = level + weights @ (used * (crude - level)) / np.maximum(weights @ used, 1e-300)
    posterior = posterior_dataset(job.graph, {"smoothed": smoothed[None, None]})
    return Estimate({"posterior": posterior}, without_chains("The naive forecast estimates nothing."))
