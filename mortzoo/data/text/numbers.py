"""Columns of numbers, whichever decimal mark and thousands separator they were written with."""

import math
import re
from collections.abc import Container, Sequence
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data.text.answers import how
from mortzoo.data.text.labels import plain
from mortzoo.data.text.table import Table, each

MISSING = {"", ".", "..", "...", ":", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing"}
MISSING |= {"not applicable", "not available", "unreliable"}
INFINITE = {"inf", "+inf", "infinity"}
# These are missing too, but not at random, so the user hears of them.
WITHHELD = {
    "suppressed": "Suppressed counts are small ones, so the cells that remain overstate mortality.",
    "#div/0!": "A spreadsheet divided by zero there.",
    "-": "If a dash stands for zero, pass codes={'-': 0} (--codes=-=0).",
}


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|[1-9]\d?(?:{re.escape(other)}\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?", re.ASCII)


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def looks_numeric(cell: object) -> bool:
    text = plain(cell)
    return any(pattern.fullmatch(text) for pattern in PATTERNS.values())


def numbers(
    table: Table,
    columns: Sequence[pd.Series],
    *,
    percent: bool = False,
    signed: bool = False,
    beside: Sequence[pd.Series] = (),
    infinite: Container[int] = (),
) -> list[np.ndarray]:
    """The columns as floats, NaN where missing. Only `signed` ones may be negative.

    They share one decimal mark, which the cells `beside` them may show if they do not. The columns at the
    positions in `infinite` may hold Inf.
    """
    mark = table.answers.decimal or _decimal_mark(table, columns, beside)
    found, withheld = _parsed(table, columns, mark, percent)
    for at, (column, values) in enumerate(zip(columns, found, strict=True)):
        bad = np.isinf(values)
        if at in infinite and bad.any():
            bad &= ~each(column, lambda cell: plain(cell) in INFINITE, bool)
        table.refuse(column, bad, "is not a number. Write a missing value as NA.")
        table.refuse(column, (values < 0) & (not signed), "is negative.")
    for text in sorted(withheld):
        count = sum((each(column, plain) == text).sum() for column in columns)
        table.warn(f"{table.name}: {count:,} cells marked {text!r} are read as missing. {WITHHELD[text]}")
    return found


def rough_numbers(table: Table, columns: Sequence[pd.Series]) -> list[np.ndarray]:
    """The columns as floats, NaN wherever they hold anything else. For evidence about a table, never for results."""
    evidence, doubts = _marks(columns)
    points_group = "." in doubts and "." not in evidence and table.separator == ";"
    mark = table.answers.decimal or ("," if set(evidence) == {","} or points_group else ".")
    return [np.where(np.isinf(own), np.nan, own) for own in _parsed(table, columns, mark, True)[0]]


def _parsed(
    table: Table, columns: Sequence[pd.Series], mark: str, percent: bool
) -> tuple[list[np.ndarray], set[str]]:
    codes = {
        plain(code): float(meaning)
        for code, meaning in table.answers.codes.items()
        if PATTERNS["."].fullmatch(str(meaning).translate(TO_PYTHON["."]))
    }
    withheld: set[str] = set()

    def number(cell: object) -> float:
        """Infinity stands for anything that is not a number."""
        if isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            return float(cell)
        text, scale = plain(cell), 1
        if text in codes:
            return codes[text]
        if percent and text.endswith("%"):
            text, scale = text[:-1].rstrip(), 100
        if PATTERNS[mark].fullmatch(text):
            return float(text.translate(TO_PYTHON[mark])) / scale
        if text in WITHHELD:
            withheld.add(text)
        return math.nan if text in MISSING or text in WITHHELD else math.inf

    return [each(column, number, float) for column in columns], withheld


def _marks(columns: Sequence[pd.Series]) -> tuple[dict[str, tuple[pd.Series, str]], ...]:
    """For each mark, a number that shows it to be the decimal one, and a number that leaves that in doubt."""
    evidence: dict[str, tuple[pd.Series, str]] = {}
    doubts: dict[str, tuple[pd.Series, str]] = {}
    for column in columns:
        for cell in column.unique():
            if not isinstance(cell, str) or not ("," in cell or ("." in cell and "." not in evidence)):
                continue
            text = plain(cell).rstrip("% ")
            marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                evidence.setdefault(marks[0], (column, cell))
            elif marks:
                doubts.setdefault("," if "," in text else ".", (column, cell))
    return evidence, doubts


def _decimal_mark(table: Table, columns: Sequence[pd.Series], beside: Sequence[pd.Series]) -> str:
    """The mark that the unambiguous numbers show."""
    evidence, doubts = _marks(columns)
    if doubts and not evidence and len(others := _marks(beside)[0]) == 1:
        evidence = others
    if len(evidence) == 2:
        shown = (evidence["."], evidence[","])
        point, comma = (f"{cell!r} in row {(column == cell).idxmax()}" for column, cell in shown)
        raise InputError(f"{table.name} mixes decimal points ({point}) with decimal commas ({comma}).")
    if evidence:
        return next(iter(evidence))
    # Programs that group thousands with points separate fields with semicolons or tabs.
    if doubt := doubts.get(",") or (doubts.get(".") if table.separator in (";", "\t") else None):
        column, cell = doubt
        table.refuse(
            column,
            column == cell,
            "is ambiguous: it may hold a decimal mark or a thousands separator. "
            f"Name the decimal mark with {how('decimal', '.')} or {how('decimal', ',')}.",
        )
    return "."
