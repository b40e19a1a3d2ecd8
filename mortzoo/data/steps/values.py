"""The numbers of the selected cells, in plain units."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from mortzoo.data.steps import groups, titles
from mortzoo.data.steps.columns import CHECK, IMPROVEMENT
from mortzoo.data.steps.row_labels import ALL
from mortzoo.data.text import Table, each, plain
from mortzoo.data.text.numbers import numbers, rough_numbers

#: From this age on, a few impossible cells become missing.
OLDEST = 90
_RATES = ("m", "q", "value", IMPROVEMENT)


def _pieces(cells: pd.DataFrame, quantity: str, table: Table) -> Iterator[tuple[int, np.ndarray, pd.Series]]:
    """For each of a quantity's columns: its position, which cells it serves, and what it holds for them."""
    rows = cells["row"].to_numpy()
    for at, served in cells.groupby(quantity).indices.items():
        if at >= 0:
            yield at, served, table.column(at).iloc[rows[served]]


def rough(cells: pd.DataFrame, quantity: str, table: Table) -> np.ndarray:
    """A quantity as it is written, and NaN where it is no number."""
    found, pieces = np.full(len(cells), np.nan), list(_pieces(cells, quantity, table))
    for (_, served, _), own in zip(pieces, rough_numbers(table, [piece[2] for piece in pieces]), strict=True):
        found[served] = own
    return found


def with_dashes_settled(table: Table, cells: pd.DataFrame, quantities: list[str]) -> Table:
    """Read dashes as zeros, if the table's own totals add up without them."""
    is_sum = (cells["age"] == ALL).to_numpy()
    if not is_sum.any() or "-" in map(plain, table.answers.codes):
        return table
    slices, agrees = groups.slice_numbers(cells), []
    for quantity in set(quantities) & {*groups.ADDITIVE, "value"}:
        dash = np.zeros(len(cells), dtype=bool)
        for _, served, column in _pieces(cells, quantity, table):
            dash[served] = each(column, lambda cell: plain(cell) == "-", bool)
        if dash.any():
            own = np.nan_to_num(rough(cells, quantity, table))
            gap, dashes, totals = (
                np.bincount(slices, part) for part in (np.where(is_sum, own, -own), dash, is_sum)
            )
            judged = (dashes > 0) & (totals > 0)
            agrees.append(own[is_sum & judged[slices]].any() and (abs(gap[judged]) < 0.5).all())
    if not (agrees and all(agrees)):
        return table
    table.note("Labels", "a dash is zero, since the totals add up without it")
    return replace(table, answers=replace(table.answers, codes={**table.answers.codes, "-": 0}))


def with_numbers(
    cells: pd.DataFrame, quantities: list[str], table: Table, beyond: np.ndarray
) -> pd.DataFrame:
    """Replace each quantity's positions by its numbers. The cells `beyond` the selection lend only their exposure."""
    cells = cells.assign(**{name: cells[name].mask(beyond, -1) for name in quantities if name != "exposure"})
    found = {name: np.full(len(cells), np.nan) for name in quantities}
    if CHECK in quantities:  # which is only evidence, as is the population beyond
        found[CHECK] = rough(cells, CHECK, table)
        found["exposure"][beyond] = rough(cells[beyond], "exposure", table)
        cells = cells.assign(exposure=cells["exposure"].mask(beyond, -1))
    held = [name for name in quantities if name != CHECK]
    pieces = [(name, *piece) for name in held for piece in _pieces(cells, name, table)]
    read = numbers(
        table,
        [column for *_, column in pieces],
        percent=set(held) <= set(_RATES),
        signed=True,
        beside=[
            table.column(at)
            for at, own in enumerate(table.meanings)
            if own.label or own.name in held or own.sex
        ],
        infinite={place for place, piece in enumerate(pieces) if piece[0] == "m"},
    )
    units: dict[tuple[str, float], float] = {}
    is_old = cells["age"].to_numpy() >= OLDEST
    for (name, at, served, column), own in zip(pieces, read, strict=True):
        if name != IMPROVEMENT:
            table.refuse(
                column, np.isinf(own) & ~is_old[served], "is not a number. Write a missing value as NA."
            )
            table.refuse(column, (own < 0) & ~is_old[served], "is negative.")
            own = np.where(own < 0, -np.inf, own)  # so that no sum hides it
        in_header = table.meanings[at].scale
        if (name, in_header) not in units:
            has_percent = name in _RATES and column.astype(str).str.endswith("%").any()
            units[name, in_header] = titles.unit(table, name, in_header, held, has_percent)
        found[name][served] = own * units[name, in_header]
        if name == "exposure" and CHECK in quantities and at == pieces[-1][1]:
            found[name][beyond] *= units[name, in_header]
    for (name, _), unit in units.items():
        table.note("Units", f"{name}: " + ("as written" if unit == 1 else f"as written × {unit:,.7g}"))
    return cells.drop(columns="row").assign(**found)
