"""Lee and Carter (1992), with the count likelihoods of Brouhns et al. (2002) and Delwarde et al. (2007)."""

from dataclasses import dataclass
from typing import Any

from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_choice, require_count
from mortzoo.distributions.likelihoods import LIKELIHOODS
from mortzoo.models.components import terms
from mortzoo.models.components.period_model import PeriodModel

#: Constraint -> (the size of beta, where kappa is zero).
_CONSTRAINTS = {"sphere": ("sphere", "first"), "sum": ("sum", "mean"), "jump_off": ("sum", "last")}


@dataclass(frozen=True, kw_only=True)
class LeeCarter(PeriodModel):
    """log m(x, t) = alpha(x) + beta(x) kappa(t), with kappa a random walk with drift.

    `terms=n` sums beta1 kappa1 to betan kappan. `smooth=True` puts a second-difference prior on beta.
    """

    constraint: str = "sphere"
    terms: int = 1
    smooth: bool = False

    def default_priors(self) -> dict[str, Any]:
        self._check_options()
        size = _CONSTRAINTS[self.constraint][0]
        priors = {} if self.constraint == "jump_off" else {"alpha": terms.LEVEL_PRIOR}
        if self.terms > 1:
            priors |= terms.several_term_priors(self.terms, size)
        else:
            priors |= terms.SMOOTH_PRIORS if self.smooth else {"beta": terms.LOADING_PRIOR}
            priors |= terms.trend_priors(size)
        return priors | self._dynamics_priors(self.terms)

    def log_rate(self) -> TensorVariable:
        size, zero = _CONSTRAINTS[self.constraint]
        if self.constraint == "jump_off":
            alpha = terms.last_observed_log_rate("alpha", LIKELIHOODS[self.likelihood].link)
        else:
            alpha = self.prior("alpha", dims="age")
        if self.terms > 1:
            betas = terms.several_loadings(self, self.terms, size)
        else:
            betas = [(terms.smooth_loadings if self.smooth else terms.loadings)(self, "beta", size)]
        kappas = self._indices(self.terms, zero)
        return sum((beta[:, None] * kappa for beta, kappa in zip(betas, kappas, strict=True)), alpha[:, None])

    def _check_options(self) -> None:
        require_choice("constraint", self.constraint, _CONSTRAINTS)
        require_count("terms", self.terms, most=6)
        if not isinstance(self.smooth, bool):
            raise InputError(f"smooth must be True or False, not {self.smooth!r}.")
        if self.smooth and self.terms > 1:
            raise InputError("The smoothing prior is for a single term: drop either smooth or terms.")
