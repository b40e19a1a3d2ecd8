"""Li and Lee (2005): coherent forecasts for several populations, or for both sexes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice
from mortzoo.distributions.prior import FromData, Prior
from mortzoo.models.components import terms
from mortzoo.models.components.cohorts import own_indices
from mortzoo.models.components.dynamics import CORRELATION_PRIOR
from mortzoo.models.components.period_model import PeriodModel

_GROUPS = ("population", "sex")
_OWN_NOISE = FromData("log(0.015 × √ages)", lambda data: np.log(0.015 * data.age.size**0.5))


@dataclass(frozen=True, kw_only=True)
class LiLee(PeriodModel):
    """log m(g, x, t) = alpha(g, x) + beta(x) kappa(t) + own_beta(g, x) own_kappa(g, t).

    Each group's own index reverts to zero, so the groups' rates do not drift apart. The groups are the
    values of `over`: "population" or "sex", and by default whichever the data vary by.
    """

    over: str | None = None

    def default_priors(self) -> dict[str, Any]:
        if self.over is not None:
            require_choice("axis of groups", self.over, _GROUPS)
        common = {"beta": terms.LOADING_PRIOR, **terms.trend_priors("sphere"), **self._dynamics_priors(1)}
        own = {"own_rho": CORRELATION_PRIOR, "own_sigma": Prior("LogNormal", mu=_OWN_NOISE, sigma=0.75)}
        return {"alpha": terms.LEVEL_PRIOR, **common, "own_beta": terms.LOADING_PRIOR, **own}

    def log_rate(self) -> TensorVariable:
        group = self.dims[0]
        alpha = self.prior("alpha", dims=(group, "age"))
        beta = terms.loadings(self, "beta", "sphere")
        [kappa] = self._indices(1, "mean")
        own_beta = terms.loadings_by_group(self, "own_beta", group)
        # The paper fits kappa to the pooled data. Here it gets the shared trend because the own slopes cancel.
        own_kappa = own_indices(self, "own_kappa", group)
        return alpha[:, :, None] + beta[None, :, None] * kappa + own_beta[:, :, None] * own_kappa[:, None, :]

    @property
    def dims(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.over or _GROUPS[0], "age", "year")

    def build(self, data: xr.Dataset) -> pm.Model:
        return PeriodModel.build(self._settled(data), data)

    def project(
        self, posterior: xr.Dataset, data: xr.Dataset, horizon: int, rng: np.random.Generator
    ) -> xr.DataArray:
        return PeriodModel.project(self._settled(data), posterior, data, horizon, rng)

    def _grid(self, data: xr.Dataset) -> xr.Dataset:
        return PeriodModel._grid(self._settled(data), data)

    def _settled(self, data: xr.Dataset) -> "LiLee":
        """The model with `over` filled in from the data."""
        if not isinstance(data, xr.Dataset):
            return self
        allowed = [self.over] if self.over else _GROUPS
        over = next((dim for dim in allowed if data.sizes.get(dim, 1) > 1), None)
        if over is None:
            raise InputError(f"LiLee needs data with two or more values of {' or '.join(allowed)}.")
        if over == "sex" and "total" in data[over].values.tolist():
            raise InputError("The total would count each death twice: use data.sel(sex=['female', 'male']).")
        return replace(self, over=over)
