"""The joint law of two totals that the same deaths cause, such as claims and the premiums that stop.

A pair of amounts (y, z) is written as the one number y·width + z. The width is more than the second total can
reach, so sums carry nothing over, and every method for one amount serves for two.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mortzoo._errors import InputError
from mortzoo.data.grid import as_floats
from mortzoo.risk.loss.book import Book, split, spread
from mortzoo.risk.loss.lattice import (
    MOST_POINTS,
    longest_reach,
    on_lattice,
    round_up,
    warn_if_rounded,
    warn_of_rounding,
)
from mortzoo.risk.loss.law import LossLaw

#: The law of a book's one amount on a lattice of unit 1, and the method that gave it.
type Solver = Callable[[Book], tuple[LossLaw, str]]

#: Half of the longest lattice, since the bound on the two as one may be wider than the product of their own.
_MOST_PAIRS = MOST_POINTS // 2


@dataclass(frozen=True, eq=False, repr=False)
class JointLoss:
    """`pmf[m, n]` is the probability that the first total is `m * units[0]` and the second `n * units[1]`."""

    pmf: np.ndarray
    units: tuple[float, float]
    #: An upper bound on the probability that lies outside `pmf`.
    omitted_mass: float
    method: str
    _flat: LossLaw
    _books: tuple[Book, Book]
    _solver: Solver
    #: What rounding adds to the two variances together.
    _rounding: float

    def __repr__(self) -> str:
        return (
            f"<JointLoss: means {self.first.mean():,.8g} and {self.second.mean():,.8g}, correlation "
            f"{self.corr():.4f}, {self.pmf.shape[0]:,} by {self.pmf.shape[1]:,} points>"
        )

    @cached_property
    def first(self) -> LossLaw:
        """The law of the total of `amount`."""
        return self._combined(1, 0, self.units[0])

    @cached_property
    def second(self) -> LossLaw:
        """The law of the total of `second_amount`."""
        return self._combined(0, 1, self.units[1])

    @cached_property
    def total(self) -> LossLaw:
        """The law of the first total plus the second."""
        return self._combined(1, 1, min(self.units))

    @cached_property
    def difference(self) -> LossLaw:
        """The law of the first total less the second."""
        law = self._combined(1, -1, min(self.units))
        # Totals that nearly cancel leave their rounding behind.
        warn_if_rounded(self._rounding / max(law.var(), 1e-300), "these units, in the difference")
        return law

    def cov(self) -> float:
        """The covariance of the two totals."""
        first, second = (law.losses - law.mean() for law in (self.first, self.second))
        return float(first @ self.pmf @ second)

    def corr(self) -> float:
        """Their correlation, which is NaN if either is sure."""
        spreads = self.first.std() * self.second.std()
        return self.cov() / spreads if spreads else math.nan

    def cdf(self, first: float, second: float) -> float:
        """The probability that neither total is above its limit."""
        limits = as_floats([first, second])
        if limits.shape != (2,) or np.isnan(limits).any():
            raise InputError(f"cdf takes one limit for each total, not {first!r} and {second!r}.")
        rows, columns = 1 + split(np.clip(limits / self.units, -1, self.pmf.shape))[0]
        return float(self.pmf[:rows, :columns].sum())

    def given(self, factors: Mapping[Any, float]) -> "JointLoss":
        """The joint law in a scenario that fixes some factors."""
        first, second = (book.given(factors) for book in self._books)
        return joint_loss((first, second), self.units, self._solver)

    def _combined(self, first: int, second: int, unit: float) -> LossLaw:
        steps, (rows, width) = np.multiply([first, second], self.units) / unit, self.pmf.shape
        below = math.ceil(max(-steps[1], 0) * (width - 1))
        if (rows - 1) * steps[0] + (width - 1) * abs(steps[1]) > MOST_POINTS:
            raise InputError("The two units are too far apart to put both totals on one lattice.")

        def position(points: np.ndarray) -> np.ndarray:
            return np.maximum(points // width * steps[0] + points % width * steps[1] + below, 0)

        pmf = spread(position(np.arange(self.pmf.size)), self.pmf.ravel())[0]
        batches = [(position(points), mass) for points, mass in self._flat._batches]
        simulations = self._flat._simulations
        return LossLaw(
            pmf, unit, -below * unit, self.omitted_mass, _batches=batches, _simulations=simulations
        )


def joint_loss(books: tuple[Book, Book], units: tuple[float, float], solver: Solver) -> JointLoss:
    """The books differ only in their amounts. A unit is widened to the amounts' common divisor."""
    first, second = (unit * book.common_step(unit) for book, unit in zip(books, units, strict=True))
    units = first, second
    _require_room(books, units)
    rounding = 0.0
    for book, unit, name in zip(books, units, ("unit", "second_unit"), strict=True):
        sectors, added = on_lattice(book, unit)
        warn_of_rounding(book, sectors, added, f"{name}={unit:g}")
        rounding += added * unit**2
    width, omitted = longest_reach(sectors)
    width = int(width)

    # The two amounts are rounded independently, which keeps their covariance.
    (y, up), (z, right) = (split(book.amount / unit) for book, unit in zip(books, units, strict=True))
    amounts, chances = [], []
    for rise, one in ((0, 1 - up), (1, up))[: 1 + int(up.any())]:
        for move, other in ((0, 1 - right), (1, right))[: 1 + int(right.any())]:
            amounts.append((y + rise) * float(width) + z + move)
            chances.append(books[0].probabilities * one * other)
    book = replace(
        books[0], amount=np.concatenate(amounts, axis=2), probabilities=np.concatenate(chances, axis=2)
    )
    flat, method = solver(book)
    pmf = np.pad(flat.pmf, (0, -len(flat.pmf) % width)).reshape(-1, width)
    pmf.flags.writeable = False
    return JointLoss(pmf, units, flat.omitted_mass + omitted, method, flat, books, solver, rounding)


def _require_room(books: tuple[Book, Book], units: tuple[float, float]) -> None:
    def points(book: Book, unit: float) -> float:
        # A coarse lattice is quick to build, and tells how far the total reaches in money.
        coarse = max(unit, book.largest_amount() / 1000)
        return longest_reach(on_lattice(book, coarse)[0])[0] * coarse / unit

    def needed(units: tuple[float, ...]) -> float:
        rows, width = map(points, books, units)
        table = (books[0].largest_amount() / units[0] + 2) * max(
            len(books[0].causes), len(books[0].variances)
        )
        return max(rows, table) * width

    if (size := needed(units)) <= _MOST_PAIRS:
        return
    problem = f"With units of {units[0]:.12g} and {units[1]:.12g} the joint lattice needs over {_MOST_PAIRS:,} points."
    if size < math.inf:
        wider = [
            round_up(unit * max(points(book, unit) / 1500, 1))
            for book, unit in zip(books, units, strict=True)
        ]
        if needed(tuple(wider)) <= _MOST_PAIRS:
            raise InputError(f"{problem} Try unit={wider[0]:.12g} and second_unit={wider[1]:.12g}.")
    raise InputError(
        f"{problem} Larger units may help, but the book may have too many deaths for a joint law."
    )
