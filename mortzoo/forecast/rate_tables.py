"""Build the rates a life table needs: past years joined to future ones, or a base table improved."""

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.forecast.tables import age_groups, require_rates


def _rates_by_year(source: xr.DataArray | xr.Dataset, what: str) -> xr.DataArray:
    if isinstance(source, xr.Dataset) and "rate" in source:
        source = source["rate"]
    elif isinstance(source, xr.Dataset) and {"deaths", "exposure"} <= set(source):
        source = source["deaths"] / source["exposure"].where(source["exposure"] > 0)
    rate = require_rates(source, what)
    if "year" not in rate.coords:
        raise InputError(f"{what} needs a year coordinate.")
    return rate if "year" in rate.dims else rate.expand_dims("year")


def join_rates(past: xr.DataArray | xr.Dataset, future: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Observed or fitted rates followed by projected ones, on the ages of `future`.

    `past` is data (deaths over exposure, the same in every draw) or rates such as `fit.rates`, whose draws
    continue into the same draws of `future`. `future` is a forecast or its rates.
    """
    before, after = _rates_by_year(past, "past"), _rates_by_year(future, "future")
    end, start = int(before["year"][-1]), int(after["year"][0])
    if start != end + 1:
        raise InputError(f"past ends in {end}, so future must start in {end + 1}, not {start}.")
    for dim in set(before.dims) - {"year"}:
        if dim not in after.dims:
            raise InputError(f"past has a {dim} dimension and future has none. Select one {dim} of past.")
        wanted = after.get_index(dim)
        if dim in ("chain", "draw") and not wanted.equals(before.get_index(dim)):
            raise InputError(f"past and future differ in their {dim}s. Join a fit to its own forecast.")
        if (absent := wanted.difference(before.get_index(dim))).size:
            raise InputError(f"past lacks {dim} {absent[0]}, which future has.")
        if dim in before.coords:
            before = before.sel({dim: wanted})
    if not np.array_equal(age_groups(before)[1], age_groups(after)[1]):
        raise InputError("past and future differ in the widths of their age groups.")
    others = {name: coord for name, coord in after.coords.items() if "year" not in coord.dims}
    pieces = [piece.reset_coords(drop=True) for piece in (before, after)]
    pieces[0] = pieces[0].broadcast_like(pieces[1], exclude=["year"]).transpose(*after.dims)
    joined = xr.concat(pieces, "year", join="exact").assign_coords(others)
    return joined.transpose(..., "age", "year").rename("rate")


def reduction_factors(rate: xr.DataArray, base_year: int) -> xr.DataArray:
    """Each year's rates over those of `base_year`: under Lee-Carter, exp(beta·(kappa − kappa at base))."""
    rate = _rates_by_year(rate, "rate")
    if base_year not in rate.indexes["year"]:
        raise InputError(
            f"The rates cover {int(rate['year'][0])}-{int(rate['year'][-1])} and lack the base year "
            f"{base_year}. To add the fitted years to a forecast, use join_rates(fit.rates, future)."
        )
    base = rate.sel(year=base_year, drop=True)
    if (base <= 0).any():
        raise InputError(f"Some rates of {base_year} are not positive. Use fitted rates for the base year.")
    factors = rate.sel(year=slice(base_year, None)) / base
    return factors.rename("reduction_factor").assign_attrs(base_year=int(base_year))


def apply_reduction_factors(base: xr.DataArray, factors: xr.DataArray) -> xr.DataArray:
    """Project a table of central rates by age, keeping every one of its ages.

    Each age takes the factors of the group it lies in. Ages outside the factors' range take the nearest
    group's, with a warning.
    """
    base, factors = require_rates(base, "base"), require_rates(factors, "factors")
    if "year" in base.dims:
        raise InputError("base must be the table of one year. Select it with base.sel(year=...).")
    year = factors.attrs.get("base_year")
    if "year" in base.coords and year is not None and int(base["year"]) != year:
        raise InputError(f"base is the table of {int(base['year'])}, but the factors start from {year}.")
    lower, width = age_groups(factors)
    ages = base["age"].values
    if outside := int(((ages < lower[0]) | (ages >= lower[-1] + width[-1])).sum()):
        warn(f"{outside} ages of the base table have no reduction factors, and take the nearest age's.")
    groups = np.maximum(np.searchsorted(lower, ages, side="right") - 1, 0)
    spread = factors.isel(age=groups).drop_vars("age_width", errors="ignore").assign_coords(age=ages)
    try:
        spread, base = xr.align(spread, base.drop_vars("year", errors="ignore"), join="exact", copy=False)
    except ValueError as error:
        raise InputError(f"base and factors do not share their labels: {error}") from error
    rate = (spread * base).drop_attrs(deep=False).rename("rate")
    return rate.transpose(..., "age", *{"year"} & set(rate.dims))
