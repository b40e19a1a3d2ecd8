"""The law of a book's loss in one year, at the posterior mean and over the draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mortzoo._errors import InputError, require_choice
from mortzoo.data.formats.sources import Source
from mortzoo.risk.annuities.valuation import Discount
from mortzoo.risk.capital.cohorts import distinct
from mortzoo.risk.capital.liabilities import Policies
from mortzoo.risk.capital.mean_table import MeanTable
from mortzoo.risk.capital.outlook import Basis, Deaths, Outlook
from mortzoo.risk.capital.stakes import Events, Stakes
from mortzoo.risk.loss.book import Book, read_unit
from mortzoo.risk.loss.law import LossLaw, loss_mixture, one_level
from mortzoo.risk.loss.sensitivity import MEASURES
from mortzoo.risk.loss.signed import SignedBook
from mortzoo.risk.measures import in_batches, mean_error

#: Lattice points times factors times draws, beyond which a mixture would take a quarter of an hour or more.
_MOST_WORK = 2e10
#: A book with more different amounts than this has near ones pooled.
_MOST_AMOUNTS = 20_000


class Losses:
    """A book's stakes under the year's deaths. If `centred`, the loss is counted from its expected value."""

    def __init__(self, book: pd.DataFrame, stakes: Stakes, deaths: Deaths, *, centred: bool) -> None:
        self._book, self._stakes, self._deaths, self._centred = book, stakes, deaths, centred
        events, groups = stakes.events, stakes.by_group.shape[1]
        self._lives, self._amount, self._group, self._pool = _pooled(
            events.lives, events.amount, events.group
        )
        self._at_risk, self._squares = (
            np.bincount(self._group, self._lives * self._amount**power, groups) for power in (1, 2)
        )
        self._cohort = self._group // 2

    def central(self, unit: float | None) -> "PortfolioLoss":
        """The law at the posterior mean. Its mean is that of the mixture over draws."""
        stakes, events, deaths = self._stakes, self._stakes.events, self._deaths
        by_cause, sure = deaths.by_cause(), stakes.on_survival
        if self._centred:
            expected = events.lives * events.amount * by_cause.sum(axis=1)[events.cohort]
            sure = -np.bincount(events.policy, expected, len(sure))
        intensity, variances = by_cause @ deaths.loading, deaths.variances.mean(axis=0)
        signed = SignedBook(self._amount, self._lives, self._cohort, intensity, variances, float(sure.sum()))
        law = signed.law(signed.lattice(unit))
        split = by_cause / (intensity @ deaths.loading.T).clip(1e-300)
        parts = _Parts(
            signed,
            self._book,
            events,
            self._pool,
            sure,
            split,
            deaths.causes,
            deaths.factors,
            deaths.loading,
            self._moments_by_batch(),
        )
        return PortfolioLoss(law.pmf, law.unit, law.origin, law.omitted_mass, parts)

    def mixture(self, central: LossLaw, moves: np.ndarray | None = None) -> LossLaw:
        """The mixture over draws, on the central law's lattice. `moves` are those of `Stakes.moved`."""
        deaths, unit, draws = self._deaths, central.unit, len(self._deaths.chance)
        moves = np.zeros((draws, 1 + len(self._at_risk))) if moves is None else moves
        scales, sure = self._scales(moves), self._stakes.on_survival.sum() + moves[:, 0]
        if self._centred:
            sure = sure - (sure + (deaths.chance.repeat(2, axis=1) * scales) @ self._at_risk).mean()

        def law(draw: int) -> LossLaw:
            amount, shift = self._amount * scales[draw, self._group], sure[draw] - sure[0]
            signed = SignedBook(
                amount, self._lives, self._cohort, deaths.by_factor(draw), deaths.variances[draw], shift
            )
            return signed.law(unit)

        # The lattice starts from the first draw's sure amount, so that one which all draws share is not rounded.
        mixed = loss_mixture(map(law, range(draws)))
        return replace(mixed, origin=mixed.origin + float(sure[0]), _centred=self._centred)

    def require_affordable(self, central: LossLaw) -> None:
        draws, unit = len(self._deaths.chance), central.unit
        if (excess := draws * len(self._deaths.factors) * len(central.pmf) / _MOST_WORK) > 1:
            raise InputError(
                f"With unit={unit:.12g}, parameter risk needs {draws:,} laws of {len(central.pmf):,} points. "
                f"Try unit={10 ** np.ceil(np.log10(10 * unit * excess)):.12g}, or fewer draws."
            )

    def _scales(self, moves: np.ndarray) -> np.ndarray:
        """On (draw, group), what the amounts are multiplied by. A death releases what the reserve has gained."""
        return 1 - np.divide(moves[:, 1:], self._at_risk, out=0 * moves[:, 1:], where=self._at_risk != 0)

    def _moments_by_batch(self) -> np.ndarray:
        """The mean and the sd that the central law would have on each batch of draws, apart from its factors."""
        tables = self._stakes.table.batches
        chance = np.array([run.mean(axis=0) for run in in_batches(self._deaths.chance, len(tables))]).repeat(
            2, axis=1
        )
        scales = self._scales(self._stakes.moved(np.stack([own.hazard for own in tables], axis=1)))
        means = (chance * scales) @ self._at_risk * (not self._centred)
        return np.array([means, np.sqrt((chance * scales**2) @ self._squares)])


def _pooled(lives: np.ndarray, amount: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, ...]:
    """Events of one group and amount as one. If they are still many, near amounts merge and keep their mean."""
    rows, pool = distinct(pd.DataFrame({"group": group, "amount": amount}))
    lives, amount, group = np.bincount(pool, lives), rows.amount.to_numpy(), rows.group.to_numpy()
    for width in (0.002, 0.01, 0.05):
        if len(lives) > _MOST_AMOUNTS:
            bands = {"group": group, "sign": amount > 0, "size": np.log(np.abs(amount)) // width}
            rows, row = distinct(pd.DataFrame(bands))
            merged, pool = np.bincount(row, lives), row[pool]
            lives, amount, group = merged, np.bincount(row, lives * amount) / merged, rows.group.to_numpy()
    return lives, amount, group, pool


@dataclass(frozen=True, eq=False)
class _Parts:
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
        if groups is None:
            return table
        return table.groupby(pd.Index(groups, name="group"), dropna=False, observed=True).sum()

    def _error(self, level: float, measure: str) -> float:
        """This law is exact given means over the draws, so its error is theirs."""
        means, sds = self._parts.moments
        beyond = getattr(self, measure)(level) - self.mean()
        return float(mean_error(means + beyond * sds * sds.mean() / max(self.var(), 1e-300)))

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


def portfolio_loss(
    fit: Basis,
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
    fit
        A fit, or a DataArray of rates, such as `apply_improvement_scale` gives. Rates without years hold for ever.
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
    fit: Basis,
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
    stakes = Stakes.of(Policies.of(outlook, Discount(0)), MeanTable.of(outlook))
    losses = Losses(outlook.book, stakes, outlook.deaths(), centred=False)
    central = losses.central(unit)
    if not mixed:
        return [central]
    losses.require_affordable(central)
    outlook.warn_if_point_estimate()
    return [central, losses.mixture(central)]
