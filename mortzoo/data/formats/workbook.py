"""The sheets of an xlsx or xls workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from mortzoo._errors import InputError, require_choice, warn
from mortzoo.data import limits
from mortzoo.data.formats.files import optional
from mortzoo.data.text import Answers, Table, Vocabulary, from_sheet, listed

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
EXCEL_ROWS = 1_048_576
UNCALCULATED = re.compile(rb"</f>(?:<v ?/>|<v></v>|</c>)")

type _Rows = Iterable[Sequence[Any]]


def read_workbook(content: bytes, name: str, vocabulary: Vocabulary, answers: Answers) -> list[Table]:
    """A table for the chosen sheet, or for each visible sheet that is not empty."""
    is_old = content.startswith(OLD_WORKBOOK)
    sheets, cells_before = {}, 0
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which do not matter
            for title, rows in (_xls_sheets if is_old else _xlsx_sheets)(
                content, name, answers.sheet
            ).items():
                sheets[title] = _cells(rows, name, cells_before)
                cells_before += sheets[title].size
    except InputError:
        raise
    except Exception as error:  # both libraries let through whatever their own readers raise
        other = (
            "has a password; if so, save it as xlsx or CSV without one"
            if is_old
            else "is not an xlsx workbook"
        )
        raise InputError(f"{name} is damaged or {other}: {error}.") from error
    tables = [
        from_sheet(cells, f"{name}, sheet {title!r}", vocabulary, answers, part=title)
        for title, cells in sheets.items()
        if not cells.empty
    ]
    if not tables:
        raise InputError(f"{name} is empty.")
    return tables


def _xlsx_sheets(content: bytes, name: str, chosen: str | None) -> dict[str, _Rows]:
    openpyxl = optional("openpyxl", "xlsx workbooks")
    _inspect(content, name)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    if chosen is not None:
        require_choice("sheet", chosen, [sheet.title for sheet in book.worksheets])
    sheets = {}
    for sheet in book.worksheets:
        if sheet.title == chosen or (chosen is None and sheet.sheet_state == "visible"):
            sheet.reset_dimensions()  # the stated size is often wrong, in either direction
            sheets[sheet.title] = sheet.iter_rows(values_only=True)
    return sheets


def _xls_sheets(content: bytes, name: str, chosen: str | None) -> dict[str, _Rows]:
    # pandas would call the same library, but convert every sheet before their size is known.
    xlrd = optional("xlrd", "xls workbooks")
    book = xlrd.open_workbook(file_contents=content, on_demand=True, ragged_rows=True, logfile=io.StringIO())
    if chosen is not None:
        require_choice("sheet", chosen, book.sheet_names())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return int(cell.value) if isinstance(cell.value, float) and cell.value.is_integer() else cell.value

    sheets: dict[str, _Rows] = {}
    cells = 0
    for title in book.sheet_names() if chosen is None else [chosen]:
        sheet = book.sheet_by_name(title)
        cells += sheet.nrows * sheet.ncols
        limits.require_within(cells, limits.TABLE_CELLS, name, "cells")
        if chosen is not None or not sheet.visibility:
            sheets[title] = ([value(cell) for cell in row] for row in sheet.get_rows())
    return sheets


def _inspect(content: bytes, name: str) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never returns more than a member's stated size, so the statement can be trusted.
        size = sum(member.file_size for member in archive.infolist())
        limits.require_within(size, limits.UNPACKED_BYTES, f"{name}, unpacked,", "bytes")
        if not any(member.startswith("xl/") for member in archive.namelist()):
            raise InputError(
                f"{name} is a zip archive of {listed(archive.namelist(), 4)}. Unpack it, and give one file."
            )
        sheets = [member for member in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+", member)]
        if any(UNCALCULATED.search(archive.read(member)) for member in sheets):
            warn(
                f"{name} has formulas with no stored result, which read as empty cells. "
                "Open it in a spreadsheet program and save it."
            )


def _cells(sheet: _Rows, name: str, cells_before: int) -> pd.DataFrame:
    rows, width, visited = {}, 0, cells_before
    for number, row in enumerate(sheet, start=1):
        visited += len(row)
        limits.require_within(number, EXCEL_ROWS, name, "rows")
        limits.require_within(visited, limits.TABLE_CELLS, name, "cells")
        filled = [at for at, cell in enumerate(row) if cell is not None and str(cell).strip()]
        if filled:
            rows[number] = row[: filled[-1] + 1]
            width = max(width, filled[-1] + 1)
            limits.require_table_size(name, len(rows), width)
    return pd.DataFrame(
        [[*row, *[None] * (width - len(row))] for row in rows.values()], index=list(rows), dtype=object
    )
