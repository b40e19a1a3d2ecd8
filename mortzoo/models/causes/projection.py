"""The cause-of-death model's rates, weights, factors and deaths in any years, on posterior draws."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from mortzoo.distributions.deaths import SMALLEST_DISPERSION
from mortzoo.kernels.causes import laplace_log_cdf
from mortzoo.models.causes.layout import ALL_CAUSES, CauseLayout
from mortzoo.models.causes.likelihood import draw_counts
from mortzoo.models.causes.options import CauseOptions
from mortzoo.models.causes.terms import cohort_positions
from mortzoo.models.core import evaluate, flat_draws, in_years, labelled


def rates_and_weights(
    model: CauseOptions, posterior: xr.Dataset, data: xr.Dataset, years: np.ndarray, rng: np.random.Generator
) -> xr.Dataset:
    """`rate` and `weight` with every factor at its mean. `rng` carries the cohort effect past the data."""
    layout, draws = model.layout(data), flat_draws(posterior)
    with model.new_graph(data) as graph:
        terms = model.terms(years, with_cohorts=False)
    rate = evaluate(graph, terms.predictor, draws)
    positions = cohort_positions(data, years)
    gamma = _carried_on(draws["gamma"], positions.max() + 1, rng.spawn(1)[0]) if model.cohort else None
    for draw, predictor in enumerate(rate):  # in place, since this array can be most of the memory
        predictor += 0 if gamma is None else gamma[draw, positions]
        predictor[:] = np.exp(laplace_log_cdf(predictor))
    shape = (len(rate), *layout.shape, layout.causes.size, years.size)
    if layout.causes.size == 1:
        weight = np.broadcast_to(1.0, shape)
    else:
        weight = evaluate(graph, pt.exp(terms.log_weight()), draws).reshape(shape)
    coords = in_years(data.drop_vars("cause", errors="ignore"), years).assign(cause=layout.causes)
    return xr.Dataset(
        {
            "rate": labelled(rate.reshape(*shape[:-2], -1), posterior, (*layout.dims, "year"), coords),
            "weight": labelled(weight, posterior, (*layout.dims, "cause", "year"), coords),
        }
    )


def _carried_on(gamma: np.ndarray, length: int, rng: np.random.Generator) -> np.ndarray:
    """New cohorts follow a random walk whose steps are as large as each draw's own."""
    step = np.sqrt(np.mean(np.diff(gamma) ** 2, axis=1, keepdims=True))
    noise = rng.standard_normal((max(length - gamma.shape[1], 0), len(gamma))).T
    return np.hstack([gamma, gamma[:, -1:] + step * noise.cumsum(axis=1)])


def with_factors(
    future: xr.Dataset, posterior: xr.Dataset, layout: CauseLayout, growth: Any, rng: np.random.Generator
) -> xr.Dataset:
    """Add each factor's variance, grown with the years ahead, and a draw of it."""
    dims, cells = ("chain", "draw", "cause", "year"), future.weight.isel(dict.fromkeys(layout.dims, 0))
    sd = posterior["risk_sd"].variable if layout.factors else 0
    ahead = xr.Variable("year", 1 + np.arange(future.year.size))
    spread = (1 + ahead * getattr(growth, "variable", growth)) * sd
    variance = np.array((spread**2).set_dims(cells.sizes).transpose(*dims).values, dtype=float)
    leaders = [layout.factor.tolist().index(name) for name in layout.factors]
    factor = layout.by_cause(draw_factors(variance[:, :, leaders], rng), otherwise=1.0)
    # With d beside them, the variances can be traced back to those of the data.
    noted = {"growth": float(np.mean(getattr(growth, "values", growth)))}
    future = future.assign(risk_variance=(dims, variance, noted), risk_factor=(dims, factor))
    return future.assign_coords(factor=("cause", layout.factor))


def draw_factors(variance: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gamma draws of mean one, made year by year so that a longer horizon extends the same paths."""
    scale = np.moveaxis(np.maximum(variance, SMALLEST_DISPERSION), -1, 0)
    return np.moveaxis(rng.gamma(1 / scale, scale), 0, -1)


def draw_deaths(future: xr.Dataset, rng: np.random.Generator, *, binomial: bool) -> xr.DataArray:
    """Deaths by cause given the drawn factors. Like the data, they have no cause if those had none."""
    deaths = np.empty(future.weight.shape)
    exposure = future.exposure.values[..., None, :]
    rate, weight, factor = (future[name].values for name in ("rate", "weight", "risk_factor"))
    for draw in np.ndindex(deaths.shape[:2]):
        mean = exposure * rate[draw][..., None, :] * weight[draw] * factor[draw]
        deaths[draw] = draw_counts(mean, exposure, rng, binomial=binomial)
    drawn = future.weight.copy(deep=False, data=deaths)
    return drawn.squeeze("cause", drop=True) if future.cause.values.tolist() == [ALL_CAUSES] else drawn
