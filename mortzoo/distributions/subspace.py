"""Unconstrained coordinates for vectors under linear constraints."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable


class SubspaceTransform(Transform):
    """Orthonormal coordinates of the vectors that are orthogonal to each row of `normals`.

    `inner` is a further transform of those coordinates, such as a chart of their unit sphere.
    """

    ndim_supp = 1

    def __init__(self, normals: np.ndarray, inner: Transform | None = None) -> None:
        self.inner, self.name = inner, inner.name if inner else "zerosum"
        # Reflections that turn the normals onto the first axes cost far less than a dense basis.
        self._mirrors: list[np.ndarray] = []
        for position, normal in enumerate(np.asarray(normals, dtype=float)):
            mirror = _reflect(normal, self._mirrors) * (np.arange(normal.size) >= position)
            mirror[position] += np.copysign(np.linalg.norm(mirror), mirror[position])
            self._mirrors.append(mirror / np.linalg.norm(mirror))

    def coordinates(self, vector: Any) -> Any:
        return _reflect(vector, self._mirrors)[..., len(self._mirrors) :]

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        coordinates = self.coordinates(pt.as_tensor(value))
        return self.inner.forward(coordinates) if self.inner else coordinates

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        coordinates = self.inner.backward(value) if self.inner else pt.as_tensor(value)
        zeros = [pt.zeros_like(coordinates[..., :1])] * len(self._mirrors)
        return _reflect(pt.concatenate([*zeros, coordinates], axis=-1), self._mirrors[::-1])

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self.inner.log_jac_det(value) if self.inner else pt.zeros_like(value[..., 0])


class TableInSubspace(SubspaceTransform):
    """The same for a table of this `shape`, with its rows end to end."""

    ndim_supp = 2

    def __init__(self, normals: np.ndarray, shape: tuple[int, int]) -> None:
        super().__init__(normals)
        self._shape = shape

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return super().forward(pt.as_tensor(value).ravel())[None]

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return super().backward(value[0]).reshape(self._shape)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return pt.zeros(())


def _reflect(vector: Any, mirrors: list[np.ndarray]) -> Any:
    for mirror in mirrors:
        vector = vector - 2 * mirror * (vector * mirror).sum(axis=-1, keepdims=True)
    return vector
