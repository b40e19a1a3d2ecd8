"""Evaluate any part of a graph on posterior draws, in NumPy and without compiling."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import constant_fold
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError

#: A derived array may hold this many numbers (8 GB).
MAX_VALUES = 1_000_000_000
_VALUES_PER_CHUNK = 200_000
_MOST_OPERANDS = 30


@node_rewriter([OpFromGraph])
def _inline(fgraph: Any, node: Any) -> Any:
    return node.op.fgraph.bind(node.inputs)


@node_rewriter([pt.add, pt.mul])
def _nest(fgraph: Any, node: Any) -> Any:
    first, rest = node.inputs[:_MOST_OPERANDS], node.inputs[_MOST_OPERANDS:]
    return [node.op(node.op(*first), *rest)] if rest else None


#: An Op made of a graph, such as softmax, would compile that graph with Numba when first run. And PyTensor's Python
#: refuses a sum as long as that of the priors of many groups.
INLINE = in2out(_inline, _nest, ignore_newtrees=False)
_FEWEST_REWRITES = RewriteDatabaseQuery(include=["minimum_compile", "merge", "py_only"])
NUMPY_MODE = Mode("py", _FEWEST_REWRITES).register((INLINE, 40))


def numpy_function(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    return pytensor.function(inputs, outputs, mode=NUMPY_MODE, on_unused_input="ignore", accept_inplace=True)


def axis(dim: str) -> np.ndarray:
    """The labels of an axis of the graph being declared. In a projection, `year` runs on into the future."""
    return np.asarray(pm.modelcontext(None).coords[dim])


def evaluate_constants(graph: pm.Model, expression: TensorVariable, otherwise: Any) -> Any:
    """The value of an expression, or `otherwise` if it depends on a random variable."""
    if set(graph.basic_RVs) & set(ancestors([expression])):
        return otherwise
    return numpy_function([], [expression])()[0]


def shape_of(graph: pm.Model, variable: TensorVariable) -> tuple[int, ...]:
    """The shape of any variable of a graph, found without drawing it."""
    dims = graph.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    shape = [
        len(graph.coords[dim]) if size is None and graph.coords.get(dim) else size
        for size, dim in zip(variable.type.shape, dims, strict=True)
    ]
    if None in shape:
        lengths = pt.as_tensor(variable, allow_xtensor_conversion=True).shape
        [lengths] = constant_fold([lengths], raise_not_constant=False)
        shape = numpy_function([], [pt.as_tensor(lengths)])()[0].tolist()
    return tuple(shape)


def check_size(what: str, values: int) -> None:
    if values > MAX_VALUES:
        raise InputError(
            f"{what} would hold {values:,} numbers, past the limit of {MAX_VALUES:,} for draws × cells. "
            "Use fewer draws, ages or years."
        )


def evaluate_batch(outputs: Sequence[TensorVariable], inputs: Mapping[Any, np.ndarray]) -> list[np.ndarray]:
    """Evaluate outputs for inputs that all have one extra leading axis, a chunk of it at a time."""
    count = len(next(iter(inputs.values())))
    needed = set(ancestors(outputs, blockers=list(inputs)))
    used = {variable: values for variable, values in inputs.items() if variable in needed}
    batched = {v: pt.tensor(dtype=v.dtype, shape=(None, *values.shape[1:])) for v, values in used.items()}
    vectorised = vectorize_graph(list(outputs), batched)
    function = numpy_function(list(batched.values()), vectorised)

    def chunk(start: int, stop: int) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return function(*(values[start:stop].astype(v.dtype, copy=False) for v, values in used.items()))

    shapes = [value.shape[value.ndim - out.ndim :] for value, out in zip(chunk(0, 1), outputs, strict=True)]
    size = sum(int(np.prod(shape)) for shape in shapes)
    check_size("The result", count * size)
    results = [np.empty((count, *shape), out.dtype) for shape, out in zip(shapes, outputs, strict=True)]
    step = max(1, min(1000, _VALUES_PER_CHUNK // max(size, 1)))
    for start in range(0, count, step):
        for result, values in zip(results, chunk(start, start + step), strict=True):
            result[start : start + step] = values
    return results


def flat_draws(posterior: xr.Dataset) -> dict[str, np.ndarray]:
    """Each variable with chain and draw merged into one leading axis."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    ordered = posterior.transpose("chain", "draw", ...)
    return {str(name): array.values.reshape(count, *array.shape[2:]) for name, array in ordered.items()}


def evaluate(graph: pm.Model, expression: Any, draws: Mapping[Any, np.ndarray]) -> np.ndarray:
    """An expression's value in each of the flat draws, which stand in for the variables of the same name.

    A key may also be an input of the expression that has no name in the graph.
    """
    variables = [graph.named_vars.get(key) if isinstance(key, str) else key for key in draws]
    known = {v: values for v, values in zip(variables, draws.values(), strict=True) if v is not None}
    expression = pt.as_tensor(expression)
    unknown = set(ancestors([expression], blockers=list(known))) & (set(graph.basic_RVs) - set(known))
    if unknown:
        raise InputError(f"There are no draws of {', '.join(sorted(variable.name for variable in unknown))}.")
    return evaluate_batch([expression], known)[0]


def labelled(values: np.ndarray, posterior: xr.Dataset, dims: Sequence[str], coords: Mapping) -> xr.DataArray:
    """Flat draws as an array on chain, draw and `dims`, with those of `coords` that fit."""
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], *values.shape[1:])
    kept = {name: coord for name, coord in coords.items() if set(coord.dims) <= set(dims)}
    sampling = {"chain": posterior.chain.values, "draw": posterior.draw.values}
    return xr.DataArray(values.reshape(shape), dims=("chain", "draw", *dims), coords=sampling | kept)


def in_years(data: xr.Dataset, years: np.ndarray) -> xr.Coordinates:
    """The data's coordinates, with other years."""
    return data.coords.to_dataset().drop_dims("year").assign_coords(year=years).coords


def posterior_dataset(graph: pm.Model, draws: Mapping[str, np.ndarray]) -> xr.Dataset:
    """Label draws on (chain, draw, ...) with the graph's dims."""
    posterior = xr.Dataset()
    for name, values in draws.items():
        known = graph.named_vars_to_dims.get(name) or [None] * (values.ndim - 2)
        dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(known)]
        posterior[name] = ("chain", "draw", *dims), values
    labels = {dim: graph.coords.get(dim) or range(size) for dim, size in posterior.sizes.items()}
    return posterior.assign_coords({dim: np.asarray(values) for dim, values in labels.items()})
