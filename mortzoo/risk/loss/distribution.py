"""The exact law of a portfolio's loss in the extended CreditRisk+ model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from mortzoo._errors import InputError, checked_seed, require_choice
from mortzoo.risk.loss import bernoulli
from mortzoo.risk.loss.book import Book, read_book, read_numbers, read_unit
from mortzoo.risk.loss.dependence import with_dependence
from mortzoo.risk.loss.joint import joint_loss
from mortzoo.risk.loss.lattice import Sectors, lay_out, solve
from mortzoo.risk.loss.law import LossLaw, one_level
from mortzoo.risk.loss.lives import Drivers, Lives, read_simulations, require_poisson
from mortzoo.risk.loss.risk_groups import RiskGroups
from mortzoo.risk.loss.sensitivity import MEASURES, Tail


@dataclass(frozen=True)
class _Request:
    """How a law was asked for, so that its scenarios are worked out in the same way."""

    deaths: str
    method: str
    simulations: int
    seed: int | None

    def __call__(self, book: Book) -> tuple[LossLaw, str]:
        law = _aggregate(book, 1, self, None)
        return law, law.method


@dataclass(frozen=True, eq=False, repr=False)
class LossDistribution(LossLaw):
    """The law of one book's loss, which also knows where its risk comes from."""

    #: How ``pmf`` was computed: "panjer" or "fft"; for Bernoulli deaths "convolution", "quadrature" or "simulation".
    method: str
    _request: _Request
    #: The book, with a row for each of any risk groups after those of the policies.
    _book: Book
    _groups: RiskGroups | None
    #: Each scenario's claims on a lattice of ``_step`` units, the greatest that divides every amount.
    _scenarios: list[Sectors]
    _step: int

    def sensitivities(self, p: float, measure: str = "expected_shortfall") -> xr.Dataset:
        """The partial derivatives of a risk measure in ``rate``, ``weights`` and ``variances``.

        ``measure`` is "expected_shortfall" or "quantile", and ``value`` holds the figure differentiated.
        A quantile on a lattice moves in jumps, so for it that figure is the point where the distribution
        function, joined by straight lines, crosses ``p``; rounded up to the lattice it is ``quantile(p)``.
        Weights sum to one: the effect of moving weight between causes is the difference of two entries.
        With risk groups, ``risk_groups`` holds the derivatives in their rates, at the same rates of the lives.
        """
        tail, groups = self._tail(p, measure), self._groups
        book, slopes = groups.book if groups else self._book, tail.by_intensity(measure)
        alone, together = slopes[: len(book.rate)], slopes[len(book.rate) :]
        value = tail.interpolated_quantile() if measure == "quantile" else self.expected_shortfall(p)
        found: dict[str, Any] = {
            "value": value,
            "rate": ("policy", np.einsum("ik,ik->i", alone, np.broadcast_to(book.weights, alone.shape))),
            "weights": (("policy", "cause"), alone * book.rate[:, None]),
            "variances": ("factor", tail.by_variance(measure)),
        }
        if groups:
            found["risk_groups"] = (("risk_group", "cause"), together - groups.membership().T @ alone)
        coords = {"cause": list(book.causes), "factor": list(book.factors)}
        return xr.Dataset(found, coords, attrs={"measure": measure, "p": tail.level})

    def contributions(
        self, p: float, measure: str = "expected_shortfall", groups: ArrayLike | None = None
    ) -> pd.DataFrame:
        """A risk measure split into a row for each policy and a column for each cause.

        Each entry is that part's expected loss given that the total is in the worst 1 − p of outcomes
        (for "expected_shortfall") or equals the value at risk (for "quantile"), so the table sums to the
        measure. ``groups`` holds a label for each policy, and makes a row for each label instead.
        """
        policies = len(self._groups.book.rate if self._groups else self._book.rate)
        if groups is not None and np.shape(groups) != (policies,):
            raise InputError(f"groups needs one label for each of the {policies:,} policies.")
        parts = np.zeros((policies, len(self._book.causes)), order="F")
        for cause, cost in enumerate(self._tail(p, measure).contributions(measure)):
            parts[:, cause] = self._groups.share_out(cause, cost) if self._groups else cost.sum(axis=1)
        table = pd.DataFrame(parts, columns=pd.Index(self._book.causes, name="cause"), copy=False)
        if groups is None:
            return table.rename_axis("policy")
        labels = pd.Index(groups, name=getattr(groups, "name", None) or "group")
        return table.groupby(labels, dropna=False, observed=True).sum()

    def given(self, factors: Mapping[Any, float]) -> "LossDistribution":
        """The law in a scenario that fixes some factors: ``given({1: 0.8})`` cuts cause 1 by a fifth.

        A factor goes by its column in ``weights``: a number from 1 to K, or the column's label if it has one.
        With ``dependence`` the factors are the independent ones, named as in ``variances`` or else "R1", "R2", ...
        """
        return _aggregate(self._book.given(factors), self.unit, self._request, self._groups)

    def _tail(self, p: float, measure: str) -> Tail:
        require_choice("measure", measure, MEASURES)
        require_poisson(self._request.deaths)
        level, step = one_level(p), self._step
        point = int(self._point(np.array(level))) // step
        return Tail(self._book, self._scenarios, self.pmf[::step], self.unit * step, level, point)


def loss_distribution(
    rate: ArrayLike,
    amount: ArrayLike,
    weights: ArrayLike | None = None,
    variances: ArrayLike | None = None,
    unit: float = 1,
    *,
    probabilities: ArrayLike | None = None,
    method: str = "auto",
    dependence: ArrayLike | None = None,
    scenario_probabilities: ArrayLike | None = None,
    risk_groups: Mapping[Any, ArrayLike] | None = None,
    second_amount: ArrayLike | None = None,
    second_unit: float | None = None,
    deaths: str = "poisson",
    simulations: int | None = None,
    seed: int | None = None,
) -> Any:
    """The distribution of the total paid on a book's deaths.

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
        For Bernoulli deaths, "auto" or "simulation".
    dependence, scenario_probabilities
        A matrix a on (K, J) makes Λ_k = Σ_j a[k, j] R_j, and ``variances`` those of the J independent R_j. A list
        of matrices gives scenarios, which are equally likely unless their probabilities are given.
    risk_groups
        Lives that die together, by position, and the part of each one's rate at which they do: ``{(0, 1): 0.001}``.
        One number is idiosyncratic, and 1 + K numbers give it by cause.
    second_amount, second_unit
        Another amount for each death, and its spacing if not ``unit``. The result is the two totals' joint law.
    deaths, simulations, seed
        With "bernoulli", ``rate`` is a probability and a life dies at most once. The law is exact with up to one
        random factor, and otherwise comes from ``simulations`` years, by default 100,000.
    """
    request = _Request(deaths, method, read_simulations(deaths, simulations), checked_seed(seed, None))
    if deaths == "poisson":
        require_choice("method", method, ("auto", "panjer", "fft"))
    else:
        require_choice("method for Bernoulli deaths", method, bernoulli.METHODS)
    if scenario_probabilities is not None and dependence is None:
        raise InputError("scenario_probabilities needs dependence, with a matrix for each scenario.")
    if second_unit is not None and second_amount is None:
        raise InputError("second_unit needs second_amount.")
    if dependence is not None and weights is None:
        raise InputError("dependence needs weights, which say how much of each rate follows each factor.")

    def read(amount: ArrayLike, called: str) -> Book:
        if dependence is None:
            return read_book(rate, amount, weights, variances, probabilities, called)
        book = read_book(rate, amount, weights, _no_variances(weights), probabilities, called)
        return with_dependence(book, dependence, variances, scenario_probabilities)

    book, unit = read(amount, "amount"), read_unit(unit)
    if second_amount is None:
        book, groups = _grouped(book, risk_groups, deaths)
        return _aggregate(book, unit, request, groups)
    pair = _of_one_length(book, read(second_amount, "second_amount"), (amount, second_amount), probabilities)
    first, second = (_grouped(own, risk_groups, deaths)[0] for own in pair)
    units = unit, unit if second_unit is None else read_unit(second_unit)
    return joint_loss((first, second), units, request)


def _no_variances(weights: Any) -> np.ndarray:
    return np.zeros(max(np.atleast_1d(read_numbers("weights", weights, axes=2)).shape[-1] - 1, 0))


def _of_one_length(first: Book, second: Book, amounts: tuple[Any, Any], probabilities: Any) -> list[Book]:
    """Either amount may be the only argument that has an entry for each policy."""
    least = 1 if probabilities is None else 2
    lengths = len(first.rate), len(second.rate)
    if lengths[0] != lengths[1] and all(np.ndim(own) >= least for own in amounts):
        raise InputError(f"amount has {lengths[0]:,} entries, but second_amount has {lengths[1]:,}.")
    rate = first.rate if np.ndim(amounts[0]) >= least else second.rate
    return [replace(book, rate=rate) for book in (first, second)]


def _grouped(book: Book, risk_groups: Any, deaths: str) -> tuple[Book, RiskGroups | None]:
    groups = None if risk_groups is None else RiskGroups.read(book, risk_groups)
    if not (groups and groups.members):
        return book, None
    if deaths == "bernoulli":
        raise InputError(
            "Risk groups need Poisson deaths. A group's deaths are independent of its members' own, so a life "
            "could die twice."
        )
    return groups.expanded(), groups


def _aggregate(book: Book, unit: float, request: _Request, groups: RiskGroups | None) -> LossDistribution:
    lives = Lives.of(book) if request.deaths == "bernoulli" else None
    step = book.common_step(unit)
    scenarios, length, omitted = lay_out(book, unit, step)
    if lives:
        options = request.simulations, request.seed, request.method
        law, used = bernoulli.bernoulli_law(lives, Drivers.of(book), unit * step, *options)
    else:
        pmf, used = solve(scenarios[0], length, request.method)
        pmf *= (chances := book.scenario_chances())[0]
        for chance, sectors in zip(chances[1:], scenarios[1:], strict=True):
            own, method = solve(sectors, length, request.method)
            pmf += chance * own
            used = "fft" if method == "fft" else used
        law = LossLaw(pmf, unit * step, 0.0, omitted)
    pmf = law.pmf
    if step > 1:
        pmf = np.zeros((len(pmf) - 1) * step + 1)
        pmf[::step] = law.pmf
    return LossDistribution(
        *(pmf, unit, 0.0, law.omitted_mass, used, request, book, groups, scenarios, step),
        _batches=[(step * points, mass) for points, mass in law._batches],
        _simulations=law._simulations,
    )
