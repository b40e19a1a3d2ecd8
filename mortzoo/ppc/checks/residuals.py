"""Residuals of each cell."""

import numpy as np
import xarray as xr

from mortzoo._errors import require_choice
from mortzoo.inference.results.fit import Fit
from mortzoo.ppc.cells import Cells

KINDS = {"quantile": "Randomised quantile", "deviance": "Deviance", "pearson": "Pearson"}


def residuals(fit: Fit, kind: str = "quantile", *, seed: int | None = None) -> xr.DataArray:
    """Residuals on the axes of the data, positive for more deaths than fitted, and NaN in cells left out.

    `kind` is "quantile" (randomised, and standard normal however few the deaths), "deviance" or "pearson".
    All take each cell's expected deaths, and the dispersion, at their posterior means or point estimates.
    """
    require_choice("kind of residual", kind, KINDS)
    cells = Cells.of(fit)
    law, deaths, rng = cells.fitted_law(), cells.deaths, cells.generator(seed)
    if kind == "quantile":
        values = law.quantile_residual(deaths, rng)
    elif kind == "pearson":
        values = (deaths - law.mean) / np.sqrt(np.maximum(law.variance(), np.finfo(float).tiny))
    else:
        values = np.sign(deaths - law.centre()) * np.sqrt(np.maximum(law.deviance(deaths), 0))
    return cells.on_grid(values, f"{kind}_residual")
