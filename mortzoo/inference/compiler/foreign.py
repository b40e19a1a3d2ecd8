"""Run a node that the tape lacks: one of our kernels as it is, and any other Op as Numba compiles it."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.graph.basic import Apply, Constant

from mortzoo.kernels.kernel import BoundOp, Kernel


def detached(node: Apply) -> Apply:
    return Apply(node.op, [v.type() for v in node.inputs], [v.type() for v in node.outputs])


def perform(node: Apply, inputs: Sequence[Any]) -> list[Any]:
    """A node's outputs, through Python."""
    bound = BoundOp(detached(node), inputs, native=False)
    bound.run()
    return [cell[0] for cell in bound.outputs]


def foreign_step(
    node: Apply, examples: Sequence[Any], sources: Mapping[int, np.ndarray], targets: Sequence[np.ndarray]
) -> Callable[[], None]:
    """A function that fills `targets` with the node's outputs. `sources` replace the examples that vary."""
    inputs = [sources.get(i, example) for i, example in enumerate(examples)]
    if isinstance(node.op, Kernel) and all(node.inputs[i].dtype == "float64" for i in sources):
        bound = node.op.bind(*inputs)
        copies = [pair for pair in zip(targets, bound.outputs, strict=True) if pair[0].size]

        def kernel_step() -> None:
            bound.run()
            for view, cell in copies:
                view[...] = cell[0]

        return kernel_step

    casts = {i: node.inputs[i].dtype for i in sources if node.inputs[i].dtype != "float64"}
    function = _compiled(node, examples) or (lambda *values: perform(node, values))

    def step() -> None:
        for i, dtype in casts.items():
            inputs[i] = sources[i].astype(dtype)
        try:
            results = function(*inputs)
        except (ArithmeticError, ValueError, AssertionError):  # such as a singular matrix: no density here
            results = [np.nan] * len(targets)
        for view, result in zip(targets, results, strict=True):
            view[...] = result

    return step


def _compiled(node: Apply, examples: Sequence[Any]) -> Callable[..., Any] | None:
    """The node as a function of all its inputs, or None for an Op that only Python can run."""
    inputs = [variable.type() for variable in node.inputs]
    # Some Ops, such as Scan, compile only if they can see their constants.
    seen = [old if isinstance(old, Constant) else new for old, new in zip(node.inputs, inputs, strict=True)]
    outputs = node.clone_with_new_inputs(seen).outputs
    try:
        with warnings.catch_warnings(action="ignore"):
            warnings.filterwarnings("error", message="Numba will use object mode")
            function = pytensor.function(inputs, outputs, mode="NUMBA", on_unused_input="ignore").vm.jit_fn
            function(*examples)  # which compiles it, once for all chains
    except Exception:  # Numba has many ways to say that it cannot
        return None
    return function
