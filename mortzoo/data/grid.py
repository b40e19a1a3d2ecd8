"""Check a selection of data and lay it out as the grid that a model is fitted to."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.data.periods import at_middle_years, middle_years, tell_of_periods

MAX_YEAR_SPAN = 1_000


def to_grid(data: xr.Dataset, dims: Sequence[str] = ("age", "year")) -> xr.Dataset:
    """A checked copy on exactly `dims`, in that order, with sorted ages and every year from first to last."""
    if not isinstance(data, xr.Dataset) or not {"deaths", "exposure"} <= set(data.data_vars):
        raise InputError("The data must be a Dataset with `deaths` and `exposure`, as mz.read returns.")
    data = at_middle_years(data)
    if _is_laid_out(data, dims):  # the usual case, and xarray's reindexing would outlast a whole ML fit
        return _checked_copy(data[["deaths", "exposure"]])
    grid = data[["deaths", "exposure"]].astype(float)
    for dim in dims:
        if dim not in grid.coords:
            advice = " If they are for one year or period, label it, as in data.assign_coords(year=2019)."
            raise InputError(
                f"This model needs data by {dim}, and these have no `{dim}` coordinate.{advice * (dim == 'year')}"
            )
        if dim not in grid.dims:
            grid = grid.expand_dims(dim)
            if dim == "age" and "age_width" in grid.coords:
                grid = grid.assign_coords(age_width=("age", [float(grid.age_width)]))
    for axis, size in grid.sizes.items():
        if size == 0:
            raise InputError(f"The selection is empty: it holds no {axis}. Check the range you selected.")
        if axis not in dims and size > 1:
            labels = [str(label) for label in grid[axis].values]
            raise InputError(
                f"The data hold {size} values of {axis} ({', '.join(labels[:6])}) and this model takes one. "
                f"Select it, as in data.sel({axis}={labels[0]!r}) or --{axis} {labels[0]}."
            )
    grid = _complete_axes(grid.squeeze([axis for axis in grid.dims if axis not in dims]))
    if "year" not in grid.exposure.dims:
        grid["exposure"] = grid.exposure.expand_dims(year=grid.year)
    return _checked_copy(grid.transpose(*dims))


def _checked_copy(grid: xr.Dataset) -> xr.Dataset:
    # One order in memory, since it sets the last bits of sums, and with them a seed's draws.
    grid = grid.copy(
        deep=True, data={name: np.array(array, float, order="C") for name, array in grid.items()}
    )
    _check_cells(grid)
    return grid


def _is_laid_out(data: xr.Dataset, dims: Sequence[str]) -> bool:
    arrays = data.variables
    cells = arrays["deaths"], arrays["exposure"]
    if any(array.dims != tuple(dims) or array.dtype.kind not in "iuf" for array in cells):
        return False
    if tuple(dims) != ("age", "year") or not all(dim in data.xindexes for dim in dims):
        return False
    age, year = arrays["age"].values, arrays["year"].values
    whole = age.dtype == year.dtype == "int64" and age.size > 0 and 0 < year.size <= MAX_YEAR_SPAN
    return bool(whole and (np.diff(age) > 0).all() and (np.diff(year) == 1).all())


def _complete_axes(grid: xr.Dataset) -> xr.Dataset:
    for axis, labels in grid.indexes.items():
        if labels.has_duplicates:
            raise InputError(f"The data hold {axis} {labels[labels.duplicated()][0]} twice.")
    for name in ("age", "year"):
        values = grid[name].values
        if values.dtype.kind not in "iuf" or np.any(values % 1 != 0):
            raise InputError(f"Each {name} must be a whole number, but the data hold {values[:3].tolist()}.")
        grid = grid.assign_coords({name: values.astype("int64")}).sortby(name)
    first, last = int(grid.year[0]), int(grid.year[-1])
    if last - first > MAX_YEAR_SPAN:
        raise InputError(f"The years run from {first} to {last}, past the limit of {MAX_YEAR_SPAN:,} years.")
    return grid.reindex(year=np.arange(first, last + 1))


def _check_cells(grid: xr.Dataset) -> None:
    deaths, exposure = (grid.variables[name].values for name in ("deaths", "exposure"))
    if deaths.min() >= 0 and exposure.min() > 0 and max(deaths.max(), exposure.max()) < np.inf:
        return
    for name in ("deaths", "exposure"):
        refuse_cells(grid[name] < 0, f"Negative {name}")
        refuse_cells(abs(grid[name]) == np.inf, f"Infinite {name}")
    refuse_cells((grid.deaths > 0) & (grid.exposure == 0), "Deaths without exposure")
    if not usable(grid).any():
        raise InputError("The selection is empty: every cell is missing or has no exposure.")


def refuse_cells(faulty: xr.DataArray, fault: str, advice: str = "") -> None:
    """Raise an error that names the first faulty cell, if there is one."""
    places = np.argwhere(faulty.values)
    if len(places):
        cell = ", ".join(
            f"{dim} {faulty[dim].values[i]}" for dim, i in zip(faulty.dims, places[0], strict=True)
        )
        others = f" and in {len(places) - 1:,} more cells" if len(places) > 1 else ""
        raise InputError(f"{fault} at {cell}{others}. {advice}".strip())


def usable(grid: xr.Dataset) -> xr.DataArray:
    """Which cells enter the likelihood."""
    return grid.deaths.notnull() & (grid.exposure > 0)


def report_dropped(grid: xr.Dataset) -> None:
    """Say in one message how many cells drop out of the likelihood."""
    tell_of_periods(grid)
    grid = middle_years(grid)
    dropped = int((~usable(grid)).sum())
    if dropped:
        missing = int((grid.deaths.isnull() | grid.exposure.isnull()).sum())
        warn(
            f"{dropped:,} of {grid.deaths.size:,} cells are left out of the likelihood: "
            f"{missing:,} missing and {dropped - missing:,} with zero exposure."
        )


def age_widths(data: xr.Dataset | xr.DataArray, last: float | None = None) -> np.ndarray:
    """The width of each age group. With no `age_width`, the last is `last`, or as wide as the one before."""
    if "age_width" in data.coords:
        return np.broadcast_to(data["age_width"].values, data["age"].shape).astype(float)
    steps = np.diff(data["age"].values).astype(float)
    return np.append(steps, last or (steps[-1] if steps.size else 1))


def as_floats(given: Any, refusal: str = "") -> np.ndarray:
    """What is not numbers is refused in these words and by its type, or without them becomes NaN."""
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        if refusal:
            raise InputError(f"{refusal}, not {type(given).__name__}.") from None
        return np.array(np.nan)


def crude_rates(data: xr.Dataset) -> xr.DataArray:
    """Deaths from all causes over exposure, which stays beside them as a coordinate."""
    rate = all_causes(data["deaths"]) / data["exposure"].where(data["exposure"] > 0)
    return rate.assign_coords(exposure=data["exposure"].variable).rename("rate")


def all_causes(deaths: xr.DataArray) -> xr.DataArray:
    """The sum over causes, if there are any. It is missing where a cause is."""
    return deaths.sum("cause", skipna=False) if "cause" in deaths.dims else deaths
