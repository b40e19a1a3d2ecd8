"""Adverse selection as an age shift (Denuit 2009): the insured die like people a few years younger."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.distributions.prior import Prior
from mortzoo.models.core.notes import notes
from mortzoo.models.portfolio.reference import mean_table, rates_at
from mortzoo.models.portfolio.relative import RelativeModel

#: Beyond the reference's ages, its log rates go on along their slope over this many of the nearest.
_SLOPE_AGES = 10


@dataclass(frozen=True, kw_only=True)
class AgeShift(RelativeModel):
    """m(x, t) = reference(x + shift, t), with log rates interpolated between whole ages."""

    def default_priors(self) -> dict[str, Any]:
        return {"shift": Prior("Normal", mu=0, sigma=5)}

    def _log_ratio(self, rates: xr.DataArray, reference: Any) -> TensorVariable:
        first, table = _log_table(mean_table(reference, notes().data))
        table, slope = np.nan_to_num(table), np.nan_to_num(np.diff(table, axis=0))
        position = rates.age.values - first + self.prior("shift")
        row = pt.clip(pt.floor(position), 0, len(slope) - 1)
        index = row.astype("int64")
        shifted = pt.as_tensor(table)[index] + (position - row)[:, None] * pt.as_tensor(slope)[index]
        return pt.switch(rates.notnull().values, shifted - np.log(rates.fillna(1).values), 0)

    def _apply(
        self, posterior: xr.Dataset, data: xr.Dataset, reference: Any, table: xr.DataArray, ages: np.ndarray
    ) -> np.ndarray:
        rates_at(table, ages)
        first, logs = _log_table(table)
        logs = logs.reshape((1,) * (4 - logs.ndim) + logs.shape)
        position = (ages - first + posterior["shift"].values[..., None])[..., None]
        row = np.clip(np.floor(position), 0, logs.shape[-2] - 2).astype(int)
        below, above = (np.take_along_axis(logs, row + step, axis=-2) for step in (0, 1))
        return np.exp(below + (position - row) * (above - below))


def _log_table(table: xr.DataArray) -> tuple[int, np.ndarray]:
    """The first age, and log rates at every whole age from one before the table's to one after."""
    own = table.age.values
    if own.size < 2:
        raise InputError("An age shift needs a reference with at least two ages.")
    ages = np.arange(int(own[0]) - 1, int(own[-1]) + 2)
    with np.errstate(all="ignore"):
        logs = np.log(table.values)
    filled = np.full((*logs.shape[:-2], ages.size, logs.shape[-1]), np.nan)
    for year in range(logs.shape[-1]):
        known = np.isfinite(logs[..., year]).reshape(-1, own.size).all(axis=0)
        if known.any():
            filled[..., year] = logs[..., known, year] @ _weights(own[known], ages)
    return int(ages[0]), filled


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
