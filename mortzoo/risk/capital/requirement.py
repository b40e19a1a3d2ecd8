"""The one-year capital requirement: a quantile of the fall in own funds."""

from dataclasses import dataclass, replace

import numpy as np

from mortzoo.data.formats.sources import Source
from mortzoo.inference.results.fit import Fit
from mortzoo.risk.annuities.valuation import Discount, Interest
from mortzoo.risk.capital.liabilities import Contracts, Values
from mortzoo.risk.capital.outlook import Outlook
from mortzoo.risk.capital.payments import PortfolioLoss, Stakes
from mortzoo.risk.loss.book import read_unit
from mortzoo.risk.loss.law import LossLaw, one_level


@dataclass(frozen=True, eq=False, repr=False)
class Capital:
    """A book's best estimate, and the laws of the year's fall in own funds, in money of the year's start."""

    best_estimate: float
    p: float
    #: The law with parameter risk, and the law at the posterior mean.
    law: LossLaw
    central_law: PortfolioLoss

    @property
    def with_parameter_risk(self) -> float:
        return self.law.quantile(self.p)

    @property
    def without_parameter_risk(self) -> float:
        return self.central_law.quantile(self.p)

    def __repr__(self) -> str:
        return (
            f"<Capital at {100 * self.p:.10g}%: {self.with_parameter_risk:,.8g} with parameter risk, "
            f"{self.without_parameter_risk:,.8g} without; best estimate {self.best_estimate:,.10g}>"
        )


def capital_requirement(
    fit: Fit,
    policies: Source,
    *,
    interest: Interest,
    p: float = 0.995,
    year: int | None = None,
    unit: float | None = None,
    closure: str = "kannisto",
    draws: int = 2000,
    seed: int | None = None,
) -> Capital:
    """The capital that covers one year's mortality and longevity risk with probability `p`.

    The loss is the year's benefits plus the survivors' reserves, discounted, less today's best estimate. With
    parameter risk, the reserves follow each draw's parameters and its trend in that year. The book may mix
    insurances and annuities. Other arguments are those of `best_estimate` and `portfolio_loss`.
    """
    p = one_level(p)
    unit, discount = None if unit is None else read_unit(unit), Discount(interest)
    outlook = Outlook(fit, policies, year, draws, seed)
    contracts = Contracts(outlook, discount, closure)
    values = contracts.value()
    stakes = Stakes(
        outlook.book,
        contracts.of_policy,
        contracts.life,
        contracts.on_death,
        values.on_survival,
        outlook.deaths(),
        centred=True,
    )
    central = stakes.central(unit)
    outlook.warn_if_point_estimate()
    reserves = _known_after_a_year(values.on_survival, contracts.value(pinned=True))
    law = replace(stakes, on_survival=reserves).mixture(central)
    return Capital(float(contracts.by_policy(values.mean).sum()), p, law, central)


def _known_after_a_year(reserves: np.ndarray, pinned: Values) -> np.ndarray:
    """Take out of each path's reserves the trend's shocks after the first year, which nobody has yet seen.

    `pinned` has the same shocks under fixed parameters. The part of its reserves that its first year does not
    explain is those later shocks alone, and serves as a control variate.
    """
    draws = len(reserves)
    directions, sizes, _ = np.linalg.svd(pinned.seen - pinned.seen.mean(axis=0), full_matrices=False)
    shown = directions[:, sizes > max(1e-4 * sizes[0], 1e-8)][:, : max(draws // 10, 1)]
    unseen = pinned.on_survival - pinned.on_survival.mean(axis=0)
    unseen -= shown @ (shown.T @ unseen)
    power = np.einsum("dc,dc->c", unseen, unseen)
    # A model whose trend has no shocks leaves only rounding error here.
    random = power > draws * (1e-10 * pinned.on_survival[0]) ** 2
    unseen *= np.einsum("dc,dc->c", unseen, reserves - reserves.mean(axis=0)) / np.where(
        random, power, np.inf
    )
    return reserves - unseen
