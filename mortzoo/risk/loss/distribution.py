"""The exact law of a portfolio's loss in the extended CreditRisk+ model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mortzoo._errors import InputError, require_choice
from mortzoo.risk.loss.book import Book, read_book, read_unit
from mortzoo.risk.loss.lattice import Sectors, lay_out, solve
from mortzoo.risk.loss.law import LossLaw, one_level
from mortzoo.risk.loss.sensitivity import MEASURES, Tail


@dataclass(frozen=True, eq=False, repr=False)
class LossDistribution(LossLaw):
    """The law of one book's loss, which also knows where its risk comes from."""

    #: How ``pmf`` was computed: "panjer" or "fft".
    method: str
    _requested: str
    _book: Book
    #: The claims on a lattice of ``_step`` units, the greatest that divides every amount.
    _sectors: Sectors
    _step: int

    def sensitivities(self, p: float, measure: str = "expected_shortfall") -> xr.Dataset:
        """The partial derivatives of a risk measure in ``rate``, ``weights`` and ``variances``.

        ``measure`` is "expected_shortfall" or "quantile", and ``value`` holds the figure differentiated.
        A quantile on a lattice moves in jumps, so for it that figure is the point where the distribution
        function, joined by straight lines, crosses ``p``; rounded up to the lattice it is ``quantile(p)``.
        Weights sum to one: the effect of moving weight between causes is the difference of two entries.
        """
        tail = self._tail(p, measure)
        rate, weights, variances = tail.derivatives(measure)
        value = tail.interpolated_quantile() if measure == "quantile" else self.expected_shortfall(p)
        causes = list(self._book.causes)
        return xr.Dataset(
            {
                "value": value,
                "rate": ("policy", rate),
                "weights": (("policy", "cause"), weights),
                "variances": ("factor", variances),
            },
            coords={"cause": causes, "factor": causes[1:]},
            attrs={"measure": measure, "p": tail.level},
        )

    def contributions(
        self, p: float, measure: str = "expected_shortfall", groups: ArrayLike | None = None
    ) -> pd.DataFrame:
        """A risk measure split into a row for each policy and a column for each cause.

        Each entry is that part's expected loss given that the total is in the worst 1 − p of outcomes
        (for "expected_shortfall") or equals the value at risk (for "quantile"), so the table sums to the
        measure. ``groups`` holds a label for each policy, and makes a row for each label instead.
        """
        policies = len(self._book.rate)
        if groups is not None and np.shape(groups) != (policies,):
            raise InputError(f"groups needs one label for each of the {policies:,} policies.")
        parts = self._tail(p, measure).contributions(measure)
        table = pd.DataFrame(parts, columns=pd.Index(self._book.causes, name="cause"), copy=False)
        if groups is None:
            return table.rename_axis("policy")
        labels = pd.Index(groups, name=getattr(groups, "name", None) or "group")
        return table.groupby(labels, dropna=False, observed=True).sum()

    def given(self, factors: Mapping[Any, float]) -> "LossDistribution":
        """The law in a scenario that fixes some factors: ``given({1: 0.8})`` cuts cause 1 by a fifth.

        A factor goes by its column in ``weights``: a number from 1 to K, or the column's label if it has one.
        """
        return _aggregate(self._book.given(factors), self.unit, self._requested)

    def _tail(self, p: float, measure: str) -> Tail:
        require_choice("measure", measure, MEASURES)
        level, step = one_level(p), self._step
        point = int(self._point(np.array(level))) // step
        return Tail(self._book, self._sectors, self.pmf[::step], self.unit * step, level, point)


def loss_distribution(
    rate: ArrayLike,
    amount: ArrayLike,
    weights: ArrayLike | None = None,
    variances: ArrayLike | None = None,
    unit: float = 1,
    *,
    probabilities: ArrayLike | None = None,
    method: str = "auto",
) -> LossDistribution:
    """The exact distribution of the total paid on a book's deaths.

    Policyholder i dies of cause k at the Poisson intensity ``rate[i] * weights[i, k] * Λ_k``, where Λ_0 = 1
    and the other Λ_k are independent gamma factors of mean one.

    Parameters
    ----------
    rate
        Each policyholder's death rate over the period.
    amount
        What a death costs, on (policyholder,) or, where it depends on the cause, (policyholder, 1 + K).
    weights
        Shares of each rate on (policyholder, 1 + K), the idiosyncratic share first. One row serves for all.
        Without weights, deaths are independent.
    variances
        The variances of the K factors.
    unit
        The lattice's spacing in money. An amount between two points is shared between them, keeping its mean.
    probabilities
        Makes amounts random. It and ``amount`` then list the outcomes on their last axis, each with shape
        (outcome,), (policyholder, outcome) or (policyholder, 1 + K, outcome).
    method
        "panjer", "fft", or "auto", which takes the FFT where it is faster and its moments check out.
    """
    require_choice("method", method, ("auto", "panjer", "fft"))
    return _aggregate(read_book(rate, amount, weights, variances, probabilities), read_unit(unit), method)


def _aggregate(book: Book, unit: float, method: str) -> LossDistribution:
    step = book.common_step(unit)
    sectors, length, omitted = lay_out(book, unit, step)
    pmf, used = solve(sectors, length, method)
    if step > 1:
        compact, pmf = pmf, np.zeros((length - 1) * step + 1)
        pmf[::step] = compact
    return LossDistribution(pmf, unit, 0.0, omitted, used, method, book, sectors, step)
