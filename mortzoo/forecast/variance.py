"""Future deaths, with their variance split by its source."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import checked_seed, quietly
from mortzoo.forecast.projection import forecast, future_exposure
from mortzoo.inference.results.fit import Fit, require_fit
from mortzoo.models.core import Model

#: Paths from each draw, and the fewest draws, for which a point estimate is repeated.
_PATHS_A_DRAW, _FEWEST_DRAWS = 8, 4000
_SAMPLING = ("chain", "draw")


def variance_split(
    fit: Fit, horizon: int = 30, *, exposure: Any = None, by_age: bool = False, seed: int | None = None
) -> xr.Dataset:
    """The `mean`, `sd` and `variance` of each future year's deaths, in total or `by_age`, and the variance's parts.

    `trend` comes from the future path of the rates given the parameters, `parameter` from not knowing those, and
    `poisson` from chance given the rates. Another likelihood adds `dispersion`, its excess over Poisson.
    `exposure` is as in `forecast`; by default the last year's is held.
    """
    require_fit(fit, "A variance split")
    seed = checked_seed(seed, fit.seed)
    if exposure is None:
        exposure = fit.data.exposure.isel(year=-1, drop=True).fillna(0)
    draws = fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    paths = _FEWEST_DRAWS if draws == 1 else None
    is_poisson = (
        fit.model.likelihood == "poisson" and type(fit.model).simulate_deaths is Model.simulate_deaths
    )
    kept = (*_SAMPLING, "age", "year") if by_age else (*_SAMPLING, "year")

    def total(cells: xr.DataArray) -> xr.DataArray:
        return cells.sum([dim for dim in cells.dims if dim not in kept], skipna=False)

    centre: Any = 0.0
    squares: Any = 0.0
    noise: Any = 0.0
    for done, own in enumerate(np.random.SeedSequence(seed).generate_state(_PATHS_A_DRAW), 1):
        with quietly() if done > 1 else nullcontext():
            future = forecast(
                fit, horizon, exposure=None if is_poisson else exposure, paths=paths, seed=int(own)
            )
        expected = total(future.rate * future_exposure(exposure, future.rate))
        # Welford's update of each draw's mean and sum of squares over its paths.
        change = expected - centre
        centre = centre + change / done
        squares = squares + change * (expected - centre)
        if not is_poisson:
            noise = noise + ((total(future.deaths) - expected) ** 2).mean(_SAMPLING) / _PATHS_A_DRAW

    mean, trend = centre.mean(_SAMPLING), squares.mean(_SAMPLING) / (_PATHS_A_DRAW - 1)
    # Each draw's mean still holds some of its paths' noise.
    between = (centre.var(_SAMPLING) - trend / _PATHS_A_DRAW).clip(min=0)
    parts = {"trend": trend, "poisson": mean, "parameter": between if draws > 1 else 0 * mean}
    if not is_poisson:
        parts["dispersion"] = noise - mean
    variance = sum(parts.values(), 0 * mean)
    return xr.Dataset({"mean": mean, "sd": variance**0.5, "variance": variance, **parts})
