"""A book's lives placed in the ages and sexes of its rates, and the hazards that they meet from year to year."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.forecast.tables import Tables, age_groups, covered_ages, last_age, warn_of_wide_groups
from mortzoo.risk.annuities.arguments import age_on_new_year
from mortzoo.risk.annuities.contracts import Contracts


class Lives(NamedTuple):
    """The first or the second life of each policy. It lies between two cohorts, by a fraction of a year."""

    younger: np.ndarray
    older: np.ndarray
    fraction: np.ndarray

    @property
    def nearest(self) -> np.ndarray:
        return np.where(self.fraction < 0.5, self.younger, self.older)

    def rows(self, rows: Any) -> Self:
        return type(self)(*(own[rows] for own in self))


@dataclass(frozen=True, eq=False)
class Cohorts:
    """The cohorts of whole ages that a book needs."""

    #: A row for each: its age, and its position along each other axis of the rates, such as sex.
    table: pd.DataFrame
    #: How many years each must be followed.
    years: np.ndarray
    #: Each policy's two lives. Where there is no second, the first stands in.
    first: Lives
    second: Lives
    #: The oldest age with a rate of its own.
    last_age: int

    @property
    def horizon(self) -> int:
        """The years of rates that are needed, before the closure takes over."""
        return int(np.minimum(self.years, self.last_age + 1 - self.table.age.to_numpy()).max(initial=1))

    def at(self, values: xr.DataArray) -> np.ndarray:
        """An array's entries for each cohort, on (draw, cohort, ...). Ages take their group's entry."""
        where = {dim: self.table[dim].to_numpy() for dim in self.table if dim in values.dims}
        where["age"] = np.searchsorted(values.age.values, where["age"], "right") - 1
        picked = values.isel({dim: xr.Variable("life", index) for dim, index in where.items()})
        return picked.transpose("draw", "life", ...).values

    def hazards(self, rate: xr.DataArray, closure: str, most: float = np.inf) -> np.ndarray:
        """Hazards on (year from now, draw, cohort), for at `most` so many years. The last row holds for ever."""
        years, paths = np.minimum(self.years, most), {}
        axes = [dim for dim in self.table if dim != "age"]
        for _, cohorts in self.table.groupby(axes) if axes else [((), self.table)]:
            ages = cohorts.age.to_numpy()
            youngest, spread = int(ages.min()), int(np.ptp(ages))
            span = (ages + years[cohorts.index]).max() - youngest
            own = rate.isel({dim: int(cohorts[dim].iloc[0]) for dim in axes})
            if moving := own.sizes["year"] > 1:
                # An older life is a youngest one that started earlier, so one set of tables serves all.
                # The years added at either end are there only to fill those tables.
                steps = np.arange(-spread, int(max(min(span, self.last_age - youngest + 1), 1)))
                own = own.isel(year=steps.clip(0, own.sizes["year"] - 1)).assign_coords(year=steps)
            kind, limit = "cohort" if moving else "period", None if np.isinf(span) else int(span)
            tables = Tables(own, youngest, kind, closure, span=limit, yearly=True, next_age=True)
            hazard = np.concatenate([block.hazard for block in tables.schedules()], axis=1)
            for cohort, older in zip(cohorts.index, ages - youngest, strict=True):
                path = hazard[min(older, len(hazard) - 1) :, :, spread - older if moving else 0]
                paths[cohort] = path = path[: int(min(years[cohort], len(path)))].copy()
                if np.isnan(path).any():
                    raise InputError(
                        f"A rate that lives aged {youngest + older} need is missing, or the last is zero."
                    )
        listed = np.arange(max(map(len, paths.values())))
        return np.stack(
            [paths[at][np.minimum(listed, len(paths[at]) - 1)] for at in range(len(paths))], axis=-1
        )


def place(
    book: pd.DataFrame, contracts: Contracts, rate: xr.DataArray, year: int | None, closure: str
) -> Cohorts:
    """Match policies with the axes of the rates, and refuse any that those do not cover."""
    two = np.flatnonzero(contracts.two_lives)
    lives = [_positions(book, "", rate, year)] + (
        [_positions(book.iloc[two], "second_", rate, year)] if two.size else []
    )
    exact = pd.concat(lives, ignore_index=True)
    ending = contracts.last_date[np.append(np.arange(len(book)), two)]
    fraction = exact.age.to_numpy() % 1
    warn_of_wide_groups(
        rate, exact.age.min(), exact.age.max(), closure if _reach_open(rate, exact.age + ending) else None
    )

    younger, of_life = distinct(exact.assign(age=exact.age.to_numpy().astype(int)))
    split = fraction > 0
    has_older = np.isin(np.arange(len(younger)), of_life[split])
    table, cohort = distinct(
        pd.concat([younger, younger.assign(age=younger.age + has_older)], ignore_index=True)
    )
    both = Lives(cohort[of_life], cohort[of_life + len(younger) * split], fraction)
    years = np.ones(len(table))
    np.maximum.at(years, both.younger, np.ceil(ending - 1e-9))
    np.maximum.at(years, both.older, np.ceil(ending + fraction - 1 - 1e-9))

    second = np.arange(len(book))
    second[two] = len(book) + np.arange(two.size)
    last = last_age(*age_groups(rate))
    return Cohorts(table, years, both.rows(slice(len(book))), both.rows(second), last)


def _reach_open(rate: xr.DataArray, final_ages: pd.Series) -> bool:
    return bool(final_ages.max() > int(rate.age[-1]))


def _positions(book: pd.DataFrame, prefix: str, rate: xr.DataArray, year: int | None) -> pd.DataFrame:
    """One life of each policy: its exact age, and its place along each other axis of the rates."""
    age, (youngest, oldest) = _ages(book, prefix, year), covered_ages(rate)
    covered = f"{youngest} and over" if np.isinf(age_groups(rate)[1][-1]) else f"{youngest}-{oldest}"
    outside = (age < youngest) | (age >= oldest + 1)
    _refuse(book, f"{prefix}age", age, outside, f"is outside the fit's ages, {covered}.")
    positions = {"age": age}

    axes = [str(dim) for dim in rate.dims if dim not in ("chain", "draw", "age", "year")]
    for name in dict.fromkeys([*axes, *(name for name in ("sex", "population") if name in rate.coords)]):
        labels = [str(label) for label in np.atleast_1d(rate[name].values)]
        index, column = np.zeros(len(book), int), prefix + name if name == "sex" else name
        if column not in book and len(labels) > 1:
            raise InputError(
                f"The fit has rates by {name} ({', '.join(labels)}), so policies need a {column}."
            )
        if prefix and column not in book and name == "sex" and labels != ["total"]:
            warn(
                f"The policies have no second_sex, so second lives get the only rates there are, the {labels[0]} ones."
            )
        if column in book and (name, labels) != ("sex", ["total"]):
            index = pd.Index(labels).get_indexer(pd.Index(book[column]))
            _refuse(
                book,
                column,
                book[column].to_numpy(),
                index < 0,
                f"is not in the fit, which covers {', '.join(labels)}.",
            )
        if name in axes:
            positions[name] = index
    for name, columns in (("sex", ["sex", "second_sex"]), ("population", ["population"])):
        named = {label for column in columns if column in book for label in book[column].unique()}
        if not prefix and name not in rate.coords and len(named - {""}) > 1:
            warn(f"The policies differ by {name} and the fit does not, so all get the same rates.")
    return pd.DataFrame(positions)


def _ages(book: pd.DataFrame, prefix: str, year: int | None) -> np.ndarray:
    """From the date of birth where there is one, which any stated age must agree with."""
    stated = book[f"{prefix}age"].to_numpy(float) if f"{prefix}age" in book else np.full(len(book), np.nan)
    if f"{prefix}birth" not in book:
        return stated
    if year is None:
        raise InputError(
            "Dates of birth need the year of the valuation, and the rates have none. Pass year=."
        )
    exact = age_on_new_year(book[f"{prefix}birth"].to_numpy(), year)
    problem = f"does not fit the date of birth on 1 January {year}, when the book is valued. Pass year=, or drop one."
    _refuse(book, f"{prefix}age", stated, np.abs(stated - exact) > 1, problem)
    return np.where(np.isnan(exact), stated, exact)


def distinct(frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """A frame's distinct rows in sorted order, and which of them each row is."""
    codes = frame.groupby(list(frame.columns)).ngroup().to_numpy()
    return frame.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True), codes


def _refuse(book: pd.DataFrame, name: str, values: np.ndarray, bad: np.ndarray, problem: str) -> None:
    if (hits := np.flatnonzero(bad)).size:
        source, value = book.attrs.get("source") or "The DataFrame", values[hits[0]]
        more = f" ({len(hits):,} such rows)" if len(hits) > 1 else ""
        shown = f"{value:g}" if isinstance(value, float) else value or "(empty)"
        raise InputError(f"{source}, row {book.index[hits[0]]}{more}: {name} {shown} {problem}")
