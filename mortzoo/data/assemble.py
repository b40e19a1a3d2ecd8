"""From rows of cells to arrays on a complete grid of ages and years."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError, warn
from mortzoo.data import limits
from mortzoo.data.export import age_label
from mortzoo.data.text import each, how, is_total

DIMS = ("age", "year", "sex", "cause", "population")
EXPOSURES = ("exposure", "initial_exposure")


def assemble(cells: pd.DataFrame, name: str) -> xr.Dataset:
    """One variable for each quantity, and `listed`, which is true for the cells that had a row."""
    cells = _without_cause_totals(cells, name)
    dims = [dim for dim in DIMS if dim in cells]
    ages, widths = _age_groups(cells, name)
    coords: dict[str, np.ndarray] = {"age": ages}
    if "year" in dims:
        coords["year"] = _years(cells, name)
    coords |= {dim: np.array(sorted(cells[dim].unique())) for dim in dims if dim not in coords}
    shape = tuple(len(coords[dim]) for dim in dims)
    sizes = " × ".join(f"{size:,} {dim} labels" for dim, size in zip(dims, shape, strict=True))
    limits.require_within(math.prod(shape), limits.GRID_CELLS, f"The grid of {name}, {sizes},", "cells")
    place = np.ravel_multi_index([pd.Index(coords[dim]).get_indexer(cells[dim]) for dim in dims], shape)
    _require_distinct(cells, place, dims, name)
    data = xr.Dataset(coords={**coords, "age_width": ("age", widths)})
    for quantity in cells.columns.difference([*DIMS, "age_width"], sort=False):
        values = np.full(shape, np.nan)
        values.flat[place] = cells[quantity].to_numpy()
        data[quantity] = dims, values
        if quantity in EXPOSURES and "cause" in dims:
            data[quantity] = _shared_by_causes(data[quantity], name)
    listed = np.zeros(shape, dtype=bool)
    listed.flat[place] = True
    return data.assign(listed=(dims, listed))


def cell_name(labels: Mapping[Any, Any]) -> str:
    return ", ".join(f"{dim} {labels[dim]}" for dim in DIMS if dim in labels)


def first_cell(mask: xr.DataArray) -> str:
    """The first true cell, and how many more there are."""
    place = np.unravel_index(mask.values.argmax(), mask.shape)
    others = int(mask.sum()) - 1
    first = cell_name({dim: mask[dim].values[at] for dim, at in zip(mask.dims, place, strict=True)})
    return first + (f" and {others:,} more" if others else "")


def _require_distinct(cells: pd.DataFrame, place: np.ndarray, dims: list[str], name: str) -> None:
    repeats = pd.Index(place).duplicated()
    if repeats.any():
        first, second = np.flatnonzero(place == place[repeats.argmax()])[:2]
        absent = [dim for dim in DIMS if dim not in dims]
        hint = (
            f" If a column tells them apart, name it, as in {how('columns', {absent[0]: 'HEADER'})}."
            if absent
            else ""
        )
        raise InputError(
            f"{name} has a duplicate cell: {cell_name({dim: cells[dim].iloc[first] for dim in dims})} "
            f"is in row {cells.index[first]} and again in row {cells.index[second]}.{hint}"
        )


def _without_cause_totals(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    if "cause" not in cells:
        return cells
    is_sum = each(cells["cause"], is_total, bool)
    if is_sum.all() or not is_sum.any():
        return cells
    if "deaths" in cells:
        keys = [dim for dim in DIMS if dim in cells and dim != "cause"]
        stated, summed = (cells[rows].groupby(keys)["deaths"].sum(min_count=1) for rows in (is_sum, ~is_sum))
        if differing := int(((stated - summed.reindex(stated.index)).abs() > 1e-6 * stated).sum()):
            warn(
                f"{name}: the rows for all causes are left out, and in {differing:,} cells they differ from "
                "the sum of the causes, so the causes overlap or do not cover all deaths."
            )
    return cells[~is_sum]


def _shared_by_causes(exposure: xr.DataArray, name: str) -> xr.DataArray:
    highest, lowest = exposure.reduce(np.fmax.reduce, "cause"), exposure.reduce(np.fmin.reduce, "cause")
    differs = highest - lowest > 1e-9 * highest
    if differs.any():
        raise InputError(f"{name}: the exposure differs between causes at {first_cell(differs)}.")
    return highest


def _years(cells: pd.DataFrame, name: str) -> np.ndarray:
    present = np.sort(cells["year"].unique())
    gaps = np.diff(present)
    if len(gaps) and gaps.max() > limits.YEAR_GAP:
        before, after = present[gaps.argmax() :][:2]
        stray = max(before, after, key=lambda year: ((cells["year"] != year).sum(), abs(year - 2000)))
        raise InputError(
            f"{name}, row {cells.index[cells['year'] == stray][0]}: is the year {stray} mistyped? Nothing "
            f"lies between {before} and {after}, and the limit on such a gap is {limits.YEAR_GAP} years."
        )
    years = np.arange(present[0], present[-1] + 1)
    if len(years) > len(present):
        warn(f"{name} has no rows for the years {spans(np.setdiff1d(years, present))}, which are missing.")
    return years


def spans(values: Any) -> str:
    """Sorted labels in short: 1914-1918, 1940."""
    values = np.asarray(values)
    if values.dtype.kind in "iu":
        runs = np.split(values, np.flatnonzero(np.diff(values) != 1) + 1)
        values = [f"{run[0]}-{run[-1]}" if len(run) > 1 else run[0] for run in runs]
    return ", ".join(map(str, values[:8])) + (", ..." if len(values) > 8 else "")


def _age_groups(cells: pd.DataFrame, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Lower bounds and widths that cover the ages without gap or overlap."""
    seen = cells[["age", "age_width"]].drop_duplicates().sort_values("age", kind="stable")
    lower, widths = seen["age"].to_numpy(), seen["age_width"].to_numpy(copy=True)
    bare = np.isnan(widths)
    steps = np.diff(lower)
    regular = steps[2:] if list(lower[:3]) == [0, 1, 5] and len(lower) > 3 else steps
    if bare[:-1].all() and len(regular) and regular[0] > 1 and (regular == regular[0]).all():
        widths = np.where(bare, np.append(steps, steps[-1]), widths)
        warn(
            f"{name} lists only the ages {spans(lower)}, which are read as the starts of groups, the last "
            f"being {age_label(lower[-1], widths[-1])}. Label ages as 50-54 or 85+ to say otherwise."
        )
    else:
        widths[bare] = 1
    groups: dict[int, float] = {}
    absent: list[int] = []
    for at, (age, width) in enumerate(zip(lower, widths, strict=True)):
        if at and (age, width) != (lower[at - 1], widths[at - 1]):
            end = lower[at - 1] + widths[at - 1]
            if age < end:
                one, other = (f"{age_label(lower[i], widths[i])} (row {seen.index[i]})" for i in (at - 1, at))
                raise InputError(f"{name}: the age groups {one} and {other} overlap.")
            gap = int(age - end)
            regular = width == widths[at - 1] and gap % width == 0
            step = int(width) if regular else 1 if widths[at - 1] == 1 else gap
            groups |= dict.fromkeys(range(int(end), age, max(step, 1)), step)
            absent += range(int(end), age)
        groups[age] = width
    if absent:
        warn(f"{name} has no rows for the ages {spans(absent)}, which are missing.")
    return np.array(list(groups), dtype=int), np.array(list(groups.values()), dtype=float)
