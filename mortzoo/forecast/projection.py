"""Forecasts from a fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError, checked_seed, require_choice, require_count, warn
from mortzoo.data.grid import as_floats, refuse_cells
from mortzoo.inference.results.fit import Fit, require_fit
from mortzoo.models.core import check_size, evaluate, flat_draws, labelled

MAX_HORIZON = 500
#: How many paths a point estimate gives, unless told otherwise.
PATHS = 1000


def forecast(
    fit: Fit,
    horizon: int = 30,
    *,
    exposure: Any = None,
    paths: int | None = None,
    jump_off: str = "fitted",
    seed: int | None = None,
) -> xr.Dataset:
    """`rate` in the `horizon` years after the data, on (chain, draw, age, year): one path for each draw.

    A point estimate gives 1,000 paths. `paths` sets another number, for which any fit's draws are thinned or
    repeated evenly. `jump_off="observed"` scales each age so that it starts from its last observed rate.

    With `exposure`, the result also holds `deaths`, drawn from the likelihood. Give one number, one for each
    age, or a DataArray on age, or on age and the future years. Without a `seed`, the fit's own is used.
    """
    require_fit(fit, "A forecast")
    require_count("horizon", horizon, most=MAX_HORIZON)
    require_choice("jump_off", jump_off, ("fitted", "observed"))
    posterior = one_draw_a_path(fit, paths, int(horizon))
    # Streams of their own keep the paths apart from the sampler's, and the same with or without deaths.
    steps, noise = np.random.default_rng([checked_seed(seed, fit.seed), 1]).spawn(2)
    context = {} if fit.reference is None else {"reference": fit.reference}
    projected = fit.model.project(posterior, fit.data, int(horizon), steps, **context)
    future = projected if isinstance(projected, xr.Dataset) else projected.to_dataset(name="rate")
    if jump_off == "observed":
        future["rate"] = future.rate * _observed_over_fitted(fit, posterior)
    if exposure is not None:
        future["exposure"] = future_exposure(exposure, future.rate)
        future["deaths"] = fit.model.simulate_deaths(future, posterior, noise)
    return future


def one_draw_a_path(fit: Fit, paths: int | None, horizon: int) -> xr.Dataset:
    posterior = fit.posterior
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    if paths is None and chains * draws > 1:
        return posterior
    paths = PATHS if paths is None else paths
    require_count("paths", paths)
    if paths % chains:
        raise InputError(f"paths must be a multiple of the fit's {chains} chains, not {paths}.")
    check_size("The forecast", int(paths) * (horizon + fit.data.sizes["year"]) * fit.data.sizes["age"])
    each = np.arange(paths // chains)
    return posterior.isel(draw=each * draws // each.size).assign_coords(draw=each)


def _observed_over_fitted(fit: Fit, posterior: xr.Dataset) -> xr.DataArray:
    """The ratio of the crude rate to each draw's in the last year."""
    graph, last = fit.graph, fit.data.isel(year=-1, drop=True)
    dims = graph.named_vars_to_dims.get("rate", fit.model.dims)
    cells = [dim for dim in dims if dim != "year"]
    if not set(cells) <= set(last.dims) or graph.coords["year"][-1] != fit.data.year[-1]:
        raise InputError(
            f"{type(fit.model).__name__} has rates that its data do not show. Use jump_off='fitted'."
        )
    values = evaluate(graph, graph["rate"].take(-1, axis=dims.index("year")), flat_draws(posterior))
    fitted = labelled(
        values, posterior, cells, {dim: xr.Variable(dim, list(graph.coords[dim])) for dim in cells}
    )
    deaths = last.deaths.sum([dim for dim in last.deaths.dims if dim not in cells], skipna=False)
    crude = (deaths / last.exposure).reset_coords(drop=True).reindex_like(fitted)
    known = (crude > 0) & (fitted > 0)
    lacking = (~known).any([dim for dim in known.dims if dim != "age"])
    if lacking.all():
        raise InputError(
            f"No age has an observed rate in {int(fit.data.year[-1])} to start the forecast from."
        )
    if lacking.any():
        warn(
            f"{int(lacking.sum())} ages, the first {int(lacking.idxmax())}, have no deaths or no data in "
            f"{int(fit.data.year[-1])}, and so start from their fitted rates."
        )
    return (crude / fitted).where(known, 1)


def future_exposure(exposure: Any, rate: xr.DataArray) -> xr.DataArray:
    """The exposure on the cells of a forecast."""
    cells = rate.isel(chain=0, draw=0, drop=True)
    if isinstance(exposure, xr.Dataset) and "exposure" in exposure:
        exposure = exposure["exposure"]
    if isinstance(exposure, dict):
        exposure = pd.Series(exposure)
    if isinstance(exposure, pd.Series):
        exposure = xr.DataArray(exposure.to_numpy(), coords={"age": exposure.index.to_numpy()}, dims="age")
    if not isinstance(exposure, xr.DataArray):
        values = as_floats(exposure, "The exposure must be numbers")
        exposure = xr.DataArray(values, dims=("age", "year")[: values.ndim] if values.ndim < 3 else None)
    exposure = exposure.reset_coords(drop=True)
    for dim in exposure.dims:
        if dim not in cells.dims and exposure.sizes[dim] == 1:
            exposure = exposure.squeeze(dim, drop=True)
        elif dim not in cells.dims:
            raise InputError(f"The exposure varies by {dim}, and the forecast does not. Select one.")
        elif dim in exposure.coords:
            lacking = np.setdiff1d(cells[dim].values, exposure[dim].values)
            if lacking.size:
                advice = " To hold one year's exposure, select that year." if dim == "year" else ""
                raise InputError(f"The exposure lacks {dim} {lacking[0]}, which the forecast needs.{advice}")
            exposure = exposure.sel({dim: cells[dim].values})
        elif exposure.sizes[dim] != cells.sizes[dim]:
            raise InputError(
                f"The exposure has {exposure.sizes[dim]} values of {dim}, not {cells.sizes[dim]}."
            )
    values = exposure.variable.set_dims(cells.sizes).transpose(*cells.dims).values
    filled = cells.copy(data=values.astype(float)).rename("exposure")
    refuse_cells(~((filled >= 0) & (filled < np.inf)), "Missing, negative or infinite future exposure")
    return filled
