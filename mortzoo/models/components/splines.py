"""Cubic B-splines on evenly spaced knots, and a table of their coefficients that a forecast carries on."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy.interpolate import BSpline

from mortzoo._errors import InputError
from mortzoo.data.grid import usable
from mortzoo.distributions.penalised import more_columns
from mortzoo.models.components.cohorts import middle_ages
from mortzoo.models.core import axis, declare
from mortzoo.models.core.notes import Draws


class Splines(NamedTuple):
    #: Where each spline peaks. Coefficients that lie on a line over these give that same line.
    peaks: np.ndarray
    #: Their values, on (point, spline).
    basis: np.ndarray


def splines(points: np.ndarray, spacing: float) -> Splines:
    """The knots start at the first point, so that later points only add splines."""
    intervals = max(int(np.ceil((points[-1] - points[0]) / spacing - 1e-9)), 1)
    knots = points[0] + spacing * np.arange(-3.0, intervals + 4)
    return Splines(knots[2:-2], BSpline.design_matrix(points, knots, 3, extrapolate=True).toarray())


def require_spacing(name: str, spacing: Any) -> None:
    if isinstance(spacing, bool) or not isinstance(spacing, Real) or not 1 <= float(spacing) <= 1000:
        raise InputError(f"{name} is the years between knots, from 1 to 1,000, and cannot be {spacing!r}.")


def knot_axes(data: xr.Dataset, age_spacing: float, year_spacing: float) -> tuple[Splines, Splines]:
    """The splines over the fitted ages and years, whose peaks become the axes `age_knot` and `year_knot`."""
    for dim, other in (("age", "year"), ("year", "age")):
        if usable(data).any(other).sum() < 2:
            raise InputError(f"A surface needs data for at least two {dim}s, and there is only one.")
    found = splines(middle_ages(data), age_spacing), splines(data.year.values, year_spacing)
    pm.modelcontext(None).add_coords({"age_knot": found[0].peaks, "year_knot": found[1].peaks})
    return found


def over_years(theta: TensorVariable, weights: list[TensorVariable], spacing: float) -> TensorVariable:
    """Theta times the splines over the graph's years. Years after the data draw more columns from the penalty."""
    basis = splines(axis("year"), spacing).basis
    if added := basis.shape[1] - axis("year_knot").size:

        def go_on(draws: Draws, horizon: int, rng: np.random.Generator) -> np.ndarray:
            noise = rng.standard_normal((added, *(past := draws(fitted)).shape[:2]))
            return more_columns(past, draws(weights[0]), draws(weights[1]), noise)

        fitted = theta
        theta = pm.Deterministic("theta_path", theta @ np.eye(basis.shape[1] - added, basis.shape[1]))
        declare(theta, goes_on=go_on, working=True)
    return theta @ basis.T
