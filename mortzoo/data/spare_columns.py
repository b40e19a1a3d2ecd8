"""The columns of a book that no valuation reads: each is named in a warning, or refused if it may matter."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mortzoo._errors import InputError, warn
from mortzoo.data.book_headers import header_words
from mortzoo.data.text import Table, how, key, listed, plain
from mortzoo.data.text.numbers import MISSING, PATTERNS, TO_PYTHON
from mortzoo.data.text.table import shorten

#: Words in a header that speak of what a contract pays, to whom or when.
_OF_VALUE = re.compile(
    r"(term|age|sum|end|share|start|until|extra|rated)s?|(defer|escal|index|inflat|increas|decreas|growth|guarant|"
    r"certain|spouse|partner|surviv|revers|joint|premium|matur|expir|ceas|retire|vest|commenc|load|rating|impair|"
    r"freq|timing|arrear|advance|lapse|surrender|bonus|reinsur|retention|benefit|amount|pension|duration|waiting|"
    r"death|endow|refund|lump).*"
)
#: Last words of a header that names or files a policy.
_OF_FILING = re.compile(
    r"id|no|nr|num|number|code|ref|reference|key|name|postcode|zip|zipcode|branch|agent|broker|office|region|phone|"
    r"row|unnamed|policy|policyid|policyno|member|contract|scheme|client|customer|notes?|comments?"
)
_OF_ISSUE = re.compile(r"(issue|incept|entry|sold|effective).*")
#: Entries that state a term of the contract, or that it is not in force.
_TERMS = re.compile(
    r"[-+]?[\d.,]+ ?(%|y|yrs?|years?|m|mths?|months?)|(in )?(advance|arrears?)|monthly|quarterly|weekly|half.?yearly|"
    r"[rc]pi|lpi.*|index.?linked|(escalat|increas|decreas)ing|joint( life)?|last survivor|(first|second) death|"
    r"deferred|guaranteed|lapsed?|paid.?up|surrendered|cancell?ed|matured|expired|terminated|inactive|dead|died|"
    r"deceased|annuity|pension|(pure )?endowment|term|whole life"
)
_CURRENCIES = {"eur", "usd", "gbp", "chf", "cad", "aud", "jpy", "sek", "nok", "dkk", "€", "$", "£"}
_NOTHING = MISSING | {"-", "0", "0.0", "0%", "no", "n", "false", "nil", "level"}
#: Terms, rates and multiples are smaller than this, and serial numbers and postcodes mostly larger.
_SMALL = 1000


def account_for(table: Table, spare: Sequence[int]) -> None:
    """Refuse the first of these columns that looks as if it changes a value, or else name them all."""
    for at in spare:
        column, header = table.rows.iloc[:, at], str(table.rows.columns[at])
        meaning = table.meanings[at].name
        if (
            meaning and table.position(meaning) == at
        ):  # such as the premiums' frequency, in a book without premiums
            continue
        if reason := _why_it_matters(table, column, meaning):
            raise InputError(
                f"{table.name}: the column {shorten(column.name)} is not understood, and {reason}. Say what it is, as "
                f"in {how('columns', {'NAME': header})}, or leave it out with {how('ignore', header)}."
            )
    if spare:
        warn(
            f"{table.name}: no valuation uses {listed(table.rows.columns[list(spare)], most=len(spare))}. "
            "Name such columns in ignore= (--ignore) to leave them out without a warning."
        )


def _why_it_matters(table: Table, column: pd.Series, meaning: str | None) -> str | None:
    distinct = column.unique()
    # A column of many different entries is known by some of them.
    cells = [text for text in map(plain, distinct[:: 1 + len(distinct) // 5000]) if text not in _NOTHING]
    words = header_words(column.name) or ["row"]
    if not cells or meaning in ("group", "population"):
        return None
    if meaning:
        return f"its header suggests the {meaning}"
    if any(map(_OF_ISSUE.fullmatch, words)) and _has_whole_term(table):
        return "with it the term may be the whole one, where the years left are needed"
    if len(_CURRENCIES.intersection(cells)) > 1:
        return "it holds several currencies"
    sizes = np.array([_size(cell) for cell in cells])
    numeric = np.isfinite(sizes).mean() > 0.5
    serial = (
        len(column) > 1 and len(distinct) == len(column) and np.array_equal(sizes, 1 + np.arange(len(sizes)))
    )
    if words in (["number"], ["num"], ["no"]) and numeric and len(distinct) < len(column):
        return "its numbers repeat, as counts of policies would"
    if _OF_FILING.fullmatch(words[-1]) and (
        numeric or not any(map(_OF_VALUE.fullmatch, words)) or words[-1] == "name"
    ):
        return None
    if words == ["index"] and not (sizes % 1).any() and len(distinct) == len(column):
        return None
    if stated := next(filter(_TERMS.fullmatch, cells), None):
        return f"an entry such as {stated!r} looks as if it changes the value"
    if any(map(_OF_VALUE.fullmatch, words)) or (numeric and np.nanmedian(sizes) < _SMALL and not serial):
        return f"an entry such as {cells[0]!r} there looks as if it changes the value"
    return None


def _has_whole_term(table: Table) -> bool:
    term = table.get("term")
    return term is not None and key(term.name).startswith(("policy", "contract", "cover"))


def _size(text: str) -> float:
    marks = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(text)]
    return abs(float(text.translate(TO_PYTHON[marks[0]]))) if marks else np.nan
