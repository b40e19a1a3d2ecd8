"""What one cell says: an age group, a year or a period, a total."""

import math
import re
import unicodedata
from collections.abc import Iterable
from datetime import date
from numbers import Real

from mortzoo.data import limits
from mortzoo.data.text import words
from mortzoo.data.text.words import synonyms as synonyms

#: The first age or year of a group, and how many it holds.
type Group = tuple[int, float]

TOTAL = re.compile(r"(grand|sub)?totals?(all\w*)?|all(ages|years|causes|causesofdeath)?")
AGE_WORDS = re.compile(
    rf"\b(?:aged?|ages|old|alter|edad)\b|(?:-(?=j))?(?<![^\W\d_])(?:{words.YEARS_OF_AGE})(?![^\W\d_])"
    r"|^(?:x|age)(?=_?\d)|^(?:from|von|de|da|van) (?=\d)|_"
)
_HEADER_OF_AGE = re.compile(r"^age\b[^,\d]*, ")
_YEAR = r"[12][0-9]{3}"
# A footnote's mark, or a word on how final the figures are.
_REMARK_ON_YEAR = r"(?:\*+|[pre]|\d\)|\((?:[a-z\d]|prov.*|prel.*|final|revised)\)|\[[\w ]+\]|jj00)"


def plain(cell: object) -> str:
    """Lower-case text with ordinary digits, dashes and spaces."""
    text = str(cell)
    if not text.isascii():
        text = re.sub("[‐-―−]", "-", unicodedata.normalize("NFKC", text))
    return " ".join(text.casefold().split())


def key(cell: object) -> str:
    """A spelling in which case, and the spacing and punctuation around words, do not matter."""
    whole = whole_number(cell)
    if whole is not None:
        return str(whole)
    text = plain(cell)
    return re.sub(r"[\W_]", "", text) if re.search(r"[^\W\d_]", text) else text


def whole_number(cell: object) -> int | None:
    if isinstance(cell, bool):
        return None
    if not isinstance(cell, Real):
        text = plain(cell)
        if not re.fullmatch(r"[0-9]+(?:[.,][0-9]*)?(?:e[+-]?[0-9]+)?", text):
            return None
        cell = float(text.replace(",", "."))
    return int(float(cell)) if math.isfinite(cell) and float(cell).is_integer() else None


def is_total(cell: object) -> bool:
    word = age_key(cell) if isinstance(cell, str) else ""
    return word in words.TOTALS or bool(TOTAL.fullmatch(word))


def age_key(cell: object) -> str:
    """The `key` of a label that may repeat its header, as "Age at death, not stated" does."""
    return key(_HEADER_OF_AGE.sub("", plain(cell)))


def year_of(cell: object) -> int | None:
    """The year in 1990, "1990.00", "1,990", "X1990" or "1990*"."""
    spelled = re.fullmatch(
        rf"(?:[xy]|mid[- ])?([12])[,. ]?([0-9]{{3}})(?:[.,]0+)? ?{_REMARK_ON_YEAR}?", plain(cell)
    )
    year = int(spelled[1] + spelled[2]) if spelled and isinstance(cell, str) else whole_number(cell)
    return year if year is not None and 0 <= year <= limits.LAST_YEAR else None


def period_of(cell: object) -> Group | None:
    """The first year and the number of years in 1990, "1990-1994", "1990-94" or the date "31.12.1990"."""
    if (year := year_of(cell)) is not None:
        return year, 1
    text = plain(cell)
    if found := re.fullmatch(rf"x?({_YEAR}) ?([-_./]|to) ?(\d\d|{_YEAR})\**", text):
        first, last = int(found[1]), int(found[3])
        if last < 100:
            last = -1 if found[2] == "." else first + (last - first) % 100
        if 0 <= last - first < limits.YEAR_GAP / 2 and last <= limits.LAST_YEAR:
            # 2019/20 is one year that does not start in January.
            return first, 1 if found[2] == "/" and last == first + 1 else last - first + 1
    if is_date(cell) or re.fullmatch(rf"{_YEAR} ?[-+]|{_YEAR}\b.*(?:{words.PART_OF_A_YEAR}).*", text):
        return int(re.findall(_YEAR, text)[0]), 1
    return None


def is_date(cell: object) -> bool:
    spelled = (
        rf"(?:\d\d?[./]\d\d?[./]|\d\d?(?:st|er)?\.? [^\W\d]+\.? |[a-z]+\.? \d\d?, ){_YEAR}"
        rf"|{_YEAR}-\d\d-\d\d(?: 00:00:00)?"
    )
    return isinstance(cell, date) or bool(re.fullmatch(spelled, plain(cell)))


def age_of(cell: object) -> Group | None:
    """The lower bound and width of an age group. A bare number leaves its width open, as NaN."""
    whole = whole_number(cell)
    group = (whole, math.nan) if whole is not None else _spelled_age(_HEADER_OF_AGE.sub("", plain(cell)))
    if group is None:
        return None
    lower, width = group
    top = lower + width - 1 if math.isfinite(width) else lower
    return group if 0 <= lower <= top <= limits.OLDEST_AGE else None


def _spelled_age(text: str) -> Group | None:
    text = re.sub(r"(?<=\d)_(?=\d)", "-", re.sub(r"moins d['’]un an", "<1", text))
    if found := re.fullmatch(r"x(\d+)\.(\d*)", text):  # how R rewrites the headers 1-4 and 85+
        text = f"{found[1]}-{found[2]}"
    # "y" is a year in Y85, and Spanish for "and" in "85 y más".
    text = AGE_WORDS.sub(" ", re.sub(r"\by m[áa]s\b", "+", text))
    if re.search(r"\d +(?:\d|p$)", text):
        return None
    text = text.replace(" ", "")
    if found := re.fullmatch(r"(\d{1,3})", text):
        return int(found[1]), math.nan
    if found := re.fullmatch(rf"(\d{{1,3}})(?:-+|{words.UP_TO})(\d{{1,3}})", text):
        return int(found[1]), int(found[2]) - int(found[1]) + 1
    if found := re.fullmatch(r"\[(\d{1,3})[,;](\d{1,3}|inf)\)", text) or re.fullmatch(
        rf"(\d{{1,3}})(?:{words.UP_TO_BEFORE})(\d{{1,3}})", text
    ):
        return int(found[1]), float(found[2]) - int(found[1])
    if found := re.fullmatch(rf"(?:<|{words.UNDER})(\d{{1,3}})", text):
        return 0, int(found[1])
    if found := re.fullmatch(rf"(\d{{1,3}})(?:\+|p|plus|-[wω]?|{words.AND_OVER})", text):
        return int(found[1]), math.inf
    if found := re.fullmatch(r"finoa(\d{1,3})", text):
        return 0, int(found[1]) + 1
    if found := re.fullmatch(r"(?:>=|≥|ge|ab)(\d{1,3})", text):
        return int(found[1]), math.inf
    return None


def axis_of(labels: Iterable[object]) -> str | None:
    """Whether these are sexes, years or ages, leaving aside blanks and totals."""
    labels = [
        cell for cell in labels if cell != "" and not is_total(cell) and age_key(cell) not in words.UNKNOWN
    ]
    if not labels:
        return None
    if all(key(cell) in words.SEXES for cell in labels):
        return "sex"
    if all((period_of(cell) or (0,))[0] >= 1000 for cell in labels):
        return "year"
    ages = sum(bool(age_of(cell)) or key(cell) in words.OPEN_AGE for cell in labels)
    return "age" if ages >= 0.8 * len(labels) else None
