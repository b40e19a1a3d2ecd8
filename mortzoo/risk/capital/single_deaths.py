"""A book's loss with Bernoulli deaths: at most one of a policy's events happens in the year."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.risk.capital.outlook import Deaths, Outlook
from mortzoo.risk.capital.stakes import Events
from mortzoo.risk.loss.bernoulli import bernoulli_law
from mortzoo.risk.loss.book import split
from mortzoo.risk.loss.law import LossLaw
from mortzoo.risk.loss.lives import Drivers, Lives, draw_factors
from mortzoo.risk.loss.signed import SignedBook
from mortzoo.risk.loss.simulation import require_affordable, sampled_law, simulate


@dataclass(frozen=True, eq=False)
class SingleDeaths:
    #: An event's driver is its group, of which each cohort has two.
    lives: Lives
    simulations: int
    seed: int

    @classmethod
    def of(cls, outlook: Outlook, events: Events, simulations: int) -> Self:
        count = outlook.count
        for row in np.flatnonzero(count % 1)[:1]:
            raise InputError(
                f"Bernoulli deaths need whole lives, but policy {outlook.book.index[row]} has a count of "
                f"{count[row]:g}."
            )
        place = events.policy, pd.Series(events.policy).groupby(events.policy).cumcount().to_numpy()
        tables = np.zeros((3, len(count), place[1].max(initial=0) + 1))
        for table, own in zip(
            tables, (events.group, events.lives / count[events.policy], events.amount), strict=True
        ):
            table[place] = own
        return cls(Lives.pooled(count, *tables), simulations, outlook.seed)

    def law(self, signed: SignedBook, unit: float) -> LossLaw:
        """The law under the intensities, factors and sure amount of `signed`."""
        drivers = Drivers(signed.intensity.repeat(2, axis=0)[None], signed.variances, np.ones(1))
        law = bernoulli_law(self.lives, drivers, unit, self.simulations, self.seed)[0]
        return replace(law, origin=law.origin + signed.sure)

    def mixture(self, deaths: Deaths, scales: np.ndarray, sure: np.ndarray, unit: float) -> LossLaw:
        """Equally many simulated years from each draw, which has its own `sure` amount and `scales` by group."""
        draws, rng = len(sure), np.random.default_rng([self.seed, 3])
        each = -(-self.simulations // draws)
        require_affordable(self.lives, deaths.by_cause().sum(axis=1).repeat(2), draws * each)
        factors = draw_factors(deaths.variances[:, None].repeat(each, axis=1), rng)

        def level(group: int) -> np.ndarray:
            by_factor = deaths.chance[:, group // 2, None] * (deaths.weights[:, group // 2] @ deaths.loading)
            return np.einsum("dsf,df->ds", factors, by_factor).ravel()

        points = simulate(
            self.lives, level, unit, draws * each, rng, lambda group: scales[:, group].repeat(each)
        )
        whole, fraction = split((sure[:, None] - sure[0]) / unit)
        law = sampled_law(points.reshape(draws, each) + whole + (rng.random((draws, each)) < fraction), unit)
        return replace(law, origin=law.origin + float(sure[0]))
