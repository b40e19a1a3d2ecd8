"""Best-estimate liabilities of a book, and the reserves that it will need in a year's time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError, require_choice
from mortzoo.data.formats.sources import Source
from mortzoo.forecast.closure import CLOSURES
from mortzoo.inference.results.fit import Fit
from mortzoo.risk.annuities.valuation import LONGEST, NEGLIGIBLE, Discount, Interest
from mortzoo.risk.capital.cohorts import distinct
from mortzoo.risk.capital.outlook import Outlook


@dataclass(frozen=True, eq=False)
class Values:
    """Present values of one unit of each kind of contract, along each draw's path of rates."""

    #: What the contract costs if its life survives the first year, on (draw, contract).
    on_survival: np.ndarray
    #: The mean over draws of its whole value.
    mean: np.ndarray
    #: The first year's log rates, on (draw, cell): all that the year shows of the path.
    seen: np.ndarray


class Contracts:
    """The distinct contracts in a book, by kind of life, product and dates."""

    def __init__(self, outlook: Outlook, discount: Discount, closure: str) -> None:
        require_choice("closure", closure, CLOSURES)
        book = outlook.book
        terms = {"annuity": book["product"] == "annuity", "start": book["deferred"]}
        terms["end"] = book["deferred"] + book["term"]
        columns = {name: column.to_numpy() for name, column in terms.items()}
        kinds, self.of_policy = distinct(pd.DataFrame({"life": outlook.cohorts.of_policy} | columns))
        self.life, self._annuity, self._start, self._end = (kinds[name].to_numpy() for name in kinds)
        self.on_death = float(discount(1)) * (~self._annuity & (self._start == 0))
        self._years = kinds.groupby("life").end.max().to_numpy()
        self._outlook, self._discount, self._closure = outlook, discount, closure

    def value(self, *, pinned: bool = False) -> Values:
        """Follow every draw to the end of every contract. See `Outlook.forecasts` for `pinned`."""
        cohorts = self._outlook.cohorts
        horizon = int(np.minimum(self._years, cohorts.last_age + 1 - cohorts.lives.age.to_numpy()).max())
        blocks = [self._block(future.rate) for future in self._outlook.forecasts(horizon, pinned=pinned)]
        on_survival, whole, late, seen = (np.concatenate(part) for part in zip(*blocks, strict=True))
        mean = whole.mean(axis=0)
        if not pinned:
            beyond = self.by_policy(late.sum(axis=0) / len(whole)).sum()
            dates = np.array([0, np.inf])
            self._discount.warn_if_short(dates, np.array([self.by_policy(mean).sum() - beyond, beyond]))
        return Values(on_survival, mean, seen)

    def by_policy(self, values: np.ndarray) -> pd.Series:
        book = self._outlook.book
        return (book["count"] * book["amount"] * values[self.of_policy]).rename("best_estimate")

    def _block(self, rate: xr.DataArray) -> tuple[np.ndarray, ...]:
        draws, discount = rate.sizes["draw"], self._discount
        on_survival, whole = np.empty((2, draws, len(self.life)))
        late = np.zeros((1, len(self.life)))
        for life, hazard in self._outlook.cohorts.hazards(rate, self._years, self._closure):
            own = np.flatnonzero(self.life == life)
            years = int(min(self._years[life], self._longest(hazard, self._years[life])))
            paid = _paid_to_survivor(hazard, years, discount)
            product, chance = self._annuity[own].astype(int), -np.expm1(-hazard[0])[:, None]
            start, end = (np.minimum(dates[own], years).astype(int) for dates in (self._start, self._end))
            on_survival[:, own] = (paid[product, end] - paid[product, start]).T
            whole[:, own] = chance * self.on_death[own] + (1 - chance) * on_survival[:, own]
            curve_end = np.clip(discount.last_maturity, start, end).astype(int)
            late[0, own] = (paid[product, end] - paid[product, curve_end]) @ (1 - chance[:, 0])
        first = rate.isel(year=0).transpose("draw", ...).values.reshape(draws, -1)
        return on_survival, whole, late, np.log(np.nan_to_num(first).clip(1e-300))

    def _longest(self, hazard: np.ndarray, term: float) -> float:
        """The years after which nothing of value is left."""
        if term < np.inf:
            return term
        decay = hazard[-1].min() + self._discount.force[-1]
        if not decay > NEGLIGIBLE / LONGEST:
            raise InputError("Mortality at the last age and interest are too low to give a finite value.")
        return len(hazard) + np.ceil(NEGLIGIBLE / decay)


def _paid_to_survivor(hazard: np.ndarray, years: int, discount: Discount) -> np.ndarray:
    """The present value paid up to each year, given survival of the first, on (product, year, draw).

    Product 0 is an insurance, and 1 an annuity in arrears.
    """
    later = hazard[np.minimum(np.arange(1, years), len(hazard) - 1)]
    paid = np.zeros((2, years + 1, hazard.shape[1]))
    paid[1, 1] = 1
    paid[1, 2:] = np.exp(-later.cumsum(axis=0))
    paid[0, 2:] = paid[1, 1:-1] - paid[1, 2:]
    paid *= discount(np.arange(years + 1))[:, None]
    return paid.cumsum(axis=1, out=paid)


def best_estimate(
    fit: Fit,
    policies: Source,
    *,
    interest: Interest,
    year: int | None = None,
    closure: str = "kannisto",
    draws: int = 2000,
    seed: int | None = None,
) -> pd.Series:
    """The expected present value of each row's benefits at the start of `year`. Its sum is the book's.

    Insurances pay at the end of the year of death, and annuities at the end of each year survived. `interest`
    and `closure` are as in `annuity_value`, and the other arguments as in `portfolio_loss`.
    """
    discount = Discount(interest)
    contracts = Contracts(Outlook(fit, policies, year, draws, seed), discount, closure)
    return contracts.by_policy(contracts.value().mean)
