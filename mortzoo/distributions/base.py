"""What our own distributions share."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable


class Printed:
    """For a random Op called `SomethingRV`, which PyMC then prints as Something."""

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        name = cls.__name__.removesuffix("RV")
        cls._print_name = name, f"\\operatorname{{{name}}}"  # type: ignore[attr-defined]


def floats(*values: Any) -> list[TensorVariable]:
    """In double precision. PyTensor would store a plain 0.5 or 10 in fewer bits, and compute in those."""
    symbolic = (TensorVariable, list, tuple)
    arrays = (value if isinstance(value, symbolic) else np.asarray(value, float) for value in values)
    return [pt.as_tensor(array).astype("float64") for array in arrays]


class OfFloats(Continuous):
    """A distribution that takes its parameters by position, as they are. A `Prior` needs them named."""

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> TensorVariable:
        return super().dist(floats(*parameters), **kwargs)
