"""Exact derivatives of VaR and expected shortfall, and their allocation to policies and causes.

Both rest on h_k, the law of the loss when the shape of factor k is raised by one. More claims of y units
from cause k change the law at the rate h_k(n − y) − h_k(n), and E[N f(S)] = λ E_{h_k} f(S + y) for a count
N of such claims with intensity λ. Where a cause follows several factors or scenarios, h_k is the mean of their
raised laws, weighted by its loadings. Everything here is in lattice units until it is returned.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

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
    #: The claims in each of the book's scenarios.
    scenarios: list[Sectors]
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

    def by_intensity(self, measure: str) -> np.ndarray:
        """The measure's derivatives in rate times weight, on (row, cause)."""
        book, scale = self.book, self._scale(measure)
        slopes = np.zeros((len(book.rate), len(book.causes)), order="F")
        for cause, atom, above in self._after_claims():
            if measure == "quantile":
                effect = above + self.share * atom
                effect -= effect[0]
            else:
                effect = np.append(0, np.cumsum(above[1:]))
            slopes[:, cause] = scale * book.level(cause) * self._per_death(cause, effect).sum(axis=1)
        return slopes

    def by_variance(self, measure: str) -> np.ndarray:
        """Its derivatives in the variances of the independent factors."""
        book, slopes = self.book, np.zeros(len(self.book.variances))
        for factor, variance in enumerate(book.variances):
            if not factor or factor in book.fixed:
                continue
            moved = sum(
                transform * _variance_slope(sectors.exponent(factor, self._size), variance)
                for sectors, transform in zip(self.scenarios, self._transforms, strict=True)
            )
            change = fft.irfft(moved, self._size)[self.point :]
            if measure == "quantile":
                slopes[factor] = change[1:].sum() + self.share * change[0]
            else:
                slopes[factor] = np.arange(len(change)) @ change
        return self._scale(measure) * slopes[1:]

    def contributions(self, measure: str) -> Iterator[np.ndarray]:
        """For each cause, the expected loss on (row, outcome), given that the total is at the VaR or in the tail."""
        book, share = self.book, self.share
        for cause, atom, above in self._after_claims():
            at_point = measure == "quantile"
            chance = atom / self.pmf[self.point] if at_point else (above + share * atom) / (1 - self.level)
            cost = self._per_death(cause, self.unit * np.arange(len(chance)) * chance)
            yield (book.rate * book.weights[:, cause] * book.level(cause))[:, None] * cost

    def _scale(self, measure: str) -> float:
        if measure == "quantile":
            return self.unit / self.pmf[self.point] if self.point else 0
        return self.unit / (1 - self.level)

    @property
    def _size(self) -> int:
        # Raising a factor's shape lengthens the tail, which must not wrap round.
        return fft.next_fast_len(2 * len(self.pmf), real=True)

    @cached_property
    def _transforms(self) -> list[np.ndarray]:
        """Each scenario's transform, times its chance."""
        pairs = zip(self.book.scenario_chances(), self.scenarios, strict=True)
        return [chance * np.exp(sectors.log_transform(self._size)) for chance, sectors in pairs]

    def _after_claims(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """P(S + y = VaR) and P(S + y > VaR) under each cause's h, for claims y up to two units past the VaR."""
        book, size, loadings = self.book, self._size, self.book.loadings()
        for cause in range(len(book.causes)):
            raised, level = np.zeros(size // 2 + 1, complex), book.level(cause)
            for at, factor in np.argwhere(loadings[:, cause]):
                tilt = 1 - book.variances[factor] * self.scenarios[at].exponent(factor, size)
                raised += loadings[at, cause, factor] / level * self._transforms[at] / tilt
            law = fft.irfft(raised, size)
            atom, above = np.maximum(law[self.point :: -1], 0), survival(law)[self.point :: -1]
            yield cause, np.append(atom, [0, 0]), np.append(above, [1, 1])

    def _per_death(self, cause: int, table: np.ndarray) -> np.ndarray:
        """On (row, outcome), its chance times a function of the claim, which is straight from the table's end."""
        amount, chance = self.book.outcomes(cause)
        position = amount / self.unit
        # Averaging over stochastic rounding is linear interpolation.
        below = np.minimum(position, len(table) - 2).astype(np.int64)
        return chance * (table[below] + (position - below) * (table[below + 1] - table[below]))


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
