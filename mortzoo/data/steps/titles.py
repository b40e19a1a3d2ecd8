"""What a table says about all of its numbers: which quantity they are, whose, in what unit and as of which day."""

import re
from collections.abc import Sequence

from mortzoo._errors import InputError
from mortzoo.data.text import MORTALITY, QUANTITIES, SEXES, Table, how, key, plain, words
from mortzoo.data.text.headers import split_scale
from mortzoo.data.text.labels import is_date
from mortzoo.data.text.numbers import looks_numeric

HMD_TITLE = re.compile(
    r"(?P<country>[^\n]+?),\s+[^,\n]+\((?:(?P<kind>period|cohort) \d+x\d+|abridged|\d-year|Lexis triangles?)\)"
)
RATES = ("m", "q")
_PEOPLE = re.compile(rf"\b(?:{'|'.join(sorted(words.PEOPLE))})\b|demo_\w*jan")
# Dates that are not those of the count.
_OTHER_DATES = re.compile(
    r"(?:modified|updated?|exported|created|generated|extracted|published|released|stand:|years? end(?:ing|ed)).*"
)
_DAYS = {"january": words.JANUARY, "december": words.DECEMBER}
DAYS = {"january": "1 January", "december": "31 December"}
_UNIT_NAMES = {"deaths": "deaths", "exposure": "exposure", "initial_exposure": "exposure"}


def _statements(table: Table) -> list[str]:
    """The sheet's name, the title, and the columns that say the same thing in every row."""
    same = []
    for at in table.named(None):
        first = table.column(at).iloc[0]
        is_text = isinstance(first, str) and not looks_numeric(first) and not table.meanings[at].label
        if is_text and len(table.rows) > 1 and (table.column(at) == first).all():
            same.append("" if re.search("update|date", plain(table.rows.columns[at])) else first)
    texts = [table.part, table.title, "\n".join(same)]
    return ["\n".join(_plain_lines(text)) for text in texts]


def quantities_in(text: str) -> list[str]:
    found = []
    for quantity, pattern in words.TITLES.items():
        text, count = re.subn(pattern, " ", text)
        found += [quantity] * bool(count)
    return found


def named_quantity(name: str) -> str | None:
    """What the name of a sheet or of an R object, such as "Dxt" or "swedeaths", says that it holds."""
    text = plain(name)
    if len(found := quantities_in(text)) == 1:
        return found[0]
    for word in (key(text), *re.findall(r"[^\W\d_]{3,}", text)):
        if word in words.PEOPLE or MORTALITY.get(word) in QUANTITIES:
            return "exposure" if word in words.PEOPLE else MORTALITY[word]
    return "deaths" if text.endswith("deaths") else "exposure" if text.endswith("pop") else None


def stated_quantity(table: Table, role: str | None = None) -> str | None:
    """What the table says that its numbers are, if it says just one thing."""
    part, *others = texts = _statements(table)
    for text in texts:
        if len(found := quantities_in(text.replace("\n", " "))) == 1:
            if found[0] not in RATES and re.search(r"life.?table (?:deaths|person)|\b[dl]\(x", text):
                table.warn(
                    f"{table.name} seems to hold a life table's {found[0]}, which are not data.", "Columns"
                )
            return found[0]
    whole = " ".join(texts)
    if key(part) in words.PEOPLE or key(part) == "dxt" or "population size" in whole:
        return named_quantity(part) or "exposure"
    if quantities_in(whole):
        return None
    if (
        role not in RATES
        and not _PEOPLE.search(whole)
        and (other := re.search(words.NOT_MORTALITY, " ".join(others)))
    ):
        table.warn(
            f"{table.name} speaks of {other[0]!r}, so it may hold no {role or 'deaths or rates'}.", "Columns"
        )
    # "Population" and "survivors" may only say whose deaths these are.
    if role is None and re.search(words.SURVIVORS, whole):
        return "survivors"
    return "exposure" if role is None and _PEOPLE.search(whole) and "mortal" not in whole else None


def stated_sex(table: Table) -> str | None:
    found = re.findall(r"\b(?:(?:fe)?males?|(?:wo)?men)\b", plain(f"{table.part} {table.title}"))
    sexes = {SEXES[word] for word in found}
    return sexes.pop() if len(sexes) == 1 else None


def speaks_of_people(table: Table) -> bool:
    text = " ".join(_statements(table))
    return bool(_PEOPLE.search(text)) and "exposure" not in quantities_in(text)


def counted_on(table: Table, headers: Sequence[str], years: Sequence[object], people: bool) -> str | None:
    """The end of each year at which people were counted, if that is what the table's exposures really are.

    `people` says whether the headers or the title call them a population.
    """
    if table.answers.exposure_type is not None:
        return table.answers.exposure_type if table.answers.exposure_type in DAYS else None
    title = _OTHER_DATES.sub("", "\n".join(_statements(table)))
    if (HMD_TITLE.match(table.title) and "population size" in title) or any(
        str(year).endswith(("+", "-")) for year in years
    ):
        return "january"
    # One day of one year dates the report, unless the same line speaks of the population.
    dated = rf"(?:{words.JANUARY}|{words.DECEMBER})[ ,.]*\d{{4}}"
    title = "\n".join(
        line for line in title.split("\n") if _PEOPLE.search(line) or not re.search(dated, line)
    )
    named = bool(table.named("exposure"))
    in_headers = plain(" ".join(headers)) * named
    if (named and not people) or (not named and "exposure" in quantities_in(title)):
        return None
    dates = " ".join(plain(year) for year in years if is_date(year))
    for text in (in_headers, title * people, dates):
        days = [day for day, spelled in _DAYS.items() if re.search(spelled, text)]
        if len(days) > 1 or re.search(words.MID_YEAR, text):
            return None
        if days:
            break
    else:
        days = ["january"] * table.counts_in_january
    if days and not (in_headers and text == in_headers):
        reason = "as Eurostat's tables do" if table.counts_in_january else "as its title or dates suggest"
        table.warn(
            f"{table.name} is taken to count people on {DAYS[days[0]]}, {reason}, so a year's exposure is the mean of "
            f"two counts. If it holds yearly averages, pass {how('exposure_type', 'central')}.",
            "Exposure",
        )
    return days[0] if days else None


def tell_of_partial_year(table: Table) -> None:
    """Warn if the title or a footnote speaks of a part of a year, since it does not show which rows are meant."""
    for line in _plain_lines(f"{table.title}\n{table.footer}"):
        if (found := re.search(words.PART_OF_A_YEAR, line)) and re.search(r"year|\d{4}|ytd", line):
            table.warn(
                f"{table.name} says {line[max(found.start() - 40, 0) : found.end() + 40]!r}. A part of a year is "
                "read as a whole one, so select the complete years.",
                "Labels",
            )
            return


def unit(table: Table, quantity: str, in_header: float, held: Sequence[str], has_percent: bool) -> float:
    """The factor to plain units, from the user, the header, or a title such as "Deaths, in thousands".

    `held` are all the quantities that are read from the table.
    """
    name, is_rate = _UNIT_NAMES.get(quantity, "rate"), quantity in RATES
    if quantity not in (*_UNIT_NAMES, *RATES):
        return in_header
    if name in table.answers.units:
        return table.answers.units[name]
    if in_header != 1:
        return 1 / in_header if is_rate and in_header > 1 else in_header  # as in "qx × 1000"
    explained = {meaning.scale for meaning in table.meanings}
    notes = [line for line in _plain_lines(table.footer) if re.search(r"\bin thousands\b", line)]
    for clause in re.split(r"[;\n]|\. ", "\n".join([*_statements(table), *notes])):
        # "80% male" is no unit.
        scale = split_scale(re.sub(r"\d ?(?:%|per ?cent)", "", clause))[1]
        if (
            scale in {1, *explained}
            or (scale < 1 and not is_rate)
            or (scale == 1e-2 and (has_percent or re.search("interest|discount", clause)))
        ):
            continue
        spoken = {_UNIT_NAMES.get(own, "rate") for own in quantities_in(clause)}
        spoken |= {"exposure"} if _PEOPLE.search(clause) else set()
        names = {_UNIT_NAMES.get(own, "rate") for own in held}
        if scale < 1 or (not is_rate and (spoken == {name} or (len(names) == 1 and spoken <= {name}))):
            return scale
        if not spoken or name in spoken:
            raise InputError(
                f"{table.name} says {clause.strip()[:80]!r}, which may or may not give the unit of its {name}. "
                f"Pass {how('units', {name: 1 / scale if is_rate else int(scale)})} if it does, "
                f"or {how('units', {name: 1})} if not."
            )
    return 1.0


def _plain_lines(text: str) -> list[str]:
    return [plain(line) for line in text.split("\n")]
