"""The modified Bessel function in logs, stable at any order and argument."""

from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

_SHIFT = 12
_TERMS = 10


def _debye_coefficients() -> list[np.ndarray]:
    """For each k, the coefficients of u_k(t) / t^k as a polynomial in t² (DLMF 10.41.9)."""
    t, u, coefficients = Polynomial([0, 1]), Polynomial([1]), []
    for k in range(_TERMS):
        coefficients.append(u.coef[k::2])
        u = t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
    return coefficients


_DEBYE = _debye_coefficients()


def _horner(coefficients: Any, x: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _debye(order: Any, x: Any) -> Any:
    radius = np.sqrt(order * order + x * x)
    t_squared = (order / radius) ** 2
    series = _horner([_horner(coefficients, t_squared) for coefficients in _DEBYE], 1 / radius)
    leading = order * order / (radius + x) - order * np.log(order + radius) - np.log(2 * np.pi * radius) / 2
    return leading + np.log(series)


def log_scaled_bessel(order: Any, x: Any) -> Any:
    """log(I_order(x) / (x^order·e^x)) for order > −1 and x ≥ 0.

    SciPy's `ive` underflows at a large order and a small x. Debye's expansion holds for every x once the
    order is large, and g(ν − 1) = 2ν·g(ν) + x²·g(ν + 1), for g = I/x^ν, steps down from there stably.
    """
    top = _debye(order + _SHIFT, x)
    ratio = np.exp(top - _debye(order + _SHIFT + 1, x))
    product = 1.0
    for step in range(_SHIFT, 0, -1):
        ratio = 2 * (order + step) + x * x / ratio
        product = product * ratio
    return top + np.log(product)
