"""Terms of the log rate on (age, year) whose covariance is one over age times one over time.

Each is a weighted sum of that covariance's leading directions. A saved fit holds the weights, so the rules here for
choosing the directions are a part of the saved format.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy import linalg

from mortzoo._errors import InputError
from mortzoo.distributions.shocks import Shock
from mortzoo.models.components.age_curves import spans, typical_deaths
from mortzoo.models.components.covariances import about_its_mean, directions
from mortzoo.models.core import axis, declare
from mortzoo.models.core.notes import Draws, notes

#: A direction is fitted if its variance is this many times that of a typical nation's Poisson noise.
_SIGNAL = 1
_MOST_WEIGHTS, _MOST_OVER_GROUPS = 400, 800
#: Directions over age with less than these shares of the variance are dropped, from a process and from its shocks.
_NEGLIGIBLE, _NEGLIGIBLE_SHOCK = 1e-4, 4e-3
#: A crisis is allowed for in so many last years of the data, in these years, and in the future.
_UNSETTLED_YEARS, _PANDEMIC = 3, (2020, 2021, 2022)


def sum_of_parts(**parts: Any) -> TensorVariable:
    """Add up the terms of a log rate, each of which a fit can then show by itself."""
    notes().parts |= {name: pt.as_tensor(part) for name, part in parts.items()}
    return pt.add(*parts.values())


def process(
    name: str, kernel: np.ndarray, variogram: Callable, scale: TensorVariable, groups: int = 1
) -> TensorVariable:
    """A Gaussian process whose mean over the fitted years is zero. Several `groups` get processes that sum to zero."""
    years, seen = np.arange(axis("year").size), notes().data.year.size
    if seen < 2:
        raise InputError("A Gaussian process needs at least two years, and the data hold one.")
    strengths, patterns = _patterns(kernel, _NEGLIGIBLE)
    if not strengths.size:
        return _nothing()
    covariance = about_its_mean(variogram(np.abs(years[:, None] - years)), seen)
    variances, shapes = (found[..., :-1] for found in directions(covariance[:seen, :seen]))
    signal, copies = np.outer(strengths, variances), max(groups - 1, 1)
    most = max(min(_MOST_WEIGHTS, _MOST_OVER_GROUPS // copies), 1)
    kept = signal >= min(signal[0, 0], max(_SIGNAL, np.sort(signal.ravel())[-most:][0]))
    rows, columns = int(kept[:, 0].sum()), int(kept[0].sum())
    pm.modelcontext(None).add_coord(f"{name}_term", np.arange(size := copies * int(kept.sum())))
    weights = declare(pm.Normal(f"{name}_raw", 0, scale, shape=size, dims=f"{name}_term"), working=name)

    # The weights on (copy, direction over age, direction over time), with zeros for those that are not fitted.
    places = np.full((copies, *kept.shape), size)
    places[:, kept] = np.arange(size).reshape(copies, -1)
    rows = rows if years.size == seen else strengths.size
    table = pt.concatenate([weights, np.zeros(1)])[places[:, :rows, :columns].reshape(-1, columns)]
    # Each direction over time, carried into the future by its conditional mean.
    courses = covariance[:, :seen] @ shapes[:, :columns] / np.sqrt(variances[:columns])
    paths = table @ courses.T
    if years.size > seen:
        counts = np.tile(kept.sum(axis=1), copies)
        go_on = partial(_go_on, paths, scale, covariance[seen:, seen:], courses[seen:], counts)
        paths = declare(pm.Deterministic(f"{name}_path", paths), goes_on=go_on, working=True)
    return _over_ages(patterns[:, :rows], paths, groups)


def _go_on(
    mean: TensorVariable,
    scale: TensorVariable,
    covariance: np.ndarray,
    courses: np.ndarray,
    counts: np.ndarray,
    draws: Draws,
    horizon: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The exact law of the future given the weights. Directions that were not fitted keep all of their variance."""
    paths, size = draws(mean), draws(scale)[:, None]
    for row, (count, stream) in enumerate(zip(counts, rng.spawn(counts.size), strict=True)):
        factor = np.linalg.cholesky(covariance - courses[:, :count] @ courses[:, :count].T)
        # Drawn year by year, so that a longer horizon extends the same paths.
        paths[:, row, -horizon:] += size * (factor @ stream.standard_normal((horizon, len(paths)))).T
    return paths


class Crisis(NamedTuple):
    """The chance of a crisis in a year, and the mean and the covariance over age of what it adds to the log rate."""

    chance: TensorVariable
    mean: np.ndarray
    kernel: np.ndarray


def shocks(
    name: str, kernel: np.ndarray, scale: TensorVariable, nu: TensorVariable, crisis: Crisis
) -> TensorVariable:
    """Effects that last one year: Student-t about zero in most years, and about the `crisis` in a few."""
    if not (patterns := shock_patterns(kernel)).size:
        return _nothing()
    weighted = patterns.T * typical_deaths(notes().data)
    nearest = np.linalg.solve(weighted @ patterns, weighted)  # the weights that best match a shape over age
    root = np.linalg.inv(np.linalg.cholesky(nearest @ crisis.kernel @ nearest.T + np.eye(len(nearest))))
    # Bent so that they make the mean crisis exactly, since what they missed of it would be taken for a change of pace.
    centre = nearest @ crisis.mean
    patterns = patterns + np.outer(crisis.mean - patterns @ centre, centre) / (1 + centre @ centre)
    # Elsewhere the years that follow show whether a shock passed, and a second law would only split the posterior.
    years = axis("year")
    possible = (years > notes().data.year.values[-1] - _UNSETTLED_YEARS) | np.isin(years, _PANDEMIC)
    surface = patterns @ _by_year(name, nu, scale, crisis.chance * possible, centre, np.tril(root))
    notes().shocks = surface
    return surface


def own_shocks(
    name: str, kernel: np.ndarray, scale: TensorVariable, nu: TensorVariable, groups: int
) -> TensorVariable:
    """How far each group's shock is from the shared one, in the leading shape. These sum to zero."""
    if not (pattern := shock_patterns(kernel)[:, :1]).size:
        return _nothing()
    return _over_ages(pattern, _by_year(name, nu, scale, 0, np.zeros(groups - 1), np.eye(groups - 1)), groups)


def _by_year(name: str, *law: Any) -> TensorVariable:
    """Weights on (term, year) that follow `Shock` in each year."""
    shape = axis("year").size, len(law[-1])
    pm.modelcontext(None).add_coord(f"{name}_term", np.arange(shape[1]))
    return declare(Shock(f"{name}_raw", *law, shape=shape, dims=("year", f"{name}_term")), working=name).T


def shock_patterns(kernel: np.ndarray) -> np.ndarray:
    """The shapes over age, as columns, that a shock is made of."""
    return _patterns(kernel, _NEGLIGIBLE_SHOCK)[1]


def cohorts(name: str, rho: TensorVariable, sigma: TensorVariable) -> TensorVariable:
    """A stationary AR(1) series over single years of birth, of which an age group takes the mean of its own."""
    widths, youngest, years = spans(notes().data), axis("age"), axis("year")
    births = np.arange(years[0] - (youngest + widths - 1).max(), years[-1] - youngest[0] + 1)
    pm.modelcontext(None).add_coord("cohort", births)
    first = pm.Normal.dist(0, sigma / pt.sqrt(1 - pt.sqr(rho)))
    effects = pm.AR(name, rho[None], sigma, init_dist=first, ar_order=1, shape=births.size, dims="cohort")
    latest = years - youngest[:, None] - births[0]
    if (widths == 1).all():
        return effects[latest]
    sums = pt.concatenate([np.zeros(1), pt.cumsum(effects)])
    return (sums[latest + 1] - sums[latest + 1 - widths[:, None]]) / widths[:, None]


def _patterns(kernel: np.ndarray, negligible: float) -> tuple[np.ndarray, np.ndarray]:
    """The variances, against Poisson noise, of the directions over age that show most, and one sd of each."""
    clarity = np.sqrt(typical_deaths(notes().data))
    strengths, vectors = directions(kernel * np.outer(clarity, clarity))
    kept = strengths > negligible * strengths.sum()
    return strengths[kept], vectors[:, kept] * np.sqrt(strengths[kept]) / clarity[:, None]


def _over_ages(patterns: np.ndarray, paths: TensorVariable, groups: int) -> TensorVariable:
    """Paths on (copy × direction, year) as a surface, or for several groups as one on (group, age, year)."""
    if groups == 1:
        return patterns @ paths
    count, years = patterns.shape[1], axis("year").size
    by_group = linalg.helmert(groups).T @ paths.reshape((groups - 1, count * years))
    return patterns @ by_group.reshape((groups, count, years))


def _nothing() -> TensorVariable:
    return pt.zeros((1, 1))
