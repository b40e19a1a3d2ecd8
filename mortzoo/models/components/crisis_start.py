"""Where the search for a Gaussian process's mode begins, if its data end in a crisis."""

import numpy as np
import xarray as xr

from mortzoo.data.grid import usable
from mortzoo.models.components.age_curves import typical_deaths

#: It begins from a crisis in any of the last few years that lies so many sds of a shock from the earlier trend.
_CRISIS_YEARS, _CRISIS = 4, 4


def last_years_as_shocks(data: xr.Dataset, patterns: np.ndarray) -> np.ndarray:
    """Weights on (year, pattern) that take the last years' distance from the earlier trend for shocks, if it is large.

    Two bad years at the end can also be read as a lasting change. That is a far lesser mode, but a climb from zero
    may end in it.
    """
    used = usable(data)
    pooled = [dim for dim in used.dims if dim not in ("age", "year")]
    deaths, exposure = (data[name].where(used, 0).sum(pooled).values for name in ("deaths", "exposure"))
    weights, seen = np.zeros((data.year.size, patterns.shape[1])), np.flatnonzero(exposure.any(axis=0))
    earlier, last = seen[-_CRISIS_YEARS - 8 : -_CRISIS_YEARS], seen[-_CRISIS_YEARS:]
    if earlier.size < 3:
        return weights
    usual = (
        exposure * (deaths[:, earlier].sum(axis=1) / exposure[:, earlier].sum(axis=1).clip(1e-300))[:, None]
    )
    for year in (*earlier, *last):
        clarity = np.minimum(usual[:, year], typical_deaths(data))
        excess = np.log((deaths[:, year] + 0.5) / (usual[:, year] + 0.5))
        precision = patterns.T @ (clarity[:, None] * patterns) + np.eye(patterns.shape[1]) / _CRISIS**2
        weights[year] = np.linalg.solve(precision, patterns.T @ (clarity * excess))
    slope = np.polyfit(earlier, weights[earlier], 1)
    distances = weights[last] - np.outer(last, slope[0]) - slope[1]
    weights[:] = 0
    weights[last] = distances * (np.abs(distances[:, :1]) > _CRISIS)
    return weights
