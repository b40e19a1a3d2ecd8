"""The base of the models with a gamma factor at each age, and the checks of their hyperparameters."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.distributions.prior import Prior, show
from mortzoo.models.core import ModelsOwn, Priors, edits_in, is_fixed, support
from mortzoo.models.core.support import clipped_at
from mortzoo.models.portfolio.reference import FittedPopulation
from mortzoo.models.portfolio.relative import RelativeModel

# Beyond this a factor's prior sd is under 0.0001, and a gamma density starts to lose its digits.
_LARGEST_NU = 1e8
_RANGES = {
    "nu": ("above 0", lambda nu: 0 < nu < np.inf),
    "rho": ("from 0 to below 1", lambda rho: 0 <= rho < 1),
}


@dataclass(frozen=True, kw_only=True, repr=False)
class FactorModel(RelativeModel):
    """The portfolio's rate is the reference's times a factor `theta` for each age, the same in every year."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, (allowed, inside) in _RANGES.items():
            value = self.priors.get(name)
            if is_fixed(value) and not (isinstance(value, Real) and inside(value)):
                raise InputError(f"{name} must be one number {allowed}, or a prior, not {value!r}.")

    def factors_at(
        self, posterior: xr.Dataset, reference: Any, ages: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draws on (chain, draw, age) of the factors at any ages, fitted or not."""
        raise NotImplementedError

    @property
    def gamma_factors(self) -> bool:
        """Whether theta has the model's own gamma law, on which every closed form rests."""
        return "theta" not in self.priors or isinstance(self.priors["theta"], ModelsOwn)

    def require_gamma_factors(self, what: str, advice: str = "Use method='nuts'.") -> None:
        if not self.gamma_factors:
            raise InputError(
                f"{what} no longer applies, because the model's gamma law for theta has been replaced by "
                f"{show(self.priors['theta'])}. {advice}"
            )

    def factor_priors(self, law: str, **hyperpriors: Prior) -> dict[str, Any]:
        """The priors of the hyperparameters, and theta's `law` given them. They go if theta is replaced."""
        edits = edits_in(self.priors)
        if "theta" not in edits:
            hyperpriors = {name: self.hyperprior(name, prior) for name, prior in hyperpriors.items()}
            return hyperpriors | {"theta": ModelsOwn(law)}
        for name in _RANGES:
            if name in edits or getattr(self, name, None) is not None:
                raise InputError(
                    f"{name} belongs to the model's own law for theta, {law}, and would have no effect on the "
                    f"prior that replaces it. Leave {name} out, or nest a prior inside theta's."
                )
        return {"theta": ModelsOwn(law)}

    def fitted_factors(self, posterior: xr.Dataset, ages: np.ndarray) -> np.ndarray:
        """Draws of the factors under a prior of the user's, which says nothing about other ages."""
        for age in np.setdiff1d(ages, posterior.age.values)[:1]:
            advice = f"Age {age} was not fitted. Put it in the data, with no exposure, and fit again."
            self.require_gamma_factors("The rule for factors at other ages", advice)
        return posterior.theta.sel(age=ages).values

    def hyperprior(self, name: str, default: Prior) -> Any:
        """The prior that the option `name` stands for: itself if it was given, a number being a fixed one."""
        given = getattr(self, name)
        if given is None:
            return default
        if name in edits_in(self.priors):
            raise InputError(f"{name} is set twice, as {name}= and in `priors`. Keep one.")
        return Priors({name: default}, {name: given})[name]

    def fixed_value(self, name: str) -> float | None:
        """The value of a hyperparameter, unless it has a prior."""
        return float(self.priors[name]) if is_fixed(self.priors[name]) else None


def require_rho_below_one(priors: Any) -> None:
    bounds, graph = None if priors.saved else support(priors["rho"], "rho"), pm.modelcontext(None)
    if bounds and (bounds[1] > 1 or 1 in clipped_at(graph, graph["rho"])):
        raise InputError(
            f"rho must lie below 1, but its prior {show(priors['rho'])} does not. Try Beta or Uniform."
        )


def nu_from_dispersion(reference: Any, ages: np.ndarray, by_age: bool) -> np.ndarray:
    """One over the posterior mean of the reference's dispersion: one number, or one for each age."""
    if not (isinstance(reference, FittedPopulation) and "dispersion" in reference.posterior):
        raise InputError(
            "nu='dispersion' needs as its reference a fit with likelihood='negbin' or 'negbin_by_age'."
        )
    dispersion = reference.posterior["dispersion"].mean(("chain", "draw"))
    if dispersion.ndim and not by_age:
        raise InputError("One factor for all ages needs one dispersion: fit with likelihood='negbin'.")
    if dispersion.ndim:
        if lacking := sorted(set(ages.tolist()) - set(dispersion.age.values.tolist())):
            raise InputError(f"The reference has no dispersion at age {lacking[0]}.")
        dispersion = dispersion.sel(age=ages)
    return 1 / np.maximum(dispersion.values, 1 / _LARGEST_NU)
