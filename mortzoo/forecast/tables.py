"""From labelled rates to period or cohort schedules and back, a block of draws at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice, require_count, warn
from mortzoo.data.grid import age_widths
from mortzoo.distributions.lifetime import Schedule
from mortzoo.forecast.closure import CLOSURES, SPARSE_AGE, close, describe_closure, fill_oldest, first_needed

# Small enough that the working arrays stay in cache, whatever the number of draws.
BLOCK_CELLS = 200_000


def require_rates(rate: object, what: str = "rate") -> xr.DataArray:
    """Check for a DataArray labelled by age, and put its ages and years in order."""
    if not isinstance(rate, xr.DataArray):
        raise InputError(
            f"{what} must be a DataArray of central death rates, such as future.rate or fit.rates, "
            f"not a {type(rate).__name__}."
        )
    if "age" not in rate.dims:
        raise InputError(f"{what} needs an age dimension; it has {', '.join(map(str, rate.dims)) or 'none'}.")
    if rate.size == 0:
        raise InputError(f"{what} is empty: its sizes are {dict(rate.sizes)}.")
    for dim in ("age", "year"):
        if dim not in rate.dims:
            continue
        labels = rate[dim].values
        if dim not in rate.coords or labels.dtype.kind not in "iuf" or (labels % 1 != 0).any():
            raise InputError(f"{what} needs whole numbers as its {dim} coordinate.")
        if not rate.indexes[dim].is_unique:
            raise InputError(f"{what} holds the same {dim} twice.")
        if not rate.indexes[dim].is_monotonic_increasing:
            rate = rate.sortby(dim)
    return rate


def age_groups(rate: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Lower bounds and widths. With no `age_width`, the last group is as wide as the one before."""
    age, width = rate["age"].values.astype(int), age_widths(rate)
    if (gaps := np.flatnonzero(np.diff(age) != width[:-1])).size:
        raise InputError(
            f"A life table needs every age, but the group at {age[gaps[0]]} has width {width[gaps[0]]:g} "
            f"and the next starts at {age[gaps[0] + 1]}."
        )
    if not (width[-1] >= 1 and width[-1] == np.floor(width[-1])):
        raise InputError(f"The last age_width must be a whole number of years or inf, not {width[-1]:g}.")
    return age, width


class Tables:
    """The life tables from one age that an array of rates defines: one per draw and starting year.

    `span` is the number of years of life wanted, if not all. `yearly` asks for single years of age.
    """

    def __init__(
        self,
        rate: xr.DataArray,
        age: int,
        kind: str,
        closure: str,
        *,
        span: int | None = None,
        yearly: bool = False,
    ) -> None:
        require_choice("kind", kind, ("period", "cohort"))
        require_choice("closure", closure, CLOSURES)
        require_count("age", age, least=0)
        rate = require_rates(rate)
        ages, width = age_groups(rate)
        last = int(ages[-1] if np.isinf(width[-1]) else ages[-1] + width[-1] - 1)
        if not ages[0] <= age <= last:
            raise InputError(f"The rates cover ages {ages[0]}-{last}, so age={age} is outside them.")
        self.age, self.kind = int(age), kind
        self._yearly = yearly or age not in ages
        self.closure = closure if span is None or age + span - 1 > last else None
        self.attrs: dict[str, Any] = {"age": self.age, "kind": kind, "closure": "none needed"}
        # Younger ages matter only as a neighbour for the slope, or for fitting the closure.
        first = max(int(np.searchsorted(ages, age, side="right")) - 2, 0)
        if self.closure:
            self.attrs["closure"] = describe_closure(ages, width, closure)
            first = min(first, first_needed(ages, width, closure))
        self._ages, self._width = ages[first:], width[first:]
        self._last = last if span is None else min(last, self.age + max(span, 1) - 1)

        rate = rate.isel(age=slice(first, None)).transpose(..., "age", *{"year"} & set(rate.dims))
        self._values = rate.values if "year" in rate.dims else rate.values[..., None]
        self._template = rate.isel(age=0, drop=True).drop_vars("age_width", errors="ignore")
        self.starting_years = self._count_cohorts(rate) if kind == "cohort" else self._values.shape[-1]
        self._template = self._template.isel(year=slice(self.starting_years), missing_dims="ignore")

    def _count_cohorts(self, rate: xr.DataArray) -> int:
        if "year" not in rate.dims:
            raise InputError("A cohort needs rates with a year dimension. For one table, use kind='period'.")
        years = rate["year"].values.astype(int)
        if (gaps := np.flatnonzero(np.diff(years) != 1)).size:
            raise InputError(f"A cohort needs every year, but the rates lack {years[gaps[0]] + 1}.")
        needed = self._last - self.age + 1
        if len(years) < needed:
            raise InputError(
                f"The cohort aged {self.age} in {years[0]} reaches age {self._last} in "
                f"{years[0] + needed - 1}, but the rates end in {years[-1]}. Forecast {needed - len(years)} "
                f"more years (horizon={needed} if the forecast starts in {years[0]}), or use kind='period'."
            )
        return len(years) - needed + 1

    def schedules(self) -> Iterator[Schedule]:
        """Blocks on (age, draw, starting year), where draw runs over all the leading dimensions."""
        values = self._values[None]
        leading = values.shape[:-2]
        count = int(np.prod(leading))
        step = max(BLOCK_CELLS // (max(self._last - self._ages[0], 20) * values.shape[-1]), 1)
        for start in range(0, count, step):
            rows = np.unravel_index(np.arange(start, min(start + step, count)), leading)
            block = np.ascontiguousarray(values[rows].swapaxes(0, 1), dtype=float)
            if (block < 0).any():
                raise InputError("Death rates cannot be negative. If these are log rates, take exp first.")
            # Deaths over no exposure are as unknown as a missing cell.
            block[np.isinf(block)] = np.nan
            if self.closure == "kannisto" and fill_oldest(self._ages, self._width, block):
                self.attrs["filled"] = f"missing rates from age {SPARSE_AGE}, by Kannisto's law"
            yield self._schedule(block)

    def _schedule(self, rate: np.ndarray) -> Schedule:
        age, width = self._ages, self._width
        if self.kind == "cohort":
            single = Schedule.from_rates(age, width, rate).by_single_year()
            age, width = single.age[single.age <= self._last], single.width[single.age <= self._last]
            cohorts = self.starting_years
            delays = np.maximum(age - self.age, 0)
            rate = np.stack([single.rate[row, :, k : k + cohorts] for row, k in enumerate(delays)])
        if self.closure:
            age, width, rate = close(age, width, rate, self.closure)
        if np.isinf(width[-1]):
            # Nobody would ever die.
            rate[-1][rate[-1] == 0] = np.nan
        schedule = Schedule.from_rates(age, width, rate)
        return (schedule.by_single_year() if self._yearly else schedule).from_age(self.age)

    def label(self, values: np.ndarray, name: str) -> xr.DataArray:
        """Give one figure per table the dimensions of the rates, without age."""
        like = self._template
        return xr.DataArray(values.reshape(like.shape), like.coords, like.dims, name, self.attrs)

    def evaluate(self, figure: Callable[[Schedule], np.ndarray], name: str) -> xr.DataArray:
        """Compute one figure from every table."""
        values = np.concatenate([figure(schedule) for schedule in self.schedules()])
        warn_of_missing(values)
        return self.label(values, name)


def warn_of_missing(values: np.ndarray) -> None:
    if missing := int(np.isnan(values).sum()):
        warn(
            f"{missing:,} of {values.size:,} life tables give NaN: a rate is missing, or the last is zero. "
            "If that is at the oldest ages, leave them out, as in rate.sel(age=slice(None, 99)), "
            "and the table is closed from there."
        )
