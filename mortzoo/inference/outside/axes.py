"""Put one variable's draws on the graph's axes, by label wherever there are labels."""

from collections.abc import Hashable, Sequence
from itertools import permutations
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from mortzoo._errors import warn
from mortzoo._html import span


class OtherAxes(Exception):
    """Its message says how the axes differ."""


def on_graph_axes(graph: pm.Model, array: xr.DataArray, shape: Sequence[int], *, subset: bool) -> np.ndarray:
    """The values on (chain, draw, *shape). With `subset`, labels that the graph lacks are passed over."""
    dims = list(graph.named_vars_to_dims.get(array.name) or [None] * len(shape))
    own = [dim for dim in array.dims if dim not in ("chain", "draw")]
    if len(own) > len(dims):
        spare = [dim for dim in own if array.sizes[dim] == 1 and dim not in dims]
        array, own = array.squeeze(spare), [dim for dim in own if dim not in spare]
    fitting = []
    for order in permutations(own) if len(own) == len(dims) else ():
        pairs = zip(order, dims, shape, strict=True)
        places = {mine: _places(graph, array, mine, dim, size, subset) for mine, dim, size in pairs}
        if all(mine == dim or mine not in dims for mine, dim in zip(order, dims, strict=True)) and all(
            own is not None for own in places.values()
        ):
            fitting.append((order, places))
    # Axes that neither names nor labels tell apart must come in the graph's order.
    unnamed = [dim for dim in own if dim not in dims]
    in_order = [own for own in fitting if [dim for dim in own[0] if dim not in dims] == unnamed]
    if len(fitting := in_order or fitting) != 1:
        theirs = [_told(dim, array.sizes[dim], array.indexes.get(dim)) for dim in own]
        ours = [_told(dim, size, graph.coords.get(dim)) for dim, size in zip(dims, shape, strict=True)]
        raise OtherAxes(f"It has {_listed(theirs)}, and the graph has {_listed(ours)}.")
    [(order, places)] = fitting
    if (
        "age" in array.indexes
        and "age" in dims
        and not set(_keys(graph.coords["age"])) <= set(_keys(array.age))
    ):
        warn(
            f"The draws' ages, {span(array.age.values)}, are taken as positions for {span(graph.coords['age'])}."
        )
    return array.transpose("chain", "draw", *order).isel(places).values


def _places(
    graph: pm.Model, array: xr.DataArray, mine: Hashable, dim: str | None, size: int, subset: bool
) -> np.ndarray | None:
    """Where each entry of the graph's axis lies on the array's, or None if they are different axes."""
    length, wanted = array.sizes[mine], graph.coords.get(dim)
    if dim is not None and mine != dim and mine in ("age", "year"):
        return None
    labels = _keys(array[mine]) if mine in array.coords else _keys(range(length))
    where = {label: place for place, label in enumerate(labels)}
    if wanted is not None and mine in array.coords:
        if _keys(wanted) == labels:
            return np.arange(size)
        may_select = len(where) == length and (length == size or (subset and mine == dim))
        if may_select and set(_keys(wanted)) <= set(where):
            return np.array([where[label] for label in _keys(wanted)], int)
    if length != size:
        return None
    # ArviZ numbers an axis that was given no labels from 0, and Stan from 1.
    for first in (0,) if mine == dim else (0, 1):
        if set(numbers := _keys(range(first, first + size))) == set(where):
            return np.array([where[label] for label in numbers], int)
    return np.arange(size) if wanted is None else None


def _keys(labels: Any) -> list[str]:
    """Labels as text, so that 65, 65.0 and "65" are one age."""
    values = labels.to_index() if isinstance(labels, xr.DataArray) else labels
    return [f"{float(label):.12g}" if isinstance(label, Real) else str(label) for label in values]


def _told(dim: Hashable, size: int, labels: Any) -> str:
    return f"{dim or 'an axis'} of {size}" + (f" ({span(labels)})" if labels is not None and size else "")


def _listed(axes: list[str]) -> str:
    return " by ".join(axes) or "one number a draw"
