"""Rows that are not simply one cell each: headings of sections, blanks for "the same", strata and measures."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortzoo._errors import InputError, require_choice
from mortzoo.data.naming import DIMS
from mortzoo.data.steps import titles
from mortzoo.data.steps.label_columns import distinct, holds_numbers, unexplained
from mortzoo.data.text import QUANTITIES, Meaning, Table, each, is_total, key, plain, words
from mortzoo.data.text.labels import axis_of, is_date, period_of, year_of

_MOST_MEASURES = 40
_SHORT_PERIODS = {
    "weekly": r"\d{4} ?[-_]?w\d\d?",
    "monthly": r"\d{4} ?m+\d\d|\d{4}[-/](?:0[1-9]|1[0-2])"
    r"|(?:jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)\w*\.?[ ,-]+\d{4}",
    "quarterly": r"\d{4} ?-?[qk]w?0?[1-4]",
}


def require_whole_years(table: Table, selects_years: bool) -> None:
    """Refuse data by week, month or quarter, unless they have rows for the whole year too."""
    found = None
    for at in unexplained(table):
        kind, cells = words.PARTS_OF_YEAR.get(key(table.rows.columns[at])), distinct(table.column(at))
        if kind and len(cells) == 1 and not is_total(cells[0]):
            table.warn(
                f"{table.name} has {cells[0]!r} as {table.header(at)} in every row, and is read as if for whole years.",
                "Columns",
            )
        elif kind and cells and not any(map(is_total, cells)):
            found = kind
    for labels in (list(table.rows.columns), *(distinct(table.column(at)) for at in table.named("year"))):
        if not (selects_years and any((year_of(cell) or 0) >= 1000 for cell in labels)):
            found = found or _short_periods(labels)
    if found:
        raise InputError(
            f"{table.name} holds {found} data, and the models need whole years. Add up the deaths of each complete "
            "year, and give them with that year's exposure."
        )


def _short_periods(labels: list[object]) -> str | None:
    texts = list(dict.fromkeys(map(plain, labels)))
    for kind, pattern in _SHORT_PERIODS.items():
        own = [text for text in texts if re.fullmatch(pattern, text)]
        # 2001-02 and 2002-03 are years that do not start in January.
        if own and not (all(map(period_of, own)) and len({text[:4] for text in own}) == len(own)):
            return kind
    years = pd.Series([(period_of(cell) or (0,))[0] for cell in dict.fromkeys(labels) if is_date(cell)])
    most = years.value_counts().max() if len(years) else 1
    return None if most == 1 else "weekly or daily" if most > 12 else "monthly" if most > 4 else "quarterly"


def with_sections(table: Table) -> Table:
    """Turn headings such as "Females", on a row of their own, into a column."""
    filled = (table.rows != "").to_numpy()
    alone = np.flatnonzero(filled.sum(axis=1) == 1)
    if not len(alone) or len(alone) > len(filled) / 2:
        return table
    places = filled[alone].argmax(axis=1)
    texts = table.rows.to_numpy()[alone, places]
    kinds = each(texts, _kind_of_heading)
    for kind in ("sex", "year", "measure"):
        own = kinds == kind
        others = distinct(table.column(places[own][0]).drop(table.rows.index[alone])) if own.any() else []
        if not own.any() or table.named(kind) or axis_of(others) == kind:
            continue
        headings = pd.Series(None, table.rows.index, dtype=object)
        headings.iloc[alone[own]] = texts[own]
        title, _, last = table.title.rpartition("\n")
        if alone[own][0] > 0 and _kind_of_heading(last) == kind:  # the first stands above the header
            headings.iloc[0], table = last, replace(table, title=title)
        rows = table.rows.copy()
        rows.insert(rows.shape[1], "section", headings.ffill().fillna(""), allow_duplicates=True)
        meaning = Meaning(None if kind == "measure" else kind)
        return replace(table, rows=rows.drop(rows.index[alone[own]]), meanings=[*table.meanings, meaning])
    return table


def _kind_of_heading(cell: object) -> str | None:
    if (kind := "sex" if key(cell) in words.SEXES else axis_of([cell])) in ("sex", "year"):
        return kind
    return "measure" if kind is None and titles.named_quantity(str(cell)) else None


def by_measure(table: Table) -> list[Table]:
    """One table for each quantity, where a column says what each row's numbers are."""
    if table.named(*QUANTITIES):
        return [table]
    for at in unexplained(table):
        labels = distinct(table.column(at))
        if not 1 < len(labels) <= _MOST_MEASURES or holds_numbers(table.column(at)):
            continue
        held = {str(label): titles.named_quantity(str(label)) for label in labels}
        if len(kinds := set(held.values()) - {None}) < 2:
            continue
        if table.answers.sheet is not None and not table.part:
            require_choice("measure", table.answers.sheet, held)
            held = {table.answers.sheet: None}
        elif "survivors" in kinds or "q" in kinds:  # a life table, whose deaths are imagined
            best = "m" if "m" in kinds else "q" if "q" in kinds else "survivors"
            held = {label: own for label, own in held.items() if own == best}
        return [
            replace(
                table.keep(table.column(at) == label), name=f"{table.name}, rows of {label!r}", part=label
            )
            for label, own in held.items()
            if own or len(held) == 1
        ]
    return [table]


def with_repeats(table: Table) -> Table:
    """Fill in the labels that are written only where they change."""
    keys = table.named(*DIMS)
    for at in keys[:-1]:
        column = table.column(at)
        blank = ((column == "") & (table.column(keys[-1]) != "")).to_numpy()
        if blank.mean() >= 0.5 and not blank[0]:
            table = table.with_cells(at, column.mask(blank, column.mask(column == "").ffill()))
    return table


def with_strata(table: Table, wanted: str | None) -> Table:
    """Where rows share their labels, keep the totals over another column, or tell them apart by place."""
    spare = [at for at in unexplained(table) if table.meanings[at].word != "derived"]
    places = [at for at in spare if key(table.rows.columns[at]) in words.PLACES]
    if not table.named("population") and wanted is not None:
        for at in places:
            if (table.column(at).astype(str) == wanted).any():
                table = table.with_meaning(at, "population")
                break
    for at in sorted(spare, key=lambda at: (at not in places, holds_numbers(table.column(at)))):
        keys = table.rows.iloc[:, table.named(*DIMS, "triangle")]
        if not (repeats := keys.duplicated()).any():
            break
        if table.meanings[at].name:
            continue
        if at in places and not table.named("population"):
            if pd.concat([keys, table.column(at)], axis=1).duplicated().sum() < repeats.sum():
                table = table.with_meaning(at, "population")
            continue
        is_sum = each(table.column(at), is_total, bool)
        if is_sum.any() and not is_sum.all() and (~keys[is_sum].duplicated()).sum() == (~repeats).sum():
            table = table.keep(is_sum)
            table.note("Left out", f"the rows that split the total by {table.header(at)}")
    return table
