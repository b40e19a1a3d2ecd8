"""From the quantities that files hold to deaths and central exposure, or to central rates."""

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.data.assemble import first_cell, spans
from mortzoo.data.export import age_labels
from mortzoo.data.exposure import central_exposure
from mortzoo.data.text import how

# Yearly death rates reach 1 only past this age, and the HMD's method caps them at about 6.
CENTENARIAN, HIGHEST_RATE = 100, 7.0
HMD_ROUNDING = 0.005
#: A table that closes before mortality reaches this may mean its last age as an open group.
_HIGH_FORCE = 0.3


def join(first: xr.Dataset, second: xr.Dataset, names: tuple[str, str]) -> xr.Dataset:
    """Deaths from one file with exposures or rates from another, which must cover the same cells."""
    for dim in ("year", "age", "sex", "population", "cause"):
        if dim in first.dims and dim in second.dims:
            if not np.array_equal(first[dim], second[dim]):
                raise InputError(
                    f"The two files differ in {dim}: {names[0]} has {spans(first[dim])} "
                    f"and {names[1]} has {spans(second[dim])}."
                )
        elif dim in first.dims or dim in second.dims:
            has, lacks = names if dim in first.dims else names[::-1]
            one_label = dim not in ("year", "age") and first.sizes.get(dim, second.sizes.get(dim)) == 1
            if not one_label and not (dim == "cause" and dim in first.dims and "m" not in second):
                raise InputError(f"{has} is split by {dim}, but {lacks} is not.")
    for one, other in zip(age_labels(first), age_labels(second), strict=True):
        if one != other:
            raise InputError(
                f"The two files differ in age: {names[0]} has {one} where {names[1]} has {other}."
            )
    data = xr.merge([first, second], join="exact", compat="equals")
    for name in data.data_vars:
        data[name] = data[name].broadcast_like(data, exclude=() if name in ("deaths", "m") else ("cause",))
    return data


def counts(data: xr.Dataset, name: str, *, hmd: bool = False) -> xr.Dataset:
    """Deaths and central exposure from any two of deaths, exposure and m."""
    if "m" in data:
        _require_rates(data["m"], name)
    if "deaths" not in data:
        exposure = data["exposure"]
        deaths = (data["m"] * exposure).where(exposure != 0, 0.0)
    elif "m" in data:
        deaths, exposure = data["deaths"], _exposure_from_rates(data, name)
    else:
        deaths = data["deaths"]
        exposure = data["exposure" if "exposure" in data else "initial_exposure"]
        _require_plausible(deaths, exposure, name)
        if "initial_exposure" in data:
            exposure = central_exposure(exposure, deaths)
    total = deaths.sum("cause") if "cause" in deaths.dims else deaths
    unexposed = (total > 0) & (exposure == 0)
    if hmd:
        rounded_away = unexposed & (total < HIGHEST_RATE * HMD_ROUNDING)
        exposure, unexposed = exposure.where(~rounded_away), unexposed & ~rounded_away
    if unexposed.any():
        raise InputError(f"{name}: there are deaths without exposure at {first_cell(unexposed)}.")
    if not (deaths.notnull() & exposure.notnull()).any():
        raise InputError(f"{name}: no cell has both deaths and exposure.")
    if (unknown := (total > 0) & exposure.isnull()).any():
        warn(f"{name}: deaths have no known exposure at {first_cell(unknown)}; such cells count as missing.")
    return xr.Dataset({"deaths": deaths, "exposure": exposure})


def _exposure_from_rates(data: xr.Dataset, name: str) -> xr.DataArray:
    deaths, rate = data["deaths"], data["m"]
    if "cause" in deaths.dims:
        known = deaths.notnull() & rate.notnull()
        deaths, rate = (values.where(known).sum("cause", min_count=1) for values in (deaths, rate))
    if (contradiction := (deaths == 0) & (rate > 0) & (data["age"] < CENTENARIAN)).any():
        raise InputError(f"{name}: there is a positive rate but no deaths at {first_cell(contradiction)}.")
    if (lost := (deaths == 0) & rate.notnull()).any():
        warn(
            f"{name}: a rate gives no exposure where nobody died, at {first_cell(lost)}. Such cells count as "
            "missing, which overstates mortality where they are many; use exposures if you have them."
        )
    exposure = (deaths / rate.where(rate > 0)).where(deaths > 0)
    # No deaths and no rate is 0 / 0: nobody was at risk.
    return exposure.where(~((deaths == 0) & rate.isnull()), 0.0)


def _require_plausible(deaths: xr.DataArray, exposure: xr.DataArray, name: str) -> None:
    total = deaths.sum("cause", min_count=1) if "cause" in deaths.dims else deaths
    known = total.notnull() & exposure.notnull() & (total + exposure > 0)
    young = known & (deaths["age"] < CENTENARIAN)
    judged, highest = (young, 1.0) if young.any() else (known, HIGHEST_RATE)
    if known.sum() > 1 and (total == exposure).where(known, True).all():
        raise InputError(f"{name}: deaths and exposure are the same numbers. Was one file given twice?")
    died, lived = float(total.where(judged).sum()), float(exposure.where(judged).sum())
    if died > highest * lived > 0 and ((total > exposure) & judged).sum() > judged.sum() / 2:
        raise InputError(
            f"{name}: {died:,.0f} deaths in {lived:,.0f} years of exposure. Are the two swapped, "
            f"or are the exposures in thousands? If they are rates, pass them as {how('rates', 'FILE')}."
        )


def _require_rates(rate: xr.DataArray, name: str) -> None:
    young = rate.where(rate["age"] < CENTENARIAN - 10)
    if (young > 1).sum() > young.count() / 4 or (rate > HIGHEST_RATE).sum() > rate.count() / 4:
        raise InputError(
            f"{name}: rates up to {float(rate.max()):,.6g} cannot be deaths per person-year. "
            "If they are scaled, say so in the header, as in 'mx per 1000'."
        )


def central_rates(data: xr.Dataset, name: str) -> xr.DataArray:
    """A table of m as it stands, or one of q as each group's mean force, −log(1 − q)/n.

    A table of q has the coordinate `closing_age`, by which life tables know to give those q back. It is the age at
    which q is 1, or else inf.
    """
    if "m" in data:
        rate = data["m"]
        _require_rates(rate, name)
    else:
        rate = _from_probabilities(data["q"], name)
    if not rate.count():
        raise InputError(f"{name} holds no rates.")
    return rate.rename("rate")


def _from_probabilities(q: xr.DataArray, name: str) -> xr.DataArray:
    if (q > 1).any():
        raise InputError(
            f"{name}: q is above 1 at {first_cell(q > 1)}. If it is scaled, say so in the header, as in 'qx per 1000'."
        )
    age, width = q["age"].reset_coords(drop=True), q["age_width"].reset_coords(drop=True)
    # A table may label its last single age as open, yet give it a one-year probability.
    rate = abs(xr.apply_ufunc(np.log1p, -q.where(q < 1))) / width.where(np.isfinite(width), 1.0)
    closes = (q == 1) & (age > age.where((q > 0) & (q < 1), -1).max("age"))
    if (stray := (q == 1) & ~closes).any():
        warn(f"{name}: q = 1 at {first_cell(stray)} is followed by lower ones, and is read as missing.")
    # Everybody in an open group dies there, so its q = 1 says nothing of when.
    closing_age = (age + width - 1).where(closes, np.inf).min("age")
    rate = rate.where(age < age.where(closes, np.inf).min("age"))
    if (sudden := (age == closing_age) & (rate.shift(age=1) < _HIGH_FORCE)).any():
        warn(
            f"{name}: q = 1 ends the table at {first_cell(sudden)}, where mortality is still low. If that age stands "
            "for all older ones, label it as in 85+."
        )
    if closes.any():
        finite = np.flatnonzero(rate.notnull().any([dim for dim in rate.dims if dim != "age"]))
        rate = rate.isel(age=slice(finite[-1] + 1 if len(finite) else 0))
    return rate.assign_coords(closing_age=closing_age.variable)
