"""The sheets of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from mortzoo._errors import InputError, require_choice, warn
from mortzoo.data import limits
from mortzoo.data.formats.files import optional
from mortzoo.data.text import Answers, Table, Vocabulary, from_sheet

EXCEL_ROWS = 1_048_576
UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")


def read_workbook(content: bytes, name: str, vocabulary: Vocabulary, answers: Answers) -> list[Table]:
    """A table for the chosen sheet, or for each visible sheet that is not empty."""
    openpyxl = optional("openpyxl", "xlsx workbooks")
    try:
        _inspect(content, name)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            if answers.sheet is not None:
                require_choice("sheet", answers.sheet, [sheet.title for sheet in book.worksheets])
            sheets, cells_before = {}, 0
            for sheet in book.worksheets:
                if sheet.title == answers.sheet or (answers.sheet is None and sheet.sheet_state == "visible"):
                    sheets[sheet.title] = _cells(sheet, name, cells_before)
                    cells_before += sheets[sheet.title].size
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        raise InputError(f"{name} is damaged or is not an xlsx workbook: {error}.") from error
    tables = [
        from_sheet(cells, f"{name}, sheet {title!r}", vocabulary, answers, part=title)
        for title, cells in sheets.items()
        if not cells.empty
    ]
    if not tables:
        raise InputError(f"{name} is empty.")
    return tables


def _inspect(content: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never returns more than a member's stated size, so the statement can be trusted.
        size = sum(member.file_size for member in archive.infolist())
        limits.require_within(size, limits.UNPACKED_BYTES, f"{name}, unpacked,", "bytes")
        sheets = [member for member in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+", member)]
        if any(UNCALCULATED.search(archive.read(member)) for member in sheets):
            warn(
                f"{name} has formulas with no stored result, which read as empty cells. "
                "Open it in a spreadsheet program and save it."
            )


def _cells(sheet: Any, name: str, cells_before: int) -> pd.DataFrame:
    sheet.reset_dimensions()  # the stated size is often wrong, in either direction
    rows, width, visited = {}, 0, cells_before
    for number, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        visited += len(row)
        limits.require_within(number, EXCEL_ROWS, name, "rows")
        limits.require_within(visited, limits.TABLE_CELLS, name, "cells")
        filled = [at for at, cell in enumerate(row) if cell is not None and str(cell).strip()]
        if filled:
            rows[number] = row[: filled[-1] + 1]
            width = max(width, filled[-1] + 1)
            limits.require_table_size(name, len(rows), width)
    return pd.DataFrame(list(rows.values()), index=list(rows), dtype=object)
