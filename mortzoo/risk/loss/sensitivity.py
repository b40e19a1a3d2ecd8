"""Exact derivatives of VaR and expected shortfall, and their allocation to policies and causes.

Both rest on h_k, the law of the loss when the shape of factor k is raised by one. More claims of y units
from cause k change the law at the rate h_k(n − y) − h_k(n), and E[N f(S)] = λ E_{h_k} f(S + y) for a count
N of such claims with intensity λ. Everything here is in lattice units until it is returned.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from mortzoo.risk.loss.book import Book
from mortzoo.risk.loss.lattice import Sectors
from mortzoo.risk.measures import survival

MEASURES = ("expected_shortfall", "quantile")


@dataclass(frozen=True, eq=False)
class Tail:
    """The worst 1 − level of a book's outcomes."""

    book: Book
    sectors: Sectors
    pmf: np.ndarray
    unit: float
    level: float
    #: The value at risk, in units.
    point: int

    @property
    def share(self) -> float:
        """The part of the atom at the value at risk that belongs to the tail."""
        inside = (1 - self.level - self.pmf[self.point + 1 :].sum()) / self.pmf[self.point]
        return float(np.clip(inside, 0, 1))

    def interpolated_quantile(self) -> float:
        """Where the distribution function, joined by straight lines between points, crosses the level."""
        return self.unit * max(self.point - self.share, 0)

    def derivatives(self, measure: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The measure's derivatives in the rates, the weights and the factors' variances."""
        book, point, share = self.book, self.point, self.share
        by_intensity = np.zeros((len(book.rate), len(book.causes)), order="F")
        by_variance = np.zeros(len(book.causes))
        if measure == "quantile" and point == 0:
            return np.zeros(len(book.rate)), by_intensity, by_variance[1:]
        scale = self.unit / (self.pmf[point] if measure == "quantile" else 1 - self.level)

        for cause, transform, exponent, size in self._transforms():
            variance = book.variances[cause]
            atom, above = self._after_claim(transform / (1 - variance * exponent), size)
            if measure == "quantile":
                effect = above + share * atom
                effect -= effect[0]
            else:
                effect = np.append(0, np.cumsum(above[1:]))
            by_intensity[:, cause] = scale * book.level(cause) * self._per_death(cause, effect)
            if cause and cause not in book.fixed:
                change = fft.irfft(transform * _variance_slope(exponent, variance), size)[point:]
                if measure == "quantile":
                    by_variance[cause] = scale * (change[1:].sum() + share * change[0])
                else:
                    by_variance[cause] = scale * (np.arange(len(change)) @ change)
        by_rate = np.einsum("ik,ik->i", by_intensity, np.broadcast_to(book.weights, by_intensity.shape))
        by_intensity *= book.rate[:, None]
        return by_rate, by_intensity, by_variance[1:]

    def contributions(self, measure: str) -> np.ndarray:
        """The expected loss on (policy, cause), given that the total is at the VaR or in the tail."""
        book, share = self.book, self.share
        parts = np.zeros((len(book.rate), len(book.causes)), order="F")
        for cause, transform, exponent, size in self._transforms():
            atom, above = self._after_claim(transform / (1 - book.variances[cause] * exponent), size)
            at_point = measure == "quantile"
            chance = atom / self.pmf[self.point] if at_point else (above + share * atom) / (1 - self.level)
            cost = self._per_death(cause, self.unit * np.arange(len(chance)) * chance)
            parts[:, cause] = book.rate * book.weights[:, cause] * book.level(cause) * cost
        return parts

    def _transforms(self) -> Iterator[tuple[int, np.ndarray, np.ndarray, int]]:
        # Raising a factor's shape lengthens the tail, which must not wrap round.
        size = fft.next_fast_len(2 * len(self.pmf), real=True)
        transform = np.exp(self.sectors.log_transform(size))
        for cause in range(len(self.book.causes)):
            yield cause, transform, self.sectors.exponent(cause, size), size

    def _after_claim(self, transform: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """P(S + y = VaR) and P(S + y > VaR) under a law, for claims y from 0 to two units past the VaR."""
        law = fft.irfft(transform, size)
        atom, above = np.maximum(law[self.point :: -1], 0), survival(law)[self.point :: -1]
        return np.append(atom, [0, 0]), np.append(above, [1, 1])

    def _per_death(self, cause: int, table: np.ndarray) -> np.ndarray:
        """Each policy's mean of a function of the claim, which is a straight line from the table's end."""
        amount, chance = self.book.outcomes(cause)
        position = amount / self.unit
        # Averaging over stochastic rounding is linear interpolation.
        below = np.minimum(position, len(table) - 2).astype(np.int64)
        values = table[below] + (position - below) * (table[below + 1] - table[below])
        return (values * chance).sum(axis=1)


def _variance_slope(exponent: np.ndarray, variance: float) -> np.ndarray:
    """The derivative in v of −log(1 − vD) / v."""
    x = variance * exponent
    small = np.abs(x) < 0.01
    # The two terms of the closed form cancel near zero, where its series is Σ (n + 1) / (n + 2) xⁿ.
    ratio = np.empty_like(x)
    ratio[small] = np.polyval([(n + 1) / (n + 2) for n in range(7, -1, -1)], x[small])
    x = x[~small]
    ratio[~small] = (special.log1p(-x) + x / (1 - x)) / x**2
    return exponent**2 * ratio
