"""What some publishers leave unsaid in their files, because their manuals say it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortzoo.data import limits
from mortzoo.data.text import Meaning, Table, Vocabulary, each, key

#: Eurostat's labels share one field, whose header ends in the axis across: "unit,sex,age,geo\time".
PACKED_HEADER = re.compile(r"(?P<labels>\w+(?:, ?\w+)+)\\(?:time|time.period)", re.IGNORECASE)
_FLAGGED = re.compile(r"([\d.,:]+) +[@a-zA-Z]{1,4}")


def with_conventions(table: Table, vocabulary: Vocabulary) -> Table:
    for at, header in enumerate(table.rows.columns):
        if packed := PACKED_HEADER.fullmatch(header.strip()):
            return _eurostat(table, at, packed["labels"].split(","), vocabulary)
    headers = [key(header) for header in table.rows.columns]
    if "agf" in headers and {"country", "year", "sex"} <= set(headers):
        return _cause_of_death_database(table, headers)
    if {"locid", "varid"} <= set(headers):
        table.note("Units", "the UN's World Population Prospects count in thousands")
        counts = [at for at in table.named("deaths", "exposure") if not table.named("survivors")]
        for at in counts:
            table = table.with_meaning(at, table.meanings[at].name, scale=1e3)
    return table


def _eurostat(table: Table, at: int, names: list[str], vocabulary: Vocabulary) -> Table:
    """Give each label a column, and take the flags off the numbers."""
    packed = table.column(at).astype(str)
    table.refuse(packed, packed.str.count(",") != len(names) - 1, f"should hold {len(names)} labels.")
    limits.require_table_size(table.name, len(packed), table.rows.shape[1] + len(names))
    labels = [[label.strip() for label in cell.split(",")] for cell in packed]
    rows = pd.DataFrame(labels, table.rows.index, [name.strip() for name in names], dtype=object)
    others = [place for place in range(table.rows.shape[1]) if place != at]
    cells = np.array([each(table.column(place), _without_flag) for place in others], dtype=object).T
    rows = pd.concat(
        [rows, pd.DataFrame(cells, rows.index, table.rows.columns[others], dtype=object)], axis=1
    )
    table.note("Left out", "Eurostat's flags, such as p for provisional")
    return replace(table, rows=rows, meanings=vocabulary.meanings(list(rows.columns)), counts_in_january=True)


def _without_flag(cell: object) -> object:
    flagged = _FLAGGED.fullmatch(cell) if isinstance(cell, str) else None
    return flagged[1] if flagged else cell


def _cause_of_death_database(table: Table, headers: list[str]) -> Table:
    """The Human Cause-of-Death Database numbers its sexes and causes, and has three lists of the same deaths."""
    codes = {"sex:1": "male", "sex:2": "female", "sex:3": "total"}
    given = {str(code).rpartition(":")[2] for code in table.answers.codes}
    codes = {code: sex for code, sex in codes.items() if code[-1] not in given}
    table = replace(table, answers=replace(table.answers, codes={**codes, **table.answers.codes}))
    table.note("Labels", "as in the Human Cause-of-Death Database, sex 1 is male, 2 female and 3 both")
    meanings = [
        Meaning("exposure", label=header[1:]) if re.fullmatch(r"p\d+p?", header) else meaning
        for header, meaning in zip(headers, table.meanings, strict=True)
    ]
    table = replace(table, meanings=meanings)
    if (causes := table.get("cause")) is None:
        return table
    is_sum = each(causes, lambda cell: bool(re.fullmatch(r"[a-z]?0+", key(cell))), bool)
    table = table.with_cells(table.named("cause")[0], np.where(is_sum, "All causes", causes))
    if "list" not in headers or is_sum.all():
        return table
    lists = table.column(headers.index("list"))
    sizes = causes[~is_sum].groupby(lists[~is_sum].to_numpy()).nunique()
    if len(sizes) > 1:
        table.warn(
            f"{table.name} has several lists of the same deaths. The longest, {sizes.idxmax()!r}, is read."
        )
    return table.keep(lists == sizes.idxmax())
