"""The result of a backtest: its tables, its stacking weights and the stacked forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError, checked_seed, require_choice, require_count
from mortzoo.forecast.projection import MAX_HORIZON, future_exposure
from mortzoo.forecast.start import check_start
from mortzoo.inference.results.fit import Fit
from mortzoo.ppc.backtest.plan import Entry, years_with_data
from mortzoo.ppc.backtest.scoring import Predictive
from mortzoo.ppc.backtest.widths import mean_increase
from mortzoo.ppc.comparison.ranking import stacking_weights
from mortzoo.ppc.studies.study import fit_file, kept_fit

_AXES = ("population", "origin", "horizon", "age")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest:
    """Forecasts scored against held-out years. `mz.backtest` makes these."""

    #: Every cell's scores, on (model, population, origin, age, horizon).
    scores: xr.Dataset
    #: A row for each fit: its diagnostics, whether it was `resumed` from the folder, and any `error`.
    fits: pd.DataFrame
    _entries: list[Entry]
    _window: int | None
    _seed: int
    _folder: Path | None
    _full_fits: dict[int, Fit] = field(default_factory=dict)

    def summary(self, by: str | Sequence[str] = (), *, baseline: str | None = None) -> pd.DataFrame:
        """Mean scores and stacking weights, best first, overall or `by` horizon, population, origin or age.

        Higher is better for `log_score`, and lower for `crps`. `coverage` is that of the 95% intervals, and
        `coverage_80` of the 80% ones. `e_error` is the mean error in life expectancy, forecast less observed, and
        `e_mae` its mean size. `e_coverage` is the coverage of its 95% intervals, and `e_width` their width as a share
        of it. Life expectancy is at the youngest age, or with `by="age"` at each age.
        Models are compared on the `cells` that all of them forecast, leaving aside any that forecast none.
        Naming a `baseline` model adds `relative_width`, the mean share by which a 95% interval is wider than its.
        """
        if baseline is not None:
            require_choice("baseline", baseline, self.scores.model.values.tolist())
        dims = require_axes(by)
        tables = []
        for labels in product(*(self.scores[dim].values.tolist() for dim in dims)):
            place = dict(zip(dims, labels, strict=True))
            if (table := _summary(self.scores.sel(place), baseline)) is not None:
                tables.append(table.assign(**place))
        return pd.concat(tables).set_index([*dims, "model"])

    @cached_property
    def weights(self) -> pd.Series:
        """The mixture of the models with the best log score over all held-out cells."""
        return self.summary().weight.fillna(0)

    def forecast(
        self,
        horizon: int = 30,
        *,
        population: str | None = None,
        weights: Mapping[str, float] | pd.Series | None = None,
        exposure: Any = None,
        paths: int = 4000,
        seed: int | None = None,
        progress: bool = True,
    ) -> xr.Dataset:
        """The stacked forecast, as `mz.forecast` returns one, from fits to the data up to their last year.

        Each model gives whole paths in proportion to its weight, and the coordinate `model` says whose each is.
        """
        known = self.scores.population.values.tolist()
        if population is None and len(known) > 1:
            raise InputError(f"Say which population to forecast, as in population={known[0]!r}.")
        population = known[0] if population is None else population
        require_choice("population", population, known)
        require_count("horizon", horizon, most=MAX_HORIZON)
        require_count("paths", paths)
        seed = checked_seed(seed, self._seed)
        counts = self._shares(self.weights if weights is None else weights, paths)
        own = [(n, entry) for n, entry in enumerate(self._entries) if population in entry.populations]
        last = min(years_with_data(entry.data)[-1] for _, entry in own)
        rng, parts = np.random.default_rng([seed, 3]), []
        for number, entry in own:
            if count := counts.get(entry.name, 0):
                fit = self._full_fit(number, last, progress)
                check_start(fit, jump_off=entry.jump_off)
                future = Predictive.of(fit, horizon, max(count, 2), entry.jump_off, int(rng.integers(2**32)))
                parts.append(_paths(future, entry, population, exposure, rng).isel(draw=slice(count)))
        stacked = xr.concat(parts, "draw", "minimal", "minimal", compat="override", join="exact")
        stacked = stacked.isel(draw=rng.permutation(paths)).assign_coords(draw=np.arange(paths))
        drawn = {
            name: array.expand_dims(chain=[0]) for name, array in stacked.items() if "draw" in array.dims
        }
        return stacked.assign(drawn)

    def _shares(self, weights: Any, paths: int) -> dict[str, int]:
        if not isinstance(weights, Mapping | pd.Series):
            raise InputError("weights must map the models' names to numbers.")
        given = dict(weights)
        for name in given:
            require_choice("model", name, self.scores.model.values.tolist())
        values = np.array(list(given.values()), dtype=float)
        if not (np.isfinite(values).all() and (values >= 0).all() and values.sum() > 0):
            raise InputError(
                f"Weights must be finite, not negative and not all zero, unlike {values.tolist()}."
            )
        edges = np.round(paths * values.cumsum() / values.sum()).astype(int)
        return dict(zip(given, np.diff(edges, prepend=0).tolist(), strict=True))

    def _full_fit(self, number: int, last: int, progress: bool) -> Fit:
        entry = self._entries[number]
        recipe = entry.recipe(last, self._window, self._seed)
        if number not in self._full_fits or self._full_fits[number].data.year[-1] != last:
            path = self._folder and fit_file(self._folder, entry.title(last), recipe)
            kept = kept_fit(path, recipe) if path else None
            self._full_fits[number] = kept or recipe.run(None, progress)
            if path and not kept:
                self._full_fits[number].save(path)
        return self._full_fits[number]

    def _headline(self) -> str:
        sizes, failed = self.scores.sizes, int((self.fits.error != "").sum())
        return (
            f"Backtest of {', '.join(self.scores.population.values)} from "
            f"{', '.join(map(str, self.scores.origin.values))}, up to {sizes['horizon']} years ahead. "
            f"Of {len(self.fits)} fits, {self.fits.converged.sum()} converged and {failed} failed."
        )

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.summary().round(3).to_string()}"


def require_axes(by: str | Sequence[str]) -> list[str]:
    dims = [by] if isinstance(by, str) else list(dict.fromkeys(by))
    for dim in dims:
        require_choice("axis of a backtest", dim, _AXES)
    return dims


def at_youngest_age(score: xr.DataArray) -> xr.DataArray:
    """A score of life expectancy at the first age that has one, which may differ between populations."""
    return score.isel(age=score.notnull().argmax("age")).drop_vars("age")


def _summary(scores: xr.Dataset, baseline: str | None) -> pd.DataFrame | None:
    def rows(name: str) -> np.ndarray:
        return scores[name].values.reshape(scores.sizes["model"], -1)

    scored = ~np.isnan(rows("log_score"))
    present = scored.any(axis=1)
    if not present.any():
        return None
    common = scored[present].all(axis=0)
    table = pd.DataFrame({"model": scores.model.values})
    for column, name in {"log_score": "log_score", "crps": "crps", "coverage": "covered"}.items():
        table[column] = pd.DataFrame(rows(name)[:, common]).mean(axis=1)

    def lives(name: str) -> pd.DataFrame:
        own = at_youngest_age(scores[name]) if "age" in scores.dims else scores[name]
        values = own.values.reshape(len(table), -1)
        return pd.DataFrame(values[:, ~np.isnan(values[present]).any(axis=0)])

    errors = lives("e_error")
    table["e_error"], table["e_mae"] = errors.mean(axis=1), errors.abs().mean(axis=1)
    table["weight"] = np.nan
    if common.any():
        table.loc[present, "weight"] = stacking_weights(
            np.maximum(rows("log_score")[present][:, common], -1e300)
        )
    table["cells"] = present * common.sum()
    table["coverage_80"] = pd.DataFrame(rows("covered_80")[:, common]).mean(axis=1)
    table["e_coverage"], table["e_width"] = lives("e_covered").mean(axis=1), lives("e_width").mean(axis=1)
    if baseline is not None:
        widths = (rows("upper_95") - rows("lower_95"))[:, common]
        table["relative_width"] = mean_increase(widths, widths[scores.indexes["model"].get_loc(baseline)])
    return table.sort_values("log_score", ascending=False, kind="stable")


def _paths(
    future: Predictive, entry: Entry, population: str, exposure: Any, rng: np.random.Generator
) -> xr.Dataset:
    """One population's paths on (draw, age, year)."""
    drawn = future.draws.sel(entry.populations[population])
    drawn = drawn.drop_vars([name for name in drawn.coords if name not in ("age", "year", "age_width")])
    paths = drawn[["rate"]]
    if exposure is not None:
        paths["exposure"] = future_exposure(exposure, drawn.rate.expand_dims("chain"))
        rate, *parameters = (drawn[name].values for name in ("rate", *future.likelihood.priors))
        deaths = future.likelihood.simulate(rng, rate, paths.exposure.values, *parameters)
        paths["deaths"] = drawn.rate.dims, deaths.astype(float)
    return paths.assign_coords(model=("draw", [entry.name] * paths.sizes["draw"]))
