"""Lives that die at most once, and the factors that move their chances."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from mortzoo._errors import InputError, require_choice, require_count, warn
from mortzoo.risk.loss.book import Book

DEATHS = ("poisson", "bernoulli")
SIMULATIONS, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS = 100_000, 1000, 10_000_000
#: A factor that varies less than this moves no probability that matters, and is taken as fixed.
_LEAST_VARIANCE = 1e-10
#: A cap on the chance of death that takes away more than this share of expected deaths earns a warning.
_CAPPED_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class Lives:
    """Rows of like lives, to each of which at most one of its events happens.

    An event's probability is its `chance` times the level of its `driver`. Where a life's probabilities would sum
    to more than one, they are scaled down to one.
    """

    count: np.ndarray  # (row,)
    driver: np.ndarray  # (row, event)
    chance: np.ndarray  # (row, event)
    amount: np.ndarray  # (row, event), of either sign

    @classmethod
    def pooled(cls, count: np.ndarray, driver: np.ndarray, chance: np.ndarray, amount: np.ndarray) -> Self:
        """Equal rows as one, in the order of their drivers, without those that can cost nothing."""
        kept = (count > 0) & ((chance > 0) & (amount != 0)).any(axis=1)
        table = np.hstack([driver, chance, np.where(chance > 0, amount, 0)])[kept]
        rows, pool = np.unique(table, axis=0, return_inverse=True)
        driver, chance, amount = np.hsplit(rows, 3)
        return cls(np.bincount(pool, count[kept]).astype(np.int64), driver.astype(np.int64), chance, amount)

    @classmethod
    def of(cls, book: Book) -> Self:
        """An event for each cause and outcome. Its driver is the cause."""
        for policy in np.flatnonzero(book.rate > 1)[:1]:
            raise InputError(
                f"With Bernoulli deaths a row is one life and its rate is a probability, but rate[{policy}] is "
                f"{book.rate[policy]:g}."
            )
        chance = (book.rate[:, None] * book.weights)[:, :, None] * book.probabilities
        events = np.broadcast_arrays(np.arange(len(book.causes))[:, None], chance, book.amount)
        shape = len(chance), chance.shape[1] * chance.shape[2]
        return cls.pooled(np.ones(len(chance)), *(own.reshape(shape) for own in events))

    def expected(self, levels: np.ndarray) -> float:
        """The expected number of deaths, before any is capped."""
        return float(self.count @ (self.chance * levels[self.driver]).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Drivers:
    """Levels that are linear in independent gamma factors of mean one, under one of some scenarios."""

    loading: np.ndarray  # (scenario, driver, factor)
    variances: np.ndarray  # (factor,)
    chances: np.ndarray  # (scenario,)

    @classmethod
    def of(cls, book: Book) -> Self:
        return cls(book.loadings(), book.variances, book.scenario_chances())

    def mean(self) -> np.ndarray:
        return self.chances @ self.loading.sum(axis=2)

    def scenarios(self, lives: Lives) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
        """Each scenario's chance and loading, and which of its factors are random and matter to these lives."""
        used = np.unique(lives.driver[lives.chance > 0])
        for chance, loading in zip(self.chances, self.loading, strict=True):
            yield chance, loading, (self.variances > _LEAST_VARIANCE) & loading[used].any(axis=0)


def draw_factors(variances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    scale = np.maximum(variances, _LEAST_VARIANCE)
    return np.where(variances > _LEAST_VARIANCE, rng.gamma(1 / scale, scale), 1)


def read_simulations(deaths: str, simulations: int | None) -> int:
    """Check the kind of deaths, and how often to simulate them if that is needed."""
    require_choice("kind of deaths", deaths, DEATHS)
    if simulations is None:
        return SIMULATIONS
    if deaths != "bernoulli":
        raise InputError(
            "simulations goes with Bernoulli deaths. The law of Poisson deaths is not simulated."
        )
    require_count("simulations", simulations, _FEWEST_SIMULATIONS, _MOST_SIMULATIONS)
    return int(simulations)


def require_poisson(deaths: str) -> None:
    if deaths != "poisson":
        raise InputError(
            "Sensitivities and contributions rest on an identity of Poisson counts, so Bernoulli deaths have none. "
            "Take them from the law of Poisson deaths."
        )


def warn_if_capped(lost: float, expected: float) -> None:
    if lost > _CAPPED_SHARE * expected:
        warn(
            "The factors can raise a chance of death above 1, where it is capped. That takes away "
            f"{lost / expected:.1%} of the expected deaths."
        )
