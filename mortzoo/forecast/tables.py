"""From labelled rates to period or cohort schedules and back, a block of draws at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice, require_count, warn
from mortzoo.data.grid import age_widths, crude_rates
from mortzoo.data.limits import OLDEST_AGE
from mortzoo.data.periods import in_every_year
from mortzoo.distributions.lifetime import CERTAIN, Schedule, by_age, has_child_rule
from mortzoo.forecast import closure as closing
from mortzoo.forecast.kannisto import NO_RATE

# Small enough that the working arrays stay in cache, whatever the number of draws.
BLOCK_CELLS = 200_000
#: A figure from inside an open group is warned of if that starts before the first age, and any if before the second.
_LOW_OPEN_AGE, _VERY_LOW_OPEN_AGE = 100, 80


def require_rates(rate: object, what: str = "rate") -> xr.DataArray:
    """Check for a DataArray labelled by age, and put its ages and years in order. Data give their crude rates."""
    if isinstance(rate, xr.Dataset) and {"deaths", "exposure"} <= set(rate) and "draw" not in rate.dims:
        rate = crude_rates(rate)
    if not isinstance(rate, xr.DataArray):
        raise InputError(
            f"{what} must be a DataArray of central death rates, such as future.rate or fit.rates, or data with "
            f"deaths and exposure, not a {type(rate).__name__}."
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
    return in_every_year(rate)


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


def closing_ages(rate: xr.DataArray) -> xr.DataArray | None:
    """The age at which each table has q = 1, if any has one: as `read` noted it, or where its rates end in inf."""
    ages = (
        rate.coords["closing_age"].reset_coords(drop=True)
        if "closing_age" in rate.coords
        else xr.DataArray(np.inf)
    )
    if np.isinf(rate.values).any():
        bare = rate.reset_coords(drop=True)
        ending = (bare == np.inf) & (bare.age > bare.age.where(np.isfinite(bare)).max("age"))
        ages = np.minimum(ages, bare.age.where(ending, np.inf).min("age"))  # type: ignore[assignment]
    return ages if np.isfinite(ages).any() else None


def last_age(ages: np.ndarray, width: np.ndarray) -> int:
    """The oldest age with a rate of its own: the end of the last group, or its start if it is open."""
    return int(ages[-1] if np.isinf(width[-1]) else ages[-1] + width[-1] - 1)


def covered_ages(rate: xr.DataArray) -> tuple[int, int]:
    """The youngest and the oldest whole age at which a life can be valued."""
    ages, width = age_groups(rate)
    if np.isinf(width[-1]):
        return int(ages[0]), OLDEST_AGE
    end = int(ages[-1] + width[-1])
    return int(ages[0]), end - (not np.any(rate.coords.get("closing_age", np.inf) == end))


class Tables:
    """The life tables from one age that an array of rates defines: one per draw and starting year.

    `span` is the number of years of life wanted, if not all. `yearly` asks for single years of age. With `next_age`,
    the tables only complete those of a younger life, and may start a year past the rates.
    """

    def __init__(
        self,
        rate: xr.DataArray | xr.Dataset,
        age: int,
        kind: str,
        closure: str,
        *,
        span: int | None = None,
        yearly: bool = False,
        next_age: bool = False,
    ) -> None:
        require_choice("kind", kind, ("period", "cohort"))
        require_choice("closure", closure, closing.CLOSURES)
        require_count("age", age, least=0)
        rate = require_rates(rate)
        ages, width = age_groups(rate)
        youngest, oldest = covered_ages(rate)
        if not youngest <= age <= oldest + next_age:
            raise InputError(f"The rates cover ages {youngest}-{oldest}, so age={age} is outside them.")
        is_open = np.isinf(width[-1])
        last = last_age(ages, width)
        self.age, self.kind = int(age), kind
        self._yearly = yearly or age not in ages
        self._of_q, ends = "closing_age" in rate.coords, closing_ages(rate)
        self.closure = closure if span is None or age + span - 1 > last - is_open else None
        self.attrs: dict[str, Any] = {"age": self.age, "kind": kind, "closure": "none needed"}
        # Younger ages matter only as a neighbour for the slope, or for fitting the closure.
        first = max(int(np.searchsorted(ages, age, side="right")) - 2, 0)
        if self.closure and ends is not None and ends.max() <= last + 1:
            self.closure, self.attrs["closure"] = "constant", f"q = 1 at age {int(ends.max())}"
        elif self.closure:
            self.attrs["closure"] = closing.describe_closure(ages, width, closure)
            first = min(first, closing.first_needed(ages, width, closure))
        self._splits = self._yearly and closing.can_split_open(ages, width, self.closure)
        if self._splits:
            self.attrs["closure"] = f"open group {last}+ split into single years by Kannisto's law"
        if not next_age:
            warn_of_wide_groups(rate, self.age, self.age, self.closure if self._yearly else None)
        self._ages, self._width = ages[first:], width[first:]
        self._last = last if span is None else min(last, self.age + max(span, 1) - 1)

        rate = rate.isel(age=slice(first, None)).transpose(..., "age", *{"year"} & set(rate.dims))
        self._values = _like(rate, rate)
        self._exposure = _like(rate.coords["exposure"], rate) if "exposure" in rate.coords else None
        self._ends = None if ends is None else _like(ends, rate.isel(age=[0]))
        unwanted = ["age_width", "exposure", "closing_age"]
        self._template = rate.isel(age=0, drop=True).drop_vars(unwanted, errors="ignore")
        self.starting_years = self._count_cohorts(rate) if kind == "cohort" else self._values.shape[-1]
        self._template = self._template.isel(year=slice(self.starting_years), missing_dims="ignore")
        #: How many draws make a block.
        self.step = max(BLOCK_CELLS // (max(self._last - self._ages[0], 20) * self._values.shape[-1]), 1)

    def _count_cohorts(self, rate: xr.DataArray) -> int:
        if "year" not in rate.dims:
            raise InputError("A cohort needs rates with a year dimension. For one table, use kind='period'.")
        years = rate["year"].values.astype(int)
        if (gaps := np.flatnonzero(np.diff(years) != 1)).size:
            raise InputError(f"A cohort needs every year, but the rates lack {years[gaps[0]] + 1}.")
        needed = max(self._last - self.age + 1, 1)
        if len(years) < needed:
            raise InputError(
                f"The cohort aged {self.age} in {years[0]} reaches age {self._last} in "
                f"{years[0] + needed - 1}, but the rates end in {years[-1]}. Forecast {needed - len(years)} "
                f"more years (horizon={needed} if the forecast starts in {years[0]}), or use kind='period'."
            )
        return len(years) - needed + 1

    def schedules(self, step: int | None = None) -> Iterator[Schedule]:
        """Blocks on (age, draw, starting year), where draw runs over all the leading dimensions."""
        leading, step = (1, *self._values.shape[:-2]), step or self.step
        count = int(np.prod(leading))
        for start in range(0, count, step):
            rows = np.unravel_index(np.arange(start, min(start + step, count)), leading)
            block, exposure, ends = (_block(own, rows) for own in (self._values, self._exposure, self._ends))
            if (block < 0).any():
                raise InputError("Death rates cannot be negative. If these are log rates, take exp first.")
            # Deaths over no exposure are as unknown as a missing cell.
            block[np.isinf(block)] = np.nan
            if ends is not None:
                block[by_age(self._ages, block) >= ends] = CERTAIN
            if self.closure == "kannisto" and closing.fill_oldest(self._ages, self._width, block, exposure):
                self.attrs["filled"] = f"missing rates from age {closing.SPARSE_AGE}, by Kannisto's law"
            unweighted = self.closure == "kannisto" and exposure is None and not self._of_q
            if unweighted and closing.fill_last_zeros(self._ages, self._width, block):
                self.attrs["filled"] = "zeros at the last ages, by Kannisto's law"
            yield self._schedule(block, exposure, ends)

    def _schedule(self, rate: np.ndarray, exposure: np.ndarray | None, ends: np.ndarray | None) -> Schedule:
        age, width = self._ages, self._width
        build = Schedule.from_forces if self._of_q else Schedule.from_rates
        if self.kind == "cohort":
            single = build(age, width, rate).by_single_year()
            age, width = single.age[single.age <= self._last], single.width[single.age <= self._last]
            if exposure is not None:
                groups = np.searchsorted(self._ages, age, "right") - 1
                exposure = self._along_cohorts(age, exposure[groups])
            rate = self._along_cohorts(age, single.hazard if self._of_q else single.rate)
            ends = None if ends is None else ends[..., -1:]
        if self.closure:
            age, width, rate = closing.close(age, width, rate, self.closure, exposure)
        if ends is not None:
            rate[np.broadcast_to(by_age(age, rate) >= ends, rate.shape)] = CERTAIN
        if np.isinf(width[-1]):
            # Nobody would ever die.
            rate[-1][rate[-1] < NO_RATE] = np.nan
        if self._splits:
            age, width, rate = closing.split_open(age, width, rate, exposure)
        if self._ends is not None and (kept := int(np.searchsorted(age, self._ends.max())) + 1) <= len(age):
            age, width, rate = age[:kept], np.append(width[: kept - 1], np.inf), rate[:kept]
        schedule = build(age, width, rate)
        return (schedule.by_single_year() if self._yearly else schedule).from_age(self.age)

    def _along_cohorts(self, age: np.ndarray, values: np.ndarray) -> np.ndarray:
        delays = np.maximum(age - self.age, 0)
        return np.stack([values[row, :, k : k + self.starting_years] for row, k in enumerate(delays)])

    def label(self, values: np.ndarray, name: str) -> xr.DataArray:
        """Give one figure per table the dimensions of the rates, without age."""
        like = self._template.isel(year=slice(values.shape[-1]), missing_dims="ignore")
        return xr.DataArray(values.reshape(like.shape), like.coords, like.dims, name, self.attrs)

    def evaluate(self, figure: Callable[[Schedule], np.ndarray], name: str) -> xr.DataArray:
        """Compute one figure from every table."""
        values = np.concatenate([figure(schedule) for schedule in self.schedules()])
        warn_of_missing(values)
        return self.label(values, name)


def _like(values: xr.DataArray, rate: xr.DataArray) -> np.ndarray:
    """An array on the axes of the rates, with one for the year whether or not they have it."""
    spread = values.variable.set_dims(rate.sizes).transpose(*rate.dims).values
    return spread if "year" in rate.dims else spread[..., None]


def _block(values: np.ndarray | None, rows: tuple[np.ndarray, ...]) -> Any:
    return None if values is None else np.ascontiguousarray(values[None][rows].swapaxes(0, 1), dtype=float)


def warn_of_wide_groups(rate: xr.DataArray, youngest: float, oldest: float, closure: str | None) -> None:
    """Say so if figures for lives of these ages rest on a guess inside the first group, or with a closure the last."""
    ages, width = age_groups(rate)
    if ages[0] == 0 and youngest < width[0] < np.inf and not has_child_rule(ages, width):
        warn(
            f"The first group is 0-{width[0] - 1:.0f}, for which there is no rule that infants die early, so "
            "figures from inside it are rough. Give age 0, or ages 0-4, a group of its own."
        )
    is_low = ages[-1] < _VERY_LOW_OPEN_AGE or ages[-1] <= min(oldest, _LOW_OPEN_AGE - 1)
    if closure and np.isinf(width[-1]) and len(ages) > 1 and is_low:
        guess = "every age in it gets that rate, so figures at those ages are far out"
        if closing.can_split_open(ages, width, closure):
            guess = "Kannisto's law splits it, so annuities at those ages are often 5% to 20% too high"
        warn(
            f"The open group {ages[-1]}+ has one rate, and {guess}. Use rates by single ages if you have them."
        )


def warn_of_missing(values: np.ndarray) -> None:
    if missing := int(np.isnan(values).sum()):
        warn(
            f"{missing:,} of {values.size:,} life tables give NaN: a rate is missing, or the last is zero. "
            "If that is at the oldest ages, leave them out, as in rate.sel(age=slice(None, 99)), "
            "and the table is closed from there."
        )
