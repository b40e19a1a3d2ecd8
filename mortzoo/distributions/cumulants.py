"""The arithmetic of the first four cumulants, which lie along the first axis of an array."""

from typing import Any

import numpy as np

_EXP, _LOG = (1, 1, 1, 1), (1, -1, 2, -6)


def compose(outer: Any, inner: Any) -> np.ndarray:
    """The first four derivatives of f(g(t)) at zero, from those of f and of g (Faà di Bruno).

    With the cumulants of a count and of one term, these are the cumulants of a sum of that many terms.
    """
    (f1, f2, f3, f4), (g1, g2, g3, g4) = outer, inner
    third = f1 * g3 + 3 * f2 * g1 * g2 + f3 * g1**3
    fourth = f1 * g4 + f2 * (4 * g1 * g3 + 3 * g2**2) + 6 * f3 * g1**2 * g2 + f4 * g1**4
    return np.array([f1 * g1, f1 * g2 + f2 * g1**2, third, fourth])


def from_moments(moments: Any) -> np.ndarray:
    return compose(_LOG, moments)


def gamma_cumulants(mean: Any, scale: Any) -> np.ndarray:
    """Of a gamma with this mean, which is a constant if the scale is zero."""
    return np.array([mean * factor * scale**power for power, factor in enumerate((1, 1, 2, 6))])


def mixture(cumulants: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The law of total cumulance, for laws on (4, law) and weights on (..., law) that sum to one."""
    # Moments about zero would lose the higher cumulants to rounding.
    centre = np.mean(weights @ cumulants[0])
    mixed = from_moments(compose(_EXP, [cumulants[0] - centre, *cumulants[1:]]) @ weights.T)
    mixed[0] += centre
    return mixed
