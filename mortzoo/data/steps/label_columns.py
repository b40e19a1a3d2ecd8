"""Which columns label the rows: by their headers, and where those do not say, by what they hold."""

import re

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data.text import SEXES, Table, key, listed, plain
from mortzoo.data.text.labels import axis_of, whole_number
from mortzoo.data.text.numbers import MISSING, WITHHELD, looks_numeric

LABELS = ("age", "year", "sex", "cause", "population", "age_width", "year_width", "open_age", "triangle")
_OTHER_AGE = re.compile(r"entry|issue|birth|diagnos|mother|father|standard|adjust|m(?:in|ax|ean)|\bend")
_SAMPLE = 300


def distinct(column: pd.Series) -> list[object]:
    return [cell for cell in column.unique()[:_SAMPLE] if cell != ""]


def holds_numbers(column: pd.Series) -> bool:
    cells = [cell for cell in distinct(column) if plain(cell) not in {*MISSING, *WITHHELD}]
    return sum(map(looks_numeric, cells)) > len(cells) / 2


def unexplained(table: Table) -> list[int]:
    return [at for at in table.named(None) if not (table.meanings[at].label or table.meanings[at].sex)]


def with_labels_by_content(table: Table, across: str) -> Table:
    """Name the columns of sexes, ages and years whose headers are absent or unknown."""
    by_sex = any(meaning.sex for meaning in table.meanings)
    for at in unexplained(table):
        header, cells = plain(table.rows.columns[at]), distinct(table.column(at))
        found = axis_of(cells)
        if found is None or found == across or table.named(found):
            continue
        if found == "sex":
            spelled = {SEXES[key(cell)] for cell in cells if len(key(cell)) > 1 and key(cell) in SEXES}
            is_flag = {key(cell) for cell in cells} <= {"b", "t"}
            fits = not (by_sex or is_flag) and (not header or spelled >= {"female", "male"})
        elif found == "age" and header:
            fits = bool(re.search(r"\b(?:ages?|âge|alter\w*|edad|leeftijd\w*)\b", header.replace("_", " ")))
            fits &= not _OTHER_AGE.search(header)
        else:
            # Bare numbers without a header may be a frame's row numbers.
            fits = not header and (found == "year" or any(whole_number(cell) is None for cell in cells))
        if fits:
            table = table.with_meaning(at, found)
    return table


def with_one_column_each(table: Table) -> Table:
    """Leave one column for each kind of label."""
    for name in LABELS:
        if len(found := table.named(name)) < 2:
            continue
        headers = table.rows.columns
        best = [at for at in found if key(headers[at]) == key(name)] or found
        cells = table.column(best[0])
        if (
            name in ("cause", "population")
            and table.rows.iloc[:, best].drop_duplicates().apply(_unique).all()
        ):
            best = sorted(best, key=lambda at: holds_numbers(table.column(at)))[:1]  # a name beside its code
        elif name == "triangle":
            best = best[:1]
        for other in (table.column(at) for at in best[1:]):  # tables side by side repeat their labels
            if ((cells != other) & (cells != "") & (other != "")).any():
                raise InputError(
                    f"{table.name} has several columns that could be {name}, and they differ: {listed(headers[best])}. "
                    f"{table.how_to_choose(name, best)}"
                )
            cells = cells.where(cells != "", other)
            table = table.with_cells(best[0], cells)
        for at in set(found) - {best[0]}:
            table = table.with_meaning(at, None)
    return table


def _unique(column: pd.Series) -> bool:
    return column.is_unique


def with_places(table: Table, role: str | None, wanted: str | None) -> Table:
    """Decide whether each population column counts people or names groups."""
    for at, meaning in enumerate(table.meanings):
        if meaning.chosen or meaning.label or not (meaning.name == "population" or meaning.word == "pop"):
            continue
        column = table.column(at)
        cells = distinct(column)
        if meaning.word not in ("population", "pop"):  # a country or region is a dimension only if it varies
            name = "population" if len(cells) > 1 or cells == [wanted] else None
        elif not holds_numbers(column):
            name = "population" if cells else None
        elif meaning.word == "pop" or (role != "deaths" and not _has_exposure(table)):
            name = "exposure"
        else:
            # Numbered populations are as many as the rows that share one cell.
            keys = table.rows.iloc[:, table.named("age", "year", "sex", "cause")].astype(str)
            sharing = keys.groupby(
                [keys.iloc[:, at] for at in range(keys.shape[1])] or np.zeros(len(keys))
            ).size()
            name = "population" if column.nunique() == sharing.max() else None
        is_taken = name == "population" and any(table.meanings[at].chosen for at in table.named(name))
        table = table.with_meaning(at, None if is_taken else name)
    for at in table.named("population"):
        if table.meanings[at].label:
            table = table.with_meaning(at, "exposure")
    return table


def _has_exposure(table: Table) -> bool:
    own = [table.meanings[at] for at in table.named("exposure", "initial_exposure")]
    return any(meaning.word != "population" and not (meaning.label or meaning.loose) for meaning in own)
