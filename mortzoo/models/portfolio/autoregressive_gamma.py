"""Li and Lu (2018): a portfolio's factors as an autoregressive gamma process over age."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.distributions.gamma_process import (
    AutoregressiveGammaProcess,
    LatentCounts,
    coupling,
    draw_between,
    either_side,
)
from mortzoo.distributions.prior import Prior, show
from mortzoo.models.core.evaluation import evaluate_constants, flat_draws
from mortzoo.models.core.notes import axis
from mortzoo.models.portfolio.relative import NU_PRIOR, FactorModel

#: Neighbouring ages are correlated by 0.90 at the median, and by 0.70 to 0.98 with 95% probability.
RHO_PRIOR = Prior("Beta", alpha=15, beta=2)


@dataclass(frozen=True, kw_only=True)
class AutoregressiveGamma(FactorModel):
    """m(x, t) = theta(x) reference(x, t), with gamma factors that are correlated from age to age.

    Each factor is Gamma(nu, nu), and those h years of age apart have correlation rho^h. `nu` and `rho` are
    numbers or priors. With `latent_counts`, the graph holds the counts that link the factors, as `count`.
    """

    nu: Any = None
    rho: Any = None
    latent_counts: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_range("nu", "above 0", lambda nu: 0 < nu < np.inf)
        self._check_range("rho", "from 0 to below 1", lambda rho: 0 <= rho < 1)

    def default_priors(self) -> dict[str, Any]:
        return {"nu": self._hyperprior("nu", NU_PRIOR), "rho": self._hyperprior("rho", RHO_PRIOR)}

    def _log_ratio(self, rates: xr.DataArray, reference: Any) -> TensorVariable:
        nu, rho = self.prior("nu", positive=True), self.prior("rho", positive=True)
        self._require_rho_below_one()
        gaps = np.diff(axis("age")).astype(float)
        if not gaps.size:
            theta = pm.Gamma("theta", nu, nu, dims="age")
        elif self.latent_counts:
            pm.modelcontext(None).add_coord("link", axis("age")[:-1])
            count = LatentCounts("count", nu, rho, gaps, dims="link")
            b = coupling(nu, rho**gaps)
            theta = pm.Gamma("theta", nu + either_side(count), nu + either_side(b), dims="age")
        else:
            theta = AutoregressiveGammaProcess("theta", nu, rho, gaps, dims="age")
        return pt.log(pt.specify_shape(theta, gaps.size + 1))[:, None]

    def _require_rho_below_one(self) -> None:
        graph = pm.modelcontext(None)
        rho = graph["rho"]
        if transform := graph.rvs_to_transforms.get(rho):
            highest = transform.backward(pt.as_tensor(np.float64(30)), *rho.owner.inputs)
            if evaluate_constants(graph, highest, otherwise=1) > 1:
                raise InputError(
                    f"rho must lie below 1, but its prior {show(self.priors['rho'])} allows more. "
                    "Try Beta or Uniform."
                )

    def _default_method(self) -> str:
        return "gibbs" if self.latent_counts else "nuts"

    def _factors_at(
        self, posterior: xr.Dataset, reference: Any, ages: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        draws = flat_draws(posterior[["theta", "nu", "rho"]])
        known = dict(zip(posterior.age.values.tolist(), draws["theta"].T, strict=True))
        for age in sorted(set(ages.tolist()) - set(known)):
            younger, older = [x for x in known if x < age], [x for x in known if x > age]
            nearest = sorted(younger)[-1:] + sorted(older)[:1]
            sides = [(known[x], draws["rho"] ** abs(age - x)) for x in nearest]
            known[age] = draw_between(draws["nu"], sides, rng)
        return np.stack([known[age] for age in ages.tolist()], axis=-1).reshape(*posterior.nu.shape, -1)
