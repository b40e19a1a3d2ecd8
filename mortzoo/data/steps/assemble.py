"""From rows of cells to arrays on a complete grid of ages and years."""

from contextlib import suppress

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.data import limits
from mortzoo.data.naming import DIMS, first_cell, spans
from mortzoo.data.steps.cells import Cells
from mortzoo.data.steps.columns import CHECK, EXPOSURES
from mortzoo.data.steps.groups import complete_axis
from mortzoo.data.steps.repeats import BEFORE_CHANGE
from mortzoo.data.steps.selection import Selection, Span
from mortzoo.data.text import Table, how


def assemble(cells: Cells, selection: Selection, table: Table) -> xr.Dataset:
    """One variable for each quantity, and `listed`, which is true for the cells that had a row."""
    frame, dims = cells.selected, [dim for dim in DIMS if dim in cells.labels]
    coords: dict[str, np.ndarray] = {}
    widths: dict[str, tuple[str, np.ndarray]] = {}
    for dim in dims:
        if dim in ("age", "year"):
            coords[dim], own = _axis(cells, dim, getattr(selection, dim), table)
            widths |= {f"{dim}_width": (dim, own)} if dim == "age" or (own != 1).any() else {}
        else:
            coords[dim] = np.array(sorted(cells.labels[dim].query("selected")[dim]))
    limits.require_grid_size(table.name, {dim: len(own) for dim, own in coords.items()})
    shape = tuple(len(coords[dim]) for dim in dims)
    place = np.ravel_multi_index([pd.Index(coords[dim]).get_indexer(frame[dim]) for dim in dims], shape)
    data = xr.Dataset(coords={**coords, **widths})
    for quantity in cells.quantities:
        values = np.full(shape, np.nan)
        values.flat[place] = frame[quantity].to_numpy()
        data[quantity] = dims, values
        if quantity in (*EXPOSURES, BEFORE_CHANGE) and "cause" in dims:
            data[quantity] = _shared_by_causes(data[quantity], table.name)
        elif quantity == CHECK and "cause" in dims:
            data[quantity] = data[quantity].sum("cause", min_count=1)
    listed = np.zeros(shape, dtype=bool)
    listed.flat[place] = True
    return data.assign(listed=(dims, listed))


def _axis(cells: Cells, axis: str, span: Span | None, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """The whole table's ages or years within the span; or the selected cells', if the others are at fault."""
    groups = own = complete_axis(cells.selected, axis, table.name)
    with suppress(InputError):
        whole = complete_axis(cells.labels[axis], axis, table.name)
        given = set(map(tuple, cells.selected[[axis, f"{axis}_width"]].drop_duplicates().to_numpy()))
        groups = whole if given <= set(whole.items()) else own
    starts, widths = np.array(list(groups), dtype=int), np.array(list(groups.values()), dtype=float)
    kept = np.ones(len(starts), dtype=bool) if span is None else span.holds(starts, starts + widths - 1)
    starts, widths = starts[kept], widths[kept]
    absent = ~np.isin(starts, cells.selected[axis].unique())
    if absent.any() and table.answers.absent_rows is None:
        every = np.concatenate(
            [
                np.arange(s, s + min(w, 50), dtype=int)
                for s, w in zip(starts[absent], widths[absent], strict=True)
            ]
        )
        steps, advice = np.unique(np.diff(starts[~absent])), ""
        if axis == "year" and len(steps) == 1 and (~absent).sum() > 2:
            advice = f" If each of the others starts a period, pass {how('units', {'year': int(steps[0])})}."
        elif "deaths" in cells.quantities:
            advice = f" If nobody died there, pass {how('absent_rows', 'zero')}."
        table.warn(f"{table.name} has no rows for the {axis}s {spans(every)}, which are missing.{advice}")
    return starts, widths


def _shared_by_causes(exposure: xr.DataArray, name: str) -> xr.DataArray:
    highest, lowest = exposure.reduce(np.fmax.reduce, "cause"), exposure.reduce(np.fmin.reduce, "cause")
    differs = highest > lowest + 1e-9 * abs(highest.where(np.isfinite(highest), 0))
    if differs.any():
        raise InputError(f"{name}: the exposure differs between causes at {first_cell(differs)}.")
    return highest
