"""The time series behind a projection, for a caller that wants them besides the rates that `project` returns."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import numpy as np
import pymc as pm
import xarray as xr

from mortzoo._errors import InputError
from mortzoo.models.core.evaluation import labelled
from mortzoo.models.core.future import Future
from mortzoo.models.core.notes import notes
from mortzoo.models.core.roles import parameter_behind

# A model's own `project`, or its reference's, may stand between the caller and the rule that makes the paths.
_WANTED: ContextVar[dict[str, xr.DataArray] | None] = ContextVar("indices", default=None)


@contextmanager
def collected_indices(wanted: bool) -> Iterator[dict[str, xr.DataArray]]:
    """Gathers by name, if they are `wanted`, the series of every projection that is made inside it."""
    found: dict[str, xr.DataArray] = {}
    token = _WANTED.set(found if wanted else None)
    try:
        yield found
    finally:
        _WANTED.reset(token)


def offer_indices(future: Future, posterior: xr.Dataset, dims: tuple[str, ...]) -> None:
    """If they are wanted, note each series that people read, and each part of the log rate, over all the years."""
    if (found := _WANTED.get()) is None:
        return
    graph = future.graph
    for name, own in graph.named_vars_to_dims.items():
        if {"year", "cohort"} & set(own) and None not in own and not parameter_behind(graph, name):
            with suppress(InputError):  # what is inside a series that goes on by its own rule has no future
                path, past = future.ahead(graph[name]), future.draws.get(name)
                if past is not None and np.allclose(path[tuple(map(slice, past.shape))], past):
                    found[name] = _on_axes(graph, path, posterior, own)
    for name, part in notes(graph).parts.items():
        found[name] = labelled_part(graph, future.ahead(part), posterior, dims)


def labelled_part(
    graph: pm.Model, values: np.ndarray, posterior: xr.Dataset, dims: tuple[str, ...]
) -> xr.DataArray:
    """Flat draws of a part of the log rate, on those of `dims` along which it varies."""
    sizes = dict(zip(dims[::-1], values.shape[:0:-1], strict=False))
    kept = tuple(dim for dim in dims if sizes.get(dim) == len(graph.coords[dim]))
    return _on_axes(graph, values.reshape(len(values), *(sizes[dim] for dim in kept)), posterior, kept)


def _on_axes(
    graph: pm.Model, values: np.ndarray, posterior: xr.Dataset, dims: tuple[str, ...]
) -> xr.DataArray:
    return labelled(values, posterior, dims, {dim: xr.Variable(dim, list(graph.coords[dim])) for dim in dims})
