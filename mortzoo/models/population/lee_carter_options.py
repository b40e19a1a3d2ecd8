"""Lee-Carter's options: their checks, and the default priors that they add or replace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mortzoo._errors import InputError, require_choice, require_count, require_flag
from mortzoo.distributions.prior import FromData, Prior
from mortzoo.distributions.reverting import polynomials
from mortzoo.models.components.age_terms import SMOOTH_IS_SINGLE, leading_patterns
from mortzoo.models.components.typical_priors import AGES, ROOT_AGES, index_priors


class Constraint(NamedTuple):
    #: What is one about beta, and where kappa is zero.
    size: str
    zero: str
    #: The change in kappa that moves a typical log rate by one.
    unit: FromData
    jump_off: bool = False


_CONSTRAINTS = {
    "sphere": Constraint("sphere", "first", ROOT_AGES),
    "sum": Constraint("sum", "mean", AGES),
    "jump_off": Constraint("sum", "last", AGES, jump_off=True),
}
#: Loadings that wander from a line by about half their mean, and differ by about their mean from end to end.
_SMOOTH_PRIORS = {
    "roughness": Prior(
        "LogNormal", mu=FromData("log(10 / ages^1.5)", lambda data: np.log(10 / data.age.size**1.5)), sigma=1
    ),
    "tilt": Prior("Normal", mu=0, sigma=1.5),
}


def constraint(name: str) -> Constraint:
    require_choice("constraint", name, _CONSTRAINTS)
    return _CONSTRAINTS[name]


def adapted(priors: dict[str, Any], name: str, terms: int, smooth: bool) -> dict[str, Any]:
    """The priors of the plain model, made to suit the constraint `name` and the other options."""
    require_count("terms", terms, most=6)
    require_flag("smooth", smooth)
    if smooth and terms > 1:
        raise InputError(SMOOTH_IS_SINGLE)
    level = {} if constraint(name).jump_off else {"alpha": priors["alpha"]}
    if terms > 1:
        return level | {"beta1": priors["beta"]} | _several_terms(terms, constraint(name).size)
    loadings = _SMOOTH_PRIORS if smooth else {"beta": priors["beta"]}
    return level | loadings | {key: priors[key] for key in ("drift", "sigma")}


def later_starts(data: xr.Dataset, terms: int) -> dict[str, np.ndarray]:
    """Each later loading starts at its own pattern, which may lie far from its prior's centre."""
    patterns = leading_patterns(data, terms) if terms > 1 else np.empty((0, 0))
    return {f"beta{i + 1}": patterns[i] for i in range(1, terms)}


def _several_terms(count: int, size: str) -> dict[str, Prior]:
    """Priors for the later loadings, and for all the indices.

    The second loading leans towards a line in age, the third towards a parabola, and so on. The data give only
    the sign, or they would count twice. The first term takes the trend, so a later one has little drift.
    """

    def leaning(degree: int) -> Prior:
        def curve(data: xr.Dataset) -> np.ndarray:
            pattern, shape = leading_patterns(data, count)[degree], polynomials(data.age.size, degree)[-1]
            # Rounded, so that a saved fit finds the same prior whatever the last bits of the arithmetic.
            return (np.copysign(1, shape @ pattern) * shape).round(6)

        return Prior("VonMisesFisher", mu=FromData(f"a curve of degree {degree}", curve), concentration=AGES)

    def equal(power: float) -> Callable[[xr.Dataset], np.ndarray]:
        return lambda data: np.full(data.age.size, data.age.size**-power)

    shapes = [equal(0.5 if size == "sphere" else 1.0), *[equal(0.5)] * (count - 1)]
    later = {f"beta{i + 1}": leaning(i) for i in range(1, count)}
    return later | index_priors(shapes, later_drift=0.0025)
