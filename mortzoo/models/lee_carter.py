"""Lee and Carter (1992), with the count likelihoods of Brouhns et al. (2002) and Delwarde et al. (2007)."""

from dataclasses import dataclass
from typing import Any

from pytensor.tensor import TensorVariable

from mortzoo._errors import require_choice
from mortzoo.models import terms
from mortzoo.models.model import Model

#: Constraint -> (the size of beta, where kappa is zero).
_CONSTRAINTS = {"sphere": ("sphere", "first"), "sum": ("sum", "mean"), "jump_off": ("sum", "last")}


@dataclass(frozen=True, kw_only=True)
class LeeCarter(Model):
    """log m(x, t) = alpha(x) + beta(x) kappa(t), with kappa a random walk with drift."""

    constraint: str = "sphere"

    def default_priors(self) -> dict[str, Any]:
        require_choice("constraint", self.constraint, _CONSTRAINTS)
        level = {} if self.constraint == "jump_off" else {"alpha": terms.LEVEL_PRIOR}
        return {**level, "beta": terms.LOADING_PRIOR, **terms.trend_priors(_CONSTRAINTS[self.constraint][0])}

    def log_rate(self) -> TensorVariable:
        size, zero = _CONSTRAINTS[self.constraint]
        if self.constraint == "jump_off":
            alpha = terms.last_observed_log_rate("alpha")
        else:
            alpha = self.prior("alpha", dims="age")
        beta = terms.loadings(self, "beta", size)
        kappa = terms.random_walk("kappa", self.prior("drift"), self.prior("sigma", positive=True), zero=zero)
        return alpha[:, None] + beta[:, None] * kappa
