"""What a death in the coming year would cost each policy, and how reserves move with the later rates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from mortzoo.risk.capital.cohorts import Lives
from mortzoo.risk.capital.liabilities import Flows, Policies
from mortzoo.risk.capital.mean_table import MeanTable, survival_by_draw


class Events(NamedTuple):
    """The ways in which a policy can differ from one whose lives survive the year. Each is a Poisson count."""

    policy: np.ndarray
    #: The cohort whose deaths it follows, and for how many of that cohort's lives it stands.
    cohort: np.ndarray
    lives: np.ndarray
    #: What it adds to the loss.
    amount: np.ndarray
    #: Its cohort and the sign of its amount. The amounts of a group rise and fall together from draw to draw.
    group: np.ndarray


@dataclass(frozen=True, eq=False)
class Stakes:
    table: MeanTable
    #: Each policy's value if its lives survive the year.
    on_survival: np.ndarray
    events: Events
    #: The value after the first year, by the year in which it depends on a cohort's survival: on (year, cohort), on
    #: (year, group), and for the survival of two at once on (year, pair).
    by_cohort: np.ndarray
    by_group: np.ndarray
    by_pair: np.ndarray

    @classmethod
    def of(cls, book: Policies, table: MeanTable) -> Self:
        years, cohorts = len(table.hazard) + 1, table.hazard.shape[1]
        by_cohort, by_group, by_pair = (
            np.zeros((years, size)) for size in (cohorts, 2 * cohorts, table.together[0].size)
        )
        on_survival, events, chance = np.empty(len(book.count)), [], -np.expm1(-table.hazard[0])
        for rows, flows in book.flows(table):
            count, lives = book.count[rows], [book.first.rows(rows), book.second.rows(rows)]
            year = _Year(flows, lives[: 1 + (flows[0].second is not None)], table)
            # Rounding error must not move a whole amount off the lattice.
            digits = 10.0 ** (12 - np.ceil(np.log10(1 + book.contracts.amount[rows])))
            on_survival[rows] = count * (np.rint(year.on_survival * digits) / digits)
            for life, mean, spread in year.deaths():
                cohort = lives[life].nearest
                group = 2 * cohort + (mean > 0)
                for probability, cost in spread:
                    amount = np.rint(cost * digits) / digits
                    size = count * probability / np.maximum(chance[cohort], 1e-300)
                    events.append(
                        [own[(size > 0) & (amount != 0)] for own in (rows, cohort, size, amount, group)]
                    )
                if len(spread) > 1:  # not the death of both, which moves with the first life's
                    exposed = count[:, None] * year.exposed(life)
                    _add(by_group, group, exposed)
                    _add(by_cohort, lives[life].younger, exposed * (1 - lives[life].fraction[:, None]))
                    _add(by_cohort, lives[life].older, exposed * lives[life].fraction[:, None])
            if flows[0].second is not None:
                _add(by_pair, table.pair(*lives), count[:, None] * year.jointly())
        return cls(
            table,
            on_survival,
            Events(*map(np.concatenate, zip(*events, strict=True))),
            by_cohort,
            by_group,
            by_pair,
        )

    def moved(self, hazard: np.ndarray) -> np.ndarray:
        """How far each draw moves the book's value if nobody dies, and then each group's, on (draw, 1 + group).

        `hazard` is on (year, draw, cohort). Values are linear in survival, and a life between two cohorts, or a date
        between two years, takes the nearest ratios to the mean table.
        """
        years, (first, second) = len(self.by_cohort) - 1, self.table.paired
        if years == 1:
            return np.zeros((hazard.shape[1], 1 + self.by_group.shape[1]))
        [usual] = survival_by_draw(self.table.hazard[1:, None], years - 1)
        pairs, moves = self.by_pair[1:].reshape(years, len(first), len(second)), []
        for alive in survival_by_draw(hazard[min(1, len(hazard) - 1) :], years - 1):
            gain = np.divide(alive, usual, out=np.ones_like(alive), where=usual > 1e-200) - 1
            total = np.einsum("tdc,tc->d", gain, self.by_cohort[1:])
            total += np.einsum("tdc,tdc->d", gain.take(first, axis=2) @ pairs, gain.take(second, axis=2))
            groups = np.einsum("tdc,tcs->dcs", gain, self.by_group[1:].reshape(years, -1, 2))
            moves.append(np.column_stack([total, groups.reshape(len(total), -1)]))
        return np.concatenate(moves)


def _add(totals: np.ndarray, column: np.ndarray, values: np.ndarray) -> None:
    """Add values on (policy, year) to totals on (year, column)."""
    places = column[:, None] + totals.shape[1] * np.arange(values.shape[1])
    np.add.at(totals.ravel(), places.ravel(), values.ravel())


class _Year:
    """Some policies' cash flows, split into those within the year and those after it."""

    def __init__(self, flows: list[Flows], lives: list[Lives], table: MeanTable) -> None:
        self._lives, self._table = lives, table
        self._through = [table.alive(life, np.ones((len(life.fraction), 1)))[:, 0] for life in lives]
        through = [*self._through, np.prod(self._through, axis=0)]
        # For the first life, the second and both: the value after the year if they survive it, on (policy, year).
        self._later = [np.zeros(())] * 3
        early = []
        for leg, *alive in flows:
            within = leg.date < 1 - 1e-9
            for at, chance in enumerate(own for own in alive if own is not None):
                given = np.divide(leg.status[at], through[at], out=0 * through[at], where=through[at] > 0)
                self._later[at] = self._later[at] + self._by_year(
                    leg.date, leg.weight * ~within * chance * given[:, None]
                )
            count = max(int((within & (leg.weight != 0)).any(axis=0).nonzero()[0].max(initial=0)) + 1, 1)
            weight = (leg.weight * within)[:, :count]
            early.append([np.minimum(leg.date[:, :count], 1), *(weight * own[:, None] for own in leg.status)])
        date, *weights = (np.concatenate(own, axis=1) for own in zip(*early, strict=True))
        order = date.argsort(axis=1)
        self._date, *self._early = (np.take_along_axis(own, order, axis=1) for own in (date, *weights))
        self._sums = [own.sum(axis=-1) for own in map(np.atleast_1d, self._later)]
        self.on_survival = sum(self._sums) + sum(own.sum(axis=1) for own in self._early)

    def _by_year(self, date: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each value shared between the whole years on either side of its date."""
        years = len(self._table.hazard) + 1
        date = np.clip(date, 1, years - 1)
        whole = date.astype(int)
        places = (whole + years * np.arange(len(date))[:, None]).ravel()
        upper = np.bincount(places, (values * (date - whole)).ravel(), years * len(date))
        shared = np.bincount(places, values.ravel(), years * len(date)) - upper
        shared[1:] += upper[:-1]
        return shared.reshape(-1, years)

    def exposed(self, life: int) -> np.ndarray:
        """The later value that depends on this life, on average over what befalls the other."""
        if len(self._lives) == 1:
            return self._later[0]
        return self._later[life] + self._later[2] * self._through[1 - life][:, None]

    def jointly(self) -> np.ndarray:
        return self._later[2] * np.prod(self._through, axis=0)[:, None]

    def deaths(self) -> Iterator[tuple[int, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]]:
        """For each life's death alone, and for both: whose it is, its mean cost, and its chances and costs."""
        # The chance that a life which dies in the year is still alive on each date.
        lasting = []
        for lives, through in zip(self._lives, self._through, strict=True):
            left, dying = self._table.alive(lives, self._date) - through[:, None], 1 - through[:, None]
            lasting.append(np.divide(left, dying, out=1 - self._date, where=dying > 1e-12))
        for life, alive in enumerate(lasting):
            weight = self._early[life] + self._early[2]
            # What is lost by dying before the first date, between each two, and after the last.
            lost = np.column_stack([weight[:, ::-1].cumsum(axis=1)[:, ::-1], np.zeros(len(weight))])
            costs = -lost - (self._sums[life] + self._sums[2])[:, None]
            chances = np.maximum(-np.diff(alive, prepend=1, append=0), 0)
            alone = (1 - self._through[life]) * (self._through[1 - life] if len(lasting) > 1 else 1)
            mean, points = _two_points(chances, costs)
            yield life, mean, [(alone * share, cost) for share, cost in points]
        if len(lasting) > 1:
            parts = zip(self._early, [*lasting, lasting[0] * lasting[1]], strict=True)
            cost: Any = sum((weight * alive).sum(axis=1) for weight, alive in parts) - self.on_survival
            yield 0, cost, [((1 - self._through[0]) * (1 - self._through[1]), cost)]


def _two_points(
    chances: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Each row's mean, and the law on two points that has its first three moments."""
    likeliest = np.take_along_axis(values, chances.argmax(axis=1)[:, None], axis=1)
    # Counted from one of the values, so that a sure amount stays exact.
    mean = likeliest[:, 0] + (chances * (values - likeliest)).sum(axis=1)
    second, third = ((chances * (values - mean[:, None]) ** power).sum(axis=1) for power in (2, 3))
    varies = second > (1e-3 * mean) ** 2 + 1e-200
    lean = np.divide(third, 2 * second, out=np.zeros(len(mean)), where=varies)
    reach = np.where(varies, np.sqrt(second + lean**2), 0)
    lower = np.divide(reach + lean, 2 * reach, out=np.ones(len(mean)), where=varies)
    return mean, [(lower, mean + lean - reach), (1 - lower, mean + lean + reach)]
