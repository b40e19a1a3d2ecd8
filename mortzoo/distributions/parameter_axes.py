"""Which of a variable's axes each parameter of its distribution runs along."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mortzoo._errors import InputError
from mortzoo.distributions.labelled import OWN_AXIS, Labelled

#: Parameters that have one value for a whole vector, where most have one for each entry.
_ONE_A_VECTOR = {
    "AR": ("sigma", "tau"),
    "AutoregressiveGammaProcess": ("nu", "rho"),
    "CAR": ("alpha", "tau"),
    "GaussianRandomWalk": ("mu", "sigma", "init_dist"),
    "ICAR": ("sigma",),
    "MvStudentT": ("nu",),
    "RandomWalk": ("init_dist", "innovation_dist"),
    "VonMisesFisher": ("concentration",),
    "ZeroSumNormal": ("sigma",),
}
#: Parameters with a further axis, of components or points.
_ONE_MORE = {
    "Categorical": ("p", "logit_p"),
    "Interpolated": ("x_points", "pdf_points"),
    "Mixture": ("w", "comp_dists"),
    "NormalMixture": ("w", "mu", "sigma", "tau"),
}
_MATRICES = ("cov", "tau", "chol", "scale", "Sigma", "W")


def parameter_axes(distribution: str, key: str, dims: tuple[str, ...]) -> tuple[str, ...]:
    if key in _ONE_A_VECTOR.get(distribution, ()):
        return dims[:-1]
    if key in _ONE_MORE.get(distribution, ()):
        return (*dims, OWN_AXIS)
    if (distribution, key) in (("AR", "rho"), ("AR", "init_dist"), ("AutoregressiveGammaProcess", "gaps")):
        return (*dims[:-1], OWN_AXIS)
    if distribution == "MatrixNormal" and key != "mu":
        return (dims[:1] if key.startswith("row") else dims[1:]) * 2
    if (
        distribution.endswith("RandomWalk") and dims
    ):  # of vectors, whose steps run along the last axis but one
        dims = (*dims[:-2], dims[-1])
    if key in _MATRICES and distribution.startswith(("Mv", "CAR", "ICAR")):
        return (*dims, *dims[-1:])
    return dims


def aligned(
    what: str, key: str, value: Labelled, dims: tuple[str, ...], coords: Mapping[str, Any]
) -> np.ndarray:
    """A labelled parameter or fixed value, in the order of the axes that it runs along."""
    square = len(set(dims)) < len(dims)
    try:
        # A part of a covariance matrix is the covariance of those entries, which is not so for the others.
        numbers = value.along(dims, coords, whole=square and key in ("tau", "W"))
        if (
            square
            and "chol" in key
            and not np.array_equal(numbers, value.values[..., : len(numbers), : len(numbers)])
        ):
            raise InputError("a Cholesky factor cannot be put in another order. Give the covariance instead.")
    except InputError as error:
        raise InputError(f"The labelled numbers for {what} do not suit it: {error}") from None
    return numbers


def require_same_components(distribution: str, params: Mapping[str, Any], coords: Mapping[str, Any]) -> None:
    """Components have no axis in the graph to be sorted by, so the parameters must agree on their order."""
    given = [params.get(key) for key in _ONE_MORE.get(distribution, ())]
    orders = {
        axis.labels for value in given if isinstance(value, Labelled) for axis in value.axes if axis.labels
    }
    known = {label for labels in coords.values() for label in labels or ()}
    own = [labels for labels in orders if known.isdisjoint(labels)]
    if len({frozenset(labels) for labels in own}) < len(own):
        raise InputError(
            f"The parameters of {distribution} list its components in different orders. Sort them."
        )
