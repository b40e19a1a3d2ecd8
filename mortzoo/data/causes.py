"""Merge causes of death, and bridge a change in how they are classified."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice, require_count


def merge_causes(data: xr.Dataset, groups: Mapping[str, Iterable[str]] | None = None) -> xr.Dataset:
    """Add causes up, as in ``{"other": ["digestive", "genitourinary"]}``. Causes not named stay as they are.

    A group that bears the name of a cause takes that cause in. Without `groups`, every cause is added up and
    the result has no `cause`. A merged count is missing if any of its parts is.
    """
    causes = _causes(data)
    merged = data[["deaths", "exposure"]]
    if "cause" in merged.exposure.dims:
        merged["exposure"] = merged.exposure.max("cause")
    deaths, rest = merged.deaths, merged.drop_dims("cause").copy(deep=True)
    if groups is None:
        return rest.assign(deaths=deaths.sum("cause", skipna=False))
    if not isinstance(groups, Mapping):
        raise InputError("Give the groups by name, as in {'other': ['digestive', 'genitourinary']}.")
    target: dict[str, str] = {}
    for group, members in groups.items():
        names = [members] if isinstance(members, str) or not isinstance(members, Iterable) else list(members)
        if not names:
            raise InputError(f"The group {group!r} names no causes.")
        for name in map(str, names):
            require_choice("cause", name, causes)
            if target.setdefault(name, str(group)) != str(group):
                raise InputError(f"The cause {name!r} is in two groups, {target[name]!r} and {group!r}.")
    labels = np.array([target.get(cause, cause) for cause in causes])
    order = list(dict.fromkeys(labels.tolist()))
    sums = [deaths.isel(cause=labels == label).sum("cause", skipna=False) for label in order]
    return rest.assign(deaths=xr.concat(sums, "cause").transpose(*deaths.dims).assign_coords(cause=order))


def apply_comparability(data: xr.Dataset, factors: Mapping[str, float], *, until: int) -> xr.Dataset:
    """Multiply each named cause's deaths, in the years up to and including `until`, by its factor.

    Statistical offices publish such factors when a new revision of the ICD moves deaths between causes.
    The counts are not rounded, and their total is not held fixed.
    """
    causes = _causes(data)
    require_count("until", until, least=0)
    if "year" not in data.coords:
        raise InputError("Comparability factors need data by year.")
    if not hasattr(factors, "items"):
        raise InputError("Give the factors by cause, as in {'mental': 0.78}.")
    by_cause = dict.fromkeys(causes, 1.0)
    for cause, factor in factors.items():
        require_choice("cause", str(cause), causes)
        if not (isinstance(factor, Real) and 0 < factor < np.inf):
            raise InputError(f"The comparability factor of {cause} must be positive, not {factor!r}.")
        by_cause[str(cause)] = float(factor)
    scale = xr.DataArray(list(by_cause.values()), dims="cause").where(data.year <= until, 1)
    return data.copy(deep=True).assign(deaths=data.deaths * scale)


def _causes(data: Any) -> list[str]:
    if not (
        isinstance(data, xr.Dataset) and {"deaths", "exposure"} <= set(data) and "cause" in data.deaths.dims
    ):
        raise InputError("This needs a Dataset with exposure and deaths by cause, as mz.read returns.")
    causes = [str(cause) for cause in data.cause.values]
    if len(set(causes)) < len(causes):
        raise InputError(f"The data hold the cause {max(causes, key=causes.count)!r} twice.")
    return causes
