"""Classify a table's columns: which label the rows, and which hold the numbers that are needed."""

import re
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from mortzoo._errors import InputError
from mortzoo.data.steps import label_columns, titles
from mortzoo.data.steps.label_columns import LABELS, distinct, holds_numbers, unexplained
from mortzoo.data.steps.life_tables import without_life_table_columns
from mortzoo.data.text import QUANTITIES, UNKNOWN, Table, how, is_total, key, listed, plain, words
from mortzoo.data.text.headers import axis_across, counts_people
from mortzoo.data.text.labels import axis_of

#: The role of the numbers in an improvement scale, which may be negative.
IMPROVEMENT = "improvement"
#: A rate beside deaths and a population, which shows whether that population is the exposure.
CHECK = "stated_rate"
EXPOSURES = ("exposure", "initial_exposure")
#: What may be guessed, in order, and the columns that make a guess needless.
_GUESSED = {
    "age": (),
    "year": (),
    "deaths": ("m", "q", "survivors"),
    "m": ("deaths", "q", "survivors"),
    "exposure": ("initial_exposure", "q", "survivors"),
}
_OF_POLICIES = ("birth", "entry", "exit", "death_date", "status")


class Role(NamedTuple):
    """What a table is expected to hold. `only` lists what would serve, in order, if one quantity is wanted."""

    default: str | None = None
    only: tuple[str, ...] = ()


class Measure(NamedTuple):
    at: int
    quantity: str
    sex: str | None
    #: The column's own year or age.
    label: str


@dataclass(frozen=True)
class Layout:
    table: Table
    #: "year" or "age" if that runs across the columns.
    across: str
    measures: list[Measure]
    #: Whether nothing but its role says what the table holds.
    assumed: bool

    @property
    def quantities(self) -> list[str]:
        return list(dict.fromkeys(measure.quantity for measure in self.measures))


def classify(table: Table, role: Role, population: str | None = None) -> Layout:
    table = without_life_table_columns(table)
    for at in table.named(*_OF_POLICIES):
        table = table.with_meaning(at, None)
    for at in table.named("sex", "cause"):
        if len(distinct(table.column(at))) <= (table.meanings[at].word == "icd10"):
            table = table.with_meaning(at, None)
    table, across = _with_axis_across(table)
    table = label_columns.with_labels_by_content(table, across)
    table = _with_guesses(label_columns.with_places(table, role.default, population), across)
    if across:
        table = _with_labels_down(table, across)
    table = label_columns.with_one_column_each(table)
    if across != "age":
        table.require("age")
    wanted = _wanted(table, role)
    stated = None if wanted else titles.stated_quantity(table, role.default)
    places = _candidates(table, across, wanted, stated or role.default or "value")
    if not places:
        places = {
            (stated or role.default or "value", None, ""): [_last_resort(table, stated or role.default)]
        }
    measures = [Measure(_one_of(table, cell[0], found), *cell) for cell, found in places.items()]
    if len({measure.sex is None for measure in measures}) > 1:
        sexless = ", ".join(dict.fromkeys(own.quantity for own in measures if own.sex is None))
        raise InputError(f"{table.name} has columns for each sex beside {sexless} for no sex.")
    if measures[0].sex and table.named("sex"):
        table = table.with_meaning(table.named("sex")[0], None)
    _tell_of_rivals(table, measures)
    return Layout(table, across, measures + _checks(table, measures), not (wanted or stated))


def _with_axis_across(table: Table) -> tuple[Table, str]:
    """Whether years or ages stand in the headers. If not, a header that holds one is only a variant."""
    meanings, headers = table.meanings, table.rows.columns
    axis, across = axis_across(
        [
            own.name if own.name in LABELS[:2] else own.label or header
            for own, header in zip(meanings, headers, strict=True)
        ]
    )
    down = "age" if axis == "year" else "year"
    for at in table.named(axis) if axis and not table.named(down) else ():
        if (
            axis_of(distinct(table.column(at))) == down
        ):  # the corner names the axis beside it, not the one below
            table = table.with_meaning(at, down)
    names = {meanings[at].name for at in across}
    labels = list(dict.fromkeys(meanings[at].label for at in across))
    plain_measures = [at for at in table.named(*QUANTITIES) if not meanings[at].label]
    # The WHO's Deaths1, Deaths2, ... number the age groups, and do not give their ages.
    numbered = None not in names and labels == [str(number + 1) for number in range(len(labels))]
    one_table = len(labels) == 1 and names <= {"m", "q", "survivors"}
    outranked = plain_measures and (None in names or len(labels) < 3)
    if axis and not (table.named(axis) or numbered or one_table or outranked):
        return table, axis
    for at, meaning in enumerate(meanings):
        if meaning.label and (meaning.name or meaning.sex):
            name = None if len(meaning.word) == 1 else meaning.name
            table = table.with_meaning(at, name, label="", loose=not is_total(meaning.label))
    return table, ""


def _with_guesses(table: Table, across: str) -> Table:
    """Take a header such as Epi's A, P and Y for what the table lacks, if its contents fit."""
    guessed = {}
    for name, unless in _GUESSED.items():
        if name == across or table.named(name, *unless) or (across and name not in LABELS):
            continue
        if name == "exposure" and table.named("m") and not table.named("deaths"):  # n may be a group's width
            continue
        for at in unexplained(table):
            if words.GUESSES.get(key(table.rows.columns[at])) == name and (
                axis_of(distinct(table.column(at))) == name
                if name in LABELS
                else holds_numbers(table.column(at))
            ):
                table, guessed[at] = table.with_meaning(at, name), name
    if guessed:
        read_as = ", ".join(f"{table.header(at)} as {name}" for at, name in guessed.items())
        answer = how("columns", {name: table.rows.columns[at] for at, name in guessed.items()})
        table.warn(
            f"{table.name} is read with {read_as}, which is a guess. Confirm it with {answer}.",
            "Columns",
        )
    return table


def _with_labels_down(table: Table, across: str) -> Table:
    """Find the other axis of a wide table, and refuse headers among its numbers that are not labels."""
    down, headers = "age" if across == "year" else "year", table.rows.columns
    labelled = [at for at, meaning in enumerate(table.meanings) if meaning.label]
    left = [at for at in table.named(None) if at < labelled[0]]
    if not table.named(down) and left:
        fitting = [at for at in left if axis_of(distinct(table.column(at))) == down]
        table = table.with_meaning((fitting or left)[-1], down, sex=None)
    if not table.named(down) and (down == "age" or not table.named(*QUANTITIES)):
        raise table.lacks(down)
    for at in unexplained(table):
        if at > labelled[0] and re.search(r"\d", headers[at]) and "total" not in plain(headers[at]):
            raise InputError(f"{table.name}: the header {headers[at]!r} is not a valid {across}.")
        if labelled[0] < at < labelled[-1] and headers[at] == "" and not _holds_flags(table, at):
            raise InputError(f"{table.name}: the column after {headers[at - 1]!r} has no {across} above it.")
    return table


def _holds_flags(table: Table, at: int) -> bool:
    return all(
        isinstance(cell, str) and cell.isalpha() and len(cell) < 4 for cell in distinct(table.column(at))
    )


def _wanted(table: Table, role: Role) -> list[str]:
    """The quantities to read: counts in preference to rates, and central exposure to initial."""

    def first(*names: str) -> list[str]:
        held = [
            (not own.chosen, own.loose, names.index(own.name)) for own in table.meanings if own.name in names
        ]
        usable = [rank for rank in held if not rank[1] or names[rank[2]] not in ("deaths", *EXPOSURES)]
        return [names[min(usable)[2]]] if usable else []

    if only := first(*role.only):
        return only
    wanted = first("deaths") + first(*EXPOSURES)
    if len(wanted) < 2:
        wanted += first("q", "m", "survivors") if role.default == "q" else first("m", "q", "survivors")
    if probabilities := [name for name in wanted if name in ("q", "survivors")]:
        return ["deaths"] if "deaths" in wanted else probabilities
    return wanted


def _candidates(
    table: Table, across: str, wanted: list[str], otherwise: str
) -> dict[tuple[str, str | None, str], list[int]]:
    """The columns that could hold each quantity, for each sex and each label across."""
    places: dict[tuple[str, str | None, str], list[int]] = defaultdict(list)
    for at, meaning in enumerate(table.meanings):
        label, sex, header = meaning.label, meaning.sex, table.rows.columns[at]
        if across == "age" and not label and (is_total(header) or key(header) in UNKNOWN):
            if not any(own.sex for own in table.meanings if own.label):  # it is of no one sex
                places[(wanted or [otherwise])[0], None, header].append(at)
        elif across and not label:
            continue
        elif meaning.name in wanted:
            places[meaning.name, sex, label].append(at)
        elif across == "year" and (is_total(label) or label in UNKNOWN):
            continue
        elif not wanted and (meaning.name == "value" or (meaning.name is None and (sex or across))):
            places[otherwise, sex, label].append(at)
    return places


def _last_resort(table: Table, quantity: str | None) -> int:
    """The only column of numbers that is left, if it is a total or if the user has said what the table holds."""
    derived = [at for at, meaning in enumerate(table.meanings) if meaning.word == "derived"]
    if derived:
        raise InputError(
            f"{table.name} is a life table, whose {listed(table.rows.columns[derived])} are not deaths or exposures, "
            f"and it has no column of q, m or survivors. If they are data, pass {how('columns', {'deaths': 'HEADER'})}."
        )
    spare = [at for at in unexplained(table) if holds_numbers(table.column(at))]
    totals = [at for at in spare if is_total(table.rows.columns[at])]
    if len(totals) == 1:
        return totals[0]
    if len(spare) != 1 or quantity is None:
        raise table.lacks(quantity or "deaths")
    answer = how("columns", {"value": table.rows.columns[spare[0]] or spare[0] + 1})
    table.warn(
        f"{table.name} is read with {table.header(spare[0])} as {quantity}, which is a guess. "
        f"Confirm it with {answer}.",
        "Columns",
    )
    return spare[0]


def _one_of(table: Table, quantity: str, found: list[int]) -> int:
    exact = [at for at in found if key(table.rows.columns[at]) == key(quantity)]
    strict = [at for at in found if not table.meanings[at].loose]
    best = exact or [at for at in strict if not counts_people(table.meanings[at])] or strict or found
    if not all(table.column(at).equals(table.column(best[0])) for at in best[1:]):
        rivals = [at for at, own in enumerate(table.meanings) if at in found or own.name == quantity]
        raise InputError(
            f"{table.name} has several columns that could be {quantity}: {listed(table.rows.columns[rivals])}. "
            f"{table.how_to_choose('q' if quantity == 'value' else quantity, best)}"
        )
    return best[0]


def _tell_of_rivals(table: Table, measures: list[Measure]) -> None:
    """Warn where a column was preferred to others that could be the same thing."""
    taken = {measure.at for measure in measures}
    for quantity in dict.fromkeys(measure.quantity for measure in measures):
        own = [measure.at for measure in measures if measure.quantity == quantity]
        if any(table.meanings[at].chosen for at in own):
            continue
        rivals = [
            at
            for at, meaning in enumerate(table.meanings)
            if at not in taken
            and _is_rival(table, at, quantity, table.meanings[own[0]].name)
            and not (
                quantity == "exposure"
                and counts_people(meaning)
                and not counts_people(table.meanings[own[0]])
            )
            and holds_numbers(table.column(at))
            and not any(table.column(at).equals(table.column(other)) for other in own)
        ]
        if rivals or any(table.meanings[at].loose for at in own):
            headers = table.rows.columns
            table.warn(
                f"{table.name}: {quantity} is read from {listed(headers[own], 4)}"
                + (f", and not from {listed(headers[rivals], 6)}" if rivals else "")
                + f". To choose, pass {how('columns', {'q' if quantity == 'value' else quantity: 'HEADER'})}.",
                "Left out" if rivals else "Columns",
            )


def _is_rival(table: Table, at: int, quantity: str, named: str | None) -> bool:
    meaning, header = table.meanings[at], table.rows.columns[at]
    if meaning.name is not None or meaning.word == "derived" or is_total(header) or is_total(meaning.label):
        return meaning.name is not None and meaning.name == named
    if meaning.sex and not meaning.label and quantity in ("m", "q", "value"):
        return True
    return titles.quantities_in(plain(header).replace("_", " ")) == [quantity] and "expect" not in plain(
        header
    )


def _checks(table: Table, measures: list[Measure]) -> list[Measure]:
    quantities = {measure.quantity for measure in measures}
    people = [own for own in measures if own.quantity == "exposure" and counts_people(table.meanings[own.at])]
    if quantities != {"deaths", "exposure"} or table.answers.exposure_type:
        return []
    rates = table.named("m") or [at for at in table.named("value") if "mortality" in table.meanings[at].word]
    found = {(table.meanings[at].sex, table.meanings[at].label): at for at in reversed(rates)}
    return [own._replace(at=found[own[2:]], quantity=CHECK) for own in people if own[2:] in found]
