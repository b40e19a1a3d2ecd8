"""From a table in any layout to one row for each cell of age, year, sex, cause and population."""

import re
from collections import Counter
from dataclasses import replace
from operator import itemgetter

import numpy as np
import pandas as pd

from mortzoo._errors import InputError, warn
from mortzoo.data import limits
from mortzoo.data.text import Meaning, Table, each
from mortzoo.data.text.headers import axis_across, split_scale
from mortzoo.data.text.labels import SEXES, UNKNOWN, age_of, is_total, key, plain, year_of
from mortzoo.data.text.numbers import MISSING, WITHHELD, looks_numeric, numbers

#: The role of the numbers in an improvement scale, which may be negative.
IMPROVEMENT = "improvement"
# In this order, since "death rates" and "initial exposure" hold the words of those after them.
TITLE_WORDS = {
    "q": r"probabilit(?:y|ies) of (?:death|dying)|death probabilit\w+|\bq ?\(?x\b",
    "m": r"(?:central )?death rates?|central (?:mortality )?rates?|\bm ?\(?x\b",
    "initial_exposure": r"initial expos\w+|\bin.force\b",
    "exposure": r"expos(?:ures?|ed)|person.years",
    "deaths": r"\bdeaths\b",
}


def stated_quantity(table: Table) -> str | None:
    """What the sheet's name, or else its title, says the numbers are, if it says just one thing."""
    for text in (plain(table.part), plain(table.title)):
        found = []
        for quantity, words in TITLE_WORDS.items():
            text, count = re.subn(words, " ", text)
            found += [quantity] * bool(count)
        if len(found) == 1:
            return found[0]
    return "exposure" if key(table.part) == "population" else None


def stated_sex(table: Table) -> str | None:
    words = re.findall(r"\b(?:(?:fe)?males?|(?:wo)?men)\b", plain(f"{table.part} {table.title}"))
    sexes = {SEXES[word] for word in words}
    return sexes.pop() if len(sexes) == 1 else None


def to_cells(table: Table, role: str | None) -> pd.DataFrame:
    """Columns of labels and of quantities, indexed by the file's row numbers.

    Numbers that neither header nor title explains get the name `role`, or "value" without one.
    """
    table = _settle_life_table(_settle_population(table, role))
    axis, across = axis_across(list(table.rows.columns))
    if axis and table.get(axis) is None and not _measures(table, role):
        return _from_sheet(table, axis, across, stated_quantity(table) or role or "value")
    table.require("age")
    measures = _measures(table, role) or _unexplained(table, role)
    table = _data_rows(table, list(measures.values()))
    is_rate = all(name in ("m", "q", "value", IMPROVEMENT) for name, _ in measures)
    values = numbers(
        table,
        [table.rows.iloc[:, at] for at in measures.values()],
        percent=is_rate,
        signed=role == IMPROVEMENT,
    )
    labels = _labels(table)
    by_sex: dict[str | None, dict[str, np.ndarray]] = {}
    for ((name, sex), at), column in zip(measures.items(), values, strict=True):
        by_sex.setdefault(sex, {})[name] = column * table.meanings[at].scale
    if None in by_sex and len(by_sex) > 1:
        raise InputError(
            f"{table.name} has columns for each sex beside {', '.join(by_sex[None])} for no sex."
        )
    return pd.concat(
        labels.assign(**columns, **({"sex": sex} if sex else {})) for sex, columns in by_sex.items()
    )


def _measures(table: Table, role: str | None) -> dict[tuple[str, str | None], int]:
    """The columns of numbers that are needed: counts in preference to rates, and central to initial."""
    named = {meaning.name for meaning in table.meanings}
    chosen = {meaning.name for meaning in table.meanings if meaning.chosen}

    def first(*names: str) -> list[str]:
        return ([name for name in names if name in chosen] or [name for name in names if name in named])[:1]

    wanted = first("deaths") + first("exposure", "initial_exposure")
    if len(wanted) < 2:
        wanted += first("q", "m") if role == "q" else first("m", "q")
    if "q" in wanted:
        wanted = ["deaths"] if "deaths" in wanted else ["q"]
    places = {
        (name, sex): table.position(name, sex) for name in wanted for sex in (None, "female", "male", "total")
    }
    return {measure: at for measure, at in places.items() if at is not None}


def _unexplained(table: Table, role: str | None) -> dict[tuple[str, str | None], int]:
    """Columns headed by a sex alone, as in HMD files, or by a word such as "value"."""
    quantity = stated_quantity(table) or role or "value"
    found = {}
    for at, meaning in enumerate(table.meanings):
        if meaning.name == "value" or (meaning.name is None and meaning.sex):
            if (quantity, meaning.sex) in found:
                raise table.lacks(role or "deaths")
            found[quantity, meaning.sex] = at
    if not found:
        raise table.lacks(role or "deaths")
    return found


def _with_meaning(table: Table, at: int, name: str | None) -> Table:
    meanings = list(table.meanings)
    meanings[at] = replace(meanings[at], name=name)
    return replace(table, meanings=meanings)


def _settle_population(table: Table, role: str | None) -> Table:
    """Decide whether a population column counts people or names groups."""
    names = {meaning.name for meaning in table.meanings}
    for at, meaning in enumerate(table.meanings):
        if meaning.name != "population" or meaning.chosen:
            continue
        column = table.rows.iloc[:, at]
        distinct = [cell for cell in column.unique()[:200] if cell != ""]
        cells = [cell for cell in distinct if plain(cell) not in {*MISSING, *WITHHELD}]
        if "population" not in key(column.name):  # a country or region is a dimension only if it varies
            name = "population" if len(distinct) > 1 else None
        elif sum(map(looks_numeric, cells)) <= len(cells) / 2:
            name = "population" if distinct else None
        elif role != "deaths" and not names & {"exposure", "initial_exposure"}:
            name = "exposure"
        else:
            # Numbered populations are as many as the rows that share one cell.
            keys = [other.name in ("age", "year", "sex", "cause") for other in table.meanings]
            sharing = Counter(map(tuple, table.rows.loc[:, keys].to_numpy()))
            name = "population" if column.nunique() == max(sharing.values()) else None
        table = _with_meaning(table, at, name)
    return table


def _settle_life_table(table: Table) -> Table:
    """In a life table dx and ex are the deaths of an imagined cohort and life expectancy."""
    keys = [key(header) for header in table.rows.columns]
    names = {meaning.name for meaning in table.meanings}
    for at, meaning in enumerate(table.meanings):
        beside_survivors = "lx" in keys and keys[at] in ("dx", "ndx", "ex")
        beside_rates = table.rows.columns[at] in ("ex", "e(x)") and "m" in names and "deaths" not in names
        if (beside_survivors or beside_rates) and not meaning.chosen:
            table = _with_meaning(table, at, None)
    return table


def _from_sheet(table: Table, axis: str, across: list[int], quantity: str) -> pd.DataFrame:
    """An age-by-year sheet, in which `axis` runs across the columns."""
    down = "age" if axis == "year" else "year"
    headers = table.rows.columns
    if table.get(down) is None and across[0] > 0:
        table = replace(
            table, meanings=[*table.meanings[: across[0] - 1], Meaning(down), *table.meanings[across[0] :]]
        )
    table.require(down)
    for at in range(across[0], len(headers)):
        explained = at in across or table.meanings[at].name or "total" in plain(headers[at])
        if not explained and re.search(r"\d", headers[at]):
            raise InputError(f"{table.name}: the header {headers[at]!r} is not a valid {axis}.")
        if at < across[-1] and headers[at] == "":
            raise InputError(f"{table.name}: the column after {headers[at - 1]!r} has no {axis} above it.")
    table = _data_rows(table, across)
    limits.require_within(len(table.rows) * len(across), limits.GRID_CELLS, table.name, "cells")
    columns, is_rate = [table.rows.iloc[:, at] for at in across], quantity in ("m", "q", IMPROVEMENT)
    values = numbers(table, columns, percent=is_rate, signed=quantity == IMPROVEMENT)
    labels = _labels(table)
    if down == "year" and labels["year"].max() < 1000:
        raise InputError(f"{table.name} has no four-digit years, so its ages cannot be told from its years.")
    cells = labels.iloc[np.tile(np.arange(len(labels)), len(across))]
    if axis == "year":
        cells = cells.assign(year=np.repeat([year_of(headers[at]) or 0 for at in across], len(labels)))
    else:
        groups = np.repeat(np.array([age_of(headers[at]) for at in across]), len(labels), axis=0)
        cells = cells.assign(age=groups[:, 0].astype(int), age_width=groups[:, 1])
    if "sex" not in cells and quantity not in ("m", "q", "value", IMPROVEMENT) and (sex := stated_sex(table)):
        cells = cells.assign(sex=sex)
    return cells.assign(**{quantity: np.concatenate(values)})


def title_scale(table: Table, quantity: str) -> float:
    """The factor in a title such as "Exposure, in thousands" or "Death rates per 1000"."""
    scale = split_scale(plain(table.title))[1]
    fits = scale < 1e-2 if quantity in ("m", "q") else scale > 1 and quantity != "deaths"
    return scale if fits and all(meaning.scale == 1 for meaning in table.meanings) else 1.0


def _data_rows(table: Table, measures: list[int]) -> Table:
    """Drop total rows, and rows of unknown age."""
    axes = [column for name in ("age", "year") if (column := table.get(name)) is not None]
    blank = np.array([column == "" for column in axes])
    summed = np.any([each(column, is_total, bool) for column in axes], axis=0)
    for at in np.flatnonzero(blank.any(axis=0) & ~summed):
        summed[at] = any(is_total(cell) for cell in table.rows.iloc[at])
    if len(summed) > 1 and blank[:, -1].all() and not summed[-1]:
        summed[-1] = True
        _check_unlabelled_total(table, measures, ~summed)
    if (age := table.get("age")) is not None:
        unknown = each(age, lambda cell: key(cell) in UNKNOWN, bool) & ~summed
        if unknown.any():
            warn(f"{table.name}: {unknown.sum():,} rows of unknown age are left out.")
        summed |= unknown
    if summed.all():
        raise InputError(f"{table.name} has totals only, and no rows by age and year.")
    return table.keep(~summed)


def _check_unlabelled_total(table: Table, measures: list[int], is_data: np.ndarray) -> None:
    values = np.array(numbers(table, [table.rows.iloc[:, at] for at in measures]))
    last, sums = values[:, -1], np.nansum(values[:, is_data], axis=1)
    if not np.all(np.isnan(last) | np.isclose(last, sums, rtol=1e-3)):
        warn(f"{table.name}, row {table.rows.index[-1]} is left out: it has no label and is no total.")


def _labels(table: Table) -> pd.DataFrame:
    labels = pd.DataFrame(index=table.rows.index)
    if (column := table.get("age")) is not None:
        groups = each(column, age_of)
        table.refuse(
            column,
            pd.isna(groups),
            f"is not an age from 0 to {limits.OLDEST_AGE} such as 50, 50-54, <1 or 85+. "
            "Beware that spreadsheets turn 1-4 into a date.",
        )
        labels["age"] = each(groups, itemgetter(0), int)
        labels["age_width"] = each(groups, itemgetter(1), float)
        if (stated := table.get("age_width")) is not None:
            widths = each(stated, _width, float)
            table.refuse(
                stated, np.isnan(widths), "is not a whole number of years, or inf for an open group."
            )
            labels["age_width"] = widths
    if (column := table.get("year")) is not None:
        years = each(column, year_of)
        table.refuse(column, pd.isna(years), f"is not a single calendar year up to {limits.LAST_YEAR}.")
        labels["year"] = years.astype(int)
    if (column := table.get("sex")) is not None:
        labels["sex"] = table.sexes(column)
    for name in ("cause", "population"):
        if (column := table.get(name)) is not None:
            labels[name] = table.names(column)
    return labels


def _width(cell: object) -> float:
    if plain(cell) in ("inf", "+"):
        return np.inf
    width = age_of(cell)
    return width[0] if width and width[0] > 0 else np.nan
