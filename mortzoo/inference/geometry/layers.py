"""Find a graph's layers: vectors whose spread is set by other variables, in their prior or by a factor outside it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from mortzoo.inference.compiler.density import is_bounded
from mortzoo.models.core import loadings

#: PyTensor's name of a law -> where its location and its scale, or its covariance, stand among its parameters.
_LAWS = {
    **dict.fromkeys(("normal", "laplace", "cauchy", "logistic", "multivariate_normal"), (0, 1)),
    **dict.fromkeys(("t", "multivariate_studentt"), (1, 2)),
}
_IN_PLACE = {"SpecifyShape", "ViewOp", "Identity", "Neg", "Add", "Sub", "Mul", "TrueDiv"}
_LINEAR = {"DimShuffle", "Reshape", "Subtensor", "AdvancedSubtensor", "Join", "CumOp", "Sum", "Dot", "Alloc"}
_POSITIVE = {"Exp", "Softplus", "Sigmoid", "Abs", "Sqr"}


@dataclass(frozen=True, eq=False)
class Layer:
    """A free vector v = location + scale · noise, of which the rest of the graph sees only the `image`.

    - `location`, `scale`: those of its law, or None for a law that has none. A multivariate scale is a Cholesky factor.
    - `factors`: what multiplies v on the way to its image, as `spread` does in ``spread * v``.
    - `entrywise`: whether each entry of the image comes from that entry of the noise alone.
    - `spreads`: the factors, and the scale unless it is constant.
    """

    variable: TensorVariable
    image: TensorVariable
    location: TensorVariable | None
    scale: TensorVariable | None
    factors: tuple[TensorVariable, ...]
    entrywise: bool
    spreads: tuple[TensorVariable, ...]
    #: Whether every spread is one number, or one for each of a few groups, which whitening can follow.
    plain: bool
    #: Variables of constant law, such as a drift, that only shift the location: each with its own location and scale.
    means: dict[TensorVariable, tuple[TensorVariable, TensorVariable]]


def find_layers(graph: pm.Model) -> list[Layer]:
    """The layers in the order of their declaration."""
    roots = [*graph.basic_RVs, *graph.potentials]
    varying, readers = set(graph.free_RVs), dict[Any, list[Apply]]()
    for node in toposort(roots):
        if _kind(node) not in ("Shape", "Shape_i") and not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
            for variable in varying.intersection(node.inputs):
                readers.setdefault(variable, []).append(node)
    layers = (_layer(graph, rv, varying, readers) for rv in graph.free_RVs if not all(rv.type.broadcastable))
    return [layer for layer in layers if layer]


def parents(graph: pm.Model, expressions: Any) -> set[TensorVariable]:
    """The free variables that expressions read directly."""
    return set(ancestors(list(expressions), blockers=graph.free_RVs)).intersection(graph.free_RVs)


def only_spreading(graph: pm.Model, layers: list[Layer]) -> set[TensorVariable]:
    """The variables that act on the data only by setting a layer's spread. Their joint mode lies in a funnel."""
    spreads = [spread for layer in layers for spread in layer.spreads]
    scaled = [layer.variable for layer in layers if layer.scale in layer.spreads]
    locations = [layer.location for layer in layers if layer.location is not None]
    otherwise = set(ancestors([*graph.observed_RVs, *locations], blockers=[*spreads, *scaled])) - set(spreads)
    return set(ancestors(spreads)).intersection(graph.free_RVs) - otherwise


def _kind(node: Apply) -> str:
    op = getattr(node.op, "core_op", node.op)
    return type(op.scalar_op if type(op).__name__ == "Elemwise" else op).__name__


def _layer(graph: pm.Model, rv: TensorVariable, varying: set, readers: dict) -> Layer | None:
    transform, op = graph.rvs_to_transforms[rv], rv.owner.op
    if transform is not None and transform.name != "zerosum":
        return None
    location, scale = _law(graph, rv) or (None, None)
    spreads = [scale] if scale in varying else []
    entrywise = not op.ndim_supp
    plain = not spreads or (entrywise and _shared(scale, rv))
    if scale is not None and op.ndim_supp:
        scale = pt.linalg.cholesky(scale)
        spreads = [scale] * len(spreads)
    image, factors = rv, list[TensorVariable]()
    for node, factor, in_place in _scalings(graph, rv, varying, readers):
        entrywise &= in_place and _kind(node) != "Dot"
        plain &= all(factor.type.broadcastable) or (entrywise and _shared(factor, rv))
        image, factors = node.outputs[0], [*factors, 1 / factor if _kind(node) == "TrueDiv" else factor]
    if not (spreads or factors):
        return None
    means = {}
    for mean in graph.free_RVs:
        if (
            (law := _law(graph, mean))
            and varying.isdisjoint(law)
            and not mean.owner.op.ndim_supp
            and mean is not rv
        ):
            reached, exits, _ = _linear_reach(mean, varying, readers, sums=True)
            if exits == [rv.owner] and reached.intersection(rv.owner.inputs) == {location}:
                means[mean] = law
    return Layer(rv, image, location, scale, tuple(factors), entrywise, (*spreads, *factors), plain, means)


def _law(graph: pm.Model, rv: TensorVariable) -> Any:
    op = rv.owner.op
    if graph.rvs_to_transforms[rv] is None and getattr(op, "name", None) in _LAWS:
        return tuple(op.dist_params(rv.owner)[place] for place in _LAWS[op.name])
    return None


def _shared(spread: TensorVariable, rv: TensorVariable) -> bool:
    return sum(not one for one in spread.type.broadcastable) < sum(not one for one in rv.type.broadcastable)


def _scalings(
    graph: pm.Model, rv: TensorVariable, varying: set, readers: dict
) -> Iterator[tuple[Apply, TensorVariable, bool]]:
    """Each product with a spread that all of a variable's influence passes, and whether its entries are in place."""
    source = rv
    while True:
        reached, exits, in_place = _linear_reach(source, varying, readers)
        if (
            len(exits) != 1
            or len((node := exits[0]).inputs) != 2
            or not set(graph.potentials).isdisjoint(reached)
        ):
            return
        own, factor = node.inputs if node.inputs[0] in reached else node.inputs[::-1]
        kind, source = _kind(node), node.outputs[0]
        grown = sum(own.type.broadcastable) > sum(source.type.broadcastable)
        if (
            kind not in ("Mul", "TrueDiv", "Dot")
            or (kind == "TrueDiv" and own is not node.inputs[0])
            or grown
        ):
            return
        if not _is_spread(graph, factor, rv, varying):
            return
        yield node, factor, in_place


def _linear_reach(
    source: TensorVariable, varying: set, readers: dict, sums: bool = False
) -> tuple[set, list[Apply], bool]:
    """What is a fixed linear function of the source, the other nodes that read any of it, and if nothing moved.

    With `sums`, other variables may be added on the way.
    """
    reached, in_place = {source}, True
    while True:
        exits = {node: None for v in reached for node in readers.get(v, ()) if node.outputs[0] not in reached}
        linear = [
            node
            for node in exits
            if _is_linear(node, reached, varying) or (sums and _kind(node) in ("Add", "Sub"))
        ]
        if not linear:
            return reached, list(exits), in_place
        reached.update(node.outputs[0] for node in linear)
        same = (n.outputs[0].type.broadcastable == source.type.broadcastable for n in linear)
        in_place &= all(same) and all(_kind(node) in _IN_PLACE for node in linear)


def _is_linear(node: Apply, reached: set, varying: set) -> bool:
    kind, moving = _kind(node), [variable for variable in node.inputs if variable in varying]
    if (
        kind not in _IN_PLACE | _LINEAR
        or not reached.issuperset(moving)
        or getattr(node.op, "mode", "") == "mul"
    ):
        return False
    return len(moving) == 1 if kind in ("Mul", "Dot") else kind != "TrueDiv" or node.inputs[1] not in varying


def _is_spread(graph: pm.Model, factor: TensorVariable, rv: TensorVariable, varying: set) -> bool:
    behind = set(ancestors([factor], blockers=graph.free_RVs)) & varying
    if rv in ancestors([factor]) or not behind.isdisjoint(graph[name] for name in loadings(graph)):
        return False
    free = behind.intersection(graph.free_RVs)
    return any(is_bounded(graph, v) for v in free) or any(_kind(v.owner) in _POSITIVE for v in behind - free)
