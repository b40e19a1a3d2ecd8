"""Lee-Carter's kappa estimated again, so that each year's total deaths or life expectancy is met exactly."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy.optimize import elementwise

from mortzoo._errors import InputError, require_choice
from mortzoo.inference.mle.counts import Sample

TARGETS = ("deaths", "life_expectancy")
Refit = Callable[[Sample, np.ndarray], np.ndarray]


def refitter(data: xr.Dataset, target: str, age: int | None) -> Refit:
    """A function from a sample and its fitted predictor to the predictor with kappa refitted."""
    require_choice("refit", target, TARGETS)
    ages = data.age.values
    if age is not None and age not in ages.tolist():
        raise InputError(f"refit_age must be one of the fitted ages, {ages[0]} to {ages[-1]}, not {age!r}.")
    rows = slice(0 if age is None else ages.tolist().index(age), None)
    gaps = np.diff(ages)
    widths = data.age_width.values if "age_width" in data.coords else np.append(gaps, gaps[-1])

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
            observed = expectation(np.where(known, crude, sample.rate(predictor))[rows], widths[rows])

        def gap(shift: np.ndarray, year: np.ndarray) -> np.ndarray:
            flat = year.ravel().astype(int)
            moved = predictor[:, flat] + beta * shift.ravel()
            if target == "deaths":
                fitted = (sample.base[:, flat] * sample.share(moved))[rows].sum(axis=0)
            else:
                fitted = expectation(sample.rate(moved)[rows], widths[rows])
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


def expectation(rate: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The years lived from the first age to the end of the last group, at a constant force within each."""
    hazard = rate * widths[:, None]
    alive = np.exp(-np.vstack([np.zeros(rate.shape[1]), hazard[:-1].cumsum(axis=0)]))
    lived = np.divide(-np.expm1(-hazard), rate, out=widths[:, None] + 0 * rate, where=rate > 0)
    return (alive * lived).sum(axis=0)
