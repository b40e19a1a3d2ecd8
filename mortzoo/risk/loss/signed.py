"""The law of a loss that some deaths raise and others lower, as in a book of insurances and annuities.

Gains and costs from one cause share its factor, so they are not independent and cannot be convolved. Their
exponents add, though: with D(z) = Σ_j μ(j)(z^j − 1) over j of both signs, the cause's generating function is
still (1 − vD)^(−1/v).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from mortzoo._errors import InputError
from mortzoo.risk.loss import lattice
from mortzoo.risk.loss.book import Book, split
from mortzoo.risk.loss.lattice import Sectors
from mortzoo.risk.loss.law import LossLaw
from mortzoo.risk.measures import survival

#: An automatic unit aims at this many points, and takes one that divides every amount up to twice as many.
_POINTS = 30_000


@dataclass(frozen=True, eq=False)
class SignedBook:
    """A loss of ``sure``, plus a row's ``amount`` for each death among its ``count`` lives."""

    amount: np.ndarray  # (row,)
    count: np.ndarray  # (row,)
    cell: np.ndarray  # (row,), which row of ``intensity`` the lives follow
    intensity: np.ndarray  # (cell, factor), for one life
    variances: np.ndarray  # (factor,), zero first
    sure: float

    def lattice(self, unit: float | None) -> float:
        """The unit to use, widened to the amounts' common divisor. One too small is refused at once."""
        deaths = self.intensity.sum(axis=1)
        shares = self.intensity / np.where(deaths > 0, deaths, 1)[:, None]
        sizes = Book(
            self.count * deaths[self.cell],
            shares[self.cell],
            self.variances,
            np.abs(self.amount)[:, None, None],
            np.ones((1, 1, 1)),
            tuple(range(len(self.variances))),
        )
        unit = _choose_unit(sizes) if unit is None else unit * sizes.common_step(unit)
        lattice.lay_out(sizes, unit, 1)
        return unit

    def on_lattice(self, unit: float) -> "TwoSided":
        """The intensities of costs and of gains, each rounded stochastically."""
        sides = []
        for sign in (1, -1):
            rows = np.flatnonzero((sign * self.amount > 0) & (self.count > 0))
            whole, fraction = split(sign * self.amount[rows] / unit)
            count, cell, above = self.count[rows], self.cell[rows], whole + (fraction > 0)
            shape = (above.max(initial=0) + 1, len(self.intensity))
            table = np.zeros((shape[0], len(self.variances)))
            if len(rows):
                for points, share in ((whole, 1 - fraction), (above, fraction)):
                    table += sparse.coo_array((count * share, (points, cell)), shape) @ self.intensity
                table[0] = 0
            sides.append(Sectors(np.ascontiguousarray(table.T), self.variances))
        return TwoSided(*sides)

    def law(self, unit: float) -> LossLaw:
        sides = self.on_lattice(unit)
        (up, above), (down, below) = sides.reaches
        if up + down > 2 * lattice.MOST_POINTS:
            suggestion = lattice.round_up(unit * 10 * min(up + down, 1e30) / lattice.MOST_POINTS)
            raise InputError(f"With unit={unit:.12g} the lattice is too long. Try unit={suggestion:.12g}.")
        return LossLaw(sides.pmf(int(up), int(down)), unit, self.sure - (down - 1) * unit, above + below)

    def contributions(self, law: LossLaw, level: float, measure: str) -> np.ndarray:
        """The expected cost of deaths on (row, factor), given that the loss is at its VaR or in the tail."""
        unit, sides = law.unit, self.on_lattice(law.unit)
        point = round((law.quantile(level) - law.origin) / unit)
        share = np.clip((1 - level - law.pmf[point + 1 :].sum()) / law.pmf[point], 0, 1)
        # Raising a factor's shape lengthens both tails, which must not wrap round.
        margin = len(law.pmf) + 1
        zero = margin + round((self.sure - law.origin) / unit)
        claims = np.arange(1 - sides.gains.intensity.shape[1], sides.costs.intensity.shape[1])
        before = margin + point - claims
        parts = self.count[:, None] * self.intensity[self.cell]
        for factor, raised in enumerate(sides.raised(fft.next_fast_len(3 * margin, real=True), zero)):
            atom = np.maximum(raised[before], 0)
            if measure == "quantile":
                chance = atom / law.pmf[point]
            else:
                chance = (survival(raised)[before] + share * atom) / (1 - level)
            parts[:, factor] *= np.interp(self.amount / unit, claims, unit * claims * chance)
        return parts


@dataclass(frozen=True, eq=False)
class TwoSided:
    """The claims that raise the loss and those that lower it, under the same factors."""

    costs: Sectors
    gains: Sectors

    @cached_property
    def reaches(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """The loss lies between minus the gains and the costs, so each side's bound holds for it."""
        return self.costs.reach(), self.gains.reach()

    def pmf(self, up: int, down: int) -> np.ndarray:
        """The probabilities of 1 − down, ..., up − 1 units."""
        if down == 1:
            return lattice.solve(self.costs, up, "auto")[0]
        if up == 1:
            return lattice.solve(self.gains, down, "auto")[0][::-1].copy()
        size = fft.next_fast_len(up + down, real=True)
        claims = self.costs.intensity.sum() + self.gains.intensity.sum()
        wrapped = lattice.from_log_transform(self._log_transform(size), size, claims)
        return np.roll(wrapped, down - 1)[: up + down - 1]

    def raised(self, size: int, zero: int) -> Iterator[np.ndarray]:
        """For each factor, the law with its shape raised by one. Entry ``zero`` is a loss of nothing."""
        transform = np.exp(self._log_transform(size))
        for factor, variance in enumerate(self.costs.variances):
            yield np.roll(fft.irfft(transform / (1 - variance * self._exponent(factor, size)), size), zero)

    def _exponent(self, factor: int, size: int) -> np.ndarray:
        return self.costs.exponent(factor, size) + self.gains.exponent(factor, size).conj()

    def _log_transform(self, size: int) -> np.ndarray:
        total = np.zeros(size // 2 + 1, complex)
        for factor, variance in enumerate(self.costs.variances):
            term = self._exponent(factor, size)
            if variance > 1e-100:
                lattice.mix_over_factor(term, variance)
            total += term
        return total


def _choose_unit(book: Book) -> float:
    """A unit that divides every amount if that is cheap, or else a small part of the typical claim."""
    largest, amounts = book.largest_amount(), book.amount.ravel()
    if not largest:
        return 1.0
    coarse = largest / 1000
    reach = coarse * Sectors(book.on_lattice(coarse)[0], book.variances).reach()[0]
    if not reach < math.inf:
        raise InputError("The loss has no usable bound: check the factors' variances, which are enormous.")
    if not split(amounts)[1].any() and reach / book.common_step(1) <= 2 * _POINTS:
        return float(book.common_step(1))
    typical = math.sqrt(np.average(amounts**2, weights=book.rate))
    # Rounding adds about unit² / 6 for each death: from 0.002% to 0.7% of the variance between these limits.
    unit = min(max(typical / 100, reach / _POINTS), typical / 12.5)
    return lattice.round_up(max(unit, 8 * max(reach, largest * len(book.causes)) / lattice.MOST_POINTS))
