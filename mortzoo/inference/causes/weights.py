"""The fitted counterpart of a cause-of-death forecast's `weight`."""

import numpy as np
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.inference.results.fit import Fit
from mortzoo.models.causes.cause_of_death import CauseOfDeath
from mortzoo.models.causes.projection import rates_and_weights


def cause_weights(fit: Fit) -> xr.DataArray:
    """Each cause's expected share of deaths in the fitted years, on (chain, draw, age, sex, cause, year)."""
    model, years = require_cause_fit(fit), fit.data.year.values
    return rates_and_weights(model, fit.posterior, fit.data, years, np.random.default_rng(0)).weight


def require_cause_fit(fit: object) -> CauseOfDeath:
    if not (isinstance(fit, Fit) and isinstance(fit.model, CauseOfDeath)):
        raise InputError("This needs a fit of mz.CauseOfDeath.")
    return fit.model
