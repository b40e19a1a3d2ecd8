"""The semi-parametric relational model (Denuit 2009), with Bayesian penalised splines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable
from scipy.interpolate import CubicSpline

from mortzoo._errors import require_count
from mortzoo.data.grid import usable
from mortzoo.distributions.prior import Prior
from mortzoo.models.core.notes import notes
from mortzoo.models.portfolio.reference import rates_at, reference_rates
from mortzoo.models.portfolio.relative import RelativeModel

#: The typical size of a curve's departure from a straight line, in log rates.
_CURVE_PRIOR = Prior("Gamma", alpha=2, beta=20)
_TERMS = ("age", "reference")


@dataclass(frozen=True, kw_only=True)
class Relational(RelativeModel):
    """log m(x, t) = f1(x) + f2(log reference(x, t)), with f1 and f2 smooth.

    Each is a line plus a natural cubic spline through `knots` points, whose second differences are
    shrunk to zero. With 2 knots both are lines. The priors centre on m = reference.
    """

    knots: int = 8

    def default_priors(self) -> dict[str, Any]:
        require_count("knots", self.knots, 2, 100)
        lines = {
            "level": Prior("Normal", mu=0, sigma=0.5),
            "age_slope": Prior("Normal", mu=0, sigma=0.02),
            "reference_slope": Prior("Normal", mu=1, sigma=0.2),
        }
        return lines | ({"sigma": _CURVE_PRIOR} if self.knots > 2 else {})

    def _log_ratio(self, rates: xr.DataArray, reference: Any) -> TensorVariable:
        spans = _spans(notes().data, rates)
        inputs = rates.age.values[:, None], np.nan_to_num(np.log(rates.values), nan=spans[1].mean())
        slopes = self.prior("age_slope"), self.prior("reference_slope") - 1
        log_ratio = self.prior("level")
        # Age and the reference's rate rise together, so the data could not tell two scales apart.
        sigma = self.prior("sigma", positive=True) if self.knots > 2 else None
        for term, x, span, slope in zip(_TERMS, inputs, spans, slopes, strict=True):
            log_ratio += slope * (x - span.mean())
            if self.knots > 2:
                bends = pm.Normal(f"{term}_bend_raw", 0, sigma, shape=self.knots - 2)
                log_ratio += (pt.as_tensor(_basis(x, span, self.knots)) * bends).sum(axis=-1)
        return log_ratio

    def _apply(
        self, posterior: xr.Dataset, data: xr.Dataset, reference: Any, table: xr.DataArray, ages: np.ndarray
    ) -> np.ndarray:
        spans = dict(zip(_TERMS, _spans(data, reference_rates(reference, data)), strict=True))

        def smooth(term: str, x: np.ndarray) -> np.ndarray:
            value = posterior[f"{term}_slope"].values[..., None] * (x - spans[term].mean())
            if self.knots > 2:
                bends = posterior[f"{term}_bend_raw"].values[..., None]
                value += (_basis(x, spans[term], self.knots) @ bends)[..., 0]
            return value

        base = posterior["level"].values[..., None] + spans["reference"].mean() + smooth("age", ages)
        years = np.moveaxis(np.log(rates_at(table, ages).values), -1, 0)
        return np.stack([np.exp(base + smooth("reference", year)) for year in years], axis=-1)


def _spans(data: xr.Dataset, rates: xr.DataArray) -> list[np.ndarray]:
    """The least and greatest age, and log reference rate, in the cells that are fitted."""
    used = usable(data).values
    inputs = data.age.values[used.any(axis=1)], np.log(rates.values[used])
    return [np.array([x.min(), x.max()]) + (0 if np.ptp(x) else np.array([-0.5, 0.5])) for x in inputs]


def _basis(x: np.ndarray, span: np.ndarray, knots: int) -> np.ndarray:
    """On a new last axis, the curve for each second difference. It is straight beyond the span."""
    values = np.linalg.pinv(np.diff(np.eye(knots), 2, axis=0))
    values /= np.sqrt((values**2).sum() / knots)
    spline = CubicSpline(np.linspace(span[0], span[1], knots), values, bc_type="natural")
    inside = np.clip(x, span[0], span[1])
    return spline(inside) + spline(inside, 1) * (x - inside)[..., None]
