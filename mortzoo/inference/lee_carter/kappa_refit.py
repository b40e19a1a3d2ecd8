"""Lee-Carter's kappa estimated again, so that each year's total deaths or life expectancy is met exactly."""

import numpy as np
import xarray as xr
from scipy.optimize import elementwise

from mortzoo._errors import InputError, require_choice
from mortzoo.data.grid import age_widths
from mortzoo.distributions.lifetime import years_lived
from mortzoo.inference.mle.counts import Refit, Sample

TARGETS = ("deaths", "life_expectancy")


def refitter(data: xr.Dataset, target: str, age: int | None) -> Refit:
    """A function from a sample and its fitted predictor to the predictor with kappa refitted."""
    require_choice("refit", target, TARGETS)
    ages = data.age.values
    if age is not None and age not in ages.tolist():
        raise InputError(f"refit_age must be one of the fitted ages, {ages[0]} to {ages[-1]}, not {age!r}.")
    rows = slice(0 if age is None else ages.tolist().index(age), None)
    widths = age_widths(data)

    def refit(sample: Sample, predictor: np.ndarray) -> np.ndarray:
        centred = predictor - predictor.mean(axis=1, keepdims=True)
        beta = centred[:, np.argmax((centred**2).sum(axis=0))]
        beta = beta[:, None] / np.abs(beta).max()
        years = np.flatnonzero(sample.used[rows].any(axis=0))
        if target == "deaths":
            observed = sample.deaths[rows].sum(axis=0)
        else:
            # A missing cell takes its fitted rate, and so does an open group that nobody would leave.
            known = sample.used & ((sample.deaths > 0) | np.isfinite(widths)[:, None])
            crude = sample.deaths / np.where(known, sample.exposure, 1)
            observed = years_lived(
                ages[rows], widths[rows], np.where(known, crude, sample.rate(predictor))[rows]
            )

        def gap(shift: np.ndarray, year: np.ndarray) -> np.ndarray:
            flat = year.ravel().astype(int)
            moved = predictor[:, flat] + beta * shift.ravel()
            if target == "deaths":
                fitted = (sample.base[:, flat] * sample.share(moved))[rows].sum(axis=0)
            else:
                fitted = years_lived(ages[rows], widths[rows], sample.rate(moved)[rows])
            return (fitted - observed[flat]).reshape(shift.shape)

        bracket = elementwise.bracket_root(gap, -0.05, 0.05, xmin=-20, xmax=20, args=(years,), maxiter=30)
        if not bracket.success.all():
            year = data.year.values[years[np.argmin(bracket.success)]]
            raise InputError(f"No value of kappa gives the observed {target.replace('_', ' ')} of {year}.")
        shift = np.zeros(predictor.shape[1])
        shift[years] = elementwise.find_root(
            gap, bracket.bracket, args=(years,), tolerances={"xatol": 1e-12}
        ).x
        return predictor + beta * shift

    return refit
