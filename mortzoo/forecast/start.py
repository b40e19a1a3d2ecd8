"""The checks that every forecast makes of its start. docs/forecasting.md gives their rules."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from mortzoo._errors import InputError, warn
from mortzoo.data.grid import all_causes, to_grid, usable
from mortzoo.forecast.odd_years import OddRun, odd_runs
from mortzoo.inference.results.fit import Fit
from mortzoo.models.core import evaluate, flat_draws, rate_dims
from mortzoo.models.core.notes import notes

#: The chance that each of two tests warns of a forecast from the true model, and the p-value that puts a band in doubt.
_LEVEL, _DOUBT = 0.001, 0.05
#: A smaller gap in the log rate is not worth a warning, however sure it is.
_LEAST_GAP = 0.02
_LAST_YEARS, _FEWEST_YEARS, _BAND, _DRAWS = 3, 5, 10, 100


def check_start(fit: Fit, rate: xr.DataArray | None = None, jump_off: str = "fitted") -> None:
    """Warn if the data end oddly, or if the fit, or a forecast's `rate`, does not begin where they end."""
    for doubt in dict.fromkeys(_doubts(fit, rate, jump_off, "")):
        warn(doubt)


def _doubts(fit: Fit, rate: xr.DataArray | None, jump_off: str, whose: str) -> Iterator[str]:
    passing = _shocks_pass(fit) and jump_off == "fitted"
    runs = [(group, run) for group, run in _odd_runs(fit.data) if not (passing and _passes(fit, run))]
    yield from _described(runs, passing, whose)
    # Odd years are no place to start from, and a forecast that lets a shock pass is right to leave them.
    if jump_off == "fitted" and not runs and (fitted := _mean_rates(fit)) is not None:
        yield from _gap(fit, fitted, None if passing else rate, whose)
    reference = fit.reference
    if isinstance(reference, Fit):
        yield from _doubts(reference, None, "fitted", " of the reference")
    elif isinstance(reference, xr.Dataset) and "draw" not in reference.dims:
        with suppress(InputError):  # it may be a table of rates
            runs = [
                (group, run) for group, run in _odd_runs(to_grid(reference)) if run.excess < 0 or not passing
            ]
            yield from _described(runs, passing, " of the reference")


def _shocks_pass(fit: Fit) -> bool:
    """Whether a forecast lets a shock in the last years pass, and does not take it for the new level."""
    noted = notes(fit.graph)
    own = noted.shocks is not None or any(law.shock is not None for law in noted.walks.values())
    return own or (isinstance(fit.reference, Fit) and _shocks_pass(fit.reference))


def _passes(fit: Fit, run: OddRun) -> bool:
    """Whether a model that lets shocks pass took this run for one. Several mild years may be read as lasting."""
    if run.excess < 0 or (shocks := notes(fit.graph).shocks) is None:
        return run.excess > 0
    deaths = fit.data.deaths.sel(year=run.years[-1])
    weights = deaths.sum([dim for dim in deaths.dims if dim != "age"]).values
    own = _mean(fit, shocks[:, fit.data.indexes["year"].get_loc(run.years[-1])])
    return bool(own @ weights / weights.sum() > run.latest / 2)


def _mean(fit: Fit, expression: Any) -> np.ndarray:
    draws = {name: own[:: -(-len(own) // _DRAWS)] for name, own in flat_draws(fit.posterior).items()}
    return evaluate(fit.graph, expression, draws).mean(axis=0)


def _groups(data: xr.Dataset) -> dict[str, dict[str, Any]]:
    dims = [str(dim) for dim in data.deaths.dims if dim not in ("age", "year", "cause")]
    return {
        f" for {' '.join(map(str, place))}" * bool(dims): dict(zip(dims, place, strict=True))
        for place in product(*(data[dim].values for dim in dims))
    }


def _counts(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """One group's deaths and exposure on (age, year), with zeros where they are unused."""
    deaths = all_causes(data.deaths)
    used = usable(xr.Dataset({"deaths": deaths, "exposure": data.exposure}))
    deaths, exposure = (cells.where(used, 0).transpose("age", "year") for cells in (deaths, data.exposure))
    return deaths.values, exposure.values


def _odd_runs(data: xr.Dataset) -> list[tuple[str, OddRun]]:
    groups = _groups(data)
    return [
        (group, run)
        for group, place in groups.items()
        for run in odd_runs(data.year.values, *_counts(data.sel(place)), looks=len(groups))
    ]


def _described(runs: list[tuple[str, OddRun]], passing: bool, whose: str) -> Iterator[str]:
    for is_shock in (True, False):
        if not (own := [(group, run) for group, run in runs if (run.excess > 0) == is_shock]):
            continue
        years = sorted({year for _, run in own for year in run.years})
        group, worst = max(own, key=lambda pair: abs(pair[1].excess))
        found = (
            f"Death rates{whose} in {', '.join(map(str, years))} stand {'up to ' * (len(years) > 1)}"
            f"{abs(np.expm1(worst.excess)):.0%} {'above' if is_shock else 'below'} their earlier trend{group}, which "
            f"looks like {'a shock' if is_shock else 'incomplete reporting'}."
        )
        advice = (
            f"The forecast may carry that on for ever. Fit without those years, as with leave_out={years}."
        )
        if not passing:
            advice += (
                ' If they were a passing shock, you can instead fit with dynamics="shocks" or mz.GaussianProcess(), '
                "and start from the fitted rates."
            )
        yield f"{found} {advice}"


def _mean_rates(fit: Fit) -> xr.DataArray | None:
    """The fitted rates in the data's own cells, from a few draws. None if the graph has no such rates."""
    if "_mean_rates" not in vars(fit):  # a fit is often forecast many times
        vars(fit)["_mean_rates"] = None
        graph, cells = fit.graph, all_causes(fit.data.deaths)
        named = "rate" in graph.named_vars_to_dims
        dims = rate_dims(fit.model, graph, fit.data) if "rate" in graph.named_vars else ()
        if set(dims) == set(cells.dims) and (named or graph["rate"].type.shape == cells.shape):
            with suppress(InputError):  # a method of a user's own need not give every variable
                mean = _mean(fit, graph["rate"])
                axes = [(dim, list(graph.coords[dim]) if named else cells[dim].values) for dim in dims]
                vars(fit)["_mean_rates"] = xr.DataArray(mean, axes).reindex_like(cells)
    return vars(fit)["_mean_rates"]


def _gap(fit: Fit, fitted: xr.DataArray, rate: xr.DataArray | None, whose: str) -> Iterator[str]:
    """The surest gap between the model and the data, over each group's bands of age and all its ages together."""
    data, ages = fit.data, fit.data.age.values
    bands = np.unique(ages // _BAND)[:, None] == ages // _BAND
    bands = np.vstack([np.ones(ages.size, bool), bands]) if len(bands) > 1 else bands
    comparable = rate is not None and set(rate.dims) == {"chain", "draw", *fitted.dims}
    found, apart = [], []
    for group, place in _groups(data).items():
        past = fitted.sel(place).transpose("age", "year").values
        deaths, exposure = (np.where(np.isfinite(past), cells, 0) for cells in _counts(data.sel(place)))
        past, first = np.nan_to_num(past), None
        if rate is not None and comparable:
            first = (
                rate.isel(year=0)
                .sel(place)
                .reindex(age=ages)
                .transpose(..., "age")
                .values.reshape(-1, ages.size)
            )
        for band in bands:
            expected, weights = band @ (past * exposure), band * exposure.sum(axis=1)
            if np.count_nonzero(expected) >= _FEWEST_YEARS:
                where = f"at ages {ages[band][0]}-{ages[band][-1]}{group}"
                found.append((*_misfit(band @ deaths, expected), where))
                apart += [found[-1][0]] * (not band.all())
                found += [] if first is None else [(*_leap(weights @ past, first @ weights), where)]
    # Several bands that are each in doubt may together leave none (Fisher's method).
    together = (
        len(apart) > 1
        and stats.chi2.sf(-2 * np.log(np.maximum(apart, 1e-300)).sum(), 2 * len(apart)) < _LEVEL
    )
    level = _DOUBT if together else _LEVEL / max(len(found), 1)
    if sure := [own for own in found if own[0] < level and abs(own[1]) > _LEAST_GAP]:
        _, gap, where = min(sure)
        instead = ", or fit mz.GaussianProcess(), which follows each age's own course" * (
            not notes(fit.graph).parts
        )
        yield (
            f"The forecast{whose} starts {abs(np.expm1(gap)):.0%} {'above' if gap > 0 else 'below'} the last observed "
            f"rates {where}, which is more than chance explains, and its intervals leave that gap out. Start from the "
            f'data with mz.forecast(fit, jump_off="observed"){instead}.'
        )


def _misfit(deaths: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """The p-value and the size of the log of fitted over observed deaths in the last years.

    Chance is measured by the changes in the residuals from year to year, which a lasting departure hardly touches.
    """
    deaths, expected = deaths[expected > 0], expected[expected > 0]
    residuals = 2 * (np.sqrt(deaths + 3 / 8) - np.sqrt(expected + 3 / 8))
    variance = max(np.mean(np.diff(residuals) ** 2) / 2, 1)
    score = residuals[-_LAST_YEARS:].sum() / np.sqrt(_LAST_YEARS * variance)
    gap = np.log((expected[-_LAST_YEARS:].sum() + 0.5) / (deaths[-_LAST_YEARS:].sum() + 0.5))
    return 2 * stats.t.sf(abs(score), 2 / 3 * (residuals.size - 1)), gap


def _leap(past: np.ndarray, first: np.ndarray) -> tuple[float, float]:
    """The same for the step from the fitted rates into the forecast, beside the steps between fitted years."""
    with np.errstate(all="ignore"):
        steps, ahead = np.diff(np.log(past[past > 0])), np.log(first / past[-1])
        gap = np.median(ahead) - steps.mean()
        return 2 * stats.t.sf(abs(gap) / np.sqrt(steps.var(ddof=1) + ahead.var()), steps.size - 1), gap
