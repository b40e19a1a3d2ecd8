"""What a column's header means."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mortzoo._errors import require_choice
from mortzoo.data.text.labels import age_of, is_total, key, period_of, plain
from mortzoo.data.text.words import COMMON as COMMON
from mortzoo.data.text.words import DECEMBER, JANUARY, PEOPLE, SEXES, UNKNOWN

#: What a column of numbers may say that it holds. A "value" does not say.
QUANTITIES = ("deaths", "exposure", "initial_exposure", "m", "q", "survivors")
# Any other remark in brackets, such as (expected) or (months), may change what a column holds.
REMARK = re.compile(
    r"[(\[] ?(?:x|x, ?[tn]|n|-|years?|count|number|lives|persons|(?:person|life).years"
    r"|anzahl|jahre|aantal|antal|nombre|número|personen|no\.?|) ?[)\]]"
)
_PER = r"\b(?:per|je|pro|pour|por|op) "
SCALES = {
    re.compile(rf"{_PER}(?:1[ ,.]?000[ ,.]?000\b|(?:1 )?million\b)"): 1e-6,
    re.compile(rf"{_PER}100(?:[ ,.]?000|k)\b|^100,?000 ?[*x×]? ?(?=[qm])"): 1e-5,
    re.compile(rf"{_PER}10[ ,.]?000\b"): 1e-4,
    re.compile(rf"{_PER}(?:1[ ,.]?000\b|mille|mil\b|thousand)|‰|promille|^1,?000 ?[*x×]? ?(?=[qm])"): 1e-3,
    re.compile(r"%|per ?cent"): 1e-2,
    re.compile(r"(?:(?<![a-z]{2})x|[×*]) ?100[ ,.]?000s?\b"): 1e5,
    re.compile(
        r"(?:in )?thousands?|(?<![\d,.])(?<!\d )['’]?000['’]?s?\b|"
        r"(?:\b[ie]n |(?<![a-z]{2})x ?|[×*] ?|(?<=\())1[ ,.]?000s?\b"
        r"|(?:in |en |em |i )?(?:tausend|milliers|migliaia|milhares|duizend|tusen|tusind|\btsd\b)\w*|en miles|^ths\b"
    ): 1e3,
    re.compile(r"(?:in )?million(?:s|en)"): 1e6,
}
# The life table's symbols, wherever they stand in a header. By German custom, y is a woman's age.
SYMBOL = re.compile(r"(?<![^\W\d_])n?([qml]) ?[(_]?([xy])(?![^\W\d_])", re.IGNORECASE)
_WITH_SYMBOL = {"q": "q", "m": "m", "l": "survivors"}


@dataclass(frozen=True)
class Meaning:
    """A header such as "Male qx per 1000": what it holds, for whom, and the factor to plain units."""

    name: str | None = None
    sex: str | None = None
    scale: float = 1.0
    chosen: bool = False
    #: The synonym that gave the name.
    word: str = ""
    #: The year or age of the whole column, as in "Deaths 2020" or "d85p".
    label: str = ""
    #: Whether the header says more than was understood, as "qx smokers" does.
    loose: bool = False


class Vocabulary:
    """The headers that a reader knows, with those that the user named in `columns=`."""

    def __init__(self, known: Mapping[str, str], columns: Mapping[str, Any]) -> None:
        self.known = known
        names = dict.fromkeys(known.values())
        #: Whether the tables are of numbers by age and year, which may then stand in the headers.
        self.by_cell = "value" in names
        self.chosen: dict[str, str] = {}
        for name, header in columns.items():
            if name not in names and header in names:  # the direction of DataFrame.rename
                name, header = header, name
            require_choice("column name", name, names)
            self.chosen[name] = str(header)
        self._seen: dict[str, Meaning] = {}

    def meanings(self, headers: Sequence[object]) -> list[Meaning]:
        found = [self.meaning(header) for header in headers]
        for name, wanted in self.chosen.items():
            found = self._with_choice(found, headers, name, wanted)
        if any(
            (own.name, own.sex) == (None, "female") for own in found
        ):  # beside F, M is a sex and not a rate
            found = [
                Meaning(sex="male", label=own.label) if (own.word, own.chosen) == ("m", False) else own
                for own in found
            ]
        women = {own.name for own in found if own.word.endswith("y") and own.sex == "female"}
        found = [
            replace(own, sex=own.sex or "male") if own.name in women and own.word.endswith("x") else own
            for own in found
        ]
        if not any(meaning.sex in ("female", "male") for meaning in found):
            found = [replace(meaning, sex=None) for meaning in found]
        return found

    def _with_choice(
        self, found: list[Meaning], headers: Sequence[object], name: str, wanted: str
    ) -> list[Meaning]:
        # An exact match comes first: a life table has both lx and Lx.
        hits = [at for at, header in enumerate(headers) if str(header) == wanted]
        hits = hits or [at for at, header in enumerate(headers) if key(header) == key(wanted)]
        hits = hits or [at for at, header in enumerate(headers) if header == "" and str(at + 1) == wanted]
        chosen = {at: Meaning(name, scale=split_scale(plain(headers[at]))[1], chosen=True) for at in hits}
        if self.by_cell and not hits:  # the heading above several columns, such as one for each sex
            chosen = {
                at: replace(own, name=name, chosen=True, loose=False)
                for at, own in enumerate(found)
                if (own.name == name or (own.name is None and own.sex))
                and key(headers[at]).startswith(key(wanted))
            }
        if not chosen:
            return found
        # A population column that is not the chosen one can still count people.
        others = [
            own if own.name != name or own.word == "population" else Meaning(word=own.word) for own in found
        ]
        return [chosen.get(at, own) for at, own in enumerate(others)]

    def meaning(self, header: object) -> Meaning:
        text = str(header)[:200]
        if text not in self._seen:
            rest, scale = split_scale(plain(text))
            found = self._spelled(rest)
            if found is None and self.by_cell:
                spaced = plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text))
                found = self._in_parts(split_scale(spaced)[0])
            found = found or Meaning()
            if found.name == "deaths" and scale < 1:
                found = replace(found, name="m")
            self._seen[text] = replace(found, scale=scale)
        return self._seen[text]

    def _spelled(self, text: str) -> Meaning | None:
        """A known header, a sex, or both."""
        words = re.findall(r"[^\W_]+", REMARK.sub("", text))
        if name := self.known.get("".join(words)):
            return Meaning(name, word="".join(words))
        if self.by_cell and len(words) > 1 and "".join(words) in SEXES:
            return Meaning(sex=SEXES["".join(words)])
        for at, word in enumerate(words):
            rest = "".join(words[:at] + words[at + 1 :])
            if word in SEXES and word not in ("b", "t") and (not rest or rest in self.known):
                return Meaning(self.known.get(rest), SEXES[word], word=rest)
        return None

    def _in_parts(self, text: str) -> Meaning | None:
        """A header that joins a quantity or a sex to a year, an age or words of its own."""
        if label := _label(text):
            return Meaning(label=label)
        undated = re.sub(rf"(?:\b(?:on|at|as of|am|au|op) )?(?:{JANUARY}|{DECEMBER})", " ", text)
        for form in dict.fromkeys([text, undated]):
            gaps = [gap.start() for gap in re.finditer(r"(?<=[^\W\d_])(?=\d)|(?<=\S)[ _.(]|$", form)][:12]
            for gap in gaps:
                for head, tail in ((form[:gap], form[gap:]), (form[gap:], form[:gap])):
                    found = self._spelled(head)
                    if found is None or found.name not in (*QUANTITIES, "value", "population", None):
                        continue
                    if found.name == "population" and found.word != "population":
                        continue
                    if not key(tail):
                        return found
                    if label := _label(tail):
                        return replace(found, label=label)
                    if found.name is None and (is_total(tail) or key(tail) in UNKNOWN):
                        return replace(found, label=key(tail))
        words = re.findall(r"[^\W\d_]+", text)
        sexes = {SEXES[word] for word in words if word in SEXES and len(word) > 1}
        sex = sexes.pop() if len(sexes) == 1 else None
        if (symbol := SYMBOL.search(text)) and _WITH_SYMBOL[symbol[1]] in self.known.values():
            word, loose = symbol[1] + symbol[2], bool(re.search(r"\w", SYMBOL.sub("", text)))
            if not (loose and word in ("my", "ly")):
                return Meaning(
                    _WITH_SYMBOL[word[0]], "female" if word[1] == "y" else sex, word=word, loose=loose
                )
        if len(words) > 1 and sex and (last := self._spelled(words[-1])) and last.name is None:
            return Meaning(sex=sex, loose=True)
        return None

    def score(self, row: Sequence[object]) -> int:
        """How much a row looks like a header. Two is enough."""
        found = self.meanings(row)
        meanings = {(meaning.name, meaning.sex) for meaning in found} - {(None, None)}
        alone = self.by_cell and not found[0].sex and meanings >= {(None, "female"), (None, "male")}
        named = len(meanings) if alone or any(name for name, _ in meanings) else 0
        return named + len(axis_across(row)[1])


def counts_people(meaning: Meaning) -> bool:
    return meaning.word in PEOPLE


def _label(text: str) -> str:
    """The text, if it is a year, a period or an age."""
    for form in (text, text.strip(" _.,:()")):
        if form and (period_of(form) or age_of(form)):
            return form
    return ""


def split_scale(text: str) -> tuple[str, float]:
    for pattern, scale in SCALES.items():
        if pattern.search(text):
            return pattern.sub("", text), scale
    return text, 1.0


def axis_across(headers: Sequence[object]) -> tuple[str, list[int]]:
    """Whether the headers of a wide table are years or ages, and where they stand."""
    numbered = [at for at, cell in enumerate(headers) if cell != "" and (period_of(cell) or age_of(cell))]
    # The labels of the rows stand on the left, unless a header says where else they are.
    if not numbered or (numbered[0] == 0 and not {"age", "year"} & {key(cell) for cell in headers}):
        return "", []
    between = [cell for cell in headers[numbered[0] : numbered[-1]] if cell != "" and not is_total(cell)]
    if len(between) >= len(numbered) and len(numbered) < 4:
        return "", []
    if all((period_of(headers[at]) or (0,))[0] >= 1000 for at in numbered):
        return "year", numbered
    ages = [age_of(headers[at]) for at in numbered]
    lower = [age[0] for age in ages if age]
    if len(lower) < len(numbered):
        return "", []
    # Side by side, the ages come once for each sex or quantity.
    run = lower[: lower.index(lower[0], 2)] if lower[0] in lower[2:] else lower
    once = run if lower == run * (len(lower) // len(run)) else lower
    return ("age", numbered) if once in (sorted(once), sorted(once, reverse=True)) else ("", [])
