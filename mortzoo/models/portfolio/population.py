"""The population that a portfolio belongs to: checked against it, and split from it."""

from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.data.grid import refuse_cells, to_grid, usable
from mortzoo.models.components.bilinear_estimate import poisson_lee_carter

#: Counts that differ by less than this share are equal.
_ROUNDING = 1e-9


def population_of(portfolio: xr.Dataset, reference: Any, *, quiet: bool = False) -> xr.Dataset:
    """The population at the portfolio's ages up to its last year, with its maximum-likelihood Lee-Carter fit.

    The estimates are `alpha_hat`, `beta_hat`, `kappa_hat`, `drift_hat` and `sigma_hat`.
    """
    whole = _counts(portfolio, reference)
    ages, years = portfolio.age.values, portfolio.year.values
    outside = ~(portfolio.age.isin(whole.age) & portfolio.year.isin(whole.year))
    span = ", ".join(f"{dim}s {whole[dim].values[0]}-{whole[dim].values[-1]}" for dim in ("age", "year"))
    advice = f"The population holds {span}; select a part of the portfolio within them."
    refuse_cells(outside, "The portfolio lies outside its population", advice)
    population = whole.sel(age=ages, year=slice(years[-1]))
    if "age_width" in portfolio.coords and "age_width" in population.coords:
        unlike = portfolio.age_width.reset_coords(drop=True) != population.age_width.reset_coords(drop=True)
        refuse_cells(unlike, "The portfolio and its population group ages differently", "Use mz.group_ages.")
    own, theirs = (
        grid.coords.get("pooled_years", xr.ones_like(grid.year)) for grid in (portfolio, population)
    )
    if (own.values != theirs.sel(year=years).values).any():
        raise InputError(
            "The portfolio and its population must be by the same periods, or both by single years."
        )
    if population.year.size < 3:
        raise InputError(f"The population needs three years or more up to {years[-1]}, to show a trend.")
    refuse_cells(
        ~(population.deaths.where(usable(population)).sum("year") > 0),
        "The population has no deaths",
        "Leave such ages out of the portfolio, or group them with mz.group_ages.",
    )
    if whole.year[-1] > years[-1] and not quiet:
        warn(f"The population's years after {years[-1]}, the portfolio's last, are not used.")
    alpha, beta, kappa = poisson_lee_carter(population.deaths.values, population.exposure.values)
    # Years without data, as between the middles of periods, follow the drift and add no steps of their own.
    seen = np.flatnonzero(usable(population).any("age").values)
    drift, sigma = np.diff(kappa).mean(), np.diff(kappa).std()
    if 1 < seen.size < kappa.size:
        steps, gaps, time = np.diff(kappa[seen]), np.diff(seen), np.arange(kappa.size)
        drift = steps.sum() / gaps.sum()
        sigma = np.sqrt(np.mean((steps - drift * gaps) ** 2 / gaps))
        kappa = kappa + drift * (time - time.clip(seen[0], seen[-1]))
        alpha, kappa = alpha + beta * kappa[0], kappa - kappa[0]
    return population.assign(
        alpha_hat=("age", alpha),
        beta_hat=("age", beta),
        kappa_hat=("year", kappa),
        drift_hat=drift,
        sigma_hat=sigma,
    )


def _counts(portfolio: xr.Dataset, reference: Any) -> xr.Dataset:
    # A Fit, which this layer cannot import, stands for the data it was fitted to.
    counts = reference.data if hasattr(reference, "posterior") else reference
    if not isinstance(counts, xr.Dataset) or not {"deaths", "exposure"} <= set(counts.data_vars):
        raise InputError(
            "This model needs the population's deaths and exposure as `reference` (--reference): "
            "a Dataset, or a fit to one. Rates alone are not enough."
        )
    if "sex" in counts.dims and "sex" in portfolio.coords and portfolio.sex.item() in counts.sex.values:
        counts = counts.sel(sex=portfolio.sex.item())
    try:
        return to_grid(counts)
    except InputError as error:
        raise InputError(f"In the reference population: {error}") from None


def rest_of(population: xr.Dataset, portfolio: xr.Dataset) -> xr.Dataset:
    """The population less the portfolio. A cell that the portfolio lacks stays whole."""
    part = portfolio.where(usable(portfolio), 0).reindex(year=population.year, fill_value=0)
    rest = population[["deaths", "exposure"]].copy()
    for name, verb in (("deaths", "exceed"), ("exposure", "exceeds")):
        whole = population[name]
        left = whole - part[name].values
        refuse_cells(
            left < -_ROUNDING * whole,
            f"The portfolio's {name} {verb} its population's",
            "The reference must be a population that contains the portfolio.",
        )
        rest[name] = left.where(~(left <= _ROUNDING * whole), 0)
    refuse_cells(
        (rest.deaths > 0) & (rest.exposure == 0),
        "The portfolio has all of its population's exposure but not all of its deaths",
    )
    return rest


def age_places(grid: xr.Dataset) -> np.ndarray:
    """Where each age stands in a run of age groups, so that a gap counts for the groups it leaves out."""
    distances = np.diff(grid.age.values)
    widths = grid.age_width.values[:-1] if "age_width" in grid.coords else distances.min()
    return np.concatenate([[0], np.cumsum(np.maximum(1, np.round(distances / widths)))])
