"""Any file or frame as clean tables. Every reader of rows, whatever they hold, starts here."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike, fspath
from typing import IO, Any

import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data import limits
from mortzoo.data.formats import frames, rfiles
from mortzoo.data.formats.conventions import with_conventions
from mortzoo.data.formats.delimited import read_delimited
from mortzoo.data.formats.files import load
from mortzoo.data.formats.workbook import OLD_WORKBOOK, read_workbook
from mortzoo.data.formats.xtbml import read_xtbml
from mortzoo.data.text import Answers, Table, Vocabulary, from_frame, how, listed

type Source = str | PathLike[str] | IO[Any] | pd.DataFrame

_AS_CSV = "which cannot be read. Export it as CSV."
_OTHER_KINDS = {
    rb"[\s\x80-\xff]*(?:<\?xml[^>]*>\s*|<!--.{0,500}?-->\s*)?<(?:!doctype html|html|head|body|meta|script|table[ >])": (
        "a web page, not a data file. The download probably failed at a login: sign in, and download it again. "
        "If the page does show the table, save that as CSV."
    ),
    rb"%PDF": "a PDF document. Download the table as CSV or as a workbook.",
    rb'[\s\x80-\xff]*(?:\[\s*)?\{\s*"': f"JSON, {_AS_CSV}",
    rb"[\s\x80-\xff]*(?:CHARSET|AXIS-VERSION)=": f"a PC-Axis file, {_AS_CSV}",
    rb"\$FL[23]@": f"an SPSS file, {_AS_CSV}",
    rb".{0,60}SAS FILE": f"a SAS file, {_AS_CSV}",
    rb"PK.{0,60}opendocument": f"an OpenDocument file, {_AS_CSV}",
}


def read_table(source: Source, known: Mapping[str, str], answers: Answers) -> Table:
    """The one table in a source. `known` maps headers to meanings, as `labels.synonyms` builds it."""
    table = only(read_tables(source, known, answers))
    require_chosen([table], known, answers)
    return table


def read_tables(source: Source, known: Mapping[str, str], answers: Answers) -> list[Table]:
    """The tables in a source, without a workbook's sheets of notes. The kind is told from the content."""
    vocabulary = Vocabulary(known, answers.columns)
    tables = _tables(source, vocabulary, answers)
    with_rows = [table for table in tables if not table.rows.empty]
    if not with_rows:
        raise InputError(f"{tables[0].name} has no rows of data below a header.")
    tables = [table for table in with_rows if table.recognised] or with_rows
    return [with_conventions(table, vocabulary) for table in tables] if vocabulary.by_cell else tables


def _tables(source: Source, vocabulary: Vocabulary, answers: Answers) -> list[Table]:
    if isinstance(source, pd.DataFrame):
        limits.require_table_size("The DataFrame", *source.shape)
        return [from_frame(source, "The DataFrame", vocabulary, answers)]
    if isinstance(source, str | PathLike):
        name = fspath(source)
    elif hasattr(source, "read"):
        name = str(getattr(source, "name", "The file"))
    else:
        raise InputError(f"Data must be a path, an open file or a DataFrame, not {type(source).__name__}.")
    content = load(source, name)
    start = content[:2000].replace(b"\0", b"")
    for signature, what in _OTHER_KINDS.items():
        if re.match(signature, start, re.IGNORECASE | re.DOTALL):
            raise InputError(f"{name} is {what}")
    if content.startswith((b"PK\x03\x04", OLD_WORKBOOK)):
        return read_workbook(content, name, vocabulary, answers)
    if content.startswith(frames.PARQUET):
        return [from_frame(frames.read_parquet(content, name), name, vocabulary, answers)]
    if frames.STATA.match(content):
        return [from_frame(frames.read_stata(content, name), name, vocabulary, answers)]
    if content.startswith(rfiles.MAGIC):
        return rfiles.read_r(content, name, vocabulary, answers)
    if re.match(rb"[\s\x80-\xff]*<[?!A-Za-z]", start):
        return [read_xtbml(content, name, vocabulary, answers)]
    return [read_delimited(content, name, vocabulary, answers)]


def only(tables: Sequence[Table]) -> Table:
    if len(tables) > 1:
        parts = [table.part for table in tables]
        raise InputError(
            f"The file holds several tables: {listed(parts)}. Choose one, as in {how('sheet', parts[0])}."
        )
    return tables[0]


def require_chosen(tables: Sequence[Table], known: Mapping[str, str], answers: Answers) -> None:
    """Refuse a header in `columns=` that none of the tables has."""
    found = {meaning.name for table in tables for meaning in table.meanings if meaning.chosen}
    for name, header in Vocabulary(known, answers.columns).chosen.items():
        if name not in found:
            headers = listed(tables[0].rows.columns)
            raise InputError(f"{tables[0].name} has no column {header!r}; its headers are {headers}.")
