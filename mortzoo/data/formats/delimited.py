"""Text tables: fields separated by commas, semicolons, tabs, bars or runs of spaces."""

import csv
import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data import limits
from mortzoo.data.formats.conventions import PACKED_HEADER
from mortzoo.data.formats.files import decode
from mortzoo.data.text import SEARCHED_ROWS, Answers, Table, Vocabulary, each, find_header, from_sheet

SEPARATORS = ",;\t|"


def read_delimited(content: bytes, name: str, vocabulary: Vocabulary, answers: Answers) -> Table:
    text, code_page = decode(content, name, answers.encoding)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub(r'\A"?sep=."?(?=\n)', "", text, flags=re.IGNORECASE)
    # CDC WONDER's notes are free text, below a rule.
    rule = re.search(r'^"?---"?[,\t]*$', text, flags=re.MULTILINE) if re.match(r'"?Notes\b', text) else None
    text, notes = (text[: rule.start()], text[rule.start() :]) if rule else (text, "")
    lines = text.count("\n") + 1
    limits.require_table_size(name, lines, 2)
    separator = _separator(text, vocabulary)
    if separator == " ":
        text = re.sub(r"[ \t]+", " ", text).replace("\n ", "\n").replace(" \n", "\n").strip(" ")
    width = max(line.count(separator) for line in io.StringIO(text)) + 1
    limits.require_table_size(name, lines, width)
    try:
        sheet = pd.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=separator,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as error:
        reason = " ".join(str(error).split("C error:")[-1].split())
        raise InputError(f"{name} cannot be split into fields; is a quote left open? {reason}.") from error
    sheet.index += 1
    if _has_row_names(sheet, text):
        sheet.iloc[0] = ["", *sheet.iloc[0, :-1]]
    table = from_sheet(sheet, name, vocabulary, answers, separator=separator, code_page=code_page)
    table = replace(table, footer=table.footer + notes, slips=_slips(table) if table.recognised else ())
    if not vocabulary.by_cell:  # there, a selection may leave those rows out
        table.require_aligned()
    return table


def _has_row_names(sheet: pd.DataFrame, text: str) -> bool:
    """Whether the header is one field short, as R's write.table leaves it above quoted or numbered row names."""
    header, first = sheet.iloc[0].fillna("").to_numpy(), sheet.iloc[1:200]
    size = int((header != "").sum())
    first = first[first[0].fillna("") != ""]
    if (
        first.empty
        or not 1 < size < len(header)
        or (header[:size] == "").any()
        or (first[size].fillna("") == "").any()
    ):
        return False
    numbered = list(first[0]) == [str(row + 1) for row in range(len(first))]
    quoted = text.startswith('"') and text[:200_000].count('\n"') >= len(first)
    is_last = not (first.iloc[:, size + 1 :].fillna("") != "").any(axis=None)
    return (numbered or quoted) and is_last and first[0].is_unique


def _separator(text: str, vocabulary: Vocabulary) -> str:
    """The separator under which the top of the file shows the best header."""
    lines = [line[:100_000] for line in text[:300_000].split("\n") if line.strip()][:SEARCHED_ROWS]

    if any("\t" in line and PACKED_HEADER.search(line[:300]) for line in lines[:10]):
        return "\t"  # its commas stand between the labels in one field

    def score(separator: str) -> float:
        if separator == " ":
            rows = [line.split() for line in lines]
        else:
            rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines]
        trimmed = [[cell.strip() for cell in row[: limits.TABLE_COLUMNS]] for row in rows]
        top, points = find_header(trimmed, vocabulary)
        # A title can hold a header's words, but the rows below it do not split as it does.
        below = [len(row) for row in rows[top + 1 : top + 6]]
        if below and max(below) < max(len(rows[top]) / 2, 2):
            return 0
        return points * (1 + below.count(len(rows[top])))

    scores = {separator: score(separator) for separator in SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    if scores[best]:
        return best
    lines_with = {separator: sum(separator in line for line in lines) for separator in "\t;|,"}
    commonest = max(lines_with, key=lambda separator: lines_with[separator])
    return commonest if lines_with[commonest] > len(lines) / 2 and not score(" ") else " "


def _slips(table: Table) -> list[tuple[pd.Series, str]]:
    """The cells which show that their rows' values may have slipped under the wrong header."""
    named, slips = np.flatnonzero(table.rows.columns != ""), []
    for at in range(named[-1] + 1, table.rows.shape[1]):
        column = table.column(at)
        problem = f"stands beyond the last header. Is there an unquoted {table.separator!r} inside a value?"
        slips.append((column[each(column, lambda cell: cell[:1].isdigit(), bool)], problem))
    if table.separator == " ":
        last = table.column(named[-1])
        slips.append((last[last == ""], "ends a short row. Between spaces, write a missing value as NA."))
    return slips
