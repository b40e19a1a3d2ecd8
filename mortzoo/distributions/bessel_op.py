"""`log_scaled_bessel` as one Op with its derivatives. Written out, its gradient takes minutes to rewrite."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo.distributions.bessel import _DEBYE, log_scaled_bessel
from mortzoo.kernels.kernel import WithSlopes

_COEFFICIENTS = np.array([np.pad(row, (0, len(_DEBYE) - len(row))) for row in _DEBYE])
_COMPLEX_STEP = 1e-30


class ScaledBessel(WithSlopes):
    sources = ("scaled_bessel.h",)
    function = "scaled_bessel"
    inputs: ClassVar = {"order": ("float64", 1), "x": ("float64", 1), "debye": ("float64", 2)}
    outputs: ClassVar = dict.fromkeys(("value", "by_order", "by_x"), ("float64", ("x.size",)))

    def reference(self, *inputs: Any) -> list[np.ndarray]:
        order, x, _ = inputs
        step = _COMPLEX_STEP * 1j
        moved = log_scaled_bessel(order + step, x), log_scaled_bessel(order, x + step)
        return [moved[0].real, *(values.imag / _COMPLEX_STEP for values in moved)]

    def perform(self, node: Any, inputs: Sequence[np.ndarray], storage: list[list[Any]]) -> None:
        # Numba, the back end of plain pm.sample, reaches the C through here.
        for cell, value in zip(storage, self.run(*inputs), strict=True):
            cell[0] = value


def fused_log_scaled_bessel(order: Any, x: Any) -> TensorVariable:
    order, x = pt.broadcast_arrays(order, x)
    return ScaledBessel()(order.ravel(), x.ravel(), _COEFFICIENTS)[0].reshape(x.shape, ndim=x.ndim)
