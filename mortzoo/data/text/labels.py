"""What one cell says: an age group, a year, a sex, a total."""

import math
import re
import unicodedata
from numbers import Real

from mortzoo.data import limits


def synonyms(**meanings: str) -> dict[str, str]:
    """A look-up from each of the space-separated spellings to the meaning it was listed under."""
    return {word: meaning for meaning, words in meanings.items() for word in (meaning, *words.split())}


# "H" is left out on purpose: beside it, "M" is male in no language and female in Spanish.
SEXES = synonyms(
    female="f females w woman women femme femmes frauen weiblich vrouw vrouwen mujeres",
    male="m males man men homme hommes männer männlich mannen hombres",
    total="t b all both bothsexes allsexes persons allpersons people unisex combined",
)
TOTAL = re.compile(r"(grand|sub)?totals?(all\w*)?|all(ages|years|causes|causesofdeath)?|sum|tot|overall")
UNKNOWN = {"unknown", "unk", "notstated", "ns", "ageunknown"}
AGE_WORDS = re.compile(r"\b(?:aged?|ages|old)\b|(?<![a-z])(?:years?|yrs?|y)(?![a-z])|^x(?=\d)|_")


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
    return isinstance(cell, str) and TOTAL.fullmatch(key(cell)) is not None


def year_of(cell: object) -> int | None:
    """The year in 1990, "1990.00", "1,990", "X1990" or "1990*"."""
    spelled = re.fullmatch(r"[xy]?([12])[,. ]?([0-9]{3})(?:[.,]0+)? ?(?:\*+|\(provisional.*\))?", plain(cell))
    year = int(spelled[1] + spelled[2]) if spelled and isinstance(cell, str) else whole_number(cell)
    return year if year is not None and 0 <= year <= limits.LAST_YEAR else None


def age_of(cell: object) -> tuple[int, float] | None:
    """The lower bound and width of an age group. A bare number leaves its width open, as NaN."""
    whole = whole_number(cell)
    group = (whole, math.nan) if whole is not None else _spelled_age(AGE_WORDS.sub(" ", plain(cell)))
    if group is None:
        return None
    lower, width = group
    top = lower + width - 1 if math.isfinite(width) else lower
    return group if 0 <= lower <= top <= limits.OLDEST_AGE else None


def _spelled_age(text: str) -> tuple[int, float] | None:
    text = text.replace(" ", "")
    if found := re.fullmatch(r"(\d{1,3})", text):
        return int(found[1]), math.nan
    if found := re.fullmatch(r"(\d{1,3})(?:-+|to)(\d{1,3})", text):
        return int(found[1]), int(found[2]) - int(found[1]) + 1
    if found := re.fullmatch(r"\[(\d{1,3})[,;](\d{1,3}|inf)\)", text):
        return int(found[1]), float(found[2]) - int(found[1])
    if found := re.fullmatch(r"(?:<|under|below|lessthan|lt)(\d{1,3})", text):
        return 0, int(found[1])
    if found := re.fullmatch(r"(\d{1,3})(?:\+|plus|(?:and|or|&)(?:over|older|above|more|up))", text):
        return int(found[1]), math.inf
    if found := re.fullmatch(r"(?:>=|≥|ge)(\d{1,3})", text):
        return int(found[1]), math.inf
    return None
