"""How fast the risk factors widen in a forecast, estimated from forecasts made within the data."""

from dataclasses import replace

import numpy as np
from scipy import optimize

from mortzoo._errors import InputError, quietly, warn
from mortzoo.data.grid import usable
from mortzoo.distributions.deaths import SMALLEST_DISPERSION
from mortzoo.inference.causes.estimators import mle
from mortzoo.inference.causes.factors import expected_deaths
from mortzoo.inference.method import Job
from mortzoo.kernels.gamma_ratio import log_gamma_ratio
from mortzoo.models.causes.cause_of_death import CauseOfDeath
from mortzoo.models.core import edited_priors

_SHORTEST_FIT, _SHORTEST_FORECAST, _ORIGINS = 8, 3, 4
_CANDIDATES = np.append(0, np.geomspace(1e-3, 20, 60))


def estimate_growth(job: Job[CauseOfDeath]) -> tuple[float, dict[str, float]]:
    """d from all the forecasts together, and from each by the last year of its fit.

    The model is fitted by maximum likelihood up to each of a few years in the second half of the data.
    d then maximises the likelihood of the later years, with every other parameter held.
    """
    model, data = job.model, job.data
    if not model.layout(data).factors:
        raise InputError("variance_growth widens the risk factors, and there are none. Try factors='common'.")
    years = data.year.values[usable(data).any([dim for dim in data.dims if dim != "year"]).values]
    first, last = max(_SHORTEST_FIT, years.size // 2), years.size - _SHORTEST_FORECAST
    if first > last:
        raise InputError(
            f"Estimating variance_growth needs {_SHORTEST_FIT + _SHORTEST_FORECAST} years of data, and there "
            f"are {years.size}. Give it as a number."
        )
    origins = years[np.unique(np.linspace(first, last, _ORIGINS).astype(int)) - 1]
    forecasts = {str(origin): _forecast(job, model, origin) for origin in origins}
    growth = best_growth(*map(np.hstack, zip(*forecasts.values(), strict=True)))
    if growth > _CANDIDATES[-2]:
        warn(
            "variance_growth ran to its limit: the factors vary too little in the past to explain the errors."
        )
    return growth, {origin: best_growth(*forecast) for origin, forecast in forecasts.items()}


def _forecast(job: Job[CauseOfDeath], model: CauseOfDeath, origin: int) -> list[np.ndarray]:
    """Observed and expected deaths, the sd and the years ahead, on (factor, year) after the origin."""
    past, years = job.data.sel(year=slice(None, origin)), job.data.year.values
    # Without a prior, a short run of years cannot pin down cohorts, and smoothing has no say.
    priors = {name: p for name, p in edited_priors(model).items() if name != "gamma"}
    plain = replace(model, smoothing=None, cohort=False, priors=priors)
    with quietly():  # cells that are left out have been told of
        point = mle(replace(job, model=plain, data=past)).groups["posterior"]
    layout = plain.layout(job.data)
    counts = map(layout.by_factor, (layout.deaths, expected_deaths(plain, point, job.data)[0]))
    columns = np.broadcast_arrays(*counts, point["risk_sd_raw"].values[0, 0, :, None], years - origin)
    return [column[:, years > origin] for column in columns]


def best_growth(observed: np.ndarray, expected: np.ndarray, sd: np.ndarray, ahead: np.ndarray) -> float:
    """The d that maximises the negative binomial likelihood of the blocks' totals."""

    def loss(growth: float) -> float:
        size = 1 / np.maximum((sd * (1 + growth * ahead)) ** 2, SMALLEST_DISPERSION)
        return -(log_gamma_ratio(observed, size) - (observed + size) * np.log1p(expected / size)).sum()

    best = int(np.argmin([*map(loss, _CANDIDATES)]))
    if best == 0:
        return 0.0
    bounds = _CANDIDATES[best - 1], _CANDIDATES[min(best + 1, _CANDIDATES.size - 1)]
    return float(optimize.minimize_scalar(loss, bounds=bounds, method="bounded").x)
