"""The two-step estimate: actual over expected deaths, at the population's maximum-likelihood rates."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from mortzoo._errors import InputError, warn
from mortzoo.data.grid import report_dropped, usable
from mortzoo.inference.diagnostics.standard import without_chains
from mortzoo.inference.method import Estimate, Job, serves
from mortzoo.models.core import edited_priors
from mortzoo.models.portfolio.population import population_of
from mortzoo.models.portfolio.two_step import PLUGGED_IN, TwoStep


@serves("mle", TwoStep)
def two_step(job: Job) -> Estimate:
    if job.draws is not None:
        raise InputError("The two-step estimate is one point. For `draws` of theta, use method='nuts'.")
    if edited_priors(job.model):
        warn("Maximum likelihood does not use the prior for theta. method='nuts' does.")
    portfolio = job.data
    report_dropped(portfolio)
    population = population_of(portfolio, job.reference)
    hats = xr.Dataset({name: population[f"{name}_hat"] for name in PLUGGED_IN}).reset_coords(drop=True)
    rates = np.exp(hats.alpha + hats.beta * hats.kappa.sel(year=portfolio.year.values)).values
    used = usable(portfolio).values
    deaths, expected = np.where(used, [portfolio.deaths.values, portfolio.exposure.values * rates], 0)

    by_age = deaths.sum(axis=1), expected.sum(axis=1)
    seen = used.any(axis=1)
    theta = _ratio(*by_age, deaths.sum() / expected.sum())
    if empty := int((theta[seen] == 0).sum()):
        warn(
            f"{empty} of {seen.sum()} ages have no deaths, so their factor and their forecast deaths are zero. "
            "JointPortfolio and PoissonGamma shrink such factors towards one."
        )
    fitted = _log_poisson(deaths, theta[:, None] * expected)[used]
    left_out = _log_poisson(deaths, _without_each_cell(deaths, expected, used) * expected)[used]
    statistics = {"loglik": fitted.sum(), "n_parameters": seen.sum(), "n_observations": used.sum()}
    groups = {
        "posterior": hats.assign(theta=("age", theta)).expand_dims(chain=[0], draw=[0]).copy(deep=True),
        "statistics": xr.Dataset(statistics),
        "leave_one_out": xr.Dataset({"elpd": ("cell", left_out), "penalty": ("cell", fitted - left_out)}),
    }
    message = f"Maximum likelihood in two steps: log likelihood {fitted.sum():,.2f}, {seen.sum()} factors."
    return Estimate(groups, without_chains(message), priors={})


def _ratio(deaths: np.ndarray, expected: np.ndarray, otherwise: Any) -> np.ndarray:
    return np.where(expected > 0, deaths / np.where(expected > 0, expected, 1), otherwise)


def _without_each_cell(deaths: np.ndarray, expected: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Each cell's factor as estimated from the others. No deaths count as half of one, or a score would be −∞."""
    factor: Any = 1.0
    for axis in (None, 1):
        actual, due, cells = (grid.sum(axis, keepdims=True) - grid for grid in (deaths, expected, 1 * used))
        factor = _ratio(np.where(actual > 1e-9, actual, 0.5), due * (cells > 0), factor)
    return factor


def _log_poisson(deaths: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return special.xlogy(deaths, mean) - mean - special.gammaln(deaths + 1)
