"""The best-estimate table of a book's cohorts: the one whose survival is the mean over draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from mortzoo.distributions.lifetime import CERTAIN
from mortzoo.risk.annuities.contracts import survival
from mortzoo.risk.annuities.valuation import NEGLIGIBLE
from mortzoo.risk.capital.cohorts import Lives
from mortzoo.risk.capital.outlook import Outlook

#: The draws are averaged for at most so many years, and the table's last hazard holds from there.
_MOST_YEARS = 250
#: The draws also give so many tables of their own, whose differences measure the Monte Carlo error.
_BATCHES = 16
#: The most numbers in one array of survival on (year, draw, cohort).
_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False)
class MeanTable:
    hazard: np.ndarray  # (year, cohort)
    #: The cohorts of the first and of the second lives in contracts on two.
    paired: tuple[np.ndarray, np.ndarray]
    #: On (year, first, second), how much likelier both are to be alive because they share a draw of the rates.
    together: np.ndarray
    batches: list["MeanTable"] = field(default_factory=list)

    @classmethod
    def of(cls, outlook: Outlook) -> Self:
        cohorts, two = outlook.cohorts, outlook.contracts.two_lives
        first, second = (np.unique(lives.nearest[two]) for lives in (cohorts.first, cohorts.second))
        batch = np.arange(outlook.draws) * min(_BATCHES, outlook.draws) // outlook.draws
        shares = (batch == np.unique(batch)[:, None]) / np.bincount(batch)[:, None]
        years, done, means, products = 0, 0, np.zeros(()), np.zeros(())
        for future in outlook.forecasts(cohorts.horizon):
            hazard = cohorts.hazards(future.rate, outlook.closure)
            years = years or _years(hazard, cohorts.years.max())
            for alive in survival_by_draw(hazard, years):
                means = means + shares[:, done : done + alive.shape[1]] @ alive
                products = (
                    products
                    + alive.take(first, axis=2).swapaxes(1, 2) @ alive.take(second, axis=2) / outlook.draws
                )
                done += alive.shape[1]
        mean = np.bincount(batch) / outlook.draws @ means
        apart = mean[:, first, None] * mean[:, None, second]
        together = np.divide(products, apart, out=np.ones(apart.shape), where=apart > 1e-200)
        whole = cls(_hazard_of(mean), (first, second), together)
        return replace(
            whole, batches=[replace(whole, hazard=_hazard_of(own)) for own in means.swapaxes(0, 1)]
        )

    @cached_property
    def _before(self) -> np.ndarray:
        return np.concatenate([np.zeros_like(self.hazard[:1]), self.hazard[:-1].cumsum(axis=0)])

    def alive(self, lives: Lives, date: np.ndarray) -> np.ndarray:
        """Survival to dates on (policy, date)."""

        def read(year: np.ndarray, older: bool) -> tuple[np.ndarray, np.ndarray]:
            places = year * self.hazard.shape[1] + (lives.older if older else lives.younger)[:, None]
            return self._before.take(places), self.hazard.take(places)

        return survival(date, lives.fraction[:, None], len(self.hazard), read)

    def pair(self, first: Lives, second: Lives) -> np.ndarray:
        """Each policy's place among the pairs of cohorts."""
        own, other = (
            np.searchsorted(*both) for both in zip(self.paired, (first.nearest, second.nearest), strict=True)
        )
        return own * len(self.paired[1]) + other

    def dependence(self, first: Lives, second: Lives, date: np.ndarray) -> np.ndarray:
        year = np.minimum(date + 0.5, len(self.together) - 1).astype(int)
        return self.together.take(year * self.together[0].size + self.pair(first, second)[:, None])


def survival_by_draw(hazard: np.ndarray, years: int) -> Iterator[np.ndarray]:
    """Survival for 0 to `years` years, on (year, draw, cohort), for a few draws at a time."""
    step = max(_AT_ONCE // (years * hazard.shape[2]), 1)
    for start in range(0, hazard.shape[1], step):
        own = hazard[np.minimum(np.arange(-1, years), len(hazard) - 1), start : start + step]
        own[0] = 0
        yield np.exp(-own.cumsum(axis=0))


def _years(hazard: np.ndarray, needed: float) -> int:
    """Until the contracts end, or next to nobody is left. The last year is one whose hazard holds for ever."""
    tail = NEGLIGIBLE / max(float(np.median(hazard[-1])), 1e-3)
    return int(min(needed, max(min(len(hazard) + tail, _MOST_YEARS), len(hazard)) + 1))


def _hazard_of(alive: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(alive[1:] > 1e-290, np.log(alive[:-1] / alive[1:]).clip(0), CERTAIN)
