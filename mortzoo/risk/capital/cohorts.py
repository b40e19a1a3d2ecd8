"""A book's policies placed in a fit's ages and sexes, and the hazards that they meet from year to year."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.forecast.tables import Tables, age_groups


@dataclass(frozen=True, eq=False)
class Cohorts:
    """The distinct kinds of life in a book."""

    #: A row for each kind: its age, and its position along each other axis of the rates, such as sex.
    lives: pd.DataFrame
    #: Each policy's row in `lives`.
    of_policy: np.ndarray
    #: The oldest age with a rate of its own. Older lives in an open group count as this age.
    last_age: int

    def at(self, values: xr.DataArray) -> np.ndarray:
        """An array's entries for each kind of life, on (draw, life, ...). Ages take their group's entry."""
        where = {dim: self.lives[dim].to_numpy() for dim in self.lives if dim in values.dims}
        where["age"] = np.searchsorted(values.age.values, where["age"], "right") - 1
        picked = values.isel({dim: xr.Variable("life", index) for dim, index in where.items()})
        return picked.transpose("draw", "life", ...).values

    def hazards(
        self, rate: xr.DataArray, years: np.ndarray, closure: str
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each kind of life's number, and its hazard on (year from now, draw). The last row holds for ever.

        `years` says how long each must be followed. `rate` starts in the first of them.
        """
        axes = [dim for dim in self.lives if dim != "age"]
        for _, lives in self.lives.groupby(axes) if axes else [((), self.lives)]:
            ages = lives.age.to_numpy()
            youngest, spread = int(ages.min()), int(np.ptp(ages))
            span = (ages + years[lives.index]).max() - youngest
            own = rate.isel({dim: int(lives[dim].iloc[0]) for dim in axes})
            if moving := own.sizes["year"] > 1:
                # An older life is a youngest one that started earlier, so one set of tables serves all.
                # The years added at either end are there only to fill those tables.
                steps = np.arange(-spread, int(min(span, self.last_age - youngest + 1)))
                own = own.isel(year=steps.clip(0, own.sizes["year"] - 1)).assign_coords(year=steps)
            kind, limit = "cohort" if moving else "period", None if np.isinf(span) else int(span)
            tables = Tables(own, youngest, kind, closure, span=limit, yearly=True)
            hazard = np.concatenate([block.hazard for block in tables.schedules()], axis=1)
            for life, older in zip(lives.index, ages - youngest, strict=True):
                path = hazard[older:, :, spread - older if moving else 0]
                if np.isnan(path[: int(min(years[life], len(path)))]).any():
                    raise InputError(f"The forecast lacks a rate that lives aged {youngest + older} need.")
                yield life, path


def place(book: pd.DataFrame, rate: xr.DataArray) -> Cohorts:
    """Match policies with the axes of a forecast, and refuse any that it does not cover."""
    ages, width = age_groups(rate)
    is_open = np.isinf(width[-1])
    last = int(ages[-1] if is_open else ages[-1] + width[-1] - 1)
    covered = f"{ages[0]} and over" if is_open else f"{ages[0]}-{last}"
    outside = (book.age < ages[0]) | ((book.age > last) & ~is_open)
    _refuse(book, "age", outside, f"is outside the fit's ages, {covered}.")
    positions = {"age": np.minimum(book.age.to_numpy(), last)}

    axes = [str(dim) for dim in rate.dims if dim not in ("chain", "draw", "age", "year")]
    for name in dict.fromkeys([*axes, *(name for name in ("sex", "population") if name in rate.coords)]):
        labels = [str(label) for label in np.atleast_1d(rate[name].values)]
        index = np.zeros(len(book), int)
        if name not in book and len(labels) > 1:
            raise InputError(f"The fit has rates by {name} ({', '.join(labels)}), so policies need a {name}.")
        if name in book and (name, labels) != ("sex", ["total"]):
            index = pd.Index(labels).get_indexer(pd.Index(book[name]))
            _refuse(book, name, index < 0, f"is not in the fit, which covers {', '.join(labels)}.")
        if name in axes:
            positions[name] = index
    for name in ("sex", "population"):
        if name not in rate.coords and name in book and book[name].nunique() > 1:
            warn(f"The policies differ by {name} and the fit does not, so all get the same rates.")
    return Cohorts(*distinct(pd.DataFrame(positions)), last)


def distinct(frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """A frame's distinct rows in sorted order, and which of them each row is."""
    codes = frame.groupby(list(frame.columns)).ngroup().to_numpy()
    return frame.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True), codes


def _refuse(book: pd.DataFrame, name: str, bad: pd.Series | np.ndarray, problem: str) -> None:
    if (hits := np.flatnonzero(bad)).size:
        source = book.attrs.get("source") or "The DataFrame"
        more = f" ({len(hits):,} such rows)" if len(hits) > 1 else ""
        raise InputError(
            f"{source}, row {book.index[hits[0]]}{more}: {name} {book[name].iloc[hits[0]]} {problem}"
        )
