"""Each row's age, year, sex, cause and population, as far as they can be read."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from mortzoo.data import limits
from mortzoo.data.text import UNKNOWN, Table, age_of, each, is_total, key, period_of, plain, words
from mortzoo.data.text.labels import age_key
from mortzoo.data.text.numbers import rough_numbers
from mortzoo.data.text.table import NO_SEX

#: What stands for an age or a year where a label gives none.
ALL, NOT_KNOWN, OPEN, UNREADABLE = -1, -2, -3, -4
_NO_AGE = (
    f"is not an age from 0 to {limits.OLDEST_AGE} such as 50, 50-54, <1 or 85+. "
    "Beware that spreadsheets turn 1-4 into a date."
)
_NO_YEAR = f"is not a single calendar year up to {limits.LAST_YEAR}, or a period such as 1990-1994."


class Fault(NamedTuple):
    """Rows whose label on one axis cannot be read. They are an error only if they may be wanted."""

    axis: str
    column: pd.Series
    rows: np.ndarray
    problem: str


def ages(cells: object) -> dict[str, np.ndarray]:
    def group(cell: object) -> tuple[float, float]:
        word = age_key(cell)
        special = (
            ALL
            if is_total(cell)
            else NOT_KNOWN
            if word in UNKNOWN
            else OPEN
            if word in words.OPEN_AGE
            else None
        )
        return (special, math.inf) if special else age_of(cell) or (UNREADABLE, 1)

    lower, width = each(cells, group, np.dtype((float, 2))).T
    return {"age": lower.astype(int), "age_width": width}


def years(cells: object) -> dict[str, np.ndarray]:
    """With `side`, which is -1 or 1 just before or after a change of territory, and `partial`."""

    def period(cell: object) -> tuple[float, ...]:
        text = plain(cell)
        side = {"-": -1, "+": 1}.get(text[-1:], 0)
        return *(period_of(cell) or (UNREADABLE, 1)), side, bool(re.search(words.PART_OF_A_YEAR, text))

    first, width, side, partial = each(cells, period, np.dtype((float, 4))).T
    return {"year": first.astype(int), "year_width": width, "side": side.astype(int), "partial": partial > 0}


def without_total_rows(table: Table, measures: list[int]) -> Table:
    """Drop the totals over years, and those that label no age. Totals over ages stay for now, as evidence."""
    axes = [table.column(at) for at in table.named("age", "year")]
    if not axes:
        return table
    blank = np.array([column == "" for column in axes])
    summed = np.zeros(len(table.rows), dtype=bool)
    for at in table.named("year"):
        summed |= each(table.column(at), is_total, bool)
    for row in np.flatnonzero(blank.any(axis=0) & ~summed):
        cells = table.rows.iloc[row]
        summed[row] = any(map(is_total, cells)) or (
            blank[:, row].all() and (cells.iloc[measures] == "").all()
        )
    if len(summed) > 1 and blank[:, -1].all() and not summed[-1]:
        summed[-1] = True
        values = np.array(rough_numbers(table, [table.column(at) for at in measures]))
        last, sums = values[:, -1], np.nansum(values[:, ~summed & ~_all_ages(table)], axis=1)
        if not np.all(np.isnan(last) | np.isclose(last, sums, rtol=1e-3)):
            table.warn(
                f"{table.name}, row {table.rows.index[-1]} is left out: it has no label and is no total."
            )
    if summed.any():
        table.note("Left out", f"{summed.sum():,} rows of totals")
    return table.keep(~summed)


def _all_ages(table: Table) -> np.ndarray:
    column = table.get("age")
    return np.zeros(len(table.rows), dtype=bool) if column is None else each(column, is_total, bool)


def row_labels(table: Table) -> tuple[pd.DataFrame, list[Fault]]:
    """A sex that is stated to be unknown is "?", and a name that cannot be read is ""."""
    labels: dict[str, np.ndarray] = {}
    faults = []
    if (column := table.get("age")) is not None:
        labels |= ages(column)
        faults.append(Fault("age", column, labels["age"] == UNREADABLE, _NO_AGE))
        if (column := table.get("open_age")) is not None:
            is_open = each(column, lambda cell: key(cell) in ("true", "1", "yes", "t"), bool)
            labels["age_width"] = np.where(is_open, math.inf, labels["age_width"])
    if (column := table.get("year")) is not None:
        labels |= years(column)
        faults.append(Fault("year", column, labels["year"] == UNREADABLE, _NO_YEAR))
    for axis in ("age", "year"):
        if axis in labels and (column := table.get(f"{axis}_width")) is not None:
            stated = each(column, _width, float)
            problem = "is not a whole number of years, or inf for an open group."
            bad = (np.isnan(stated) if axis == "age" else ~np.isfinite(stated)) & (labels[axis] >= 0)
            faults.append(Fault("width", column, bad, problem))
            labels[f"{axis}_width"] = np.where(bad, 1, stated)
    if (column := table.get("sex")) is not None:
        sexes = table.known_sexes(column)
        sexes[pd.isna(sexes) & each(column, is_total, bool)] = "total"
        sexes[pd.isna(sexes) & each(column, lambda cell: key(cell) in UNKNOWN, bool)] = "?"
        faults.append(Fault("sex", column, pd.isna(sexes), NO_SEX))
        labels["sex"] = np.where(pd.isna(sexes), "", sexes)
    for axis in ("cause", "population"):
        if (column := table.get(axis)) is not None:
            labels[axis] = table.spelled(column)
            faults.append(Fault(axis, column, (column == "").to_numpy(), "cannot be a label."))
    if (column := table.get("triangle")) is not None:
        labels["triangle"] = each(column, key)
    frame = pd.DataFrame(
        {name: pd.Series(own, dtype=own.dtype) for name, own in labels.items()}, range(len(table.rows))
    )
    return frame, [fault for fault in faults if fault.rows.any()]


def _width(cell: object) -> float:
    if plain(cell) in ("inf", "+"):
        return np.inf
    width = age_of(cell)
    return width[0] if width and width[0] > 0 else np.nan
