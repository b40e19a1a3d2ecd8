"""Reshape a table of any layout to one row for each cell, keep the selected ones, and only then read their numbers."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mortzoo._errors import InputError, require_choice
from mortzoo.data import limits
from mortzoo.data.formats.wonder import is_wonder
from mortzoo.data.naming import DIMS, amount, spans
from mortzoo.data.steps import groups, repeats, row_labels, titles, values
from mortzoo.data.steps.columns import Layout
from mortzoo.data.steps.nested_causes import exclusive_causes
from mortzoo.data.steps.row_labels import ALL, NOT_KNOWN, OPEN, Fault
from mortzoo.data.steps.selection import EMPTY, Selection, Span
from mortzoo.data.text import Table


@dataclass(frozen=True)
class Cells:
    #: Labels and quantities of the selected cells, indexed by the file's row numbers.
    selected: pd.DataFrame
    quantities: list[str]
    #: For each axis, the labels of the whole table, and whether each is selected.
    labels: dict[str, pd.DataFrame]


def to_cells(layout: Layout, selection: Selection, margin: Span | None = None) -> Cells:
    """`margin` is a wider run of years, in which the exposures alone are read."""
    table = row_labels.without_total_rows(layout.table, [measure.at for measure in layout.measures])
    labels, faults = row_labels.row_labels(table)
    cells = _melted(labels, replace(layout, table=table))
    table = values.with_dashes_settled(table, cells, layout.quantities)
    if (sums := cells["age"] == ALL).any():
        table.note("Left out", "the totals over all ages")
        cells = cells[~sums]
    if cells.empty:
        raise InputError(f"{table.name} has totals only, and no rows by age and year.")
    cells = _without_partial_years(_with_open_ages(cells, layout.quantities, table), selection, table)
    for axis in ("age", "year"):
        if axis in cells:
            cells = cells.assign(**{f"{axis}_width": groups.settled_widths(cells, axis, table)})
    if layout.across == "age" and "year" in cells and not faults and cells["year"].max() < 1000:
        raise InputError(f"{table.name} has no four-digit years, so its ages cannot be told from its years.")

    known = {axis: _known(cells, axis) for axis in DIMS if axis in cells}
    outside = {
        axis: _outside(cells, axis, own, selection, margin, faults, table) for axis, own in known.items()
    }
    wanted = ~np.any(list(outside.values()), axis=0)
    table.require_aligned(cells.index[wanted])
    placed = np.all(list(known.values()), axis=0) & ~_faulty(cells, faults, wanted, selection, table)
    _tell_of_unknown(cells[wanted], layout.quantities[0], table)
    axes = {
        axis: cells[[axis, *cells.filter([f"{axis}_width"])]].assign(selected=~own)[placed].drop_duplicates()
        for axis, own in outside.items()
    }
    cells = cells[wanted & placed]
    if cells.empty:
        raise InputError(EMPTY)
    _require_small_grid(cells, axes, table)
    repeats.require_distinct(cells, table, layout.quantities)
    beyond = np.zeros(len(cells), dtype=bool)
    if margin and selection.year and "year" in cells:
        beyond = ~selection.year.holds(cells["year"].to_numpy(), cells["year"].to_numpy())
    cells = values.with_numbers(cells, layout.quantities, table, beyond)
    cells, quantities = repeats.joined(cells, layout.quantities, table)
    cells = groups.without_subtotals(cells, quantities, table)
    if "cause" in cells:
        causes = exclusive_causes(cells, axes["cause"]["cause"].tolist(), table)
        cells, axes["cause"] = (own[own["cause"].isin(causes)] for own in (cells, axes["cause"]))
    return Cells(cells, quantities, axes)


def _melted(labels: pd.DataFrame, layout: Layout) -> pd.DataFrame:
    """A cell for each row and each sex and label across. A quantity's entry is its column's position, or -1."""
    table, rows = layout.table, len(labels)
    blocks: dict[tuple[str | None, str], dict[str, int]] = {}
    for measure in layout.measures:
        blocks.setdefault((measure.sex, measure.label), {})[measure.quantity] = measure.at
    most = limits.GRID_CELLS if layout.across else limits.TABLE_CELLS
    limits.require_within(rows * len(blocks), most, table.name, "cells")
    row = np.tile(np.arange(rows), len(blocks))
    across: dict[str, object] = {
        name: [block.get(name, -1) for block in blocks.values()] for name in layout.quantities
    }
    if layout.measures[0].sex:
        across["sex"] = np.array([sex for sex, _ in blocks], dtype=object)
    if layout.across:
        read = row_labels.ages if layout.across == "age" else row_labels.years
        across |= read([label for _, label in blocks])
    cells = labels.iloc[row].assign(
        row=row, **{name: np.repeat(np.asarray(own), rows) for name, own in across.items()}
    )
    return cells.set_axis(table.rows.index[row])


def _with_open_ages(cells: pd.DataFrame, quantities: list[str], table: Table) -> pd.DataFrame:
    """An open group that does not say where it starts follows the last age that its own year gives."""
    is_open = (cells["age"] == OPEN).to_numpy()
    if not is_open.any():
        return cells
    ends = (cells["age"] + cells["age_width"].fillna(1)).to_numpy()
    closed = (cells["age"] >= 0).to_numpy() & np.isfinite(ends)
    if not closed.any():
        raise InputError(f"{table.name} has an open age group, and no other ages to show where it starts.")
    slices, given = groups.slice_numbers(cells), closed & ~np.isnan(values.rough(cells, quantities[0], table))
    starts = np.zeros(slices.max() + 1)
    np.maximum.at(starts, slices[given], ends[given])
    start = starts[slices]
    unplaced = is_open & (start == 0)
    ages = np.where(is_open, np.where(unplaced, ends[closed].max(), start), cells["age"]).astype(int)
    return cells.assign(age=ages, **{name: cells[name].mask(unplaced, -1) for name in quantities})


def _without_partial_years(cells: pd.DataFrame, selection: Selection, table: Table) -> pd.DataFrame:
    if "year" not in cells or not cells["partial"].any():
        if "deaths" in cells and selection.year is None and not is_wonder(table):
            titles.tell_of_partial_year(table)
        return cells
    years = np.unique(cells["year"][cells["partial"]])
    found = f"{table.name} covers only a part of {spans(years)}"
    if cells["partial"].all():
        raise InputError(f"{found}, and the models need whole years.")
    if selection.year is None or selection.year.holds(years, years).any():
        table.warn(f"{found}, which is left out: its deaths would be set against a whole year's exposure.")
    return cells[~cells["partial"]]


def _known(cells: pd.DataFrame, axis: str) -> np.ndarray:
    return (cells[axis] >= 0 if axis in ("age", "year") else ~cells[axis].isin(["", "?"])).to_numpy()


def _outside(
    cells: pd.DataFrame,
    axis: str,
    known: np.ndarray,
    selection: Selection,
    margin: Span | None,
    faults: list[Fault],
    table: Table,
) -> np.ndarray:
    """The cells whose label on this axis is known, and is not wanted."""
    wanted = margin if axis == "year" and margin else getattr(selection, axis, None)
    if wanted is None:
        return np.zeros(len(cells), dtype=bool)
    labels = cells[axis].to_numpy()
    is_absent = not isinstance(wanted, Span) and not (labels == wanted).any()
    for fault in faults:  # the wanted rows may be just those that cannot be read
        if fault.axis == axis and (is_absent or not known.any()):
            table.refuse(fault.column, fault.rows, fault.problem)
    if not isinstance(wanted, Span):
        require_choice(axis, wanted, sorted(pd.unique(labels[known])))
        return known & (labels != wanted)
    ends = labels + cells[f"{axis}_width"].to_numpy() - 1
    if known.any():
        wanted.require_within(axis, labels[known], ends[known])
    return known & ~wanted.holds(labels, np.where(known, ends, -1))


def _faulty(
    cells: pd.DataFrame, faults: list[Fault], wanted: np.ndarray, selection: Selection, table: Table
) -> np.ndarray:
    """Refuse the labels that cannot be read, unless the selection may well leave their rows out."""
    row, faulty = cells["row"].to_numpy(), np.zeros(len(cells), dtype=bool)
    for fault in faults:
        faulty |= fault.rows[row]
        rows = fault.rows & np.isin(np.arange(len(fault.rows)), row[wanted])
        if getattr(selection, fault.axis, None) is None:
            table.refuse(fault.column, rows, fault.problem)
        elif rows.any():
            table.warn(
                f"{table.name}: {rows.sum():,} rows whose {fault.axis} cannot be read are taken to lie outside the "
                f"selection. The first is row {fault.column.index[rows][0]}, with {fault.column[rows].iloc[0]!r}."
            )
    return faulty


def _tell_of_unknown(cells: pd.DataFrame, quantity: str, table: Table) -> None:
    for axis, mark in (("age", NOT_KNOWN), ("sex", "?")):
        if axis in cells and not (own := cells[cells[axis] == mark]).empty:
            if "sex" in own and axis == "age" and (own["sex"] == "total").any():
                own = own[own["sex"] == "total"]
            total = np.nansum(values.rough(own, quantity, table))
            message = (
                f"the rows of unknown {axis} are left out, which hold {amount(total)} ({quantity}) in all."
            )
            if total:
                table.warn(f"{table.name}: {message}")
            else:
                table.note("Left out", f"the rows of unknown {axis}, which are empty")


def _require_small_grid(cells: pd.DataFrame, axes: dict[str, pd.DataFrame], table: Table) -> None:
    """Refuse early what `assemble` would refuse."""
    sizes = {axis: (own if axis == "cause" else cells)[axis].nunique() for axis, own in axes.items()}
    limits.require_grid_size(table.name, sizes)
