"""Lives that die together. Each group becomes one more row of the book, whose claim is its members' sum."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import sparse

from mortzoo._errors import InputError
from mortzoo.risk.loss.book import Book, read_numbers

#: The most amounts that a book may hold once every way in which its groups' random amounts can fall is listed.
_MOST_ENTRIES = 30_000_000


@dataclass(frozen=True, eq=False)
class RiskGroups:
    #: The book as it was given, in which a life's rate includes its groups'.
    book: Book
    members: list[tuple[int, ...]]
    intensity: np.ndarray  # (group, cause)

    @classmethod
    def read(cls, book: Book, given: Any) -> Self:
        if not isinstance(given, Mapping):
            raise InputError(
                "risk_groups maps the positions of lives to the rate at which they die together, like "
                f"{{(0, 1): 0.001}}, and cannot be a {type(given).__name__}."
            )
        policies, causes = len(book.rate), len(book.causes)
        intensity = np.zeros((len(given), causes))
        for own, (members, rate) in zip(intensity, given.items(), strict=True):
            if not (
                isinstance(members, tuple | range | frozenset)
                and all(isinstance(at, Integral) and 0 <= int(at) < policies for at in members)
                and len(set(members)) == len(members) > 1
            ):
                raise InputError(
                    f"A risk group is a tuple of two or more different positions from 0 to {policies - 1}, "
                    f"not {members!r}."
                )
            if hasattr(rate, "axes") and set(rate.axes[-1]) == set(book.causes):
                rate = rate[list(book.causes)]
            rate = read_numbers(f"The rate of risk group {members!r}", rate, axes=1)
            if rate.shape not in ((), (causes,)):
                raise InputError(
                    f"Risk group {members!r} needs one rate, or one for each of the {causes} causes in weights."
                )
            own[: rate.size] = rate
        return cls(book, [tuple(map(int, members)) for members in given], intensity)

    def membership(self) -> sparse.csr_array:
        """On (policy, group): 1 where the life belongs."""
        policy = np.fromiter((at for members in self.members for at in members), int)
        group = np.repeat(np.arange(len(self.members)), [len(members) for members in self.members])
        return sparse.csr_array(
            (np.ones(len(policy)), (policy, group)), (len(self.book.rate), len(self.members))
        )

    def expanded(self) -> Book:
        """A row for the deaths of each life alone, and then one for each group."""
        book, policies = self.book, len(self.book.rate)
        whole, shared = book.rate[:, None] * book.weights, self.membership() @ self.intensity
        for policy, cause in np.argwhere(shared > whole * (1 + 1e-9))[:1]:
            raise InputError(
                f"Policy {policy} dies of cause {book.causes[cause]!r} at the rate {whole[policy, cause]:g}, which "
                f"must include its risk groups' {shared[policy, cause]:g}. A group's single rate counts as "
                "idiosyncratic; give one for each cause to place it otherwise."
            )
        intensity = np.vstack([np.maximum(whole - shared, 0), self.intensity])
        columns, outcomes = max(book.amount.shape[1], book.probabilities.shape[1]), book.amount.shape[2]
        largest = max(map(len, self.members))
        shape = len(intensity), columns, outcomes**largest
        if outcomes > 1 and shape[0] * shape[1] * shape[2] > _MOST_ENTRIES:
            raise InputError(
                f"The random amounts of a risk group of {largest} lives can fall in too many ways to list for this "
                "book. Use fewer outcomes or smaller groups."
            )
        amount, chance = np.zeros(shape), np.zeros(shape)
        amount[:policies, :, :outcomes], chance[:policies, :, :outcomes] = book.amount, book.probabilities
        for groups, _, amounts, chances in self._by_size():
            place = policies + groups, slice(None), slice(amounts.shape[-1])
            amount[place], chance[place] = amounts.sum(axis=1), chances.prod(axis=1)
        rate = intensity.sum(axis=1)
        weights = intensity / np.where(rate > 0, rate, 1)[:, None]
        return replace(book, rate=rate, weights=weights, amount=amount, probabilities=chance)

    def share_out(self, cause: int, cost: np.ndarray) -> np.ndarray:
        """Costs on the expanded (row, outcome), by policy. A group's cost goes to its members by their amounts."""
        policies = len(self.book.rate)
        shared = cost[:policies].sum(axis=1)
        for groups, members, amounts, _ in self._by_size():
            own = amounts[:, :, cause if amounts.shape[2] > 1 else 0]
            share = own / np.maximum(own.sum(axis=1, keepdims=True), 1e-300)
            np.add.at(shared, members, (share * cost[policies + groups, None, : own.shape[-1]]).sum(axis=-1))
        return shared

    def _by_size(self) -> Iterator[tuple[np.ndarray, ...]]:
        """The groups of one size, their members, and amounts and chances on (group, member, cause, outcome).

        An outcome of a group is one of each member's, and those are independent.
        """
        book, sizes = self.book, np.array([len(members) for members in self.members])
        outcomes = book.amount.shape[2]
        for size in np.unique(sizes):
            groups = np.flatnonzero(sizes == size)
            members = np.array([self.members[group] for group in groups])
            digits = np.arange(outcomes**size) // outcomes ** np.arange(size)[:, None] % outcomes
            whole = (
                np.broadcast_to(x, (len(book.rate), *x.shape[1:])) for x in (book.amount, book.probabilities)
            )
            yield groups, members, *(np.take_along_axis(x[members], digits[None, :, None], 3) for x in whole)
