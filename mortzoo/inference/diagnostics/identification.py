"""Notice when a converged posterior for the age loadings is only their prior."""

import xarray as xr

from mortzoo.models.core.notes import loadings_of_indices

#: The least share of an index's movement on which the draws must agree.
_LEAST_AGREED = 0.5


def unidentified(posterior: xr.Dataset) -> str | None:
    """The likelihood sees beta only through beta × kappa, so an index that may be flat says nothing of it."""
    if posterior.sizes["chain"] * posterior.sizes["draw"] == 1:
        return None
    pairs = []
    for name, beta in loadings_of_indices(posterior).items():
        if (kappa := posterior[name]).dims[2:] == ("year",):
            moves = kappa.values - kappa.values.mean(axis=2, keepdims=True)
            if (moves.mean(axis=(0, 1)) ** 2).mean() < _LEAST_AGREED * (moves**2).mean():
                pairs.append((name, beta))
    if not pairs:
        return None
    indices, loadings = (", ".join(names) for names in zip(*pairs, strict=True))
    return (
        f"The data do not identify {loadings}: they show no clear movement of {indices} over the years, so the "
        "age pattern of change comes mostly from the prior. Use more years or lives, or a simpler model."
    )
