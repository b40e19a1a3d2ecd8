"""Notice when a converged posterior for the age loadings is only their prior."""

from collections.abc import Callable

import pymc as pm
import xarray as xr

from mortzoo.models.core import loadings

#: The least share of an index's movement on which the draws must agree.
_LEAST_AGREED = 0.5


def unidentified(posterior: xr.Dataset, graph: Callable[[], pm.Model]) -> str | None:
    """The likelihood sees beta only through beta × kappa, so an index that may be flat says nothing of it.

    `graph` is called only if there is an index to judge, since a method in closed form builds none.
    """
    if posterior.sizes["chain"] * posterior.sizes["draw"] == 1 or "year" not in posterior.dims:
        return None
    pairs = []
    for beta, name in loadings(graph()).items():
        if name in posterior and (kappa := posterior[name]).dims[2:] == ("year",):
            moves = kappa.values - kappa.values.mean(axis=2, keepdims=True)
            if (moves.mean(axis=(0, 1)) ** 2).mean() < _LEAST_AGREED * (moves**2).mean():
                pairs.append((name, beta))
    if not pairs:
        return None
    indices, unknown = (", ".join(names) for names in zip(*pairs, strict=True))
    return (
        f"The data do not identify {unknown}: they show no clear movement of {indices} over the years, so the "
        "age pattern of change comes mostly from the prior. Use more years or lives, or a simpler model."
    )
