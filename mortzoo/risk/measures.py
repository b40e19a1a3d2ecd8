"""Value at risk and expected shortfall of a law on finitely many points: a lattice, or weighted draws."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mortzoo._errors import InputError
from mortzoo.data.grid import as_floats


def require_levels(p: ArrayLike, least_tail: float = 0) -> np.ndarray:
    """Check one or more confidence levels, which must leave at least this much probability above them."""
    level = as_floats(p)
    if not ((level > 0) & (level < 1) & (level <= 1 - least_tail)).all():
        span = f"above 0 and at most 1 - {least_tail:g}" if least_tail else "strictly between 0 and 1"
        raise InputError(f"p must be a probability {span}, like 0.995; got {p!r}.")
    return level


def survival(pmf: np.ndarray) -> np.ndarray:
    """P(S > n) at each point."""
    above = np.zeros(len(pmf))
    np.cumsum(pmf[:0:-1], out=above[-2::-1])
    return above


class DiscreteLaw:
    """A subclass has `_chances`, the probabilities of its points in rising order, and says where those lie.

    `_SLACK` is the relative rounding error in their sums: a level that equals P(S ≤ x) but for that gives x.
    """

    _chances: np.ndarray
    _LEAST_TAIL, _SLACK = 0.0, 1e-13
    _scalar: type = np.float64

    def quantile(self, p: ArrayLike) -> Any:
        """Value at risk: the least loss x with P(S ≤ x) ≥ p. ``p`` may be an array."""
        loss = self._loss(self._point(require_levels(p, self._LEAST_TAIL)))
        return loss if np.ndim(loss) else self._scalar(loss)

    def expected_shortfall(self, p: ArrayLike) -> Any:
        """The mean of the worst 1 − p of outcomes: VaR + E[(S − VaR)⁺] / (1 − p). ``p`` may be an array."""
        point = self._point(level := require_levels(p, self._LEAST_TAIL))
        tails = (self._loss(np.arange(start, len(self._chances))) for start in point.flat)
        excess = [self._chances[-len(tail) :] @ (tail - tail[0]) for tail in tails]
        loss = self._loss(point) + np.reshape(excess, point.shape) / (1 - level)
        return loss if np.ndim(loss) else self._scalar(loss)

    def _loss(self, point: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    @cached_property
    def _survival(self) -> np.ndarray:
        return survival(self._chances)

    def _point(self, level: np.ndarray) -> np.ndarray:
        # Each tail is summed from its own end, where the terms are small.
        point = np.searchsorted(self._survival[::-1], (1 - level) * (1 + self._SLACK), "right")
        point = len(self._chances) - point
        if (level < 0.5).any():
            point = np.where(
                level < 0.5, self._chances.cumsum().searchsorted(level * (1 - self._SLACK)), point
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

    def __repr__(self) -> str:
        return f"{type(self).__name__}(mean={self._mean:.6g}, sd={self._variance**0.5:.6g})"
