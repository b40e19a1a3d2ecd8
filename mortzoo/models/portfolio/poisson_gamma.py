"""Hardy and Panjer (1998): Poisson-gamma credibility, with one factor or one for each age."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.models.core.notes import axis
from mortzoo.models.portfolio.reference import FittedPopulation
from mortzoo.models.portfolio.relative import NU_PRIOR, FactorModel

# Beyond this a factor's prior sd is under 0.0001, and a gamma density starts to lose its digits.
_LARGEST_NU = 1e8


@dataclass(frozen=True, kw_only=True)
class PoissonGamma(FactorModel):
    """m(x, t) = theta(x) reference(x, t), with independent Gamma(nu, nu) factors, or one for all ages.

    `nu` is a number, a prior, or "dispersion": one over the dispersion, at each age, of the negative
    binomial fit that is given as the reference.
    """

    nu: Any = None
    by_age: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._from_dispersion:
            self._check_range("nu", "above 0", lambda nu: 0 < nu < np.inf)

    @property
    def _from_dispersion(self) -> bool:
        return isinstance(self.nu, str) and self.nu == "dispersion"

    def default_priors(self) -> dict[str, Any]:
        return {} if self._from_dispersion else {"nu": self._hyperprior("nu", NU_PRIOR)}

    def _log_ratio(self, rates: xr.DataArray, reference: Any) -> TensorVariable:
        ages = axis("age")
        if self._from_dispersion:
            values = pt.as_tensor(self._population_nu(reference, ages))
            nu = pm.Deterministic("nu", values, dims="age" if values.ndim else None)
        else:
            nu = self.prior("nu", positive=True)
        if self.by_age:
            theta = pm.Gamma("theta", nu, nu, dims="age")
        else:
            theta = pm.Deterministic("theta", pt.full(ages.shape, pm.Gamma("theta_raw", nu, nu)), dims="age")
        return pt.log(pt.specify_shape(theta, ages.size))[:, None]

    def _population_nu(self, reference: Any, ages: np.ndarray) -> np.ndarray:
        """One over the posterior mean of the reference's dispersion: one number, or one for each age."""
        if not (isinstance(reference, FittedPopulation) and "dispersion" in reference.posterior):
            raise InputError(
                "nu='dispersion' needs as its reference a fit with likelihood='negbin' or 'negbin_by_age'."
            )
        dispersion = reference.posterior["dispersion"].mean(("chain", "draw"))
        if dispersion.ndim and not self.by_age:
            raise InputError("One factor for all ages needs one dispersion: fit with likelihood='negbin'.")
        if dispersion.ndim:
            if lacking := sorted(set(ages.tolist()) - set(dispersion.age.values.tolist())):
                raise InputError(f"The reference has no dispersion at age {lacking[0]}.")
            dispersion = dispersion.sel(age=ages)
        return 1 / np.maximum(dispersion.values, 1 / _LARGEST_NU)

    def _factors_at(
        self, posterior: xr.Dataset, reference: Any, ages: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if not self.by_age:
            return np.repeat(posterior.theta.values[..., :1], len(ages), axis=-1)
        theta, new = posterior.theta.reindex(age=ages).values.copy(), ~np.isin(ages, posterior.age.values)
        nu = (
            self._population_nu(reference, ages[new])
            if self._from_dispersion
            else posterior.nu.values[..., None]
        )
        theta[..., new] = rng.gamma(nu, 1 / nu, theta[..., new].shape)
        return theta
