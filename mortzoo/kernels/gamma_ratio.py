"""Ratios of gamma functions that stay accurate as the negative binomial tends to the Poisson."""

from typing import Any

import numpy as np
from scipy import special

#: From this argument on, five terms of Stirling's series are exact to rounding.
STIRLING_FROM = 12.0


def _gamma_tail(z: Any) -> Any:
    w = 1 / (z * z)
    return (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z


def _digamma_tail(z: Any) -> Any:
    w = 1 / (z * z)
    return -0.5 / z - w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))


def log_gamma_ratio(count: Any, size: Any, xp: Any = np) -> Any:
    """log Γ(count + size) − log Γ(size) − count·log(size), in NumPy or, with that as `xp`, in PyTensor."""
    gammaln = special.gammaln if xp is np else xp.gammaln
    # Each branch sees only arguments it is good for, so that the unused one cannot spoil a gradient.
    is_large = size >= STIRLING_FROM
    large, small = xp.where(is_large, size, STIRLING_FROM), xp.where(is_large, STIRLING_FROM, size)
    series = (count + large - 0.5) * xp.log1p(count / large) - count
    series += _gamma_tail(count + large) - _gamma_tail(large)
    return xp.where(is_large, series, gammaln(count + small) - gammaln(small) - count * xp.log(small))


def digamma_difference(count: np.ndarray, size: np.ndarray) -> np.ndarray:
    """ψ(count + size) − ψ(size)."""
    large = np.maximum(size, STIRLING_FROM)
    series = np.log1p(count / large) + (_digamma_tail(count + large) - _digamma_tail(large))
    return np.where(size >= STIRLING_FROM, series, special.digamma(count + size) - special.digamma(size))
