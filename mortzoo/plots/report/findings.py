"""What a report finds out about its fits. Each result is computed once, when first asked for."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._by_class import ByClass
from mortzoo._errors import InputError
from mortzoo.forecast.life_table import life_expectancy
from mortzoo.forecast.projection import PATHS, forecast
from mortzoo.inference.results.fit import Fit, has_posterior
from mortzoo.plots.report.parts import Attempt, attempt
from mortzoo.ppc.backtest.naive import NAIVE
from mortzoo.ppc.backtest.plan import years_with_data
from mortzoo.ppc.backtest.result import Backtest
from mortzoo.ppc.backtest.running import backtest
from mortzoo.ppc.cells import thinned
from mortzoo.ppc.checks.predictive import check
from mortzoo.ppc.comparison.ranking import compare, require_same_data
from mortzoo.ppc.fit_again import method_again

#: The figures that a kind of model adds to two sections. Each function takes a Subject, and yields pictures.
PARAMETER_FIGURES, FORECAST_FIGURES = ByClass("mortzoo.plots"), ByClass("mortzoo.plots")
_LONGEST_BACKTEST, _FEWEST_TO_BACKTEST = 10, 6


@dataclass(frozen=True, eq=False)
class Subject:
    """One fit of a report."""

    name: str
    fit: Fit
    horizon: int
    seed: int | None

    @property
    def has_chains(self) -> bool:
        return self.fit.method != "exact" and not np.isnan(self.fit.diagnostics.rhat_max)

    @cached_property
    def light(self) -> Fit:
        """The fit with only as many draws as a figure needs, so that a long run takes no more memory."""
        return replace(self.fit, _groups=self.fit._groups | {"posterior": thinned(self.fit.posterior, PATHS)})

    @cached_property
    def checks(self) -> Attempt:
        return attempt("checks", check, self.fit, seed=self.seed)

    @cached_property
    def future(self) -> Attempt:
        return attempt("forecast", forecast, self.light, self.horizon, seed=self.seed)

    @cached_property
    def expectancy(self) -> Attempt:
        """Period life expectancy at the youngest age, as a pair: fitted and forecast."""

        def both() -> tuple[xr.DataArray, ...]:
            rates = self.light.rates, self.future.value.rate
            return tuple(life_expectancy(rate, int(rate.age[0])) for rate in rates)

        return attempt("life expectancy", both) if self.future.value is not None else Attempt(None, "", [])


@dataclass(frozen=True)
class Ranking:
    by: str
    names: list[str]
    table: Attempt


class Findings:
    def __init__(self, fits: Mapping[str, Fit], horizon: int, seed: int | None) -> None:
        self.horizon = horizon
        self.subjects = {name: Subject(name, fit, horizon, seed) for name, fit in fits.items()}

    @cached_property
    def by_data(self) -> list[list[Subject]]:
        return _grouped(self.subjects.values(), lambda one, other: _cells(one).equals(_cells(other)))

    @cached_property
    def rivals(self) -> list[list[Subject]]:
        """Groups of fits that score the same observations."""
        return _grouped(self.subjects.values(), lambda one, other: not obstacle(one, other))

    @cached_property
    def rankings(self) -> list[Ranking]:
        """Within each group of rivals, LOO for the fits that have it, and AIC for those that have that."""
        found = []
        for group in self.rivals:
            for by in ("loo", "aic"):
                fits = {subject.name: subject.fit for subject in group if by in criteria(subject.fit)}
                if len(fits) > 1:
                    found.append(Ranking(by, list(fits), attempt(by.upper(), compare, fits, by=by)))
        return found

    def short_backtests(self) -> list[Attempt]:
        """One for each group of fits that have the same data and the same reference."""
        groups = (
            group
            for same in self.by_data
            for group in _grouped(same, lambda one, other: one.fit.reference is other.fit.reference)
        )
        return [attempt("backtest", _short_backtest, group) for group in groups]


def _short_backtest(subjects: list[Subject]) -> Backtest:
    """The models and the naive forecast, fitted without the last third of the years, and ten at most."""
    first = subjects[0]
    years = years_with_data(first.fit.data)
    horizon = min(_LONGEST_BACKTEST, (years[-1] - years[0] + 1) // 3)
    if len(years) < _FEWEST_TO_BACKTEST:
        raise InputError(
            f"A backtest needs {_FEWEST_TO_BACKTEST} years with data, and these hold {len(years)}."
        )
    models: dict[str, Any] = {own.name: (own.fit.model, method_again(own.fit)) for own in subjects}
    models["naive forecast" if NAIVE in models else NAIVE] = NAIVE
    seed = first.fit.seed if first.seed is None else first.seed
    options: dict[str, Any] = {
        "reference": first.fit.reference,
        "paths": PATHS,
        "seed": seed,
        "progress": False,
    }
    return backtest(models, first.fit.data, horizon=horizon, origins=[years[-1] - horizon], **options)


def criteria(fit: Fit) -> list[str]:
    """The criteria by which a fit can be ranked."""
    loo = has_posterior(fit) or "leave_one_out" in fit._groups
    return ["loo"] * loo + ["aic"] * ("loglik" in fit._groups.get("statistics", ()))


def obstacle(one: Subject, other: Subject) -> str:
    """Why two fits cannot be compared, or nothing if they can."""

    def difference() -> str:
        try:
            require_same_data({one.name: one.fit, other.name: other.fit})
        except InputError as error:
            return str(error)
        return ""

    found = attempt("comparison", difference)
    return found.reason or found.value


def _cells(subject: Subject) -> xr.Dataset:
    return subject.fit.data[["deaths", "exposure"]].transpose("age", "year", ...)


def _grouped(subjects: Iterable[Subject], alike: Callable[[Subject, Subject], bool]) -> list[list[Subject]]:
    groups: list[list[Subject]] = []
    for subject in subjects:
        if home := next((group for group in groups if alike(group[0], subject)), None):
            home.append(subject)
        else:
            groups.append([subject])
    return groups
