"""The exact posterior of autoregressive gamma factors, by summing over their latent counts.

Each count is summed over a range of its own. A cheap approximation proposes the ranges, and they widen
until `_lost_mass` proves that they leave out less than `TOLERANCE` of the posterior.
"""

from functools import cached_property

import numpy as np
from scipy import special

from mortzoo._errors import InputError
from mortzoo.distributions.cumulants import compose, gamma_cumulants, mixture
from mortzoo.distributions.gamma_process import SMALLEST_FACTOR, coupling, step_moments
from mortzoo.kernels.count_chain import CountCovariance, CountDraws, CountMessages

TOLERANCE = 1e-12
#: Limits on the pairs of neighbouring counts in a sweep (some seconds in all), and on a table of states.
MAX_PAIRS, MAX_STATES = 500_000_000, 5_000_000
# How far the approximate log probability falls from its peak to the ends of a proposed range.
_DROP = 35.0
_VALUES_AT_ONCE = 2_000_000


class TooLarge(InputError):
    """The counts range too widely to be summed."""


class ArgPosterior:
    """Factors at `ages`, given the deaths there and those `expected` under the reference."""

    def __init__(
        self,
        nu: float,
        rho: float,
        ages: np.ndarray,
        deaths: np.ndarray,
        expected: np.ndarray,
        max_pairs: int = MAX_PAIRS,
    ) -> None:
        # A link of no strength stands at either end, so that every age lies between two counts.
        self._nu, self._b = nu, np.pad(coupling(nu, rho ** np.diff(ages)), 1)
        self._shape, self._rate = nu + deaths, nu + expected + self._b[:-1] + self._b[1:]
        #: The least and greatest value of each count that enter the sums.
        self.low, self.high = _proposed_ranges(nu, rho, ages, deaths, expected, self._b)
        while True:
            self._refuse_if_too_large(rho, max_pairs)
            self._sweep()
            below, above = _lost_mass(self._probability, self.low, self._width, nu) * (self._b > 0)
            #: At least the posterior probability that any count lies outside its range.
            self.error_bound = float(below.sum() + above.sum())
            if self.error_bound <= TOLERANCE:
                return
            step, share = self._width // 3 + 8, TOLERANCE / (2 * len(self._b))
            # A range that is too short also cuts into its neighbours' tails.
            short_below, short_above = (
                (np.convolve(lost > share, np.ones(3), "full")[1:-1] > 0) & (self._b > 0)
                for lost in (below, above)
            )
            self.low = np.maximum(self.low - step * short_below, 0)
            self.high = self.high + step * short_above

    def _refuse_if_too_large(self, rho: float, max_pairs: int) -> None:
        width = self.high - self.low + 1.0
        band = np.minimum(width, 20 * np.sqrt(2.0 * self.high) + 60)
        if width[:-1] @ band[1:] > max_pairs or width.max() * width.size > MAX_STATES:
            raise TooLarge(
                f"With nu={self._nu:g} and rho={rho:g} a latent count ranges over {width.max():,.0f} values, "
                "too many for method='exact'. Use method='nuts', which samples the same posterior."
            )

    def _sweep(self) -> None:
        nu, b, low = self._nu, self._b, self.low
        self._width = self.high - low + 1
        counts = low[:, None] + np.arange(self._width.max())
        rates = np.pad(self._rate, 1, constant_values=1)
        with np.errstate(divide="ignore"):
            tilt = np.where(b > 0, np.log(b) + np.log((b + nu) / (rates[:-1] * rates[1:])), 0)
        # Each count n weighs exp(n·tilt) / (n! Γ(ν + n)), which is taken relative to the least in its range.
        node = np.zeros(counts.shape)
        np.cumsum(
            tilt[:, None] - np.log(counts[:, 1:] * (counts[:, :-1] + float(nu))), axis=1, out=node[:, 1:]
        )
        least = low * tilt - special.gammaln(low + 1) - special.gammaln(nu + low)
        start = self._shape + low[:-1] + low[1:]
        # The first link stands for the ν^ν / Γ(ν) of the first factor's prior; the last has no weight.
        constant = (nu * np.log(nu + b) + least)[:-1].sum()
        constant += (special.gammaln(start) - self._shape * np.log(self._rate)).sum()

        self._chain = node, start, self._width
        self._message, log_total = CountMessages().run(*self._chain)
        earlier = CountMessages().run(*(values[::-1] for values in self._chain))[0][::-1]
        inside, self._so_far = counts <= self.high[:, None], earlier + node
        self._probability = special.softmax(np.where(inside, self._so_far + self._message, -np.inf), axis=1)
        #: log E[Π θ^deaths · exp(−θ·expected)] under the prior.
        self.log_evidence = float(constant + log_total)

    @cached_property
    def mean(self) -> np.ndarray:
        counts = self.low + self._probability @ np.arange(self._probability.shape[1])
        return (self._shape + counts[:-1] + counts[1:]) / self._rate

    @cached_property
    def variance(self) -> np.ndarray:
        return self._covariance(reach=1).diagonal().copy()

    @cached_property
    def covariance(self) -> np.ndarray:
        return self._covariance(reach=len(self.low))

    def _covariance(self, reach: int) -> np.ndarray:
        """Given the counts the factors are independent gammas, with means that are linear in the counts."""
        [counts] = CountCovariance().run(*self._chain, self._message, self._probability, reach)
        sums = (counts[:-1, :-1] + counts[1:, 1:]) + (counts[:-1, 1:] + counts[1:, :-1])
        return sums / np.outer(self._rate, self._rate) + np.diag(self.mean / self._rate)

    def _onward(self, link: int) -> np.ndarray:
        """The log weight of each state of a link, with all that follows it."""
        return (self._chain[0][link] + self._message[link])[: self._width[link]]

    def density(self, place: int, theta: np.ndarray) -> np.ndarray:
        """Of one factor: a mixture of gammas over the counts on its two sides (Li and Lu's equation 4.3)."""
        start, rate = self._chain[1][place], self._rate[place]
        left, right = self._so_far[place, : self._width[place]], self._onward(place + 1)
        total = special.logsumexp(left + self._message[place, : left.size])
        total += special.logsumexp(right + special.gammaln(start + np.arange(right.size)))
        # Each gamma's own Γ cancels the one that ties the two counts, which leaves a power series in each.
        logs = special.xlogy(start - 1, rate * theta) - rate * theta - total
        for weights in (left, right):
            for rows in _chunks(theta.size, weights.size):
                powers = special.xlogy(np.arange(weights.size), rate * theta[rows, None])
                logs[rows] += special.logsumexp(weights + powers, axis=1)
        return rate * np.exp(logs)

    def cumulants(self, given: np.ndarray) -> np.ndarray:
        """The first four of a total whose own, given the factors, are `given` @ theta."""
        # Given the counts the factors are independent gammas, so each unit of shape adds the same cumulants.
        a_unit = np.pad(compose(gamma_cumulants(1 / self._rate, 1 / self._rate), given), [(0, 0), (1, 0)])
        start, ahead = self._chain[1], np.zeros((4, 1))
        for link in reversed(range(len(start))):
            onward, states = self._onward(link + 1), np.arange(self._width[link])
            rising = special.gammaln(start[link] + np.arange(states.size + onward.size))
            pairs = np.lib.stride_tricks.sliding_window_view(rising, onward.size)[: states.size]
            steps = (special.softmax(pairs[rows] + onward, axis=1) for rows in _chunks(*pairs.shape))
            ahead = np.hstack([mixture(ahead, step) for step in steps])
            ahead += np.outer(a_unit[:, link] + a_unit[:, link + 1], states)
        return ahead[:, 0] + a_unit[:, 1:] @ start

    def draw(self, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws of the factors and of the counts between them, draws first."""
        [states] = CountDraws().run(*self._chain, self._message, rng.random((len(self._rate), size)))
        states += self.low[:, None]
        theta = states[:-1] + self._shape[:, None]
        theta += states[1:]
        rng.standard_gamma(theta, out=theta)
        theta /= self._rate[:, None]
        return np.maximum(theta, SMALLEST_FACTOR, out=theta).T, states[1:-1].T


def _chunks(rows: int, columns: int) -> list[slice]:
    step = 1 + _VALUES_AT_ONCE // columns
    return [slice(first, first + step) for first in range(0, rows, step)]


def _gamma_filter(nu: float, correlation: np.ndarray, deaths: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """The shape and rate of a gamma close to each factor's law, given the data up to its age."""
    shape, rate, laws = nu, nu, []
    for link, died, due in zip([0.0, *correlation.tolist()], deaths.tolist(), expected.tolist(), strict=True):
        mean, variance = step_moments(shape / rate, shape / rate**2, nu, link)
        precision = max(mean / variance, nu)
        shape, rate = mean * precision + died, precision + due
        laws.append((shape, rate))
    return np.array(laws).T


def _proposed_ranges(
    nu: float, rho: float, ages: np.ndarray, deaths: np.ndarray, expected: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where each count would lie if the factors on its two sides had gamma laws from the data on that side."""
    correlation, linked = rho ** np.diff(ages), b[1:-1] > 0
    left, left_rate = _gamma_filter(nu, correlation, deaths, expected)[:, :-1][:, linked]
    reverse = _gamma_filter(nu, correlation[::-1], deaths[::-1], expected[::-1])
    right, right_rate = reverse[:, ::-1][:, 1:][:, linked]
    own = b[b > 0]
    z = own / (left_rate + own) * (own + nu) / (right_rate + own)

    def log_weight(n: np.ndarray) -> np.ndarray:
        rising = special.gammaln(left + n) + special.gammaln(right + n)
        return special.xlogy(n, z) + rising - special.gammaln(n + 1) - special.gammaln(nu + n)

    # The mode solves z (left + n)(right + n) = (n + 1)(nu + n).
    half, product = (z * (left + right) - nu - 1) / (2 - 2 * z), (z * left * right - nu) / (1 - z)
    mode = np.maximum(half + np.sqrt(np.maximum(half**2 + product, 0)), 0)
    floor = log_weight(mode) - _DROP
    near, far = np.array([mode, mode]), np.array([0 * mode, 4 * mode + 3 * _DROP / (1 - z)])
    for _ in range(16):
        middle = (near + far) / 2
        within = log_weight(middle) > floor
        near, far = np.where(within, middle, near), np.where(within, far, middle)
    ranges = np.zeros((2, len(b)), dtype="int64")
    ranges[:, b > 0] = np.fmin([np.floor(far[0]), np.ceil(far[1]) + 1], [[1e17], [1e18]])
    return ranges[0], ranges[1]


def _lost_mass(probability: np.ndarray, low: np.ndarray, width: np.ndarray, nu: float) -> np.ndarray:
    """For each count, bounds on the weight of the paths that first leave the ranges there, below and above.

    Poisson and gamma mixing both keep log-concavity, so the weight q(n) of the paths that stay in range
    before this count, take the value n, and go anywhere afterwards, is Γ(nu + n) / n! times a log-concave
    sequence. Its tails therefore lie under the geometric series through any two neighbouring values. And
    q(n) exceeds the computed probability by no more than is lost at later counts, which by induction from
    the last age is at most `TOLERANCE` whenever these bounds sum to no more than that.
    """
    state = np.arange(0, probability.shape[1] - 1, 1 + int(np.median(width)) // 60)
    count, last = low[:, None] + state, width[:, None] - 1
    this, following = probability[:, state], probability[:, state + 1]

    def tail(
        inner: np.ndarray, outer: np.ndarray, steps: np.ndarray, excess: np.ndarray | float
    ) -> np.ndarray:
        with np.errstate(all="ignore"):
            ratio = (outer + TOLERANCE) / inner * excess
            valid = (state < last) & (ratio < 1)
            bounds = np.where(
                valid, (outer + TOLERANCE) * np.exp(steps * np.log(ratio)) / (1 - ratio), np.inf
            )
        return bounds.min(axis=1, initial=1.0)

    # Γ(nu + n) / n! is itself log-concave unless nu < 1, when these allow for it.
    rise, lift = ((count + 1) / (count + nu), (low + width) / nu) if nu < 1 else (1.0, 1.0)
    below = tail(following, this, state + 1, 1.0) * lift * (low > 0)
    return np.array([below, tail(this, following, last - state, rise)])
