"""Rows that share a cell. They are an error, unless they are Lexis triangles or the sides of a change of territory."""

import numpy as np
import pandas as pd

from mortzoo._errors import InputError
from mortzoo.data.naming import DIMS, cell_name
from mortzoo.data.steps.groups import ADDITIVE
from mortzoo.data.steps.label_columns import holds_numbers, unexplained
from mortzoo.data.text import Table, how, listed

#: A population just before the change of territory on 1 January, with which the year before ends.
BEFORE_CHANGE = "before_change"
_HALVES = ("0", "1", "true", "false", "tl", "tu", "l", "u", "lower", "upper")


def _keys(cells: pd.DataFrame) -> list[str]:
    return [name for name in (*DIMS, "age_width", "year_width") if name in cells]


def _first(cells: pd.DataFrame, among: np.ndarray) -> pd.Series:
    return cells.iloc[[among.argmax()]].astype(object).iloc[0]  # which keeps whole numbers whole


def _are_triangles(cells: pd.DataFrame, quantities: list[str]) -> bool:
    """Whether cells come in two halves, told apart by a word such as "upper" or by the two possible years of birth."""
    if "triangle" not in cells or "year" not in cells or not set(quantities) <= set(ADDITIVE):
        return False
    closed = cells[np.isfinite(cells["age_width"])]
    lag = closed["year"] - closed["age"] - pd.to_numeric(closed["triangle"], errors="coerce")
    fits = closed["triangle"].isin(_HALVES).all() or ((lag == 0) | (lag == closed["age_width"])).all()
    return bool(fits and cells.groupby(_keys(cells)).size().max() == 2)


def require_distinct(cells: pd.DataFrame, table: Table, quantities: list[str]) -> None:
    keys = _keys(cells) + ["triangle"] * _are_triangles(cells, quantities)
    keys += ["side"] * ("side" in cells and quantities == ["exposure"])
    repeated = cells.duplicated(keys).to_numpy()
    if not repeated.any():
        return
    cell = _first(cells, repeated)
    pair = cells[(cells[keys] == cell[keys]).all(axis=1)].iloc[:2]
    rows = table.rows.iloc[pair["row"].to_numpy()]
    differing = [at for at in unexplained(table) if rows.iloc[0, at] != rows.iloc[1, at]]
    differing += table.named("triangle")
    differing.sort(key=lambda at: holds_numbers(table.column(at)))
    absent = [dim for dim in DIMS[::-1] if dim not in cells]
    hint = ""
    if absent and differing:
        name = "year" if "year" in absent and holds_numbers(table.column(differing[0])) else absent[0]
        header = table.rows.columns[differing[0]] or differing[0] + 1
        hint = (
            f" They differ in {listed(table.rows.columns[differing], 4)}. Say what that is, as in "
            f"{how('columns', {name: header})}."
        )
    elif differing:
        hint = f" They differ in {listed(table.rows.columns[differing], 4)}. Keep one value of that, or add them up."
    raise InputError(
        f"{table.name} has a duplicate cell: {cell_name(cell)} is in row {pair.index[0]} and again in row "
        f"{pair.index[1]}.{hint}"
    )


def joined(cells: pd.DataFrame, quantities: list[str], table: Table) -> tuple[pd.DataFrame, list[str]]:
    """One row for each cell, and the quantities that it then has."""
    keys = _keys(cells)
    if "side" in cells and quantities == ["exposure"] and (before := cells["side"] < 0).any():
        cells = cells.assign(
            **{BEFORE_CHANGE: cells["exposure"].where(before)}, exposure=cells["exposure"].mask(before)
        )
        quantities = [*quantities, BEFORE_CHANGE]
        found = cells.groupby(keys, sort=False)[quantities].transform("max")
    elif _are_triangles(cells, quantities):
        grouped = cells.groupby(keys, sort=False)[quantities]
        halves = grouped.transform("size").to_numpy()
        found = grouped.transform("sum").where(grouped.transform("count").eq(halves, axis=0).to_numpy())
        table.note("Labels", "the two Lexis triangles of each cell are added up")
        lone = (halves == 1) & np.isfinite(cells["age_width"].to_numpy())
        if lone.any() and table.answers.absent_rows != "zero":
            found.iloc[lone] = np.nan
            table.warn(
                f"{table.name}: {lone.sum():,} cells have only one of their two Lexis triangles, and are missing. The "
                f"first is {cell_name(_first(cells, lone))}. If the other is empty, pass {how('absent_rows', 'zero')}."
            )
    else:
        return cells[keys + quantities], quantities
    cells = cells[keys].assign(**{name: found[name].to_numpy() for name in quantities})
    return cells[~cells.duplicated(keys)], quantities
