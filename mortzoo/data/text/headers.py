"""What a column's header means, and which row is the header."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mortzoo._errors import require_choice
from mortzoo.data.text.labels import SEXES, age_of, is_total, key, plain, synonyms, year_of

COMMON = synonyms(
    age="ages x agegroup agegroups agegrp ageband ageclass agex attainedage agelastbirthday "
    "alter leeftijd edad âge",
    sex="gender sexe sexo geschlecht geslacht",
)
MORTALITY = COMMON | synonyms(
    year="years yr t calendaryear period time yearofdeath jahr jaar année annee año",
    cause="causes causeofdeath cod causename",
    population="country region state portfolio popname",
    age_width="agewidth ageinterval",
    deaths="death d dx dxt ndx numberofdeaths noofdeaths ndeaths deathcount deathcounts "
    "actualdeaths observeddeaths décès deces sterbefälle",
    exposure="exposures e ex ext exc expo exposed exposuretorisk exposedtorisk etr centralexposure "
    "centralexposures centralexposedtorisk exposurecentral personyears lifeyears pyears pop "
    "midyearpopulation populationatrisk",
    initial_exposure="initialexposure initialexposures exposureinitial initialexposedtorisk "
    "inforce livesinforce",
    m="mx mxt nmx rate rates deathrate deathrates centralrate centraldeathrate mu mux",
    q="qx qxt nqx probability deathprobability probabilityofdeath probabilityofdying",
    value="values count number obsvalue mortality mortalityrate",
    birth="dateofbirth birthdate dob born birthday",
    entry="datein entrydate dateofentry start startdate issuedate dateofissue inceptiondate commencementdate",
    exit="dateout exitdate dateofexit end enddate termdate terminationdate",
    death_date="deathdate dateofdeath dod",
    status="event dead died deceased exitreason exitstatus exittype reason",
)
# Any other remark in brackets, such as (expected) or (months), may change what a column holds.
REMARK = re.compile(r"[(\[] ?(?:x|x, ?t|n|-|years?|count|number|lives|persons|(?:person|life).years|) ?[)\]]")
SCALES = {
    re.compile(r"per 100[ ,.]?000\b"): 1e-5,
    re.compile(r"per (?:1[ ,.]?000\b|mille|thousand)|‰|^1,?000 ?[*x×]? ?(?=[qm])"): 1e-3,
    re.compile(r"%|per ?cent"): 1e-2,
    re.compile(r"(?:in )?thousands|(?<![\d,.])'?000s?\b|in 1[ ,.]?000s?\b"): 1e3,
    re.compile(r"(?:in )?millions"): 1e6,
}
SEARCHED_ROWS = 200


@dataclass(frozen=True)
class Meaning:
    """A header such as "Male qx per 1000": what it holds, for whom, and the factor to plain units."""

    name: str | None = None
    sex: str | None = None
    scale: float = 1.0
    chosen: bool = False


class Vocabulary:
    """The headers that a reader knows, with those that the user named in `columns=`."""

    def __init__(self, known: Mapping[str, str], columns: Mapping[str, Any]) -> None:
        self.known = known
        names = dict.fromkeys(known.values())
        self.chosen: dict[str, str] = {}
        for name, header in columns.items():
            if name not in names and header in names:  # the direction of DataFrame.rename
                name, header = header, name
            require_choice("column name", name, names)
            self.chosen[name] = str(header)

    def meanings(self, headers: Sequence[object]) -> list[Meaning]:
        found = [self._meaning(header) for header in headers]
        for name, wanted in self.chosen.items():
            # An exact match comes first: a life table has both lx and Lx.
            hits = [at for at, header in enumerate(headers) if str(header) == wanted]
            hits = hits or [at for at, header in enumerate(headers) if key(header) == key(wanted)]
            if hits:
                found = [Meaning() if other.name == name else other for other in found]
            for at in hits:
                found[at] = Meaning(name, scale=split_scale(plain(headers[at]))[1], chosen=True)
        if Meaning(sex="female") in found:  # beside F, M is a sex and not a rate
            found = [
                Meaning(sex="male") if key(header) == "m" else meaning
                for header, meaning in zip(headers, found, strict=True)
            ]
        if not any(meaning.sex in ("female", "male") for meaning in found):
            found = [replace(meaning, sex=None) for meaning in found]
        return found

    def _meaning(self, header: object) -> Meaning:
        text, scale = split_scale(plain(header)[:200])
        words = re.findall(r"[^\W_]+", REMARK.sub("", text))
        if name := self.known.get("".join(words)):
            return Meaning(name, scale=scale)
        for at, word in enumerate(words):
            rest = "".join(words[:at] + words[at + 1 :])
            if word in SEXES and word not in ("b", "t") and (not rest or rest in self.known):
                return Meaning(self.known.get(rest), SEXES[word], scale)
        return Meaning(scale=scale)

    def score(self, row: Sequence[object]) -> int:
        """How much a row looks like a header. Two is enough."""
        meanings = {(meaning.name, meaning.sex) for meaning in self.meanings(row)} - {(None, None)}
        named = len(meanings) if any(name for name, _ in meanings) else 0
        return named + len(axis_across(row)[1])


def split_scale(text: str) -> tuple[str, float]:
    for pattern, scale in SCALES.items():
        if pattern.search(text):
            return pattern.sub("", text), scale
    return text, 1.0


def axis_across(headers: Sequence[object]) -> tuple[str, list[int]]:
    """Whether the headers of an age-by-year sheet are years or ages, and where they stand."""
    numbered = [
        at for at, cell in enumerate(headers) if cell != "" and (year_of(cell) is not None or age_of(cell))
    ]
    # The labels of the rows stand on the left, unless a header says where else they are.
    if not numbered or (numbered[0] == 0 and not {"age", "year"} & {key(cell) for cell in headers}):
        return "", []
    between = [cell for cell in headers[numbered[0] : numbered[-1]] if cell != "" and not is_total(cell)]
    if len(between) >= len(numbered) and len(numbered) < 4:
        return "", []
    if all((year_of(headers[at]) or 0) >= 1000 for at in numbered):
        return "year", numbered
    ages = [age_of(headers[at]) for at in numbered]
    lower = [age[0] for age in ages if age]
    if len(lower) == len(numbered) and lower in (sorted(lower), sorted(lower, reverse=True)):
        return "age", numbered
    return "", []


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
        numbers = sum(bool(re.fullmatch(r"<?\d[\d.,/ +:e-]*", plain(cell))) for cell in cells)
        is_data = numbers > 0 and len(cells) >= usual - 1
        if is_data and best_score and len(filled[best]) >= usual - 1:
            break
        # Only the first row of numbers can be the years or ages across a sheet.
        score = 0 if is_data and data_rows and numbers > 1 else vocabulary.score(rows[at])
        data_rows += is_data and numbers > 1
        if score >= max(best_score, 2):
            best, best_score = at, score
    if best_score:
        return best, best_score
    return next(at for at, cells in enumerate(filled) if len(cells) >= usual), 0
