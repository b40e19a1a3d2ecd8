"""R's objects as frames: data frames as they are, and matrices and arrays with one row for each cell."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mortzoo.data import limits
from mortzoo.data.text import MORTALITY, QUANTITIES, SEXES, key, words
from mortzoo.data.text.labels import axis_of

_DEEPEST = 4


class RTable(NamedTuple):
    #: As R would name it, with $ before an element of a list.
    name: str
    frame: pd.DataFrame
    title: str = ""


def tables_of(found: Any, name: str, depth: int = 0) -> Iterator[RTable]:
    if isinstance(found, pd.DataFrame):
        yield RTable(name, found)
    elif not isinstance(found, Mapping):
        if np.ndim(found) > 1 and (cells := _cells(found, {})) is not None:
            yield RTable(name, cells.rename("value").reset_index(), _quantity(name) or "")
    elif (kind := _word(found.get("type", ""))) in ("fertility", "migration"):
        return
    elif pieces := list(_pieces(found, {}, {})):
        yield RTable(name, _joined(pieces, found), "Population on 1 January" * (kind == "population"))
    elif depth < _DEEPEST:
        for label, item in found.items():
            yield from tables_of(item, f"{name}${label}".lstrip("$"), depth + 1)


def _word(vector: Any) -> str:
    return str(np.ravel(vector)[0]) if isinstance(vector, str | np.ndarray) and np.size(vector) else ""


def _quantity(label: str) -> str | None:
    word = key(label)
    if word in words.PEOPLE or word in ("nx", "nxt"):
        return "exposure"
    return MORTALITY[word] if MORTALITY.get(word) in QUANTITIES else None


def _pieces(
    found: Mapping[Any, Any], place: dict[str, str], axes: dict[str, Any]
) -> Iterator[tuple[dict[str, str], pd.Series]]:
    """Each matrix in nested lists, with what the names on the way to it say: its quantity, sex or population."""
    vectors = {
        label: item for label, item in found.items() if isinstance(item, np.ndarray) and item.ndim == 1
    }
    axes = axes | {
        axis: own for label, own in vectors.items() if (axis := MORTALITY.get(key(label))) in ("age", "year")
    }
    labels = [str(label) for label in found]
    by = (
        "sex"
        if all(key(label) in SEXES for label in labels if label not in map(str, vectors))
        else "population"
    )
    for label, item in zip(labels, found.values(), strict=True):
        quantity = None if "quantity" in place else _quantity(label)
        if "lx" in labels and label in ("dx", "ex", "Lx"):
            continue
        own = place | (
            {"quantity": quantity} if quantity else {by: f"{place.get(by, '')}/{label}".lstrip("/")}
        )
        if isinstance(item, Mapping):
            yield from _pieces(item, own, axes)
        elif "quantity" in own and (cells := _cells(item, axes)) is not None:
            yield own, cells


def _cells(matrix: Any, axes: dict[str, Any]) -> pd.Series | None:
    """Its numbers, indexed by age, year and whatever else it has. `axes` are the list's own ages and years."""
    if isinstance(matrix, pd.DataFrame):
        if axis_of(matrix.columns) not in ("age", "year"):
            return None
        numbered = list(map(str, matrix.index)) == [str(row + 1) for row in range(len(matrix))]
        matrix = xr.DataArray(
            matrix.to_numpy(float, na_value=np.nan),
            dims=("dim_0", "dim_1"),
            coords={"dim_1": list(matrix.columns)} | ({} if numbered else {"dim_0": list(matrix.index)}),
        )
    values = getattr(matrix, "values", matrix)
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
        return None
    limits.require_within(values.size, limits.GRID_CELLS, "The age-by-year grid", "cells")
    dims = getattr(matrix, "dims", range(values.ndim))
    named = [list(matrix[dim].values) if dim in getattr(matrix, "coords", ()) else None for dim in dims]
    labels: dict[str, Any] = {}
    for dim, own, size in zip(dims, named, values.shape, strict=True):
        axis = MORTALITY.get(key(dim)) or (own and axis_of(own))
        unused = [name for name in ("age", "year") if name in axes and name not in labels]
        unused.sort(key=lambda name: len(axes[name]) != size)  # ages come first, unless only the years fit
        axis = axis or (unused[0] if unused and not own else "population")
        if axis in axes:
            if len(axes[axis]) != size:
                raise ValueError(f"{len(axes[axis])} {axis}s, but a matrix of shape {values.shape}")
            # Only the names of the rows and columns tell of groups, or of an open last one.
            pairs = zip(own or axes[axis], axes[axis], strict=True)
            own = [name if re.search(r"\d[-+]", str(name)) else number for name, number in pairs]
        if own is None or axis in labels:
            return None
        labels[str(axis)] = own
    if "age" not in labels:
        return None
    if "year" not in labels and len(axes.get("year", ())) == 1:
        labels["year"] = list(axes["year"])
    index = pd.MultiIndex.from_product(
        [pd.Index(own, dtype=object) for own in labels.values()], names=list(labels)
    )
    return pd.Series(np.ma.filled(np.ma.asarray(values, dtype=float), np.nan).ravel(), index)


def _joined(pieces: list[tuple[dict[str, str], pd.Series]], found: Mapping[Any, Any]) -> pd.DataFrame:
    groups: dict[tuple[tuple[str, str], ...], dict[str, pd.Series]] = {}
    for place, cells in pieces:
        others = tuple(pair for pair in place.items() if pair[0] != "quantity")
        if place["quantity"] in (own := groups.setdefault(others, {})):
            raise ValueError(f"several matrices could be the {place['quantity']}")
        own[place["quantity"]] = cells
    frames = []
    for place_of, own in groups.items():
        first = next(iter(own.values())).index
        aligned = {
            name: cells.reorder_levels(first.names) if first.nlevels > 1 else cells
            for name, cells in own.items()
        }
        frames.append(pd.concat(aligned, axis=1, sort=False).reset_index().assign(**dict(place_of)))
    frame = pd.concat(frames, ignore_index=True)
    if _word(found.get("type", "")) == "initial":
        frame = frame.rename(columns={"exposure": "initial_exposure"})
    elif _word(found.get("type", "")) == "population":
        frame = frame.rename(columns={"exposure": "pop"})
    series = key(_word(found.get("series", "")))
    return frame.assign(sex=series) if series in SEXES and "sex" not in frame else frame
