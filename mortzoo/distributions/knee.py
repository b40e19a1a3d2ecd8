"""Coordinates for a positive variable whose log would make a funnel or a wall."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable


class KneeTransform(Transform):
    """Like the log well below `knee`, and like the square root above it."""

    name = "knee"
    ndim_supp = 0

    def __init__(self, knee: np.ndarray) -> None:
        self.knee = knee

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        root = pt.sqrt(value / self.knee)
        return root + pt.log1mexp(-root)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self.knee * pt.sqr(pt.softplus(value))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return np.log(2 * self.knee) + pt.log(pt.softplus(value)) - pt.softplus(-value)
