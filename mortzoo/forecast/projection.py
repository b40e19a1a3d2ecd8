"""Forecasts from a fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError, require_count
from mortzoo.data.grid import refuse_cells
from mortzoo.inference.result import Fit

MAX_HORIZON = 500


def forecast(fit: Fit, horizon: int = 30, *, exposure: Any = None, seed: int | None = None) -> xr.Dataset:
    """`rate` in the `horizon` years after the data, on (chain, draw, age, year): one path for each draw.

    With `exposure`, the result also holds `deaths`, drawn from the likelihood. Give one number, one for each
    age, or a DataArray on age, or on age and the future years. Without a `seed`, the fit's own is used.
    """
    if not isinstance(fit, Fit):
        raise InputError(f"A forecast needs the result of mz.fit or mz.load, not {type(fit).__name__}.")
    require_count("horizon", horizon, most=MAX_HORIZON)
    require_count("seed", fit.seed if seed is None else seed, least=0)
    # Streams of their own keep the paths apart from the sampler's, and the same with or without deaths.
    paths, noise = np.random.default_rng([fit.seed if seed is None else seed, 1]).spawn(2)
    context = {} if fit.reference is None else {"reference": fit.reference}
    projected = fit.model.project(fit.posterior, fit.data, int(horizon), paths, **context)
    future = projected if isinstance(projected, xr.Dataset) else projected.to_dataset(name="rate")
    if exposure is not None:
        future["exposure"] = future_exposure(exposure, future.rate)
        future["deaths"] = fit.model._deaths(future, fit.posterior, noise)
    return future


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
        try:
            values = np.asarray(exposure, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"The exposure must be numbers, not {type(exposure).__name__}.") from None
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
