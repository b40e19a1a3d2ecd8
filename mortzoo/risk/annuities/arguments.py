"""The checks of one contract's arguments, and the exact age that a date of birth gives."""

from collections.abc import Mapping
from datetime import date
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice, require_count, require_flag
from mortzoo.data.in_force import MOST_GROWTH
from mortzoo.data.limits import OLDEST_AGE
from mortzoo.risk.annuities.contracts import Contracts
from mortzoo.risk.annuities.valuation import LONGEST

#: An exact age in years, or a date of birth.
type Age = float | date | np.datetime64 | str

_DAILY = 366


def checked_contract(product: str, given: Mapping[str, Any]) -> Contracts:
    """One contract for 1, from the arguments of `annuity_value` or `insurance_value`."""
    term, deferred, guarantee = given["term"], given["deferred"], given.get("guarantee", 0)
    _require_number("deferred", deferred, 0, LONGEST)
    if term is not None:
        _require_number("term", term, 0, LONGEST)
        if term == 0:
            raise InputError("term must be above 0, or None for life.")
    elif product.endswith("endowment"):
        raise InputError("An endowment needs a term, at the end of which it is paid.")
    require_choice("timing", given.get("timing", "arrears"), ("arrears", "advance"))
    require_count("frequency", given["frequency"], most=_DAILY)
    _require_number("growth", given["growth"], -MOST_GROWTH, MOST_GROWTH, ", such as 0.02 for 2% a year")
    _require_number("guarantee", guarantee, 0, term or OLDEST_AGE, ", in years within the term")

    _require_number("premium", given["premium"], 0, 1e15)
    if given["premium_frequency"] is not None:
        require_count("premium_frequency", given["premium_frequency"], most=_DAILY)
    if given["premium_term"] is not None:
        _require_number(
            "premium_term", given["premium_term"], 0, deferred + (term or LONGEST), ", within the contract"
        )
    elif given["premium"] and product == "annuity" and not deferred:
        raise InputError(
            "Premiums for an annuity are paid while it is deferred. Give deferred or premium_term."
        )

    require_flag("joint", given["joint"])
    if given["survivor"] is not None:
        _require_number("survivor", given["survivor"], 0, 1, ", the share that goes on to the second life")
    choices = (given["survivor"] is not None) + bool(given["joint"])
    if given["second_age"] is None and (choices or given["second_rate"] is not None):
        raise InputError("survivor, joint and second_rate need a second life. Give its second_age.")
    if given["second_age"] is not None and choices != 1:
        raise InputError(
            "With a second life, give either survivor, the share that goes on to it (1 for the last survivor), or "
            "joint=True, for a contract that ends at the first death."
        )
    return Contracts.of({**given, "product": product, "amount": 1.0})


def _require_number(name: str, value: Any, least: float, most: float, meaning: str = "") -> None:
    if isinstance(value, np.ndarray | xr.DataArray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}{meaning}, not {value!r}.")


def is_birth(age: Any) -> bool:
    return isinstance(age, date | np.datetime64 | str)


def exact_age(name: str, age: Any, rate: xr.DataArray) -> float:
    """An age as it stands, or that of a date of birth when the rates begin."""
    if is_birth(age):
        if "year" not in rate.coords:
            raise InputError(
                f"A date of birth as {name} needs rates with a year, as in rate.assign_coords(year=2025)."
            )
        try:
            birth = np.datetime64(date.fromisoformat(age) if isinstance(age, str) else age, "D")
        except ValueError:
            raise InputError(
                f"{name} must be a number, or a date of birth such as '1960-03-31', not {age!r}."
            ) from None
        age = age_on_new_year(np.array([birth]), int(rate["year"].min()))[0].item()
    _require_number(name, age, 0, OLDEST_AGE)
    return float(age)


def age_on_new_year(birth: np.ndarray, year: int) -> np.ndarray:
    """Whole years, plus the share of the year between two birthdays that has passed. NaT gives NaN."""
    today, birth = np.datetime64(f"{year:04}-01-01"), birth.astype("datetime64[D]")
    month = birth.astype("datetime64[M]")
    years = (today.astype("datetime64[Y]") - birth.astype("datetime64[Y]")).astype(int)
    years = np.where(np.isnat(birth), 0, years - (birth != birth.astype("datetime64[Y]")))
    # Those born on 29 February have their birthday on 1 March in other years.
    last, coming = (
        (month + 12 * own).astype("datetime64[D]") + (birth - month) for own in (years, years + 1)
    )
    return years + (today - last) / (coming - last)
