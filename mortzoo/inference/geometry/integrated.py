"""The Gaussian approximation of the latent field at any value of the scales, which integrates the field out.

Whitening keeps that approximation diagonal, which fails when several scales act on the same faint directions, as
those of correlated indices do. Here it is factorised whole at each new value (Knorr-Held and Rue 2002).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg, optimize, stats
from scipy.linalg import blas, lapack

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.mode import NoMode, curvature, find_mode, needs_mode
from mortzoo.inference.geometry.whitening import first_climb

#: The degrees of freedom of proposals for the scales, whose marginals are skewed.
FREEDOM = 5
_MOST_PATTERNS, _UNEXPLAINED, _UNTOUCHED, _AVERAGED = 32, 1e-3, 1e-5, 24
_PROBE, _FARTHEST, _WIDE, _ROUNDS = 0.01, 3, 2, 4
_MOST_SCALES, _ON_THE_WAY = 24, 24
_WEIGHED = (150, 150, 400)


@dataclass(frozen=True)
class Given:
    """The approximation at some `scales`, in which the field has this `mean`.

    Its last directions have the precision `factor` · `factor`ᵀ. Those before them are standard normal at any scales.
    """

    scales: np.ndarray
    mean: np.ndarray
    factor: np.ndarray
    #: False for the stand-in that serves where the precision has no factor.
    sound: bool = True

    @cached_property
    def log_jacobian(self) -> float:
        return -float(np.log(self.factor.diagonal()).sum())

    def field(self, noise: np.ndarray) -> np.ndarray:
        return self.mean + self._solved(noise, transposed=1)

    def slope_in_noise(self, gradient: np.ndarray) -> np.ndarray:
        return self._solved(gradient, transposed=0)

    def noise(self, field: np.ndarray) -> np.ndarray:
        return self._times(field - self.mean, self.factor)

    def slope(self, field: np.ndarray) -> np.ndarray:
        """The gradient of its own log density."""
        return -self._times(self.noise(field), self.factor.T)

    def pushed(self, force: np.ndarray) -> "Given":
        """With a force added to its gradient."""
        return Given(self.scales, self.field(self.slope_in_noise(force)), self.factor)

    def _solved(self, vector: np.ndarray, transposed: int) -> np.ndarray:
        return blas.dtrsv(self.factor, vector, offx=vector.size - len(self.factor), lower=1, trans=transposed)

    @staticmethod
    def _times(vector: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        return np.concatenate([vector[: -len(matrix)], vector[-len(matrix) :] @ matrix])


class Integrated:
    """A density in z = (field, scales), which is linear in x and whitens it at the centre. Called as `Whitened` is."""

    #: The most parameters for which it is built.
    largest = 700
    #: How many of the last directions must stay as they were given.
    _reserved = 0

    def __init__(
        self, density: Density, centre: np.ndarray, basis: np.ndarray, scales: np.ndarray, around: Any = None
    ) -> None:
        """The field's precision is the mean of that at the points `around`, or else that at the centre."""
        self.density, self.centre, self.size, self.count = density, centre, centre.size, len(basis)
        self.basis = np.vstack([basis, np.eye(self.size)[scales]])
        self.spreads = np.arange(self.size) >= self.count
        #: The mean of the scales' marginal posterior, and a root of its covariance.
        self.proposal = np.zeros(scales.sum()), np.eye(scales.sum())
        self._rng, self._shift = np.random.default_rng(0), np.zeros(self.count)
        probe = self._rng.standard_normal(self.count)
        self._step = _PROBE * probe @ basis
        self._home, self._home_bend = curvature(density, centre, basis)[2], self._slopes(centre)[1]
        self._patterns = self._find_patterns()
        self._reading = np.linalg.pinv(self._patterns.reshape(-1, *self._home.shape) @ probe).T @ basis
        if around is not None:
            self._home = np.mean([curvature(density, point, basis)[2] for point in around], axis=0)
        self._stiffen()
        self._set_aside_untouched()

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self.density(self.unwhiten(z))
        return logp, self.basis @ gradient

    def unwhiten(self, z: np.ndarray) -> np.ndarray:
        return self.centre + z @ self.basis

    def near(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.basis.T, (x - self.centre).T).T

    def posterior(self, trace: xr.Dataset) -> xr.Dataset:
        return self.density.posterior(self.unwhiten(trace.z.values))

    def given(self, scales: np.ndarray) -> Given:
        force, precision = self._quadratic(scales)
        factor, failed = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
        found = Given(scales, np.zeros(self.count), factor).pushed(force + self._shift)
        # Any rule that depends on the scales alone keeps the sampler exact.
        if failed or not np.isfinite(found.mean).all():
            return Given(scales, np.zeros(self.count), np.eye(len(factor), order="F"), sound=False)
        return found

    def centre_of_scales(self) -> np.ndarray:
        """Where proposals for the scales are centred."""
        return self.proposal[0]

    def is_near_normal(self) -> bool:
        """Whether draws of the approximation have nearly equal importance weights."""
        given, noises = self.given(self.proposal[0]), self._rng.standard_normal((20, self.count))
        with np.errstate(all="ignore"):
            logs = [
                self(np.concatenate([given.field(own), given.scales]))[0] + own @ own / 2 for own in noises
            ]
            return bool(np.std(logs) < 0.7)

    @needs_mode()
    def refitted(self, z: np.ndarray, bent: bool) -> "Integrated":
        """With the mean slope and curvature of draws in place of the mode's (Opper and Archambeau 2009).

        Unless the field is `bent`, the curvature at their mean serves, and is far quicker to find.
        """
        x, basis, scales = self.unwhiten(z), self.basis[: self.count], self.basis[self.count :].any(axis=0)
        around = np.where(scales, x.mean(axis=0), x[:: len(x) // _AVERAGED]) if bent else None
        found = type(self)(self.density, x.mean(axis=0), basis, scales, around)
        z, misses = found.near(x), []
        for point in z[::2]:
            given = found.given(point[self.count :])
            misses.append(found(point)[1][: self.count] - given.slope(point[: self.count]))
        found._shift = np.mean(misses, axis=0)
        found.propose_like(z[:, self.count :])
        return found

    def propose_like(self, scales: np.ndarray) -> None:
        """Give the proposals the covariance of these rows, about the centre."""
        self.proposal = np.zeros(scales.shape[1]), _root(np.atleast_2d(np.cov(scales.T)))

    def log_marginal(self, scales: np.ndarray) -> float:
        """Laplace's approximation (Tierney and Kadane 1986)."""
        given = self.given(scales)
        logp = self.density(self.unwhiten(np.concatenate([given.mean, scales])))[0] + given.log_jacobian
        return logp if np.isfinite(logp) else -np.inf

    def covers(self, z: np.ndarray) -> bool:
        """Whether a point lies within the approximation at its scales, and their marginal falls all the way to them."""
        start, scales = self.proposal[0], z[self.count :]
        noise = self.given(scales).noise(z[: self.count])
        heights = [*map(self.log_marginal, np.linspace(start, scales, _ON_THE_WAY))]
        falls = np.diff(heights) < 0
        # It may rise at first, since it starts from the mean and not from the peak.
        return bool(noise @ noise < self.count and falls[-1] and (np.sort(falls) == falls).all())

    def moments_of_scales(self, peak: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the scales' marginal and a root of its covariance, by importance sampling about its peak."""
        mean, covariance = peak, np.diag(self._variances(peak))
        for size in _WEIGHED:
            proposal = stats.multivariate_t(mean, covariance, df=FREEDOM)
            points = proposal.rvs(size, random_state=self._rng).reshape(size, -1)
            logs = np.array([*map(self.log_marginal, points)]) - proposal.logpdf(points)
            weights = np.exp(logs - logs.max())
            weights = np.minimum(weights, weights.mean() * size**0.5)  # Ionides (2008)
            trust = 1 / (1 + mean.size * (weights**2).sum() / weights.sum() ** 2)
            mean = mean + trust * (np.average(points, 0, weights) - mean)
            covariance = covariance + trust * (np.cov(points.T, aweights=weights, ddof=0) - covariance)
        return mean, _root(covariance)

    def _quadratic(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope and the precision at the centre. One probe of the gradient gives each pattern's weight."""
        force, bend = self._slopes(self.centre + scales @ self.basis[self.count :])
        weights = (self._reading @ (bend - self._home_bend)).astype(self._patterns.dtype)
        return self.basis[: self.count] @ force, self._home + (weights @ self._patterns).reshape(
            self._home.shape
        )

    def _stiffen(self) -> None:
        """A bilinear likelihood curves upwards in some directions, which a wide prior would leave without a peak."""
        steps = _WIDE * np.eye(self.size - self.count)
        ends = [(self._quadratic(step)[1].trace(), self._quadratic(-step)[1].trace()) for step in steps]
        widest = np.where(np.min(ends, axis=1) < self._home.trace(), 2 * np.argmax(ends, axis=1) - 1, 0)
        values, vectors = linalg.eigh(self._quadratic(widest @ steps)[1], subset_by_value=(-np.inf, 0))
        self._home -= 1.2 * (vectors * values) @ vectors.T

    def _set_aside_untouched(self) -> None:
        """Put first the directions whose precision no scale changes, and whiten them once and for all."""
        patterns, free = self._patterns.reshape(-1, *self._home.shape), self.count - self._reserved
        sizes, vectors = linalg.eigh(
            sum((own[:free] @ own[:free].T for own in patterns), np.zeros((free, free)))
        )
        turn = linalg.block_diag(vectors.T, np.eye(self._reserved))
        first = min(int((sizes <= _UNTOUCHED**2 * sizes.max(initial=0)).sum()), self.count - 1)
        home = turn @ self._home @ turn.T
        root, failed = lapack.dpotrf(home[:first, :first], lower=1)
        if first and not failed:
            turn[:first] = linalg.solve_triangular(root, turn[:first], lower=True)
            turn[first:] -= turn[first:] @ self._home @ turn[:first].T @ turn[:first]
            self.basis[: self.count], last = turn @ self.basis[: self.count], turn[first:]
            self._home, patterns = last @ self._home @ last.T, last @ patterns @ last.T
        # Reading them from memory is much of a step's time.
        self._patterns = patterns.reshape(len(patterns), self._home.size).astype("float32")

    def _variances(self, peak: np.ndarray) -> np.ndarray:
        top, steps = self.log_marginal(peak), 0.2 * np.eye(peak.size)
        falls = np.array([2 * top - self.log_marginal(peak + s) - self.log_marginal(peak - s) for s in steps])
        return 0.2**2 / np.clip(falls, 0.01, 100)

    def _slopes(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the precision times the probe."""
        here = self.density(x)[1].copy()
        return here, (here - self.density(x + self._step)[1]) / _PROBE

    def _find_patterns(self) -> np.ndarray:
        """Orthonormal matrices that span the changes in the precision. A Gaussian prior needs only a few."""
        patterns, explained = np.empty((0, self._home.size)), 0
        basis, axes = np.split(self.basis, [self.count])
        for _ in range(_MOST_PATTERNS):
            moved = self.centre + 0.6 * self._rng.standard_normal(len(axes)) @ axes
            change = (curvature(self.density, moved, basis)[2] - self._home).ravel()
            left = change - patterns @ change @ patterns
            if np.linalg.norm(left) > _UNEXPLAINED * np.linalg.norm(change):
                patterns = np.vstack([patterns, left / np.linalg.norm(left)])
            elif (explained := explained + 1) == 2:
                break
        return patterns


@needs_mode()
def integrate(density: Density, scales: np.ndarray, kind: type[Integrated] = Integrated) -> Integrated:
    """Alternate between the mode at fixed scales and the peak of their marginal."""
    if not scales.any():
        raise NoMode("there is no scale")
    if scales.sum() > _MOST_SCALES or scales.size > kind.largest:
        raise NoMode("there are too many parameters to factorise their precision at every step")
    x, basis = first_climb(density, scales), 0.01 * np.eye(scales.size)[~scales]
    with np.errstate(all="ignore"):
        for round_ in range(_ROUNDS):
            x, basis = find_mode(density, x, basis)
            found = kind(density, x, basis, scales)
            peak = _peak(found)
            if round_ and np.abs(peak).max() < 0.5:
                break
            x = found.unwhiten(np.concatenate([found.given(peak).mean, peak]))
        found.proposal = found.moments_of_scales(peak)
    return found


def _root(covariance: np.ndarray) -> np.ndarray:
    """A root whose rows lie nearest the scales' own axes, sized for Student-t coordinates."""
    sd = np.sqrt(covariance.diagonal())
    values, vectors = linalg.eigh(covariance / np.outer(sd, sd))
    if not values.min() > 0:
        raise NoMode("the scales do not vary")
    return 0.9 * (vectors * np.sqrt(values)) @ vectors.T * sd


def _peak(found: Integrated) -> np.ndarray:
    origin = np.zeros(found.size - found.count)
    here = found.log_marginal(origin)
    return optimize.minimize(
        lambda scales: min(here - found.log_marginal(scales), 1e4),
        origin,
        method="L-BFGS-B",
        bounds=[(-_FARTHEST, _FARTHEST)] * origin.size,
        options={"eps": 1e-4, "gtol": 0.1, "ftol": 1e-3, "maxiter": 30},
    ).x
