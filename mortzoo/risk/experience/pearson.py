"""Quantiles of Pearson's curves, of which there is one for every possible skewness and kurtosis."""

import numpy as np
from scipy import integrate, stats

from mortzoo._errors import InputError

#: On a border between two types the formulas divide by zero, so a curve is taken from this far to one side.
_BORDER = 1e-8


def pearson_quantile(p: np.ndarray, skewness: float, kurtosis: float) -> np.ndarray:
    """Of the curve with mean 0, variance 1, and this skewness and excess kurtosis.

    Its density f solves f′(x) / f(x) = −(a x + b) / (c + b x + d x²), and the roots of the divisor give its type.
    """
    if not kurtosis > skewness**2 - 2:
        raise InputError(f"No smooth law has skewness {skewness:.4g} and excess kurtosis {kurtosis:.4g}.")
    if skewness < 0:
        return -pearson_quantile(1 - p, -skewness, kurtosis)
    square = skewness**2
    if abs(2 * kurtosis - 3 * square) < _BORDER:  # gamma, or normal
        return stats.pearson3.ppf(p, skewness)
    a, b = 10 * kurtosis + 12 - 12 * square, skewness * (kurtosis + 6)
    c, d = 4 * kurtosis + 12 - 3 * square, 2 * kurtosis - 3 * square
    gap = b**2 - 4 * c * d
    if gap <= _BORDER * b**2:
        return _without_roots(p, a, b, c, d, np.sqrt(max(-gap, _BORDER * b**2)))
    # The density is |x − near|^own × |x − far|^other, and starts at the nearer root.
    near, far = -2 * c / (b + np.sqrt(gap)), -(b + np.sqrt(gap)) / (2 * d)
    own, other = -(a * near + b) / np.sqrt(gap), (a * far + b) / np.sqrt(gap)
    if d < 0:
        return near + (far - near) * stats.beta.ppf(p, own + 1, other + 1)
    return near + (near - far) * stats.betaprime.ppf(p, own + 1, a / d - 1)


def _without_roots(p: np.ndarray, a: float, b: float, c: float, d: float, root: float) -> np.ndarray:
    """Type IV, which has no closed distribution function. The grid widens outwards, as its tails are powers."""
    place = np.linspace(-12, 12, 96_001)
    x = np.sinh(place)
    # The angle is measured from x = 0, since its whole size would swamp its changes.
    angle = np.arctan2(root * x, 2 * c + b * x)
    ratio = np.maximum(1 + x * (b + d * x) / c, root**2 / (4 * c * d))
    logs = -a / (2 * d) * np.log(ratio) - b * (2 - a / d) / root * angle
    density = np.exp(logs - logs.max()) * np.cosh(place)
    below, above = (integrate.cumulative_trapezoid(side, initial=0) for side in (density, density[::-1]))
    return np.where(
        p < 0.5, np.interp(p * below[-1], below, x), np.interp((1 - p) * above[-1], above, x[::-1])
    )
