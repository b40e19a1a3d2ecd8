"""The fixed constants among a model's priors that shape a Gaussian process over age, and the ages that they meet."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data.grid import age_widths
from mortzoo.data.simulate import typical_log_rate
from mortzoo.distributions.labelled import Labelled, as_labelled
from mortzoo.distributions.prior import show
from mortzoo.models.components import covariances
from mortzoo.models.core import Model, is_fixed
from mortzoo.models.core.notes import notes

#: An open age group is taken to run to this age.
_OLDEST = 110
#: The ages at which a list of numbers gives a curve.
KNOTS = (0, 10, 20, 40, 60, 80, 100)


def spans(data: xr.Dataset) -> np.ndarray:
    """The number of single ages in each group."""
    widths = age_widths(data)
    return np.where(np.isfinite(widths), widths, np.maximum(_OLDEST + 1 - data.age.values, 1)).astype(int)


def centres(data: xr.Dataset) -> np.ndarray:
    return data.age.values + (spans(data) - 1) / 2


def typical_deaths(data: xr.Dataset) -> np.ndarray:
    """About how many deaths a nation has in a year in each group, which is how closely it shows the log rate."""
    return spans(data) * np.clip(1e5 * np.exp(typical_log_rate(centres(data))), 100, 2500)


def as_constant(given: float | dict[Any, float]) -> float | Labelled:
    """A number, or numbers by age, as a prior holds them."""
    if not isinstance(given, dict):
        return float(given)
    return as_labelled("curve", pd.Series(given).rename(int).rename_axis("age"))


def _fixed(model: Model, name: str) -> Any:
    given = notes().priors[name] = model.priors[name]
    if not is_fixed(given):
        raise InputError(
            f"{name} shapes the directions in which the model is written, so it takes fixed numbers and not "
            f"{show(given)}. To let the data choose the size of a part, give its scale a wider prior."
        )
    return given


def number(model: Model, name: str, *, may_be_zero: bool = False) -> float:
    given = _fixed(model, name)
    if not (isinstance(given, int | float) and 0 <= given < np.inf and (given or may_be_zero)):
        raise InputError(f"{name} must be one positive number{' or 0' * may_be_zero}, not {show(given)}.")
    return float(given)


def curve(model: Model, name: str) -> np.ndarray:
    """A constant at each fitted age. Numbers by age are joined by straight lines, and held beyond the last."""
    given, ages = _fixed(model, name), centres(model.fitted_data())
    values, knots = np.asarray(given, dtype=float), None
    if isinstance(given, Labelled):
        knots = given.axes[0].labels if given.axes[0].name in (None, "age") else None
    elif values.shape == (len(KNOTS),):
        knots = KNOTS
    numeric = knots and all(str(age).replace(".", "", 1).isdecimal() for age in knots)
    if values.ndim and not (values.ndim == 1 and numeric):
        raise InputError(
            f"{name} takes one number, one for each of the ages {', '.join(map(str, KNOTS))}, or a Series by age, "
            f"not {show(given)}."
        )
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} must be finite and not negative, unlike {show(given)}.")
    if knots is None:
        return np.full(ages.size, values)
    places = np.array(knots, dtype=float)
    return np.interp(ages, np.sort(places), values[places.argsort()])


def kernel(model: Model, name: str) -> np.ndarray:
    """The covariance between the fitted ages that `<name>_sd`, `<name>_length` and `age_stretch` give."""
    sd, length = curve(model, f"{name}_sd"), number(model, f"{name}_length")
    return covariances.over_age(
        centres(model.fitted_data()), sd, length, number(model, "age_stretch", may_be_zero=True)
    )
