"""Curves through a reference's log rates: lines between its ages, and splines in age and in the log rate."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy.interpolate import CubicSpline

from mortzoo._errors import InputError
from mortzoo.data.grid import usable
from mortzoo.models.portfolio.reference import reference_rates
from mortzoo.models.portfolio.relative import Baseline

#: Beyond the reference's ages, its log rates go on along their slope over this many of the nearest.
_SLOPE_AGES = 10


def log_rates_at(reference: Baseline, shift: TensorVariable) -> TensorVariable:
    """The reference's log rates at the portfolio's ages plus `shift`, interpolated between whole ages."""
    own = reference.table_ages
    if own.size < 2:
        raise InputError("An age shift needs a reference with at least two ages.")
    whole = np.arange(int(own[0]) - 1, int(own[-1]) + 2)

    def at_whole_ages(rates: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logs = np.log(rates)
        filled = np.zeros((*logs.shape[:-2], whole.size, logs.shape[-1]))
        for year in range(logs.shape[-1]):
            known = np.isfinite(logs[..., year]).reshape(-1, own.size).all(axis=0)
            if known.any():
                filled[..., year] = logs[..., known, year] @ _weights(own[known], whole)
        return filled

    table, position = reference.tensor(at_whole_ages), reference.ages - int(whole[0]) + shift
    row = pt.clip(pt.floor(position), 0, whole.size - 2)
    index = row.astype("int64")
    return table[index] + (position - row)[:, None] * pt.diff(table, axis=0)[index]


def _weights(known: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """The linear map, on (known, ages), that interpolates and then extends the least-squares end slopes."""
    units = np.eye(known.size)
    weights = np.array([np.interp(ages, known, unit) for unit in units])
    if known.size > 1:
        for end, beyond in (
            (slice(_SLOPE_AGES), np.minimum(ages - known[0], 0)),
            (slice(-_SLOPE_AGES, None), np.maximum(ages - known[-1], 0)),
        ):
            weights += np.outer(np.polyfit(known[end], units[end], 1)[0], beyond)
    return weights


def spline_terms(reference: Baseline, data: xr.Dataset, knots: int) -> dict[str, tuple[Any, Any]]:
    """For age and for the reference's log rate: its distance from the middle of the fitted span, and its curves."""
    used, ages = usable(data).values, reference.ages[:, None]
    fitted = data.age.values[used.any(axis=1)], np.log(reference_rates(reference.source, data).values[used])
    by_age, by_rate = (
        np.array([x.min(), x.max()]) + (0 if np.ptp(x) else np.array([-0.5, 0.5])) for x in fitted
    )

    def logs(rates: np.ndarray) -> np.ndarray:
        return np.nan_to_num(reference.log_rates(rates), nan=by_rate.mean())

    lines = ages - by_age.mean(), reference.tensor(lambda rates: logs(rates) - by_rate.mean())
    if knots == 2:
        return {"age": (lines[0], None), "reference": (lines[1], None)}
    curves = reference.tensor(lambda rates: _basis(logs(rates), by_rate, knots))
    return {"age": (lines[0], pt.as_tensor(_basis(ages, by_age, knots))), "reference": (lines[1], curves)}


def _basis(x: np.ndarray, span: np.ndarray, knots: int) -> np.ndarray:
    """On a new last axis, the curve for each second difference. It is straight beyond the span."""
    values = np.linalg.pinv(np.diff(np.eye(knots), 2, axis=0))
    values /= np.sqrt((values**2).sum() / knots)
    spline = CubicSpline(np.linspace(span[0], span[1], knots), values, bc_type="natural")
    inside = np.clip(x, span[0], span[1])
    return spline(inside) + spline(inside, 1) * (x - inside)[..., None]
