"""What a fit, or a table of rates, foresees for a book: draws of its lives' rates, causes and factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, repeat
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, checked_seed, quietly, require_choice, require_count, warn
from mortzoo.data.formats.sources import Source
from mortzoo.data.in_force import read_policies
from mortzoo.forecast.closure import CLOSURES, OLD_AGE
from mortzoo.forecast.replay import Tape
from mortzoo.forecast.start import check_start
from mortzoo.forecast.tables import age_groups
from mortzoo.inference.results.fit import Fit
from mortzoo.risk.annuities.contracts import Contracts
from mortzoo.risk.capital.cohorts import place
from mortzoo.risk.capital.sources import BLOCK, Forecasts, GivenRates, chosen_draws, draws_in

#: What a book is valued on: a fit, or rates by age and perhaps by year and draw.
type Basis = Fit | xr.DataArray | xr.Dataset

MOST_DRAWS = 100_000
#: In place of a closure, asks for the benefits of the first year alone.
FOR_ONE_YEAR: Any = object()


@dataclass(frozen=True, eq=False)
class Deaths:
    """The year's mortality in each draw. Factor 0 stands for the causes that follow no factor."""

    chance: np.ndarray  # (draw, life)
    weights: np.ndarray  # (draw, life, cause)
    variances: np.ndarray  # (draw, factor)
    causes: list[str]
    factors: list[str]
    #: On (cause, factor): 1 where the cause follows the factor.
    loading: np.ndarray

    def by_cause(self) -> np.ndarray:
        """The posterior mean of a life's expected deaths, on (life, cause)."""
        return np.einsum("dl,dlc->lc", self.chance, self.weights) / len(self.chance)

    def by_factor(self, draw: int) -> np.ndarray:
        return self.chance[draw, :, None] * (self.weights[draw] @ self.loading)


class Outlook:
    """A book at the start of a year, and draws of the rates to follow it with."""

    def __init__(
        self,
        basis: Basis,
        policies: Source,
        year: int | None,
        draws: int,
        seed: int | None,
        closure: str = FOR_ONE_YEAR,
    ) -> None:
        if year is not None:
            require_count("year", year, least=0)
        require_count("draws", draws, least=2, most=MOST_DRAWS)
        require_choice("closure", CLOSURES[0] if closure is FOR_ONE_YEAR else closure, CLOSURES)
        self._source = (
            Forecasts(basis, year, draws, seed) if isinstance(basis, Fit) else GivenRates(basis, year, draws)
        )
        self.seed = checked_seed(seed, basis.seed if isinstance(basis, Fit) else 0)
        self.book, self.draws = read_policies(policies), len(self._source.chosen)
        self.count, self.contracts = self.book["count"].to_numpy(), Contracts.of(self.book)
        self.starts = range(0, self.draws, BLOCK)
        self._year = xr.concat(
            list(self.forecasts(1)), "draw", data_vars="minimal", coords="minimal", compat="override"
        )
        if closure is FOR_ONE_YEAR:
            self.contracts, closure = self.contracts.in_first_year(), _closure_for_a_year(self._year.rate)
        self.closure = closure
        self.cohorts = place(self.book, self.contracts, self._year.rate, self._source.year, closure)
        if isinstance(basis, Fit):
            check_start(basis)

    def forecasts(self, years: int) -> Iterator[xr.Dataset]:
        """Blocks of draws, for `years` from this one."""
        return (self._source.block(start, years) for start in self.starts)

    def require_one_year_view(self) -> None:
        """Refuse draws that are given as a table, and that go on after the year."""
        source = self._source
        table: Any = source.rate if isinstance(source, GivenRates) else source.fit.reference
        while isinstance(table, Fit):
            table = table.reference
        if not (
            isinstance(table, xr.DataArray | xr.Dataset) and "year" in table.dims and self.cohorts.horizon > 1
        ):
            return
        if draws_in(table) > 1 and int(table["year"].max()) > (source.year or 0):
            whose = "rates are" if isinstance(source, GivenRates) else "reference is"
            raise InputError(
                f"The one-year view cannot be taken, because the {whose} a table of draws, which does not say how "
                "much of its later years would be known after the first. Use the fit that the draws came from, or "
                "their mean, which leaves out their risk."
            )

    def other_later_years(self, start: int) -> Iterator[list[xr.DataArray]]:
        """Endless pairs of paths for one block, with its draws' parameters and first year, and new later years.

        The later shocks of a pair mirror one another, so that they nearly cancel in its mean.
        """
        source, years, tape = self._source, self.cohorts.horizon, Tape()
        if isinstance(source, GivenRates) or years == 1:
            yield from repeat([source.block(start, years).rate])
            return
        with quietly():
            first = source.block(start, 1, tape).rate.isel(year=0)
        for pair in count(1):
            replays = [tape.replayed(mirrored=mirrored) for mirrored in (False, True)]
            with quietly():
                paths = [source.block(start, years, replay, (pair,)).rate for replay in replays]
            same = all(
                np.allclose(path.isel(year=0), first, rtol=1e-6, atol=0, equal_nan=True) for path in paths
            )
            if not same or replays[0].may_hold_later_years(first.sizes["draw"] * max(years, 3)):
                raise InputError(
                    f"The one-year view cannot be taken, because a forecast of {type(source.fit.model).__name__} "
                    "cannot be made again with the same first year and other later years. Draw all of its noise from "
                    "the `rng` that `project` or `goes_on` is given, for just the years asked for, and independently "
                    "for each, as in rng.normal(size=(draws, horizon))."
                )
            yield paths

    def deaths(self) -> Deaths:
        """Each life's chance of dying in the year, and how its causes follow the factors."""
        with quietly():  # the longer tables have said the same
            chance = -np.expm1(-self.cohorts.hazards(self._year.rate, self.closure, 1)[0])
        future = self._year.isel(year=0)
        if "weight" not in future:
            whole, none = np.ones((*chance.shape, 1)), np.zeros((len(chance), 1))
            return Deaths(self._overdispersed(chance), whole, none, ["all"], [""], np.ones((1, 1)))
        followed = [str(name) for name in future.factor.values]
        factors = list(dict.fromkeys(["", *followed]))
        variances = np.zeros((len(chance), len(factors)))
        by_cause = future.risk_variance.transpose("draw", "cause").values
        variances[:, 1:] = by_cause[:, [followed.index(name) for name in factors[1:]]]
        loading = np.equal.outer(followed, factors).astype(float)
        causes = [str(name) for name in future.cause.values]
        return Deaths(chance, self.cohorts.at(future.weight), variances, causes, factors, loading)

    def population_deaths(self) -> np.ndarray:
        """On (draw, cause), the year's expected deaths in the fitted population, held at its last known size."""
        if isinstance(self._source, GivenRates) or "weight" not in self._year:
            raise InputError(
                "A scenario needs a fit whose causes of death have risk factors, and this has none."
            )
        exposure = self._source.fit.data.exposure
        last = exposure.notnull().cumsum("year").argmax("year")
        exposure = exposure.isel(year=last, drop=True).fillna(0)
        expected = (self._year.rate * self._year.weight * exposure).transpose("draw", "cause", ...)
        return expected.values.reshape(*expected.shape[:2], -1).sum(axis=2)

    def warn_if_point_estimate(self) -> None:
        if isinstance(self._source, GivenRates) and self.draws == 1:
            warn("The rates are one table, so there is no parameter risk, and only chance deaths count.")
        elif isinstance(self._source, Forecasts) and draws_in(self._source.fit.posterior) == 1:
            warn("The fit is a point estimate, so its parameter risk is only the randomness of its trend.")

    def _overdispersed(self, chance: np.ndarray) -> np.ndarray:
        """Add the likelihood's own shock to each age's year, which a forecast's rate leaves out."""
        if isinstance(source := self._source, GivenRates):
            return chance
        fit, model = source.fit, source.fit.model
        names = model.likelihoods[model.likelihood].priors if model.likelihood in model.likelihoods else {}
        if not names or not all(name in fit.posterior for name in names):
            return chance
        # Where this many deaths are expected, their ratio to that number is the shock alone.
        rate = xr.ones_like(self._year.rate).expand_dims("chain")
        crowd = xr.Dataset({"rate": rate, "exposure": 1e14 * rate})
        rng = np.random.default_rng([source.seed, 2])
        deaths = model.simulate_deaths(crowd, chosen_draws(fit.posterior, source.chosen), rng)
        shocked = chance * self.cohorts.at(deaths.isel(chain=0, year=0))
        # The shocks spread the loss, and must not move its mean.
        return shocked * (chance.sum(axis=0) / shocked.sum(axis=0).clip(1e-300))


def _closure_for_a_year(rate: xr.DataArray) -> str:
    """A year takes a life at most just past the last age, so young tables need not be refused."""
    ages, width = age_groups(rate)
    return "kannisto" if ages[-1] + width[-1] >= max(OLD_AGE, ages[0] + 10) else "constant"
