"""Value at risk and expected shortfall of a law on finitely many points: a lattice, or weighted draws."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from mortzoo._errors import InputError


def require_levels(p: ArrayLike) -> np.ndarray:
    levels = np.asarray(p, dtype=float)
    if not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"p must lie strictly between 0 and 1, such as 0.995, not {p!r}.")
    return levels


def survival(pmf: np.ndarray) -> np.ndarray:
    """P(S > n) at each point."""
    above = np.zeros(len(pmf))
    np.cumsum(pmf[:0:-1], out=above[-2::-1])
    return above


class DiscreteLaw:
    """A subclass has `_chances`, the probabilities of its points in rising order, and says where those lie."""

    _chances: np.ndarray
    #: The relative rounding error in a sum of `_chances`. A level that equals P(S ≤ x) but for that gives x.
    _SLACK: ClassVar[float] = 1e-13
    _levels = staticmethod(require_levels)

    def quantile(self, p: ArrayLike) -> Any:
        """Value at risk: the least loss x with P(S ≤ x) ≥ p. ``p`` may be an array."""
        return self._returned(self._loss(self._point(self._levels(p))))

    def expected_shortfall(self, p: ArrayLike) -> Any:
        """The mean of the worst 1 − p of outcomes: VaR + E[(S − VaR)⁺] / (1 − p). ``p`` may be an array."""
        point = self._point(level := self._levels(p))
        excess = np.reshape([*map(self._excess, point.flat)], point.shape)
        return self._returned(self._loss(point) + excess / (1 - level))

    def _loss(self, point: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def _excess(self, point: int) -> float:
        """E[(S − x)⁺] at a point x."""
        raise NotImplementedError

    @staticmethod
    def _returned(values: np.ndarray) -> Any:
        return values

    @cached_property
    def _survival(self) -> np.ndarray:
        return survival(self._chances)

    def _point(self, level: np.ndarray) -> np.ndarray:
        # Each tail is summed from its own end, where the terms are small.
        point = len(self._chances) - np.searchsorted(
            self._survival[::-1], (1 - level) * (1 + self._SLACK), "right"
        )
        if (level < 0.5).any():
            point = np.where(
                level < 0.5, np.searchsorted(np.cumsum(self._chances), level * (1 - self._SLACK)), point
            )
        return np.asarray(point)


class SampledLaw(DiscreteLaw):
    """Quantiles and tail means from draws, beside a mean and variance that may be known exactly."""

    _SLACK = 1e-9  # millions of equal weights all round the same way

    def __init__(self, values: np.ndarray, weights: np.ndarray, mean: float, variance: float) -> None:
        order = np.argsort(values)
        order = order[weights[order] > 0]
        self._values, self._chances = values[order], weights[order] / weights.sum()
        self._mean, self._variance = float(mean), float(variance)

    def mean(self) -> float:
        return self._mean

    def var(self) -> float:
        return self._variance

    def _loss(self, point: np.ndarray) -> np.ndarray:
        return self._values[point]

    def _excess(self, point: int) -> float:
        return self._survival[point:-1] @ np.diff(self._values[point:])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self._mean:.6g}, sd={self._variance**0.5:.6g})"
