"""Find the table among the cells of a text file or a worksheet: its header, its titles and its footnotes."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data.text.answers import Answers
from mortzoo.data.text.headers import QUANTITIES, Vocabulary, axis_across, split_scale
from mortzoo.data.text.labels import is_date, key, plain
from mortzoo.data.text.table import Table, each, trimmed
from mortzoo.data.text.words import SEXES

SEARCHED_ROWS = 200
_HEADER_ROWS = 4
_LABELS = ("age", "year", "sex", "cause")


def from_sheet(
    sheet: pd.DataFrame, name: str, vocabulary: Vocabulary, answers: Answers, **facts: Any
) -> Table:
    """The table in a sheet, whose cells are indexed by row number."""
    cells = trimmed(sheet)
    filled = cells != ""
    used = filled.any(axis=1)
    cells, filled, numbers = cells[used], filled[used], sheet.index[used]
    if not len(cells):
        raise InputError(f"{name} is empty.")
    comment = each(cells[:, 0], lambda cell: isinstance(cell, str) and cell.startswith(("# ", "```")), bool)
    top, score = find_header(cells[:SEARCHED_ROWS].tolist(), vocabulary)
    headers, start = _with_rows_below(cells, top, vocabulary)
    rules = np.flatnonzero(each(cells[start:, 0], lambda cell: str(cell).startswith("_____"), bool))
    end = start + rules[0] if len(rules) == 1 and rules[0] else len(cells)
    while end > start and _is_note(cells[end - 1], filled[start : start + 2].sum(axis=1).max()):
        end -= 1
    body = np.zeros(len(cells), dtype=bool)
    body[start:end] = True
    body &= ~comment & (cells != cells[top]).any(axis=1)  # joined files repeat their header
    columns = filled[body].any(axis=0) | filled[top]
    headers = _with_rows_above(headers, cells[:top], filled[body], vocabulary)
    headers = [header for header, kept in zip(headers, columns, strict=True) if kept]
    rows = pd.DataFrame(cells[body][:, columns], numbers[body], headers, dtype=object)
    joint = " " if facts.get("separator") == " " else ", "
    title, footer = _prose(cells[:top], joint), _prose(cells[end:], joint)
    return Table(
        name, rows, vocabulary.meanings(headers), answers, title, footer, recognised=score > 0, **facts
    )


def find_header(rows: Sequence[Sequence[object]], vocabulary: Vocabulary) -> tuple[int, int]:
    """The position and score of the likeliest header. With none recognised, the first full row scores 0."""
    filled = [[cell for cell in row if cell != ""] for row in rows]
    counts = [len(cells) for cells in filled if len(cells) > 1]
    if not counts:
        return 0, 0
    usual = max(set(counts), key=counts.count)
    best, best_score, data_rows = 0, 0, 0
    for at, cells in enumerate(filled):
        if len(cells) < 2:
            continue
        numbers = sum(
            bool(re.fullmatch(r"<?\d[\d.,/ +:e-]*(?: [bdep]{1,3})?|:(?: \w+)?", plain(cell))) or is_date(cell)
            for cell in cells
        )
        is_data = numbers > 0 and len(cells) >= usual - 1
        # A header is about as long as the data, unless it is years above columns whose labels have no header.
        is_heading = 2 * len(filled[best]) <= len(cells) or all(key(cell) in SEXES for cell in filled[best])
        whole = max(usual, len(cells)) if is_heading else usual
        if is_data and best_score and (len(filled[best]) >= whole - 1 or _years_over(rows[best], rows[at])):
            break
        # Only the first row of numbers can be the years or ages across a sheet.
        score = 0 if is_data and data_rows and numbers > 1 else vocabulary.score(rows[at])
        data_rows += is_data and numbers > 1
        if score >= max(best_score, 2):
            best, best_score = at, score
    if best_score:
        return best, best_score
    return next(at for at, cells in enumerate(filled) if len(cells) >= usual), 0


def _years_over(header: Sequence[object], row: Sequence[object]) -> bool:
    axis, across = axis_across(header)
    last = max(at for at, cell in enumerate(row) if cell != "")
    step = across[-1] - across[-2] if len(across) > 1 else 1
    return axis == "year" and 0 <= last - across[-1] < step


def _with_rows_below(cells: np.ndarray, top: int, vocabulary: Vocabulary) -> tuple[list[str], int]:
    """The headers, joined with any rows of units, sexes or quantities below; and where the data start."""
    headers = [str(cell) for cell in cells[top]]
    for start in range(top + 1, min(top + _HEADER_ROWS, len(cells))):
        below = [str(cell) for cell in cells[start]]
        texts = [cell for cell in below if cell]
        has_digits = any(re.search(r"\d", split_scale(plain(cell))[0]) for cell in texts)
        is_section = len(texts) == 1 and (key(texts[0]) in SEXES or vocabulary.meaning(texts[0]).name)
        is_row = start > top + 1 and bool(below[0])
        if has_digits or is_row or below[0].startswith("#") or (is_section and below[0]):
            return headers, start
        spread = _spread(headers, np.array([cell != "" for cell in below]))
        spread = [
            own if vocabulary.meaning(far).name in _LABELS else far
            for own, far in zip(headers, spread, strict=True)
        ]
        fills_gaps = any(cell and not header for cell, header in zip(below, headers, strict=True))
        for at, cell in enumerate(below):
            lower, upper = vocabulary.meaning(cell), vocabulary.meaning(spread[at])
            is_part = lower.name in (*QUANTITIES, "value", "population") or (fills_gaps and cell)
            splits = vocabulary.by_cell and is_part and upper.name is None
            if (
                vocabulary.by_cell
                and lower.name in _LABELS
                and (not headers[at] or key(headers[at]) in SEXES)
            ):
                headers[at] = cell
            elif lower.scale != 1 or key(cell) in SEXES or (splits and (upper.sex or upper.label)):
                headers[at] = f"{spread[at] if vocabulary.by_cell else headers[at]} ({cell})".strip()
    return headers, min(top + _HEADER_ROWS, len(cells))


def _with_rows_above(
    headers: list[str], above: np.ndarray, filled: np.ndarray, vocabulary: Vocabulary
) -> list[str]:
    """The headers, joined with the headings above that tell them apart, such as a row of sexes."""
    used = filled.any(axis=0)
    for distance, cells in enumerate(above[: -_HEADER_ROWS - 1 : -1]):
        row = [str(cell) for cell in cells]
        sexes = [SEXES.get(key(cell), "") for cell in row]
        by_sex = distance == 0 and len(set(sexes) - {""}) > 1
        if not vocabulary.by_cell:
            groups = _spread([sex or "-" * bool(cell) for sex, cell in zip(sexes, row, strict=True)], used)
            pairs = zip(groups, headers, strict=True)
            return [f"{group.strip('-')} {header}".strip() for group, header in pairs] if by_sex else headers
        is_label = [vocabulary.meaning(header).name in _LABELS for header in headers]
        counted = Counter(header for header, label in zip(headers, is_label, strict=True) if not label)
        repeats = any(count > 1 for header, count in counted.items() if header)
        groups = _spread([sex or cell for sex, cell in zip(sexes, row, strict=True)], used)
        over = [
            group if own and not label else ""
            for group, own, label in zip(groups, headers, is_label, strict=True)
        ]
        joins = (by_sex or repeats) and len(set(over) - {""}) > 1
        for at, header in enumerate(headers):
            if header and joins:
                headers[at] = f"{over[at]} {header}".strip()
            elif not header and sum(map(bool, row)) > 1:
                is_column = not row[0] and any(headers[:at]) and filled[:, at].sum() > 0.8 * len(filled)
                upper = vocabulary.meaning(row[at])
                if (
                    upper.name in _LABELS and not upper.sex and upper.name != axis_across(headers)[0]
                ) or is_column:
                    headers[at] = row[at]
    return headers


def _spread(row: list[str], used: np.ndarray) -> list[str]:
    """A heading over merged cells is stored in the first. It reaches to the next one, or to an empty column."""
    spread: list[str] = []
    for cell, is_used in zip(row, used, strict=True):
        spread.append(cell or (spread[-1] if spread and is_used else ""))
    return spread


def _is_note(row: np.ndarray, usual_width: int) -> bool:
    cells = [plain(cell) for cell in row if cell != ""]
    if len(cells) > 1 and len(cells) >= usual_width:
        return cells[0].startswith(("source:", "note:", "notes:", "# ", "* "))
    # Digits between separators are a row of data that was typed with the wrong separator.
    if re.search(r"\d\s*[;\t|]\s*\d|\d,\d+(\.\d+)?,|(?:(?<!\S)[\d.]+ ){2}", str(row[row != ""][0])):
        return False
    prose = re.search(r"[^\W\d]{2}.* .*[^\W\d]{2}|[^\W\d]:|^[-=*`_]{3}|^[#©]", cells[0])
    if len(cells) == 2 and re.fullmatch(r"[:*bcdeprsuz]{1,3} [a-z ,()]{8,}", " ".join(cells)):  # a flag's key
        return True
    if len(cells) == 1:
        return bool(prose or re.match(r"[^\W\d]", cells[0]))
    return bool(prose) and not cells[0][0].isdigit() and sum(cell[0].isdigit() for cell in cells) < 2


def _prose(rows: np.ndarray, joint: str) -> str:
    text = "\n".join(joint.join(str(cell) for cell in row if cell != "") for row in rows)
    return re.sub(r"(?<=\d), (?=000)", ",", text)  # an unquoted "per 100,000" was split at its comma
