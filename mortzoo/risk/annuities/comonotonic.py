"""Comonotonic approximations to an annuity's value when log rates are jointly Gaussian, on plain arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri, roots_legendre

from mortzoo._errors import InputError, require_choice
from mortzoo.distributions.lifetime import Schedule
from mortzoo.forecast.closure import can_split_open, close, split_open
from mortzoo.risk.annuities.indexed import Indexing
from mortzoo.risk.annuities.valuation import Discount, Payments, Survival
from mortzoo.risk.annuities.values import present_value
from mortzoo.risk.measures import require_levels

# The standard normal has 1e-15 of its mass beyond this.
FAR = 8.0
# A floor or a cap puts a kink in each payment, which many short panels follow better than one long rule.
_PANELS, _NODES = 200, 4


def require_falling(values: np.ndarray, what: str) -> None:
    """Quantiles can be read off a function of one variable only if it is monotone (here, on axis 0)."""
    if not (np.diff(values, axis=0) <= 1e-9 * np.abs(values[1:])).all():
        raise InputError(
            f"{what} does not fall steadily as kappa rises, because beta is negative at some ages, so its "
            "quantiles are not explicit. Take them from the draws of a forecast instead."
        )


class ComonotonicLaw:
    """The law of a decreasing function of one standard normal variable."""

    def __init__(self, value_at: Callable[[np.ndarray], np.ndarray]) -> None:
        require_falling(value_at(np.linspace(-5, 5, 41)), "The annuity's value")
        self._value_at = value_at

    def _below(self, limit: float) -> tuple[np.ndarray, np.ndarray]:
        """Values at quadrature nodes of Z < limit, and weights that sum to 1."""
        nodes, weights = roots_legendre(_NODES)
        shares = np.add.outer(np.arange(_PANELS), (nodes + 1) / 2).ravel() / _PANELS
        z = limit - shares * (FAR + max(limit, 0))
        weights = np.tile(weights, _PANELS) * np.exp(-(z**2) / 2)
        return self._value_at(z), weights / weights.sum()

    def mean(self) -> float:
        return float(np.dot(*self._below(FAR)))

    def var(self) -> float:
        values, weights = self._below(FAR)
        return float((values - values @ weights) ** 2 @ weights)

    def quantile(self, p: ArrayLike) -> Any:
        """Value at risk. The annuity falls as Z rises, so its p-quantile is its value at z(1 − p)."""
        z = -ndtri(require_levels(p))
        return self._value_at(z.ravel()).reshape(z.shape)[()]

    def expected_shortfall(self, p: ArrayLike) -> Any:
        """Tail value at risk: the mean of the quantiles above p."""
        z = -ndtri(require_levels(p))
        return np.reshape([np.dot(*self._below(limit)) for limit in z.flat], z.shape)[()]

    def __repr__(self) -> str:
        return f"ComonotonicLaw(mean={self.mean():.6g}, sd={self.var() ** 0.5:.6g})"


def comonotonic_law(
    ages: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    *,
    age: int,
    bound: str,
    payments: Payments,
    discount: Discount,
    closure: str | None,
    is_open: bool = False,
    indexing: Indexing | None = None,
    promised: Survival | None = None,
) -> ComonotonicLaw:
    """Approximate the annuity at `age`, given the Gaussian law of the log rates the cohort meets at `ages`.

    `ages` are consecutive; those below `age` serve only to fit the closure, which may be None if no payment
    lies beyond them. With `is_open`, the last is an open group. With `indexing`, the payments follow `promised` over
    realised survival; the default promise is survival at the mean log rates.

    With S_k the sum of the first k rates, the upper bound drives every rate by one normal
    variable, and the lower bound replaces S_k by its expectation given its own first-order expansion.
    """
    require_choice("bound", bound, ("lower", "upper"))
    start = int(age - ages[0])
    variance = np.diag(covariance)
    # Row k - 1 marks the rates that make up S_k.
    within = np.tri(len(ages))[start:] * (ages >= age)
    if bound == "upper":
        loading = np.broadcast_to(np.sqrt(variance), within.shape)
    else:
        weights = within * np.exp(mean)
        shared = weights @ covariance
        spread = np.sqrt(np.maximum((shared * weights).sum(axis=1, keepdims=True), 0))
        loading = np.divide(shared, spread, out=np.zeros_like(shared), where=spread > 0)
    level = mean + (variance - loading**2) / 2

    def survival(rates: np.ndarray) -> Survival:
        """From the rates that stand for each S_k, on (k, age, z)."""
        hazard = np.diff(np.einsum("kj,kjz->kz", within, rates), axis=0, prepend=0)
        width = np.append(np.ones(len(ages) - 1), np.inf)
        if is_open and can_split_open(ages, width, closure):
            tail = split_open(ages, width, rates[-1])[2][len(ages) - 1 :]
            hazard = np.concatenate([hazard[:-1], tail * hazard[-1] / rates[-1, -1]])
        elif closure and not is_open:
            tail = close(ages, np.ones(len(ages)), rates[-1], closure)[2][len(ages) :]
            hazard = np.concatenate([hazard, tail])
        return Survival(Schedule(age + np.arange(len(hazard)), np.ones(len(hazard)), hazard, hazard))

    contract = promised or survival(np.broadcast_to(np.exp(mean), within.shape)[..., None])

    def value_at(z: np.ndarray) -> np.ndarray:
        alive = survival(np.exp(level[..., None] + loading[..., None] * z))
        if indexing is None:
            return present_value(alive, payments.dates(discount, alive), discount)
        return indexing.by_survival(alive, contract, payments, discount).ravel()

    return ComonotonicLaw(value_at)
