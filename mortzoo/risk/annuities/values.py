"""Expected present values of life annuities and insurances, for every draw of the rates."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from mortzoo.distributions.lifetime import Schedule
from mortzoo.forecast.tables import Tables
from mortzoo.risk.annuities.valuation import Discount, Interest, Payments, Survival


def annuity_value(
    rate: xr.DataArray,
    age: int = 65,
    kind: str = "cohort",
    *,
    interest: Interest,
    term: int | None = None,
    deferred: int = 0,
    timing: str = "arrears",
    closure: str = "kannisto",
) -> xr.DataArray:
    """The value of 1 a year, paid while a life now aged `age` survives.

    Payments start after `deferred` years and fall at the end of each year (`timing="arrears"`) or its start
    (`"advance"`), at most `term` times. `interest` is a flat annual rate, or annual spot rates for
    maturities of 1, 2, ... years. `rate`, `kind`, `closure` and the result are as in `life_expectancy`.
    """
    payments, discount = Payments(term, deferred, timing), Discount(interest)

    def value(schedule: Schedule) -> np.ndarray:
        alive = Survival(schedule)
        return present_value(alive, payments.dates(discount, alive), discount)

    return Tables(rate, age, kind, closure, span=payments.last, yearly=True).evaluate(value, "annuity")


def insurance_value(
    rate: xr.DataArray,
    age: int = 65,
    kind: str = "cohort",
    *,
    interest: Interest,
    term: int | None = None,
    deferred: int = 0,
    closure: str = "kannisto",
) -> xr.DataArray:
    """The value of 1 paid at the end of the year of death.

    Cover starts after `deferred` years and lasts `term` years, or for life. Other arguments are those of
    `annuity_value`.
    """
    payments, discount = Payments(term, deferred, "arrears"), Discount(interest)

    def value(schedule: Schedule) -> np.ndarray:
        alive = Survival(schedule)
        return present_value(lambda k: alive(k - 1) - alive(k), payments.dates(discount, alive), discount)

    return Tables(rate, age, kind, closure, span=payments.last, yearly=True).evaluate(value, "insurance")


def present_value(expected: Callable[[int], np.ndarray], dates: np.ndarray, discount: Discount) -> np.ndarray:
    """Sum expected payments a date at a time, so that a long tail costs no memory."""
    value, by_date = np.zeros(()), np.empty(len(dates))
    for row, (date, factor) in enumerate(zip(dates, discount(dates), strict=True)):
        due = expected(date) * factor
        value, by_date[row] = value + due, due.sum(where=due > 0)
    discount.warn_if_short(dates, by_date)
    return value
