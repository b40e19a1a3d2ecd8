"""Risk measures of a law known through weighted draws."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mortzoo._errors import InputError


def require_levels(p: ArrayLike) -> np.ndarray:
    levels = np.asarray(p, dtype=float)
    if not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"p must lie strictly between 0 and 1, such as 0.995, not {p!r}.")
    return levels


class SampledLaw:
    """Quantiles and tail means from draws, beside a mean and variance that may be known exactly."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, mean: float, variance: float) -> None:
        order = np.argsort(values)
        order = order[weights[order] > 0]
        self._values, self._weights = values[order], weights[order] / weights.sum()
        self._mean, self._variance = float(mean), float(variance)

    def mean(self) -> float:
        return self._mean

    def var(self) -> float:
        return self._variance

    def quantile(self, p: ArrayLike) -> Any:
        """Value at risk: the least amount that is not exceeded with probability p."""
        # Rounding in the running sum must not step past a level that it meets exactly.
        rows = np.searchsorted(self._weights.cumsum(), require_levels(p) - 1e-10)
        return self._values[np.minimum(rows, len(self._values) - 1)]

    def expected_shortfall(self, p: ArrayLike) -> Any:
        """Tail value at risk: the mean of the quantiles above p."""
        threshold = np.asarray(self.quantile(p))
        excess = [self._weights @ np.maximum(self._values - level, 0) for level in threshold.flat]
        return threshold + np.reshape(excess, threshold.shape) / (1 - require_levels(p))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self._mean:.6g}, sd={self._variance**0.5:.6g})"
