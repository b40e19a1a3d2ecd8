"""The law of what a book of policies pays in one forecast year of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortzoo._errors import InputError, require_choice
from mortzoo.data.formats.sources import Source
from mortzoo.inference.results.fit import Fit
from mortzoo.risk.capital.cohorts import distinct
from mortzoo.risk.capital.outlook import Deaths, Outlook
from mortzoo.risk.loss.book import Book, read_unit
from mortzoo.risk.loss.law import LossLaw, loss_mixture, one_level
from mortzoo.risk.loss.sensitivity import MEASURES
from mortzoo.risk.loss.signed import SignedBook

#: Lattice points times factors times draws, beyond which a mixture would take a quarter of an hour or more.
_MOST_WORK = 2e10


@dataclass(frozen=True, eq=False)
class Stakes:
    """What one unit of each kind of contract costs if its life dies in the year, and if it survives."""

    book: pd.DataFrame
    #: Each policy's kind of contract, and each contract's kind of life.
    contract: np.ndarray
    life: np.ndarray
    on_death: np.ndarray  # (contract,)
    on_survival: np.ndarray  # (draw, contract)
    deaths: Deaths
    #: Whether the loss is counted from its expected value.
    centred: bool = False

    def central(self, unit: float | None) -> "PortfolioLoss":
        """The law at the posterior mean. Its mean is that of the mixture over draws."""
        book, deaths = self.book, self.deaths
        count, amount = book["count"].to_numpy(), book["amount"].to_numpy()
        chance = deaths.chance[:, self.life]
        expected = chance.mean(axis=0)
        released = np.einsum("dc,dc->c", chance, self.on_survival) / len(chance) / expected.clip(1e-300)
        # Averaging must not move a whole amount off the lattice.
        at_risk = self.on_death - np.where(np.ptp(self.on_survival, axis=0), released, self.on_survival[0])
        sure = count * amount * (-expected * at_risk if self.centred else self.on_survival[0])[self.contract]
        by_cause = deaths.by_cause()
        signed = SignedBook(
            amount * at_risk[self.contract],
            count,
            self.life[self.contract],
            by_cause @ deaths.loading,
            deaths.variances.mean(axis=0),
            float(sure.sum()),
        )
        law = signed.law(signed.lattice(unit))
        split = by_cause / (signed.intensity @ deaths.loading.T).clip(1e-300)
        parts = _Parts(signed, book, sure, split, deaths.causes, deaths.factors, deaths.loading)
        return PortfolioLoss(law.pmf, law.unit, law.origin, law.omitted_mass, parts)

    def mixture(self, central: LossLaw) -> LossLaw:
        """The mixture over draws, on the central law's lattice."""
        deaths, book, unit = self.deaths, self.book, central.unit
        draws = len(deaths.chance)
        if (excess := draws * len(deaths.factors) * len(central.pmf) / _MOST_WORK) > 1:
            raise InputError(
                f"With unit={unit:.12g}, parameter risk needs {draws:,} laws of {len(central.pmf):,} points. "
                f"Try unit={10 ** np.ceil(np.log10(10 * unit * excess)):.12g}, or fewer draws."
            )
        rows, row = distinct(pd.DataFrame({"contract": self.contract, "amount": book["amount"].to_numpy()}))
        contract, amount = rows.contract.to_numpy(), rows.amount.to_numpy()
        count, life = np.bincount(row, book["count"]), self.life[contract]
        total = np.bincount(contract, count * amount)
        sure = self.on_survival @ total
        if self.centred:
            claims = (deaths.chance[:, self.life] * (self.on_death - self.on_survival)) @ total
            sure = sure - (sure + claims).mean()

        def law(draw: int) -> LossLaw:
            at_risk = amount * (self.on_death - self.on_survival[draw])[contract]
            intensity, shift = deaths.by_factor(draw), sure[draw] - sure[0]
            return SignedBook(at_risk, count, life, intensity, deaths.variances[draw], shift).law(unit)

        # The lattice starts from the first draw's sure amount, so that one which all draws share is not rounded.
        mixed = loss_mixture(map(law, range(draws)))
        return replace(mixed, origin=mixed.origin + float(sure[0]))


@dataclass(frozen=True, eq=False)
class _Parts:
    signed: SignedBook
    book: pd.DataFrame
    #: Each policy's loss if nobody dies.
    sure: np.ndarray
    #: On (life, cause): the cause's share of the deaths that follow its factor.
    split: np.ndarray
    causes: list[str]
    factors: list[str]
    loading: np.ndarray
    #: The intensities before any scenario.
    base: np.ndarray | None = None


@dataclass(frozen=True, eq=False, repr=False)
class PortfolioLoss(LossLaw):
    """The law of a book's loss at the posterior mean, which also knows where its risk comes from."""

    _parts: _Parts

    def contributions(
        self, p: float, measure: str = "expected_shortfall", groups: ArrayLike | None = None
    ) -> pd.DataFrame:
        """A risk measure split into a row for each group of policies and a column for each cause.

        `groups` holds a label for each policy; by default the book's `group` column, or else its rows. Where
        there is a loss even if nobody dies, as with annuities, it has the column "no deaths". The table sums
        to the measure, which is "expected_shortfall" or "quantile".
        """
        require_choice("measure", measure, MEASURES)
        parts, level = self._parts, one_level(p)
        groups = parts.book.get("group") if groups is None else groups
        if groups is not None and np.shape(groups) != (len(parts.book),):
            raise InputError(f"groups needs one label for each of the {len(parts.book):,} policies.")
        by_factor = parts.signed.contributions(self, level, measure)
        by_cause = by_factor[:, parts.loading.argmax(axis=1)] * parts.split[parts.signed.cell]
        table = pd.DataFrame(by_cause, parts.book.index, pd.Index(parts.causes, name="cause"))
        if parts.sure.any():
            table["no deaths"] = parts.sure
        if groups is None:
            return table
        return table.groupby(pd.Index(groups, name="group"), dropna=False, observed=True).sum()

    def given(self, factors: Mapping[Any, float]) -> "PortfolioLoss":
        """The law in a scenario that fixes some factors: `given({"cancer": 0.75})` cuts those deaths by 25%."""
        parts, signed, none = self._parts, self._parts.signed, np.zeros(0)
        scenario = Book(none, none, signed.variances, none, none, tuple(parts.factors)).given(factors)
        base = signed.intensity if parts.base is None else parts.base
        intensity = signed.intensity.copy()
        for factor, value in scenario.fixed.items():
            intensity[:, factor] = value * base[:, factor]
        signed = replace(signed, intensity=intensity, variances=scenario.variances)
        law = signed.law(signed.lattice(self.unit))
        return PortfolioLoss(
            law.pmf, law.unit, law.origin, law.omitted_mass, replace(parts, signed=signed, base=base)
        )


def _payments(outlook: Outlook) -> Stakes:
    """The year's benefits: an insurance pays on death, an annuity on survival, and a deferred one nothing."""
    book, deaths = outlook.book, outlook.deaths()
    due, annuity = book["deferred"].to_numpy() == 0, (book["product"] == "annuity").to_numpy()
    kinds, contract = distinct(
        pd.DataFrame({"life": outlook.cohorts.of_policy, "death": due & ~annuity, "survival": due & annuity})
    )
    on_survival = np.broadcast_to(kinds.survival.to_numpy(float), (len(deaths.chance), len(kinds)))
    return Stakes(book, contract, kinds.life.to_numpy(), kinds.death.to_numpy(float), on_survival, deaths)


def portfolio_loss(
    fit: Fit,
    policies: Source,
    *,
    year: int | None = None,
    unit: float | None = None,
    parameter_risk: bool = False,
    draws: int = 2000,
    seed: int | None = None,
) -> Any:
    """The law of the benefits that a book pays in one forecast year, by default the first.

    Parameters
    ----------
    policies
        A file or a DataFrame of age, sex and amount at the start of `year`; see `read_policies`.
    unit
        The lattice's spacing in money. By default one is chosen, and the result's `unit` tells which.
    parameter_risk
        False gives the law at the posterior mean, with `contributions` and `given`. True gives the mixture
        of the laws in each draw of the parameters and the trend.
    draws, seed
        How many evenly spaced posterior draws to forecast, and the seed; by default the fit's own.
    """
    return payment_laws(fit, policies, year, unit, parameter_risk, draws, seed)[-1]


def payment_laws(
    fit: Fit,
    policies: Source,
    year: int | None,
    unit: float | None,
    mixed: bool,
    draws: int,
    seed: int | None,
) -> list[Any]:
    """The law at the posterior mean, and then the mixture if it is wanted."""
    unit = None if unit is None else read_unit(unit)
    outlook = Outlook(fit, policies, year, draws, seed)
    stakes = _payments(outlook)
    central = stakes.central(unit)
    if not mixed:
        return [central]
    outlook.warn_if_point_estimate()
    return [central, stakes.mixture(central)]
