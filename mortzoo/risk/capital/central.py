"""The law of a book's loss at the posterior mean, with its contributions and scenarios."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortzoo._errors import InputError, require_choice
from mortzoo.risk.capital.single_deaths import SingleDeaths
from mortzoo.risk.capital.stakes import Events
from mortzoo.risk.loss.book import Book
from mortzoo.risk.loss.law import LossLaw, one_level
from mortzoo.risk.loss.lives import require_poisson
from mortzoo.risk.loss.sensitivity import MEASURES
from mortzoo.risk.loss.signed import SignedBook
from mortzoo.risk.measures import mean_error


@dataclass(frozen=True, eq=False)
class Parts:
    signed: SignedBook
    book: pd.DataFrame
    events: Events
    #: Each event's row in `signed`.
    pool: np.ndarray
    #: Each policy's loss if nobody dies.
    sure: np.ndarray
    #: On (life, cause): the cause's share of the deaths that follow its factor.
    split: np.ndarray
    causes: list[str]
    factors: list[str]
    loading: np.ndarray
    #: The law's mean and sd on each batch of draws.
    moments: np.ndarray
    single: SingleDeaths | None
    on_assets: float
    #: The intensities before any scenario, and the factors that one has fixed.
    base: np.ndarray | None = None
    fixed: Mapping[str, float] = field(default_factory=dict)

    def given(self, factors: Mapping[Any, float]) -> Self:
        signed, none = self.signed, np.zeros(0)
        scenario = Book(none, none, signed.variances, none, none, tuple(self.factors)).given(factors)
        base = signed.intensity if self.base is None else self.base
        intensity, fixed = signed.intensity.copy(), dict(self.fixed)
        for factor, value in scenario.fixed.items():
            intensity[:, factor], fixed[self.factors[factor]] = value * base[:, factor], value
        signed = replace(signed, intensity=intensity, variances=scenario.variances)
        return replace(self, signed=signed, base=base, fixed=fixed)

    def law(self, unit: float | None) -> "PortfolioLoss":
        unit = self.signed.lattice(unit)
        law = self.single.law(self.signed, unit) if self.single else self.signed.law(unit)
        return PortfolioLoss(
            law.pmf,
            law.unit,
            law.origin,
            law.omitted_mass,
            self,
            _batches=law._batches,
            _simulations=law._simulations,
        )


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss(LossLaw):
    """The law of a book's loss at the posterior mean, which also knows where its risk comes from."""

    _parts: Parts

    @property
    def fixed_factors(self) -> dict[str, float]:
        """The factors that a scenario holds at a value."""
        return dict(self._parts.fixed)

    def contributions(
        self, p: float, measure: str = "expected_shortfall", groups: ArrayLike | None = None
    ) -> pd.DataFrame:
        """A risk measure split into a row for each group of policies and a column for each cause.

        `groups` holds a label for each policy; by default the book's `group` column, or else its rows. Where
        there is a loss even if nobody dies, as with annuities, it has the column "no deaths". A loss on the
        assets has a row and a column of its own. The table sums to the measure, "expected_shortfall" or "quantile".
        """
        require_choice("measure", measure, MEASURES)
        parts, level = self._parts, one_level(p)
        require_poisson("bernoulli" if parts.single else "poisson")
        groups = parts.book.get("group") if groups is None else groups
        if groups is not None and np.shape(groups) != (len(parts.book),):
            raise InputError(f"groups needs one label for each of the {len(parts.book):,} policies.")
        events = parts.events
        by_factor = parts.signed.contributions(self, level, measure)
        # Pooled events share their pool's part in proportion to what each is expected to cost.
        share = events.lives * events.amount / (parts.signed.count * parts.signed.amount)[parts.pool]
        pooled = by_factor[:, parts.loading.argmax(axis=1)] * parts.split[parts.signed.cell]
        by_cause = np.transpose(
            [np.bincount(events.policy, share * own[parts.pool], len(parts.book)) for own in pooled.T]
        )
        table = pd.DataFrame(by_cause, parts.book.index, pd.Index(parts.causes, name="cause"))
        if parts.sure.any():
            table["no deaths"] = parts.sure
        if groups is not None:
            table = table.groupby(pd.Index(groups, name="group"), dropna=False, observed=True).sum()
        if parts.on_assets:
            assets = pd.DataFrame({"assets": parts.on_assets}, ["assets"])
            table = pd.concat([table, assets]).fillna(0).rename_axis(index=table.index.name, columns="cause")
        return table

    def _error(self, level: float, measure: str) -> float:
        """Its error is that of the means over the draws, and of the simulation if there was one."""
        means, sds = self._parts.moments
        beyond = getattr(self, measure)(level) - self.mean()
        of_means = mean_error(means + beyond * sds * sds.mean() / max(self.var(), 1e-300))
        return math.hypot(of_means, super()._error(level, measure))

    def given(self, factors: Mapping[Any, float]) -> "PortfolioLoss":
        """The law in a scenario that fixes some factors: `given({"cancer": 0.75})` cuts those deaths by 25%."""
        return self._parts.given(factors).law(self.unit)
