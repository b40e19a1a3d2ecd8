"""A life table's columns look like data, and are not: dx are an imagined cohort's deaths, ex is life expectancy."""

import re

import numpy as np

from mortzoo.data.text import Table, age_of, each, key
from mortzoo.data.text.headers import SYMBOL
from mortzoo.data.text.numbers import rough_numbers

_YEARS_LIVED = ("personyears", "lifeyears")
_LONGEST_LIFE = 125


def without_life_table_columns(table: Table) -> Table:
    """Take their meaning from the columns that are derived from a life table's rates."""
    headers, meanings = list(table.rows.columns), table.meanings
    survivors = table.named("survivors")
    lower_case = [at for at in survivors if not _symbol(headers[at]).isupper()]
    keys = {key(header) for header in headers}
    # Alone, Lx is how French tables write their survivors. Beside lx or Tx it is the years lived.
    derived = set(survivors) - set(lower_case) if lower_case or "tx" in keys else set()
    short = [at for at, meaning in enumerate(meanings) if meaning.word in ("dx", "ndx", "ex")]
    expectancies = [at for at in short if re.search(r"\be ?\(?x", headers[at].replace("_", " "))]
    if any(_symbol(headers[at]) for at in survivors) or any(_is_expectancy(table, at) for at in expectancies):
        derived |= set(short)
    elif table.named("m") and not table.named("deaths"):
        derived |= set(expectancies)
    if any(_is_decrement(table, at, lives) for at in table.named("deaths") for lives in survivors):
        derived |= {
            *short,
            *table.named("deaths"),
            *(at for at, own in enumerate(meanings) if own.word in _YEARS_LIVED),
        }
    if any(re.fullmatch(r"[DNC][(_]?x\)?", header) for header in headers) and survivors:
        derived |= {
            at
            for at in table.named("m")
            if re.fullmatch(r"M[(_]?x\)?", headers[at]) and _above_one(table, at)
        }
    for at in sorted(derived):
        if not meanings[at].chosen:
            table = table.with_meaning(at, None, sex=None, label="", word="derived")
    return table


def _symbol(header: str) -> str:
    found = SYMBOL.search(header)
    return found[1] if found else ""


def _above_one(table: Table, at: int) -> bool:
    """Whether Mx is a commutation function, which starts as a large share of the radix."""
    values = rough_numbers(table, [table.column(at)])[0] * table.meanings[at].scale
    return bool(values[0] > 1 or (table.named("q") and (np.diff(values) <= 0).mean() > 0.9))


def _is_decrement(table: Table, at: int, survivors: int) -> bool:
    deaths, lives = rough_numbers(table, [table.column(at), table.column(survivors)])
    return len(lives) > 1 and bool(
        (abs(lives[:-1] - deaths[:-1] - lives[1:]) <= 0.01 * deaths[:-1] + 1).mean() > 0.5
    )


def _is_expectancy(table: Table, at: int) -> bool:
    """Whether age plus this column is a mean age at death: a human one, which rises with age, and by less."""
    if not table.named("age"):
        return False
    ages = each(table.column(table.named("age")[0]), lambda cell: (age_of(cell) or (np.nan,))[0], float)
    at_death = ages + rough_numbers(table, [table.column(at)])[0]
    older = (np.diff(ages) > 0) & (ages[:-1] > 5) & ~np.isnan(np.diff(at_death))
    rise = np.diff(at_death)[older] / np.diff(ages)[older]
    enough = older.sum() >= (1 if table.named("m", "q") else 3)
    return bool(enough and np.nanmax(at_death) < _LONGEST_LIFE and ((rise >= -0.1) & (rise < 1)).mean() > 0.9)
