"""Dated policy records, split into deaths and central exposure by age last birthday and calendar year."""

from datetime import date

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.data import limits
from mortzoo.data.text import Table, how, key, synonyms
from mortzoo.data.text.dates import date_of, dates

DAY = np.timedelta64(1, "D")
STATUSES = synonyms(
    dead="d death died deceased",
    alive="a active inforce living survived censored other lapse lapsed surrender surrendered withdrawn "
    "withdrawal matured maturity expired cancelled",
)
_YES, _NO = ("1", "true", "yes", "y"), ("0", "false", "no", "n")
FLAGS = dict.fromkeys(_YES, "dead") | dict.fromkeys(_NO, "alive")


def is_policies(table: Table) -> bool:
    names = {meaning.name for meaning in table.meanings}
    return "birth" in names and bool(names & {"entry", "exit", "death_date"} or "year" not in names)


def split_policies(table: Table, until: str | date | None) -> xr.Dataset:
    table = table.without_totals()
    birth, entry, leaving, dead = _lives(table, until)
    column = table.get("sex")
    sex, sexes = (
        (np.zeros(len(birth), int), [""]) if column is None else pd.factorize(table.sexes(column), sort=True)
    )
    # The day of death counts as half lived, so that no death falls in a cell without exposure.
    start, stop = entry.astype(float), leaving.astype(float) + dead / 2
    observed = stop > start
    if not observed.any():
        raise InputError(f"{table.name} has no policy that was in force for a day or more.")
    years = np.arange(
        _year(entry[observed]).min(), _year(np.where(dead, leaving, leaving - DAY)[observed]).max() + 1
    )
    shape = (limits.OLDEST_AGE + 1, len(years), len(sexes))
    deaths, exposure = np.zeros(shape), np.zeros(shape)
    birth_year, birth_month = _year(birth), birth.astype("datetime64[M]")
    days_into_month = birth - birth_month.astype("datetime64[D]")
    for at, year in enumerate(years):
        first, after = (float(np.datetime64(f"{y:04}-01-01").astype(int)) for y in (year, year + 1))
        lives = np.flatnonzero(observed & (start < after) & (stop > first))
        new_age = year - birth_year[lives]
        # Counting days from the start of the month moves 29 February to 1 March in a common year.
        month = birth_month[lives] + (12 * new_age).astype("timedelta64[M]")
        birthday = (month.astype("datetime64[D]") + days_into_month[lives]).astype(float)
        for age, opens, closes in ((new_age - 1, first, birthday), (new_age, birthday, after)):
            days = np.minimum(stop[lives], closes) - np.maximum(start[lives], opens)
            lived = days > 0
            cell = (age[lived], at, sex[lives][lived])
            np.add.at(exposure, cell, days[lived] / (after - first))
            np.add.at(deaths, cell, (dead[lives] & (stop[lives] < closes))[lived].astype(float))
    seen = np.flatnonzero(exposure.any(axis=(1, 2)))
    dims = ("age", "year", "sex")
    ages = np.arange(shape[0])
    widths = "age", np.ones(len(ages))
    coords = {"age": ages, "year": years, "sex": np.array(list(sexes)), "age_width": widths}
    data = xr.Dataset({"deaths": (dims, deaths), "exposure": (dims, exposure)}, coords)
    data = data.isel(age=slice(seen[0], seen[-1] + 1))
    return data.squeeze("sex", drop=True) if column is None else data


def _year(days: np.ndarray) -> np.ndarray:
    return days.astype("datetime64[Y]").astype(int) + 1970


def _lives(table: Table, until: str | date | None) -> tuple[np.ndarray, ...]:
    """The dates of birth, entry and leaving of each record, and whether it left by death."""
    born, entered, died = table.require("birth"), table.require("entry"), table.get("death_date")
    left = table.require("exit") if died is None or table.get("exit") is not None else died
    birth, entry, leaving, death = dates(table, [born, entered, left, left if died is None else died])
    table.refuse(born, np.isnat(birth), "is not a date of birth.")
    table.refuse(entered, np.isnat(entry), "is not a date of entry.")
    table.refuse(entered, entry < birth, "is before the date of birth.")
    table.refuse(left, leaving < entry, "is before the date of entry.")
    if died is None:
        dead = _dead(table)
        table.refuse(left, dead & np.isnat(leaving), "is not a date, but the record ends in death.")
    else:
        table.refuse(died, death < entry, "is before the date of entry.")
        dead = ~np.isnat(death) & ~(death > leaving)
        leaving = np.where(dead, death, leaving)
    if until is not None:
        last_day = date_of(until, "ymd")
        if last_day is None:
            raise InputError(f"until must be a date such as 2020-12-31, not {until!r}.")
        end = np.datetime64(last_day) + DAY
    else:
        end = np.nanmax(np.concatenate([entry, leaving])) + DAY
        if in_force := np.isnat(leaving).sum():
            warn(
                f"{table.name}: {in_force:,} policies have no exit date and are followed to {end - DAY}, the "
                f"last date in the file. If the study ends on another day, pass {how('until', 'YYYY-MM-DD')}."
            )
    dead &= leaving < end
    too_late = f"If it marks a policy still in force, pass {how('until', 'YYYY-MM-DD')}."
    stated = ~np.isnat(leaving)
    leaving = np.fmin(leaving, end)
    too_old = _year(leaving) - _year(birth) > limits.OLDEST_AGE
    table.refuse(left, too_old & stated, f"is over {limits.OLDEST_AGE} years after the birth. {too_late}")
    table.refuse(born, too_old, f"is over {limits.OLDEST_AGE} years before the end of the study.")
    table.refuse(left, _year(leaving) > limits.LAST_YEAR, f"is after the year {limits.LAST_YEAR}.")
    return birth, entry, leaving, dead


def _dead(table: Table) -> np.ndarray:
    column = table.get("status")
    if column is None:
        column = table.get("deaths")
    if column is None:
        raise table.lacks("status")
    # 1 means death only beside 0: among other codes it could be anything.
    are_flags = {key(cell) for cell in column.unique()} <= {*FLAGS, ""}
    status = table.coded(column, "status", STATUSES | (FLAGS if are_flags else {}) | {"": "alive"})
    example = how("codes", {"CODE": "dead", "OTHER": "alive"})
    table.refuse(column, pd.isna(status), f"is not a known status. Say what the codes mean, as in {example}.")
    return status == "dead"
