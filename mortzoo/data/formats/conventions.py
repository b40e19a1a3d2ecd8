"""What some publishers leave unsaid in their files, because their manuals say it."""

import re
from dataclasses import replace

import numpy as np

from mortzoo.data.text import QUANTITIES, Meaning, Table, each, key

_PACKED_HEADER = re.compile(r'\A\s*"?(?P<labels>[\w,]+,\w+)\\\w+"?(?P<separator>[\t;,])')
_FLAGS = re.compile(r"(?<=[\d:]) +[@a-zA-Z]{1,4}(?= *(?:\t|$))", re.MULTILINE)


def unpacked_eurostat(text: str) -> str | None:
    """Eurostat's TSV as an ordinary one: its labels share the first field, and flags follow its numbers."""
    if not (header := _PACKED_HEADER.match(text)) or header["separator"] != "\t":
        return None
    lines = (header["labels"] + text[header.end() - 1 :]).split("\n")
    pairs = (line.partition("\t") for line in lines)
    return "\n".join(
        labels.strip('"').replace(",", "\t") + tab + _FLAGS.sub("", rest) for labels, tab, rest in pairs
    )


def with_conventions(table: Table) -> Table:
    headers = [key(header) for header in table.rows.columns]
    if "agf" in headers and {"country", "year", "sex"} <= set(headers):
        return _cause_of_death_database(table, headers)
    if {"locid", "varid"} <= set(headers):
        table.note("Units", "the UN's World Population Prospects count in thousands")
        counts = [at for at in table.named(*QUANTITIES[:2]) if not table.named("survivors")]
        for at in counts:
            table = table.with_meaning(at, table.meanings[at].name, scale=1e3)
    return table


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
