"""The law of each cell's deaths given the parameters, in NumPy. Fractional deaths are taken as they are.

Parameters are on (draw, cell). Between whole numbers, a count's distribution function is the incomplete gamma
or beta function that it equals at whole numbers.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from scipy import special, stats

from mortzoo._errors import InputError
from mortzoo.kernels.bilinear import FEWEST_DEATHS
from mortzoo.kernels.gamma_ratio import log_gamma_ratio

#: Below this relative excess of variance, a negative binomial is a Poisson to more digits than betainc keeps.
_NO_EXCESS = 1e-7
_TINY = 1e-300


@dataclass(frozen=True)
class Law:
    mean: np.ndarray

    def variance(self) -> np.ndarray:
        raise NotImplementedError

    def log_density(self, deaths: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def centre(self) -> np.ndarray:
        """The deaths at which the deviance is zero."""
        return self.mean

    def deviance(self, deaths: np.ndarray) -> np.ndarray:
        """Twice the log likelihood that is lost against a fit that meets each cell exactly."""
        return 2 * (replace(self, mean=deaths).log_density(deaths) - self.log_density(deaths))

    def tails(self, deaths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of fewer deaths than these, and of more."""
        # One tail gives the other. It must be the smaller, or a far cell's residual would round to infinity.
        deaths, *parameters = np.broadcast_arrays(deaths, *self.parameters())
        high, small = deaths >= self.mean, np.zeros(deaths.shape)
        for side, part in ((True, high), (False, ~high & (deaths > 0))):
            small[part] = type(self)(*(values[part] for values in parameters))._tail(deaths[part], side)
        large = np.maximum(1 - small - np.exp(self.log_density(deaths)), 0)
        return np.where(high, large, small), np.where(high, small, large)

    def _tail(self, deaths: np.ndarray, upper: bool) -> np.ndarray:
        raise NotImplementedError

    def quantile_residual(
        self, deaths: np.ndarray, rng: np.random.Generator, tails: Any = None
    ) -> np.ndarray:
        """Dunn and Smyth's (1996) residual, which is standard normal under this law."""
        below, above = tails or self.tails(deaths)
        share, jump = rng.random(below.shape), self._jump(deaths, below, above)
        lower, upper = below + share * jump, above + (1 - share) * jump
        chance = np.minimum(lower, upper)
        size = -special.ndtri(np.maximum(chance, _TINY))
        if (far := chance < _TINY).any():
            size[far] = np.maximum(size, self._far_residual(deaths))[far]
        return np.where(lower < upper, -size, size)

    def _jump(self, deaths: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """The chance of exactly these deaths."""
        return np.exp(self.log_density(deaths))

    def _far_residual(self, deaths: np.ndarray) -> np.ndarray:
        """Where the tail underflows, the deviance residual is within 1% of the quantile residual."""
        return np.sqrt(np.abs(self.deviance(deaths)))

    def parameters(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    def averaged(self) -> Self:
        """The law at the mean of each parameter over the draws."""
        return type(self)(*(values.mean(axis=0, keepdims=True) for values in self.parameters()))


@dataclass(frozen=True)
class Counts(Law):
    """Negative binomial with variance mean + dispersion × mean², and Poisson at a dispersion of zero."""

    dispersion: np.ndarray

    def variance(self) -> np.ndarray:
        return self.mean + self.dispersion * self.mean**2

    def log_density(self, deaths: np.ndarray) -> np.ndarray:
        common = special.xlogy(deaths, self.mean) - special.gammaln(deaths + 1)
        if not self.dispersion.any():
            return common - self.mean
        size = 1 / np.maximum(self.dispersion, 1e-80)
        return common + log_gamma_ratio(deaths, size, np) - (deaths + size) * np.log1p(self.mean / size)

    def _tail(self, deaths: np.ndarray, upper: bool) -> np.ndarray:
        excess, order = self.dispersion * self.mean, deaths + upper
        plain, tail = excess < _NO_EXCESS, np.empty(deaths.shape)
        tail[plain] = (special.gammainc if upper else special.gammaincc)(order[plain], self.mean[plain])
        order, size, excess = order[~plain], 1 / self.dispersion[~plain], excess[~plain]
        arguments = (order, size, excess / (1 + excess)) if upper else (size, order, 1 / (1 + excess))
        tail[~plain] = special.betainc(*arguments)
        return tail


@dataclass(frozen=True)
class Binomial(Law):
    lives: np.ndarray

    def variance(self) -> np.ndarray:
        return self.mean * (1 - self.mean / self.lives)

    def log_density(self, deaths: np.ndarray) -> np.ndarray:
        chance, survivors = self.mean / self.lives, self.lives - deaths
        ways = special.gammaln(self.lives + 1) - special.gammaln(deaths + 1) - special.gammaln(survivors + 1)
        return ways + special.xlogy(deaths, chance) + special.xlog1py(survivors, -chance)

    def _tail(self, deaths: np.ndarray, upper: bool) -> np.ndarray:
        chance, survivors = self.mean / self.lives, self.lives - deaths
        if upper:
            return np.where(survivors > 0, special.betainc(deaths + 1, survivors, chance), 0)
        return special.betainc(survivors + 1, deaths, 1 - chance)


@dataclass(frozen=True)
class LogNormal(Law):
    """Deaths whose log has sd `noise`, and that are recorded as none below a half."""

    noise: np.ndarray

    def variance(self) -> np.ndarray:
        return self.mean**2 * np.expm1(self.noise**2)

    def centre(self) -> np.ndarray:
        return self.mean * np.exp(-(self.noise**2) / 2)

    def _score(self, deaths: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(deaths, FEWEST_DEATHS) / self.centre()) / self.noise

    def log_density(self, deaths: np.ndarray) -> np.ndarray:
        score = self._score(deaths)
        density = stats.norm.logpdf(score) - np.log(self.noise * np.maximum(deaths, FEWEST_DEATHS))
        return np.where(deaths < FEWEST_DEATHS, special.log_ndtr(score), density)

    def deviance(self, deaths: np.ndarray) -> np.ndarray:
        score = self._score(deaths)
        return np.where(deaths < FEWEST_DEATHS, -2 * special.log_ndtr(score), score**2)

    def tails(self, deaths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        score = self._score(deaths)
        return special.ndtr(score) * (deaths >= FEWEST_DEATHS), special.ndtr(-score)

    def _jump(self, deaths: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        return special.ndtr(self._score(deaths)) * (deaths < FEWEST_DEATHS)


@dataclass(frozen=True)
class Tabulated(Law):
    """Any other law, known only at the observed deaths."""

    spread: np.ndarray
    below: np.ndarray
    above: np.ndarray
    logp: np.ndarray

    def variance(self) -> np.ndarray:
        return self.spread

    def log_density(self, deaths: np.ndarray) -> np.ndarray:
        return self.logp

    def deviance(self, deaths: np.ndarray) -> np.ndarray:
        raise InputError(
            "Deviance residuals need a Poisson, negative binomial, binomial or 'normal' likelihood. "
            "Use kind='quantile' or 'pearson'."
        )

    def tails(self, deaths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.below, self.above

    def _jump(self, deaths: np.ndarray, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        return np.maximum(1 - below - above, 0)

    def _far_residual(self, deaths: np.ndarray) -> np.ndarray:
        return np.abs(deaths - self.mean) / np.sqrt(self.spread)
