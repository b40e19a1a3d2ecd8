"""Period and cohort life tables and life expectancy, for every draw of the rates."""

import numpy as np
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.distributions.lifetime import CERTAIN, Schedule, by_age, dying_and_lived, expectation_of_life
from mortzoo.forecast.tables import Tables, require_rates, warn_of_missing

COLUMNS = {
    "mx": "central death rate",
    "qx": "probability of dying in the age group",
    "ax": "years lived in the age group by those who die in it",
    "lx": "survivors to the start of the age group",
    "dx": "deaths in the age group",
    "Lx": "years lived in the age group",
    "Tx": "years lived from the start of the age group",
    "ex": "life expectancy at the start of the age group",
}


def life_expectancy(
    rate: xr.DataArray | xr.Dataset, age: int = 0, kind: str = "period", *, closure: str = "kannisto"
) -> xr.DataArray:
    """Complete life expectancy at `age`, on the dimensions of `rate` without age.

    `rate` holds central death rates on (..., age, year), or data with deaths and exposure. `kind="period"` uses each
    year's rates. `kind="cohort"` follows those who reach `age` at the start of each year, and keeps the years from
    which the rates follow them to the last age.

    Rates that end without an open group are continued by Kannisto's law, which needs them to reach age 79,
    or with `closure="constant"` by holding the last rate. `attrs["closure"]` says what was done.
    """
    tables = Tables(rate, age, kind, closure)
    return tables.evaluate(lambda schedule: expectation_of_life(schedule)[0].copy(), "life_expectancy")


def life_table(
    rate: xr.DataArray | xr.Dataset,
    age: int | None = None,
    kind: str = "period",
    *,
    closure: str = "kannisto",
    radix: float = 100_000,
) -> xr.Dataset:
    """The columns mx, qx, ax, lx, dx, Lx, Tx and ex, from `age` (the youngest by default) to an open group.

    Arguments are those of `life_expectancy`; `radix` is lx at the first age. In a cohort table, `year` is
    the year in which the cohort has the first age. Each column is about as large as `rate`.
    """
    if not 0 < radix < np.inf:
        raise InputError(f"radix must be positive, not {radix!r}.")
    first = int(require_rates(rate)["age"][0]) if age is None else age
    tables = Tables(rate, first, kind, closure)
    blocks: dict[str, list[np.ndarray]] = {name: [] for name in COLUMNS}
    for schedule in tables.schedules():
        for name, column in _columns(schedule, radix).items():
            blocks[name].append(column)
    table = xr.Dataset(coords={"age": schedule.age, "age_width": ("age", schedule.width)}, attrs=tables.attrs)
    for name, meaning in COLUMNS.items():
        values = np.concatenate(blocks.pop(name), axis=1)
        like = tables.label(values[0], name)
        values = values.reshape(-1, *like.shape)
        table[name] = xr.DataArray(values, like.coords, ("age", *like.dims), attrs={"long_name": meaning})
    warn_of_missing(table["ex"].values[0])
    return table.transpose(..., "age", *{"year"} & set(table.dims))


def _columns(schedule: Schedule, radix: float) -> dict[str, np.ndarray]:
    dying, lived = dying_and_lived(schedule)
    alive = np.full_like(dying, radix)
    alive[1:] *= np.exp(-schedule.hazard[:-1].cumsum(axis=0))
    expectation = expectation_of_life(schedule)
    width = by_age(schedule.width[:-1], dying)
    before_death = lived.copy()
    with np.errstate(invalid="ignore"):
        before_death[:-1] = np.where(dying[:-1] == 0, width / 2, width - (width - lived[:-1]) / dying[:-1])
    return {
        "mx": np.where(schedule.rate >= CERTAIN, 1 / lived, schedule.rate),
        "qx": dying,
        "ax": before_death,
        "lx": alive,
        "dx": alive * dying,
        "Lx": alive * lived,
        "Tx": alive * expectation,
        "ex": expectation,
    }
