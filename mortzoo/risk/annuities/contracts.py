"""Life contracts as weights on the chances of being alive at their dates, for books and single values alike."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from mortzoo.risk.annuities.valuation import Discount

#: A date this close to the end of a period, in periods, counts as on it.
_SLACK = 1e-9


class Leg(NamedTuple):
    """Benefits or premiums, on (contract, date). Their value is the sum of weight × the chance of being in force."""

    date: np.ndarray
    weight: np.ndarray
    #: On (3, contract): that chance is these times the survival of the first life, of the second, and of both.
    status: np.ndarray
    #: The part of the weights that falls due after the curve of interest ends, if any does.
    late: np.ndarray | None = None

    def in_force(self, first: np.ndarray, second: np.ndarray | None, both: np.ndarray | None) -> np.ndarray:
        if second is None:
            return first
        own, other, together = self.status[..., None]
        return own * first + other * second + together * both


@dataclass(frozen=True, eq=False)
class Contracts:
    """Each field has an entry for each contract. Times are in years from now, and `survivor` is NaN for joint lives."""

    amount: np.ndarray
    annuity: np.ndarray
    on_death: np.ndarray
    at_maturity: np.ndarray
    deferred: np.ndarray
    term: np.ndarray
    frequency: np.ndarray
    advance: np.ndarray
    growth: np.ndarray
    guarantee: np.ndarray
    premium: np.ndarray
    premium_term: np.ndarray
    premium_frequency: np.ndarray
    survivor: np.ndarray

    @classmethod
    def of(cls, given: Mapping[str, Any] | Any) -> Self:
        """From the checked columns of a book, or from one contract's arguments. Absent ones take their defaults."""
        size = np.size(given["amount"])

        def column(name: str, default: Any, dtype: Any = float) -> np.ndarray:
            values = given.get(name)
            return np.broadcast_to(np.asarray(default if values is None else values, dtype), size)

        product, deferred, term = column("product", "", object), column("deferred", 0), column("term", np.inf)
        annuity, frequency, premium_term = (
            product == "annuity",
            column("frequency", 1),
            column("premium_term", np.nan),
        )
        return cls(
            column("amount", 1),
            annuity,
            (product == "insurance") | (product == "endowment"),
            (product == "endowment") | (product == "pure_endowment"),
            deferred,
            term,
            frequency,
            column("timing", "arrears", object) == "advance",
            column("growth", 0),
            column("guarantee", 0),
            column("premium", 0),
            np.where(np.isnan(premium_term), deferred + np.where(annuity, 0, term), premium_term),
            column("premium_frequency", frequency),
            np.where(column("joint", False, bool), np.nan, np.nan_to_num(column("survivor", 0))),
        )

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def two_lives(self) -> np.ndarray:
        return self.survivor != 0

    @property
    def last_date(self) -> np.ndarray:
        """The last date on which it matters who is alive."""
        periods = np.where(
            self.advance, np.ceil(self._periods - _SLACK) - 1, np.floor(self._periods + _SLACK)
        )
        benefits = self.deferred + np.where(self.annuity, np.maximum(periods, 0) / self.frequency, self.term)
        premiums = (np.ceil(self.premium_term * self.premium_frequency - _SLACK) - 1) / self.premium_frequency
        return np.maximum(benefits, np.where(self.premium > 0, premiums, 0))

    @property
    def _periods(self) -> np.ndarray:
        return self.term * self.frequency

    def in_first_year(self) -> Self:
        """The benefits of the coming year alone."""
        deferred, none = np.minimum(self.deferred, 1), np.zeros(len(self.amount))
        matures = self.at_maturity & (self.deferred + self.term <= 1 + _SLACK)
        return replace(
            self,
            deferred=deferred,
            term=np.minimum(self.term, 1 - deferred),
            at_maturity=matures,
            premium=none,
        )

    def dates_needed(self, years: np.ndarray) -> np.ndarray:
        """How many dates the benefits have, if nobody lives longer than `years`."""
        lasting = np.minimum(self.term, np.maximum(years - self.deferred, self.guarantee))
        return np.ceil(lasting * self.frequency - _SLACK).astype(int) + 1

    def legs(self, years: np.ndarray, discount: Discount) -> list[Leg]:
        """The benefits, and any premiums. Either all of the contracts are annuities, or none is."""
        share = np.nan_to_num(self.survivor)
        status = np.where(np.isnan(self.survivor), [[0], [0], [1]], [np.ones(len(share)), share, -share])
        legs = [self._benefits(int(self.dates_needed(years).max()), discount, status)]
        if self.premium.any():
            # A pension is paid for by its first life, and any other contract for as long as it is in force.
            own = np.where(self.annuity & ~np.isnan(self.survivor), [[1], [0], [0]], status)
            legs.append(self._premiums(years, discount, own))
        return legs

    def _benefits(self, count: int, discount: Discount, status: np.ndarray) -> Leg:
        step, times, periods = np.arange(count), self.frequency[:, None], self._periods[:, None]
        date = self.deferred[:, None] + np.minimum(step / times, self.term[:, None])
        # The period that each date pays for, counted from zero.
        period = step - (~(self.advance & self.annuity))[:, None]
        value = discount(date) * self.amount[:, None]
        if self.growth.any():
            value *= np.exp(np.log1p(self.growth)[:, None] * np.floor(period / times))

        def weights(value: np.ndarray) -> np.ndarray:
            if self.annuity[0]:
                due = np.where(self.advance[:, None], np.ceil(periods - _SLACK), np.floor(periods + _SLACK))
                weight = value * ((period >= 0) & (period < due)) / times
                if self.guarantee.any():  # these depend only on who is alive when payments start
                    certain = weight * (period < np.ceil(self.guarantee[:, None] * times - _SLACK))
                    weight -= certain
                    weight[:, 0] += certain.sum(axis=1)
                return weight
            last = np.ceil(periods - _SLACK)
            claim = value * ((step > 0) & (step <= last) & self.on_death[:, None])
            # A claim is paid on those in force at a period's start, less those in force at its end.
            weight = value * ((step == last) & self.at_maturity[:, None]) - claim
            weight[:, :-1] += claim[:, 1:]
            return weight

        late = date > discount.last_maturity
        return Leg(date, weights(value), status, weights(value * late) if late.any() else None)

    def _premiums(self, years: np.ndarray, discount: Discount, status: np.ndarray) -> Leg:
        times = self.premium_frequency[:, None]
        due = np.ceil(np.minimum(self.premium_term, years)[:, None] * times - _SLACK) * (
            self.premium[:, None] > 0
        )
        step = np.arange(max(int(due.max()), 1))
        date = np.minimum(step, np.maximum(due - 1, 0)) / times
        return Leg(date, -self.premium[:, None] / times * discount(date) * (step < due), status)


def survival(
    date: np.ndarray,
    fraction: Any,
    listed: int,
    read: Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray]],
) -> np.ndarray:
    """The chance that a life aged x + `fraction` lives to each date, with a constant force in each age and year.

    Until its birthday in each year it has the force of the cohort aged x now, and after it that of the cohort aged
    x + 1. `read(year, older)` gives either cohort's hazard before a year and in it. The last `listed` holds for ever.
    """
    whole = np.floor(date)
    year = np.minimum(whole, listed - 1)
    rows = year.astype(int)
    before, force = read(rows, False)
    if not np.any(fraction):
        return np.exp(-before - force * (date - year))
    older_before, older_force = read(rows, True)
    part, birthday, held = date - whole, 1 - fraction, whole - year
    younger = np.minimum(part, birthday)
    hazard = birthday * before + fraction * older_before
    hazard += force * (younger + held * birthday) + older_force * (part - younger + held * fraction)
    return np.exp(-hazard)
