"""The law of a lifetime under death rates by age group, on plain arrays: survival, and life expectancy."""

from dataclasses import dataclass
from typing import Self

import numpy as np

#: The force of mortality that stands for q = 1. It is finite, so that no time spent under it adds no hazard.
CERTAIN = 1e6
#: Children under five, at a low and a high death rate: the years lived by those who die, and each age's share of
#: the hazard. These are medians over ten countries of the Human Mortality Database.
_CHILD_RATES, _CHILD_YEARS = (0.007, 0.06), (0.53, 1.08)
_CHILD_SHARES = ((0.84, 0.6), (0.065, 0.175), (0.04, 0.102), (0.03, 0.07), (0.025, 0.053))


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
        if has_child_rule(age, width):
            dying = width[0] * rate[0] / (1 + (width[0] - _lived_by_children(rate[0], width[0])) * rate[0])
            hazard[0] = -np.log1p(-np.minimum(dying, 1 - 1e-16))
        return cls(age, width, rate, hazard)

    @classmethod
    def from_forces(cls, age: np.ndarray, width: np.ndarray, force: np.ndarray) -> Self:
        """From each group's mean force, −log(1 − q)/n. The central rates are those that would give these q."""
        hazard, rate = force * by_age(np.where(np.isfinite(width), width, 1), force), force.copy()
        wide = np.isfinite(width) & (width > 1)
        if wide.any():
            bend = by_age(width[wide], force) ** 2 * force[wide] * _log_slope(age, width, force)[wide] / 3
            rate[wide] *= np.where(force[wide] < CERTAIN, 2 / (1 + np.sqrt(np.maximum(1 + bend, 0))), 1)
        if has_child_rule(age, width):
            rate[0] = _child_rate(hazard[0], width[0])
        return cls(age, width, rate, hazard)

    def from_age(self, age: int) -> Self:
        """The table from an age at which a group starts, or from one inside the open group."""
        kept = slice(min(int(np.searchsorted(self.age, age)), len(self.age) - 1), None)
        return type(self)(
            np.maximum(self.age[kept], age), self.width[kept], self.rate[kept], self.hazard[kept]
        )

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
        children = has_child_rule(self.age, self.width) and counts[0] > 1
        if children:
            shares = [np.interp(self.rate[0], _CHILD_RATES, ends) for ends in _CHILD_SHARES]
            pieces[0] = self.hazard[0] * np.array(shares)
        hazards = np.concatenate(pieces)
        split = by_age(np.repeat(counts > 1, counts), self.rate)
        rate = np.where(split, hazards, np.repeat(self.rate, counts, axis=0))
        if children:
            rate[0] = _child_rate(hazards[0], 1)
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
            found = np.gradient(
                np.log(np.where(rate < CERTAIN, rate, np.nan)[closed]), (age + width / 2)[closed], axis=0
            )
        # Sparse counts give wild slopes, and the expansion holds only for mild ones.
        limit = by_age(2 / width[closed], rate)
        slope[closed] = np.clip(np.where(np.isfinite(found), found, 0), -limit, limit)
    return slope


def has_child_rule(age: np.ndarray, width: np.ndarray) -> bool:
    """Whether the first group is age 0 or ages 0-4, in which those who die do so early."""
    return bool(age[0] == 0 and width[0] in (1, 5))


def _lived_by_children(rate: np.ndarray, width: float) -> np.ndarray:
    """By those who die in the first group. For infants it is Andreev and Kingkade's a0, averaged over the sexes."""
    if width > 1:
        return np.interp(rate, _CHILD_RATES, _CHILD_YEARS)
    girls = np.interp(rate, [0, 0.01724, 0.06891], [0.14903, 0.11359, 0.31411])
    boys = np.interp(rate, [0, 0.0230, 0.08307], [0.14929, 0.10335, 0.29915])
    return (girls + boys) / 2


def _child_rate(hazard: np.ndarray, width: float) -> np.ndarray:
    """The central rate that gives this hazard. The years lived depend on it so little that a few rounds settle it."""
    dying, rate = -np.expm1(-hazard), hazard / width
    for _ in range(8):
        rate = dying / (width - (width - _lived_by_children(rate, width)) * dying)
    return rate


def dying_and_lived(schedule: Schedule) -> tuple[np.ndarray, np.ndarray]:
    """Per entrant to each group, the deaths and the years lived, whose ratio is the central rate."""
    dying = -np.expm1(-schedule.hazard)
    dying[np.isinf(schedule.width)] = 1
    lived = np.broadcast_to(by_age(schedule.width, dying), dying.shape).copy()
    np.divide(dying, schedule.rate, out=lived, where=schedule.rate != 0)
    # Published tables give half a year to those who reach the age at which q is 1.
    lived[schedule.rate >= CERTAIN] = 0.5
    return dying, lived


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
