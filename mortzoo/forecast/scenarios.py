"""Forecasts under a trend that the forecaster chooses: that of some years only, or a stated long-run rate."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, require_count
from mortzoo.data.grid import as_floats
from mortzoo.inference.results.fit import Fit, has_posterior
from mortzoo.models.components.age_curves import centres
from mortzoo.models.core import evaluate, flat_draws, named_behind
from mortzoo.models.core.notes import notes

_FASTEST = 0.15


def with_trend_of(fit: Fit, years: Any) -> Fit:
    """The fit with each drift replaced by the mean step of its index in these years, and as unsure as they leave it."""
    graph, posterior = fit.graph, fit.posterior
    walks = {
        name: law for name, law in notes(graph).walks.items() if graph.named_vars_to_dims[name] == ("year",)
    }
    if not notes(graph).walks and isinstance(fit.reference, Fit):
        return replace(fit, reference=with_trend_of(fit.reference, years))
    if not walks:
        raise InputError(
            f"trend_years estimates the drift of a random walk over the years again, and {type(fit.model).__name__} "
            "has none that it can set. Fit it to the years whose trend you want, or state the trend with long_run_rate."
        )
    chosen = _chosen(years, np.asarray(graph.coords["year"]))
    within, draws = chosen[1:] & chosen[:-1], flat_draws(posterior)
    if not within.any():
        raise InputError("trend_years must hold two years in a row, or be a first and a last year.")
    changed: dict[str, np.ndarray] = {}
    for name, law in walks.items():
        variable, entry = _drift_behind(fit, name, law)
        lasting = evaluate(graph, graph[name] - law.shock[0] if law.shock else graph[name], draws)
        steps = np.diff(lasting)
        # The drift's own error, given the path, keeps the ties between indices. Fewer steps make it larger.
        error = evaluate(graph, law.drift, draws) - steps.mean(axis=1)
        error = (error - error.mean()) * np.sqrt(within.size / within.sum())
        # A tight prior was about all the years, and lends these nothing.
        if has_posterior(fit) and not law.arma:
            least = np.sqrt(np.mean(evaluate(graph, law.sigma, draws) ** 2) / within.sum())
            error *= max(1, least / error.std())
        own = changed.setdefault(variable, draws[variable].copy())
        own.reshape(len(own), -1)[:, entry] = steps[:, within].mean(axis=1) + error
    for variable, values in changed.items():
        like = posterior[variable].transpose("chain", "draw", ...)
        posterior[variable] = like.copy(data=values.reshape(like.shape))
    return replace(fit, _groups=fit._groups | {"posterior": posterior})


def _drift_behind(fit: Fit, name: str, law: Any) -> tuple[str, int]:
    """The estimated variable that is a walk's drift, and which of its entries."""
    graph, lead = fit.graph, f"trend_years cannot set the trend of {name}:"
    if not law.drift_is_trend:
        raise InputError(f"{lead} only ARIMA with d = 1 goes on at its drift.")
    names = (
        named_behind(graph, law.drift) if isinstance(law.drift, TensorVariable) and not law.drift.ndim else []
    )
    if len(names) == 1 and names[0] in fit.posterior:
        shape = fit.posterior[names[0]].shape[2:]
        marks = np.pi + np.arange(np.prod(shape))
        found = np.flatnonzero(marks == evaluate(graph, law.drift, {names[0]: marks.reshape(1, *shape)})[0])
        others = [
            other for key, other in notes(graph).walks.items() if key != name and other.drift is law.drift
        ]
        estimated = not set(graph.free_RVs).isdisjoint(ancestors([law.drift]))
        if found.size and estimated and not others:
            return names[0], int(found[0])
    raise InputError(
        f"{lead} its drift is fixed, shared or worked out from other things, and not estimated by itself."
    )


def _chosen(given: Any, fitted: np.ndarray) -> np.ndarray:
    if isinstance(given, slice) and given.step is None:
        given = (
            fitted[0] if given.start is None else given.start,
            fitted[-1] if given.stop is None else given.stop,
        )
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(
            f"trend_years takes a first and a last year, as in (2000, 2019), or a list, not {given!r}."
        )
    years: list[Any] = [getattr(year, "values", year) for year in given]
    for year in years:
        require_count("Each of trend_years", year, least=0)
        if year not in fitted:
            raise InputError(f"trend_years names {year}, and the fit runs from {fitted[0]} to {fitted[-1]}.")
    return (min(years) <= fitted) & (fitted <= max(years)) if len(years) == 2 else np.isin(fitted, years)


def long_run_by_age(given: Any) -> pd.Series:
    """The checked long-run rates, in order of age."""
    if isinstance(given, xr.DataArray):
        given = given.to_series() if given.ndim else given.item()
    refusal = "long_run_rate must be one number, or numbers by age in a dict or a Series"
    labelled = isinstance(given, Mapping | pd.Series)
    rates = pd.Series(given if labelled else {0: given})
    unnamed = (
        isinstance(given, pd.Series)
        and given.index.name is None
        and given.index.equals(pd.RangeIndex(given.size))
    )
    if (
        rates.empty
        or rates.index.name not in (None, "age")
        or unnamed
        or {rates.dtype.kind, rates.index.dtype.kind} - set("iuf")
    ):
        raise InputError(f"{refusal}, as in 0.015 or {{85: 0.015, 110: 0}}.")
    if rates.index.has_duplicates:
        raise InputError("long_run_rate names an age twice.")
    if not (np.abs(as_floats(rates)) <= _FASTEST).all():
        raise InputError(
            f"long_run_rate is the share by which rates fall each year, such as 0.015 for 1.5%. It must lie between "
            f"{-_FASTEST} and {_FASTEST}."
        )
    return rates.sort_index()


def towards_long_run(rate: xr.DataArray, long_run: pd.Series, years: int) -> xr.DataArray:
    """The factor that moves the median improvement from the model's own to `long_run`, over so many `years`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        median: Any = np.log(rate.median(("chain", "draw"), skipna=False))
    wanted = np.log1p(-np.interp(centres(rate.coords.to_dataset()), long_run.index, long_run.values))
    done = ((rate.year - rate.year[0].item()) / (years - 1)).clip(max=1)
    # A cubic leaves the one rate, and meets the other, without a kink.
    change = done**2 * (3 - 2 * done) * (xr.DataArray(wanted, dims="age") - (median - median.shift(year=1)))
    return np.exp(change.where(np.isfinite(change), 0).cumsum("year"))
