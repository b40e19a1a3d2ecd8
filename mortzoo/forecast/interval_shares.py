"""The shares of a forecast interval's width that come from each source, as the sources are added one by one."""

from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data.grid import as_floats

SOURCES = ("chance", "growth", "trend", "parameter")


def read_interval(interval: Any) -> float:
    level = as_floats(interval)
    if level.ndim or not 0 < level <= 0.99:
        raise InputError(f"interval must be a probability up to 0.99, like 0.9; got {interval!r}.")
    return float(level)


def without_growth(future: xr.Dataset, rng: np.random.Generator) -> xr.Dataset | None:
    """The forecast with factors that are no wider than in the data, or None if they never were."""
    if "risk_variance" not in future or not (growth := future.risk_variance.attrs.get("growth")):
        return None
    ahead = future.year - future.year[0].item() + 1
    variance = (future.risk_variance / (1 + growth * ahead) ** 2).clip(min=1e-20)
    # Causes that share a factor share its draw.
    _, first, which = np.unique(future.factor.values, return_index=True, return_inverse=True)
    own = variance.isel(cause=first)
    drawn = own.copy(data=rng.gamma(1 / own.values, own.values)).isel(cause=which)
    return future.assign(risk_factor=drawn.variable)


def interval_shares(
    level: float, expected: xr.DataArray, moved: xr.DataArray, noise: xr.DataArray, calm: xr.DataArray
) -> xr.Dataset:
    """The interval of `expected + noise`, and its shares.

    All are on path, chain and draw. `moved` is the part of the expected deaths that comes from the path, and `calm`
    is the noise about them when the factors do not grow.
    """

    def ends(values: xr.DataArray) -> xr.DataArray:
        levels = [(1 - level) / 2, (1 + level) / 2]
        return values.quantile(levels, ("path", "chain", "draw"), skipna=False).drop_vars("quantile")

    lower, upper = whole = ends(expected + noise)
    stages = xr.concat([ends(calm), ends(noise), ends(noise + moved), whole], "source")
    widths = stages.diff("quantile").squeeze("quantile") / (upper - lower).where(upper > lower)
    # Monte Carlo error must not let a source narrow the interval.
    reached = np.maximum.accumulate(widths.clip(max=1).values, axis=0)
    share = widths.copy(data=np.diff(reached, axis=0, prepend=0)).assign_coords(source=list(SOURCES))
    return xr.Dataset({"lower": lower, "upper": upper, "share": share})
