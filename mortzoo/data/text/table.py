"""A table freed of its titles, footers and empty rows, whose columns are found by meaning."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data.export import plain_label
from mortzoo.data.text.answers import Answers, how
from mortzoo.data.text.headers import Meaning, Vocabulary
from mortzoo.data.text.labels import is_total, key, period_of, plain, whole_number
from mortzoo.data.text.words import INITIALS, SEXES

NO_SEX = f"is not a sex. Say what the codes mean, as in {how('codes', {'1': 'male', '2': 'female'})}."


@dataclass(frozen=True, eq=False)
class Table:
    """`rows` has the headers as columns and the file's row numbers as index.

    A cell is trimmed text, "" if empty, or the number or date that a workbook or frame stored.
    """

    name: str
    rows: pd.DataFrame
    meanings: Sequence[Meaning]
    answers: Answers
    title: str = ""
    footer: str = ""
    part: str = ""
    recognised: bool = True
    separator: str | None = None
    code_page: str | None = None
    #: Whether its source's populations are those of 1 January, though it does not say so.
    counts_in_january: bool = False
    #: Cells that show their rows to be out of line with the header, and what to say of them.
    slips: Sequence[tuple[pd.Series, str]] = ()

    def get(self, name: str) -> pd.Series | None:
        """The column with this meaning, if there is one."""
        at = self.position(name)
        return None if at is None else self.rows.iloc[:, at]

    def require(self, name: str) -> pd.Series:
        column = self.get(name)
        if column is None:
            raise self.lacks(name)
        return column

    def lacks(self, name: str) -> InputError:
        return InputError(
            f"{self.name} has no {name} column; its headers are {listed(self.rows.columns)}. "
            f"If one of them is it, pass {how('columns', {name: 'HEADER'})}."
        )

    def position(self, name: str, sex: str | None = None) -> int | None:
        headers = self.rows.columns
        found = [at for at in self.named(name) if self.meanings[at].sex == sex]
        found = [at for at in found if key(headers[at]) == key(name)] or found
        if len(found) > 1:
            raise InputError(
                f"{self.name} has several columns that could be {name}: {listed(headers[found])}. "
                f"{self.how_to_choose(name, found)}"
            )
        return found[0] if found else None

    def named(self, *names: str | None) -> list[int]:
        """The positions of the columns with any of these meanings."""
        return [at for at, meaning in enumerate(self.meanings) if meaning.name in names]

    def column(self, at: int) -> pd.Series:
        return self.rows.iloc[:, at]

    def header(self, at: int) -> str:
        """A column as a message names it."""
        return shorten(self.rows.columns[at]) if self.rows.columns[at] else f"column {at + 1}"

    def with_meaning(self, at: int, name: str | None, **facts: Any) -> "Table":
        meanings = list(self.meanings)
        meanings[at] = replace(meanings[at], name=name, **facts)
        return replace(self, meanings=meanings)

    def with_cells(self, at: int, cells: Any) -> "Table":
        rows = self.rows.copy(deep=False)
        rows.isetitem(at, pd.Series(np.asarray(cells, dtype=object), rows.index, dtype=object))
        return replace(self, rows=rows)

    def note(self, topic: str, fact: str) -> None:
        self.answers.account.note(topic, fact, self.name)

    def note_columns(self, labels: Sequence[int], numbers: Sequence[int] = ()) -> None:
        """Note what each column of `labels` is, and which columns are neither those nor `numbers`."""
        for at in labels:
            self.note("Columns", f"{self.header(at)} is the {str(self.meanings[at].name).replace('_', ' ')}")
        if len(spare := self.rows.columns.delete([*labels, *numbers])):
            self.note("Left out", f"the columns {listed(spare, 20)}")

    def warn(self, message: str, topic: str = "Left out") -> None:
        self.answers.account.warn(message, topic, self.name)

    def how_to_choose(self, name: str, among: Sequence[int]) -> str:
        headers = self.rows.columns[list(among)]
        if not headers.is_unique:
            return f"Give them different headers, and choose with {how('columns', {name: 'HEADER'})}."
        return f"Choose one, or the heading above several, as in {how('columns', {name: headers[0]})}."

    def keep(self, rows: Any) -> "Table":
        return replace(self, rows=self.rows[np.asarray(rows)])

    def without_totals(self) -> "Table":
        """For lists of records: drop a last row that starts with "Total"."""
        last = [cell for cell in self.rows.iloc[-1] if cell != ""]
        is_sum = is_total(last[0]) and len(self.rows) > 1
        return replace(self, rows=self.rows.iloc[:-1]) if is_sum else self

    def refuse(self, column: pd.Series, bad: Any, problem: str) -> None:
        """If any cell is bad, raise an error that names the first one's row, column and content."""
        hits = np.flatnonzero(bad)
        if len(hits):
            cell = column.iloc[hits[0]]
            shown = "an empty cell" if cell == "" else shorten(cell)
            header = f", column {shorten(column.name)}" if column.name else ""
            more = f" ({len(hits):,} such rows)" if len(hits) > 1 else ""
            raise InputError(f"{self.name}, row {column.index[hits[0]]}{header}{more}: {shown} {problem}")

    def require_aligned(self, among: pd.Index | None = None) -> None:
        """Refuse the rows, or those of them with these numbers, whose values may stand under the wrong header."""
        for cells, problem in self.slips:
            self.refuse(
                cells, np.ones(len(cells), bool) if among is None else cells.index.isin(among), problem
            )

    def coded(self, column: pd.Series, name: str, words: Mapping[str, str]) -> np.ndarray:
        """Each cell's meaning by `words` and the user's codes, None where it has none."""
        known = dict(words)
        # Codes for one column ("sex:1") come last, and so override codes for any ("1").
        for code, meaning in sorted(self.answers.codes.items(), key=lambda pair: ":" in str(pair[0])):
            scope, _, text = str(code).rpartition(":")
            if scope in ("", name) and key(meaning) in words:
                known[key(text)] = words[key(meaning)]
        return each(column, lambda cell: known.get(key(cell)))

    def sexes(self, column: pd.Series) -> np.ndarray:
        sexes = self.known_sexes(column)
        self.refuse(column, pd.isna(sexes), NO_SEX)
        return sexes

    def known_sexes(self, column: pd.Series) -> np.ndarray:
        """Each cell's sex, None where it has none."""
        present = {key(cell) for cell in column.unique()}
        pairs = [pair for pair in INITIALS if present >= set(pair) and present & {"f", "m"} <= set(pair)]
        return self.coded(column, "sex", SEXES | (pairs[0] if pairs else {}))

    def names(self, column: pd.Series) -> np.ndarray:
        """Free text, such as causes. Spellings that differ in case or spacing become the commonest one."""
        self.refuse(column, column == "", "cannot be a label.")
        return self.spelled(column)

    def spelled(self, column: pd.Series) -> np.ndarray:
        spelled = pd.Series(each(column, _label), dtype=object)
        usual: dict[str, str] = {}
        for label, _ in sorted(spelled.value_counts().items(), key=lambda pair: (-pair[1], pair[0])):
            usual.setdefault(plain(label), label)
        doubtful = [label for label in usual.values() if not label.isascii()]
        if self.code_page and doubtful:
            self.warn(
                f"{self.name} does not state its encoding and was read as {self.code_page}. "
                f"If {doubtful[0]!r} looks wrong, pass {how('encoding', 'NAME')}.",
                "Labels",
            )
        return each(spelled, lambda label: usual[plain(label)])


def _label(cell: object) -> str:
    whole = None if isinstance(cell, str) else whole_number(cell)
    text = plain_label(str(cell if whole is None else whole))
    return " ".join(unicodedata.normalize("NFC", text).split())


def each(column: Any, function: Callable[[Any], Any], dtype: Any = object) -> np.ndarray:
    """Apply a function to every cell, calling it once for each distinct one."""
    codes, distinct = pd.factorize(np.asarray(column, dtype=object), use_na_sentinel=False)
    return np.fromiter(map(function, distinct), dtype=dtype, count=len(distinct))[codes]


def shorten(cell: object) -> str:
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(items: Any, most: int = 12) -> str:
    shown = [shorten(item) for item in list(items)[:most]]
    return ", ".join(shown) + (f" and {len(items) - most:,} more" if len(items) > most else "")


def _trim(cell: object) -> object:
    if isinstance(cell, str):
        return cell.strip()
    return "" if pd.isna(cell) else cell


def trimmed(frame: pd.DataFrame) -> np.ndarray:
    cells = np.empty(frame.shape, dtype=object, order="F")
    for at in range(frame.shape[1]):
        cells[:, at] = each(frame.iloc[:, at], _trim)
    return cells


def from_frame(frame: pd.DataFrame, name: str, vocabulary: Vocabulary, answers: Answers) -> Table:
    """A table whose headers are known. Its rows keep the frame's own labels where those are numbers."""
    by_number = pd.api.types.is_integer_dtype(frame.index)
    across = sum(period_of(header) is not None for header in frame.columns) > len(frame.columns) / 2
    has_stub = any(meaning.name in ("age", "year") for meaning in vocabulary.meanings(list(frame.columns)))
    if any(level is not None and level not in frame for level in frame.index.names) or (
        across and not has_stub
    ):
        frame, by_number = frame.reset_index(allow_duplicates=True), False
    headers = [" ".join(map(str, top)) if isinstance(top, tuple) else str(top) for top in frame.columns]
    try:
        cells = trimmed(frame)
    except TypeError as error:
        raise InputError(f"{name} has cells that are not text, numbers or dates: {error}.") from error
    rows = pd.DataFrame(cells, frame.index if by_number else None, headers, dtype=object)
    rows = rows[(cells != "").any(axis=1)]
    if rows.empty:
        raise InputError(f"{name} has no rows.")
    return Table(name, rows, vocabulary.meanings(headers), answers)
