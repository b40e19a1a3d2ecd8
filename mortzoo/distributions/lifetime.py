"""The law of a lifetime under death rates by age group, on plain arrays: survival, and life expectancy."""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Schedule:
    """Many life tables on one set of ages. `rate` and `hazard` have age as their first axis."""

    age: np.ndarray
    width: np.ndarray
    rate: np.ndarray
    hazard: np.ndarray
    """Minus the log of survival through each group; through one year of an open group."""

    @classmethod
    def from_rates(cls, age: np.ndarray, width: np.ndarray, rate: np.ndarray) -> Self:
        hazard = rate.copy()
        wide = np.isfinite(width) & (width > 1)
        if wide.any():
            # Greville: where mortality rises through a group, its central rate understates the mean force.
            years = by_age(width[wide], rate)
            slope = _log_slope(age, width, rate)[wide]
            hazard[wide] *= years * np.maximum(1 + years**2 * rate[wide] * slope / 12, 0.5)
        if age[0] == 0 and width[0] == 1:
            hazard[0] = _infant_hazard(rate[0])
        return cls(age, width, rate, hazard)

    def from_age(self, age: int) -> Self:
        kept = slice(int(np.searchsorted(self.age, age)), None)
        return type(self)(self.age[kept], self.width[kept], self.rate[kept], self.hazard[kept])

    def by_single_year(self) -> Self:
        """Split wide groups along the local Gompertz slope, keeping survival through each group."""
        counts = np.where(np.isfinite(self.width), self.width, 1).astype(int)
        if (counts == 1).all():
            return self
        slopes = _log_slope(self.age, self.width, self.rate)
        pieces = []
        for count, slope, hazard in zip(counts, slopes, self.hazard, strict=True):
            shape = np.exp(by_age(np.arange(count), self.rate) * slope)
            pieces.append(hazard * shape / shape.sum(axis=0))
        hazards = np.concatenate(pieces)
        split = by_age(np.repeat(counts > 1, counts), self.rate)
        rate = np.where(split, hazards, np.repeat(self.rate, counts, axis=0))
        width = np.repeat(self.width / counts, counts)
        return type(self)(self.age[0] + np.arange(counts.sum()), width, rate, hazards)


def by_age(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """Shape a vector to broadcast along the first axis of `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def _log_slope(age: np.ndarray, width: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The rise of log mortality per year of age, from each closed group's neighbours."""
    slope = np.zeros_like(rate)
    closed = np.isfinite(width)
    if closed.sum() > 1:
        with np.errstate(divide="ignore", invalid="ignore"):
            found = np.gradient(np.log(rate[closed]), (age + width / 2)[closed], axis=0)
        # Sparse counts give wild slopes, and the expansion holds only for mild ones.
        limit = by_age(2 / width[closed], rate)
        slope[closed] = np.clip(np.where(np.isfinite(found), found, 0), -limit, limit)
    return slope


def _infant_hazard(rate: np.ndarray) -> np.ndarray:
    """Infants who die do so early: Andreev and Kingkade's a0, averaged over their rules for the two sexes."""
    girls = np.interp(rate, [0, 0.01724, 0.06891], [0.14903, 0.11359, 0.31411])
    boys = np.interp(rate, [0, 0.0230, 0.08307], [0.14929, 0.10335, 0.29915])
    dying = rate / (1 + (1 - (girls + boys) / 2) * rate)
    return -np.log1p(-np.minimum(dying, 1 - 1e-16))


def dying_and_lived(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Per entrant to each group, the deaths and the years lived, whose ratio is the central rate."""
    dying = -np.expm1(-schedule.hazard)
    dying[np.isinf(schedule.width)] = 1
    lived = np.broadcast_to(by_age(schedule.width, dying), dying.shape).copy()
    return dying, np.divide(dying, schedule.rate, out=lived, where=schedule.rate != 0)


def expectation_of_life(schedule: Schedule, reached: np.ndarray | None = None) -> np.ndarray:
    """Life expectancy at every age, up to the end of the last group.

    With `reached`, each table ends before its first group that is not.
    """
    dying, expectation = dying_and_lived(schedule)
    if reached is not None:
        dying[~reached], expectation[~reached] = 1, 0
    for row in range(len(expectation) - 2, -1, -1):
        expectation[row] += (1 - dying[row]) * expectation[row + 1]
    return expectation


def years_lived(age: np.ndarray, width: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """Life expectancy at the first age, as a life table has it, but with no years added after the last group."""
    return expectation_of_life(Schedule.from_rates(age, width.astype(float), rate))[0]
