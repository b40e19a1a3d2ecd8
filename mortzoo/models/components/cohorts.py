"""Which cohort a cell belongs to, and the stationary series that cohorts and Li-Lee's own indices follow."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.data.grid import age_widths
from mortzoo.data.periods import middle_years
from mortzoo.distributions.reverting import BalancedAR, DetrendedAR, polynomials
from mortzoo.models.core import Model, axis, declare
from mortzoo.models.core.notes import Draws


def band_width(ages: np.ndarray) -> int:
    """The commonest gap between ages, and the widest of those that tie."""
    gaps, counts = np.unique(np.diff(ages), return_counts=True)
    return int(gaps[counts == counts.max()][-1]) if gaps.size else 1


def finite_widths(data: xr.Dataset | xr.DataArray) -> np.ndarray:
    """The width of each age group. An open one counts as one of the usual width."""
    return np.nan_to_num(age_widths(data, last=np.inf), posinf=band_width(data.age.values))


def middle_ages(data: xr.Dataset) -> np.ndarray:
    """The mean whole age of each group."""
    return data.age.values + (finite_widths(data) - 1) / 2


def cohort_cells(ages: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cohorts' labels, and each cell's place among them, on (age, year).

    A cohort is year − age. With age groups, ages and years both go into bands of the groups' usual width.
    """
    width = band_width(ages)
    places = (years - years[0]) // width - ((ages - ages[-1]) // width)[:, None]
    return years[0] - ages[-1] + width * np.arange(places.max() + 1), places


def cohort_effects(model: Model, degree: int) -> TensorVariable:
    """gamma(t − x) on (age, year), free of any polynomial of that degree in the year of birth."""
    ages, years = axis("age"), axis("year")
    labels, places = cohort_cells(ages, years)
    pm.modelcontext(None).add_coord("cohort", labels)
    width, seen = band_width(ages), model.fitted_data().year.size

    def added(horizon: int) -> int:
        return (seen - 1 + horizon) // width - (seen - 1) // width

    return _reverting(model, DetrendedAR, "gamma", "cohort", ("cohort",), degree, added)[places]


def own_indices(model: Model, name: str, group: str) -> TensorVariable:
    """An index on (group, year) that reverts to zero. Each has a mean of zero, and their slopes sum to zero."""
    return _reverting(model, BalancedAR, name, "own", (group, "year"), 1, lambda horizon: horizon)


def _reverting(
    model: Model, law: Any, name: str, prefix: str, dims: tuple[str, ...], degree: int, added: Callable
) -> TensorVariable:
    """AR(1) series with priors `<prefix>_rho` and `<prefix>_sigma`, to which h years add `added(h)` values."""
    size = axis(dims[-1]).size
    if size < degree + 2:
        raise InputError(
            f"{type(model).__name__} needs at least {degree + 2} {dims[-1]}s, and the data hold {size}."
        )
    rho = model.prior(f"{prefix}_rho", dims[:-1] or None, correlation=True)
    sigma = model.prior(f"{prefix}_sigma", dims[:-1] or None, positive=True)
    declare(rho, rho_beside=sigma)
    basis = polynomials(size, degree)
    if dims[-1] == "year" and "pooled_years" in model.fitted_data().coords:
        # The years between periods' middles have no data, and would be free to meet any constraint.
        seen = np.isin(axis("year"), middle_years(model.fitted_data()).year)
        if seen.sum() < degree + 2:
            raise InputError(f"{type(model).__name__} needs at least {degree + 2} periods.")
        basis = np.zeros_like(basis)
        basis[:, seen] = polynomials(int(seen.sum()), degree)
    path = law(name, rho, sigma, basis, dims=dims)

    def go_on(draws: Draws, horizon: int, rng: np.random.Generator) -> np.ndarray:
        values, persistence, scale = list(np.moveaxis(draws(path), -1, 0)), draws(rho), draws(sigma)
        for noise in rng.spawn(1)[0].standard_normal((added(horizon), *values[0].shape)):
            values.append(persistence * values[-1] + scale * noise)
        return np.stack(values, axis=-1)

    return declare(path, goes_on=go_on)
