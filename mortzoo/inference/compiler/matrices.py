"""Products, Cholesky factors and triangular solves as operations of the tape, one matrix of a stack at a time."""

from typing import Any

import numpy as np

# Past this many matrices, one compiled loop is quicker to lay out.
_MOST_IN_A_STACK = 128


def lower_matrices(layout: Any, op: Any, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """The addresses of the result of a core Op on stacks of addresses, or None if the tape lacks it."""
    if getattr(op, "unit_diagonal", False):
        return None
    cores = [2, getattr(op, "b_ndim", 2)][: len(operands)]
    shapes = [operand.shape[operand.ndim - core :] for operand, core in zip(operands, cores, strict=True)]
    stack = np.broadcast_shapes(
        *(operand.shape[: -len(own)] for operand, own in zip(operands, shapes, strict=True))
    )
    if np.prod(stack) > _MOST_IN_A_STACK or not all(operand.size for operand in operands):
        return None
    whole = [np.broadcast_to(operand, stack + own) for operand, own in zip(operands, shapes, strict=True)]
    results = [
        ON_MATRICES[type(op).__name__](layout, op, *(own[at] for own in whole)) for at in np.ndindex(stack)
    ]
    return [np.reshape(results, stack + results[0].shape)]


def _start(layout: Any, addresses: np.ndarray) -> int:
    return int(layout.contiguous(addresses).flat[0])


def _product(layout: Any, op: Any, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    if right.shape[1] == 1 and len(left) > 1 and left[1, 0] == left[0, 0] + 1 and left.shape[1] > 1:
        return _product(layout, op, right.T, left.T).T  # which spares a copy of the transpose
    operands = _start(layout, left), len(right), _start(layout, right), right.shape[1]
    return layout.emit(
        "PRODUCT", len(left), layout.allocate(np.zeros((len(left), right.shape[1]))), *operands
    )


def _cholesky(layout: Any, op: Any, matrix: np.ndarray) -> np.ndarray:
    start = _start(layout, matrix if op.lower else matrix.T)
    factor = layout.compute("CHOLESKY", len(matrix), matrix.shape, start)
    return factor if op.lower else factor.T


def _solve(layout: Any, op: Any, matrix: np.ndarray, right: np.ndarray, turned: bool = False) -> np.ndarray:
    operands = (
        _start(layout, matrix),
        int(op.lower != turned),
        _start(layout, right),
        right.size // len(right),
    )
    return layout.compute("SOLVE", len(matrix), right.shape, *operands)


def _solve_twice(layout: Any, op: Any, factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    lower = factor if op.lower else factor.T
    return _solve(layout, op, lower.T, _solve(layout, op, lower, right, not op.lower), op.lower)


#: By the name of PyTensor's Op.
ON_MATRICES: dict[str, Any] = {
    "Dot": _product,
    "Cholesky": _cholesky,
    "SolveTriangular": _solve,
    "CholeskySolve": _solve_twice,
}
