"""Columns of dates in their usual spellings."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from mortzoo.data.limits import LAST_YEAR
from mortzoo.data.text.answers import how
from mortzoo.data.text.labels import plain, whole_number
from mortzoo.data.text.numbers import MISSING, numbers, rough_numbers
from mortzoo.data.text.table import Table, each

MONTHS = "january february march april may june july august september october november december"
MONTH_NUMBERS = {month[:size]: number for number, month in enumerate(MONTHS.split(), 1) for size in (3, 4, 9)}
TIME = re.compile(r"(?:(?<=\d)t| |:(?=\d\d:\d\d:))\d{1,2}:\d\d.*")
EPOCH = date(1970, 1, 1).toordinal()


def dates(table: Table, columns: Sequence[pd.Series]) -> list[np.ndarray]:
    """The columns as datetime64[D], NaT where missing. They share one order of day and month."""
    if (years := decimal_years(table, columns)) is not None:
        return [_day_in(own) for own in years]
    order = table.answers.date_order or _order(table, columns)
    found = []
    for column in columns:
        days = each(column, lambda cell: _day_number(cell, order), float)
        table.refuse(
            column,
            np.isinf(days),
            "is not a date with a four-digit year, in the same order as the others. "
            f"For a spreadsheet's day numbers, pass {how('date_order', 'excel')}.",
        )
        as_dates = np.nan_to_num(days).astype("int64").astype("datetime64[D]")
        found.append(np.where(np.isnan(days), np.datetime64("NaT", "D"), as_dates))
    return found


def decimal_years(table: Table, columns: Sequence[pd.Series]) -> list[np.ndarray] | None:
    """The columns as floats, if they hold times such as 1998.5. Whole years alone do not say when in the year."""
    some = np.concatenate(rough_numbers(table, [column[column != ""].iloc[:200] for column in columns]))
    some = some[~np.isnan(some)]
    if table.answers.date_order or not ((some % 1 > 0).any() and ((some > 1000) & (some < LAST_YEAR)).all()):
        return None
    # Here 1998.125 cannot be a number with a thousands separator.
    marks = [
        column.map(lambda cell: cell.replace(",", ".") if isinstance(cell, str) else cell)
        for column in columns
    ]
    found = numbers(replace(table, answers=replace(table.answers, decimal=".")), marks)
    for column, own in zip(columns, found, strict=True):
        table.refuse(
            column, (own < 1000) | (own > 9999), "is not a decimal year such as 1998.5, as the others are."
        )
    table.note("Labels", "dates are decimal years")
    return found


def _day_in(years: np.ndarray) -> np.ndarray:
    whole = (np.nan_to_num(years, nan=1970) // 1 - 1970).astype(int).astype("datetime64[Y]")
    first, after = whole.astype("datetime64[D]"), (whole + np.timedelta64(1, "Y")).astype("datetime64[D]")
    days = np.floor(np.nan_to_num(years % 1) * (after - first).astype(int) + 1e-6).astype("timedelta64[D]")
    return np.where(np.isnan(years), np.datetime64("NaT", "D"), first + days)


def _day_number(cell: object, order: str) -> float:
    day = date_of(cell, order)
    if day is not None:
        return day.toordinal() - EPOCH
    return np.nan if plain(cell) in MISSING | {"-", "nat"} else np.inf


def date_of(cell: object, order: str) -> date | None:
    """`order` matters only where the spelling leaves it open."""
    if isinstance(cell, date):
        return date(cell.year, cell.month, cell.day)
    whole = whole_number(cell)
    if order == "excel" and whole is not None and 60 < whole < 2_958_466:
        return date(1899, 12, 30) + timedelta(whole)
    text = TIME.sub("", plain(cell))
    if whole is not None and 1_000_000 < whole < 100_000_000:
        digits = f"{whole:08}"
        year_first = order not in ("dmy", "mdy") or (digits[:2] in ("18", "19", "20") and digits[4:6] < "13")
        parts = [digits[:4], digits[4:6], digits[6:]] if year_first else [digits[:2], digits[2:4], digits[4:]]
    else:
        parts = re.findall(r"[0-9]+|[^\W\d_]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)\b", "", text))
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        year, month, day = parts
    elif parts[0] in MONTH_NUMBERS or (order == "mdy" and parts[1].isdigit()):
        month, day, year = parts
    elif parts[1] in MONTH_NUMBERS or order == "dmy":
        day, month, year = parts
    else:
        return None
    try:
        return date(int(year), int(MONTH_NUMBERS.get(month, month)), int(day)) if len(year) == 4 else None
    except (ValueError, OverflowError):
        return None


def _order(table: Table, columns: Sequence[pd.Series]) -> str:
    """The order that some date shows by a day above 12. Dates that contradict it are refused later."""
    doubt = None
    for column in columns:
        for cell in column.unique():
            if date_of(cell, "ymd"):
                continue
            day_first, month_first = date_of(cell, "dmy"), date_of(cell, "mdy")
            if bool(day_first) != bool(month_first):
                return "dmy" if day_first else "mdy"
            if doubt is None and day_first != month_first:
                doubt = column, cell
    if doubt is not None:
        table.refuse(
            doubt[0],
            doubt[0] == doubt[1],
            "is ambiguous: no date in the file tells day from month. "
            f"Pass {how('date_order', 'dmy')} or {how('date_order', 'mdy')}.",
        )
    return "dmy"
