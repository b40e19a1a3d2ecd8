"""From people counted on one day of each year to the years that they lived."""

import numpy as np
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data.steps.columns import CHECK
from mortzoo.data.steps.repeats import BEFORE_CHANGE
from mortzoo.data.steps.titles import DAYS
from mortzoo.data.text import Table, how

#: A rate that is typically further than this from deaths ÷ population has some other denominator.
_FAR = 0.02


def between_counts(data: xr.Dataset, counted: str, table: Table) -> xr.Dataset:
    """Exposure as the mean of the counts at each year's two ends. The year that has only one is dropped."""
    if data.sizes.get("year", 1) < 2 or "year_width" in data.coords:
        raise InputError(
            f"{table.name} counts people on {DAYS[counted]}, which is not exposure. That needs the counts at both ends "
            f"of each single year. To take the counts as they stand, pass {how('exposure_type', 'central')}."
        )
    counts, lone = data["exposure"], -1 if counted == "january" else 0
    closing = data[BEFORE_CHANGE].fillna(counts) if BEFORE_CHANGE in data else counts
    other = closing.shift(year=-1) if counted == "january" else counts.shift(year=1)
    changes = ", and a change of territory has its own count on each side" * (BEFORE_CHANGE in data)
    table.note("Exposure", f"people on {DAYS[counted]}; each year takes the mean of its two ends{changes}")
    if "deaths" in data and data["deaths"].isel(year=lone).notnull().any():
        table.warn(lacks_other_end(table.name, counted, int(data["year"][lone])))
    data = data.drop_vars([BEFORE_CHANGE, CHECK], errors="ignore").assign(exposure=(counts + other) / 2)
    return data.drop_isel(year=lone)


def lacks_other_end(name: str, counted: str, year: int) -> str:
    other = year + 1 if counted == "january" else year - 1
    return (
        f"{name} counts people on {DAYS[counted]}, and the exposure of {year} needs the count of {other} too, so "
        f"{year} is left out. To take the counts as exposure as they stand, pass {how('exposure_type', 'central')}."
    )


def checked_against_rates(data: xr.Dataset, table: Table) -> xr.Dataset:
    """Take deaths ÷ rate for the exposure, where the rates show the population to be that of 1 January."""
    people, rate = data["exposure"], data[CHECK].where(data[CHECK] > 0)
    deaths = data["deaths"].sum("cause", min_count=1) if "cause" in data.dims else data["deaths"]
    implied, data = (deaths / rate).where(deaths > 0), data.drop_vars(CHECK)

    def typical_gap(exposure: xr.DataArray, power: float | None = None) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            gaps = np.log10((exposure / implied).values)
        gaps = gaps[np.isfinite(gaps)]
        if not gaps.size:
            return np.nan, 0.0
        power = float(np.round(np.median(gaps))) if power is None else power  # rates may be per 1,000
        return float(np.median(abs(gaps - power)) * np.log(10)), power

    own, power = typical_gap(people)
    mean = (people + people.shift(year=-1)) / 2 if "year" in people.dims else people
    if own > 1e-3 and typical_gap(mean, power)[0] < own / 2:
        table.warn(
            f"{table.name}: its rates show that the population is that of 1 January, so the exposure is taken as "
            f"deaths ÷ rate. To use the population as it stands, pass {how('exposure_type', 'central')}.",
            "Exposure",
        )
        return data.assign(exposure=(implied * 10**power).fillna(mean).fillna(people).transpose(*people.dims))
    table.note("Exposure", "the population, taken as the year's average")
    if own > _FAR:
        table.warn(
            f"{table.name}: its rates typically differ by {own:.0%} from deaths ÷ population, yet the population is "
            f"taken as the exposure. If it was counted on 1 January, pass {how('exposure_type', 'january')}.",
            "Exposure",
        )
    return data
