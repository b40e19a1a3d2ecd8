"""Dated policy records, split into deaths and central exposure by age last birthday and calendar year."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data import limits
from mortzoo.data.text import Table, how, key, synonyms
from mortzoo.data.text.dates import date_of, dates, decimal_years

_HALF_A_DAY = 0.5 / 366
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


class _Days:
    """Time as days since 1970."""

    day = 1.0

    def year(self, times: np.ndarray) -> np.ndarray:
        return (
            np.floor(times).astype("int64").astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
        )

    def of(self, day: date) -> float:
        return float(np.datetime64(day).astype(int))

    def shown(self, time: float) -> str:
        return str(np.datetime64(int(time), "D"))

    def birthdays(self, birth: np.ndarray, ages: np.ndarray) -> np.ndarray:
        # Counting days from the start of the month moves 29 February to 1 March in a common year.
        days = birth.astype("int64").astype("datetime64[D]")
        month = days.astype("datetime64[M]")
        later = (month + (12 * ages).astype("timedelta64[M]")).astype("datetime64[D]")
        return (later + (days - month.astype("datetime64[D]"))).astype(float)


class _DecimalYears(_Days):
    """Time as in 1998.5, which names a moment and not a whole day."""

    day = 0.0

    def year(self, times: np.ndarray) -> np.ndarray:
        return np.floor(times).astype(int)

    def of(self, day: date) -> float:
        first = date(day.year, 1, 1)
        return day.year + (day - first) / (date(day.year, 12, 31) - first + timedelta(1))

    def shown(self, time: float) -> str:
        return f"{time:g}"

    def birthdays(self, birth: np.ndarray, ages: np.ndarray) -> np.ndarray:
        return np.round(birth + ages, 9)


def split_policies(table: Table, until: str | date | None, wanted_sex: str | None = None) -> xr.Dataset:
    if table.answers.exposure_type not in (None, "central"):
        raise InputError(f"{table.name} holds policy records, whose exposure is central by construction.")
    table.require_aligned()
    table = table.without_totals()
    try:
        clock, (birth, entry, leaving, dead) = _lives(table, until)
    except InputError:
        # The other sex is dropped only for a fault, since its records may show when the study ends.
        column = table.get("sex")
        if column is None or wanted_sex is None or wanted_sex not in (own := table.known_sexes(column)):
            raise
        table = table.keep((own == wanted_sex) | pd.isna(own))
        clock, (birth, entry, leaving, dead) = _lives(table, until)
    column = table.get("sex")
    sex, sexes = (
        (np.zeros(len(birth), int), [""]) if column is None else pd.factorize(table.sexes(column), sort=True)
    )
    # The day of death counts as half lived, so that no death falls in a cell without exposure.
    start, stop = entry, np.where(dead, np.maximum(leaving + clock.day / 2, entry + _HALF_A_DAY), leaving)
    observed = stop > start
    if not observed.any():
        raise InputError(f"{table.name} has no policy that was in force for a day or more.")
    years = np.arange(clock.year(start[observed]).min(), clock.year(stop[observed] - 1e-9).max() + 1)
    shape = (limits.OLDEST_AGE + 1, len(years), len(sexes))
    deaths, exposure = np.zeros(shape), np.zeros(shape)
    birth_year = clock.year(birth)
    for at, year in enumerate(years):
        first, after = (clock.of(date(own, 1, 1)) for own in (year, year + 1))
        lives = np.flatnonzero(observed & (start < after) & (stop > first))
        new_age = year - birth_year[lives]
        birthday = clock.birthdays(birth[lives], new_age)
        for age, opens, closes in ((new_age - 1, first, birthday), (new_age, birthday, after)):
            days = np.minimum(stop[lives], closes) - np.maximum(start[lives], opens)
            lived = days > 0
            cell = (age[lived], at, sex[lives][lived])
            np.add.at(exposure, cell, days[lived] / (after - first))
            np.add.at(deaths, cell, (dead[lives] & (stop[lives] <= closes))[lived].astype(float))
    _note_columns(table)
    seen = np.flatnonzero(exposure.any(axis=(1, 2)))
    dims = ("age", "year", "sex")
    ages = np.arange(shape[0])
    widths = "age", np.ones(len(ages))
    coords = {"age": ages, "year": years, "sex": np.array(list(sexes)), "age_width": widths}
    data = xr.Dataset({"deaths": (dims, deaths), "exposure": (dims, exposure)}, coords)
    data = data.isel(age=slice(seen[0], seen[-1] + 1))
    return data.squeeze("sex", drop=True) if column is None else data


def _note_columns(table: Table) -> None:
    used = table.named("sex", "birth", "entry", "exit", "death_date", "status")
    used += [] if table.named("status", "death_date") else table.named("deaths")
    table.note_columns(used)
    table.note("Exposure", f"central, from {len(table.rows):,} dated records")


def _lives(table: Table, until: str | date | None) -> tuple[_Days, tuple[np.ndarray, ...]]:
    """The times of birth, entry and leaving of each record, and whether it left by death."""
    born, entered, died = table.require("birth"), table.require("entry"), table.get("death_date")
    left = table.require("exit") if died is None or table.get("exit") is not None else died
    columns = [born, entered, left, left if died is None else died]
    times = decimal_years(table, columns)
    clock = _Days() if times is None else _DecimalYears()
    if times is None:
        times = [np.where(np.isnat(days), np.nan, days.astype("int64")) for days in dates(table, columns)]
    birth, entry, leaving, death = np.round(times, 9)
    table.refuse(born, np.isnan(birth), "is not a date of birth.")
    table.refuse(entered, np.isnan(entry), "is not a date of entry.")
    table.refuse(entered, entry < birth, "is before the date of birth.")
    table.refuse(left, leaving < entry, "is before the date of entry.")
    if died is None:
        dead = _dead(table)
        table.refuse(left, dead & np.isnan(leaving), "is not a date, but the record ends in death.")
    else:
        table.refuse(died, death < entry, "is before the date of entry.")
        dead = ~np.isnan(death) & ~(death > leaving)
        leaving = np.where(dead, death, leaving)
    if until is not None:
        last_day = date_of(until, "ymd")
        if last_day is None or last_day == date.max:
            raise InputError(f"until must be a date such as 2020-12-31, not {until!r}.")
        end = clock.of(last_day + timedelta(1))
    else:
        end = np.nanmax(np.concatenate([entry, leaving])) + clock.day
    dead &= leaving + clock.day <= end
    too_late = f"If it marks a policy still in force, pass {how('until', 'YYYY-MM-DD')}."
    stated = ~np.isnan(leaving)
    leaving = np.fmin(leaving, end)
    too_old = clock.year(leaving) - clock.year(birth) > limits.OLDEST_AGE
    table.refuse(left, too_old & stated, f"is over {limits.OLDEST_AGE} years after the birth. {too_late}")
    table.refuse(born, too_old, f"is over {limits.OLDEST_AGE} years before the end of the study.")
    table.refuse(left, clock.year(leaving) > limits.LAST_YEAR, f"is after the year {limits.LAST_YEAR}.")
    told_by = died if died is not None else _status(table)
    if (told_by == "").all():
        table.warn(
            f"{table.name}: the column {told_by.name!r} is empty, so nobody is read as having died. If another column "
            f"tells of deaths, name it with {how('columns', {'status': 'HEADER'})}.",
            "Columns",
        )
    if until is None and (in_force := (~stated).sum()):
        table.warn(
            f"{table.name}: {in_force:,} policies have no exit date and are followed to "
            f"{clock.shown(end - clock.day)}, the last date in the file. If the study ends on another day, pass "
            f"{how('until', 'YYYY-MM-DD')}.",
            "Exposure",
        )
    return clock, (birth, entry, leaving, dead)


def _status(table: Table) -> pd.Series:
    return table.require("deaths" if table.named("deaths") and not table.named("status") else "status")


def _dead(table: Table) -> np.ndarray:
    column = _status(table)
    # 1 means death only beside 0: among other codes it could be anything.
    are_flags = {key(cell) for cell in column.unique()} <= {*FLAGS, ""}
    status = table.coded(column, "status", STATUSES | (FLAGS if are_flags else {}) | {"": "alive"})
    example = how("codes", {"CODE": "dead", "OTHER": "alive"})
    table.refuse(column, pd.isna(status), f"is not a known status. Say what the codes mean, as in {example}.")
    return status == "dead"
