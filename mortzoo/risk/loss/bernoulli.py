"""The exact law of a loss when each life dies at most once, with no random factor or with one.

Given the factors the lives are independent, so the loss's generating function is the product of theirs. It is
integrated over the factor, and then inverted by one FFT.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import fft, integrate, sparse, special

from mortzoo._errors import InputError, warn
from mortzoo.risk.loss import lattice
from mortzoo.risk.loss.book import split
from mortzoo.risk.loss.law import LossLaw
from mortzoo.risk.loss.lives import Drivers, Lives, warn_if_capped
from mortzoo.risk.loss.simulation import simulate_drivers

METHODS = ("auto", "simulation")
#: A frequency at which the transform is surely smaller than this is left at zero.
_NEGLIGIBLE = 1e-18
#: The error in the transform that the quadrature aims at, and beyond which it warns.
_AIM, _TOLERANCE = 1e-12, 1e-8
_MOST_INTERVALS, _USUAL_NODES = 300, 500
#: Lives times frequencies: those that are handled at once, and those that would take some minutes.
_BLOCK, _MOST_WORK = 1 << 16, 2e10


def bernoulli_law(
    lives: Lives, drivers: Drivers, unit: float, simulations: int, seed: int | None, method: str = "auto"
) -> tuple[LossLaw, str]:
    """The law, and whether it came by "convolution", "quadrature" or "simulation"."""
    scenarios = list(drivers.scenarios(lives))
    most = max(random.sum() for _, _, random in scenarios)
    if most > 1 or method == "simulation":
        return simulate_drivers(lives, drivers, unit, simulations, seed), "simulation"
    product = _Product(lives, drivers, unit)
    product.require_affordable(drivers.mean(), len(scenarios) * (_USUAL_NODES if most else 1))
    total = np.zeros(product.size // 2 + 2, complex)
    for chance, loading, random in scenarios:
        fixed = loading[:, ~random].sum(axis=1)
        if random.any():
            total += chance * _over_factor(
                product, fixed, loading[:, random][:, 0], drivers.variances[random][0]
            )
        else:
            total += chance * product(fixed, 1)
    warn_if_capped(total[-1].real * product.expected, product.expected)
    pmf = np.roll(fft.irfft(total[:-1], product.size), product.down)[: product.down + product.up + 1]
    # Negative values show the size of the rounding error; positive ones no larger are also noise.
    pmf[pmf <= -min(pmf.min(), 0)] = 0
    omitted = product.omitted + 2 * lattice.TAIL * most
    return LossLaw(pmf, unit, -product.down * unit, float(omitted)), "quadrature" if most else "convolution"


class _Product:
    """The generating function at the frequencies of a real FFT, for given levels of the drivers."""

    def __init__(self, lives: Lives, drivers: Drivers, unit: float) -> None:
        self.lives, self.expected = lives, lives.expected(drivers.mean())
        whole, fraction = split(lives.amount / unit)
        chance = np.hstack([lives.chance * (1 - fraction), lives.chance * fraction])
        points = np.hstack([whole, whole + 1])
        # One entry for each way in which a life can move the loss, in the order of the rows.
        kept = (chance > 0) & (points != 0)
        self.row, self.driver = np.nonzero(kept)[0], np.tile(lives.driver, 2)[kept]
        self.chance, self.points = chance[kept], points[kept]
        (self.up, above), (self.down, below) = (self._reach(drivers, sign) for sign in (1, -1))
        self.omitted = above + below
        self.size = fft.next_fast_len(self.up + self.down + 2, real=True)
        self.distinct, self.column = np.unique(self.points, return_inverse=True)
        turns = np.arange(self.size)
        self.roots = special.expm1(
            -2j * np.pi / self.size * np.where(2 * turns > self.size, turns - self.size, turns)
        )

    def _reach(self, drivers: Drivers, sign: int) -> tuple[int, float]:
        """How far the loss goes one way. Poisson deaths have the larger E exp(θS), so their bound holds."""
        own, count = sign * self.points > 0, self.lives.count
        sizes, largest = sign * self.points[own], np.zeros(len(count))
        np.maximum.at(largest, self.row[own], sizes)
        table = sparse.csr_array(
            ((count[self.row] * self.chance)[own], (sizes, self.driver[own])),
            (sizes.max(initial=0) + 1, drivers.loading.shape[1]),
        )
        sectors = [lattice.Sectors((table @ loading).T, drivers.variances) for loading in drivers.loading]
        length, omitted = lattice.longest_reach(sectors)
        return (int(count @ largest), 0) if count @ largest < length else (int(length) - 1, omitted)

    def _given(self, levels: np.ndarray, weight: float) -> tuple[np.ndarray, np.ndarray, float]:
        """Each entry's probability, the frequencies that matter, and the deaths that the cap takes away."""
        lives = self.lives
        dying = (lives.chance * levels[lives.driver]).sum(axis=1)
        chance = self.chance * levels[self.driver] / np.maximum(dying, 1)[self.row]
        # |1 − p + pφ| ≤ exp(−p(1 − p)(1 − Re φ)), which in a large book leaves few frequencies.
        spared = np.maximum(1 - np.bincount(self.row, chance, len(dying)), 0)
        table = np.bincount(self.points % self.size, chance * (lives.count * spared)[self.row], self.size)
        live = np.flatnonzero(weight * np.exp(fft.rfft(table).real - table.sum()) > _NEGLIGIBLE)
        return chance, live, lives.count @ np.maximum(dying - 1, 0)

    def require_affordable(self, levels: np.ndarray, nodes: int) -> None:
        if nodes * (len(self._given(levels, 1)[1]) * len(self.lives.count) + 10 * self.size) > _MOST_WORK:
            raise InputError(
                f"The exact law of Bernoulli deaths would take too long for {len(self.lives.count):,} different "
                f"lives on {self.size:,} points. Try a larger unit."
            )

    def __call__(self, levels: np.ndarray, weight: float) -> np.ndarray:
        """The transform, and after it the share of deaths lost to the cap, both times `weight`."""
        chance, live, lost = self._given(levels, weight)
        count = self.lives.count
        laws = sparse.csr_array((chance, (self.row, self.column)), (len(count), len(self.distinct)))
        single, several = laws[count == 1], laws[count > 1]
        values = np.zeros(self.size // 2 + 2, complex)
        width = max(_BLOCK // max(len(count), len(self.distinct), 1), 4)
        for start in range(0, len(live), width):
            block = live[start : start + width]
            moves = self.roots[self.distinct[:, None] * block % self.size].view(float)
            factors = (single @ moves).view(complex)
            factors += 1
            # A power is taken through log1p, which keeps the digits of a small chance.
            logs = special.log1p((several @ moves).view(complex))
            logs.real = np.maximum(logs.real, -1e3)
            values[block] = factors.prod(axis=0) * np.exp((count[count > 1] @ logs.view(float)).view(complex))
        values[-1] = lost / max(self.expected, 1e-300)
        return weight * values


def _over_factor(product: _Product, fixed: np.ndarray, slope: np.ndarray, variance: float) -> np.ndarray:
    """The mean of the transform at the levels `fixed + slope * Λ`."""
    shape, lives = 1 / variance, product.lives
    # In t = Λ^(1/power) the loss's spread is about even, and the density has no pole at zero.
    power = max(2, 2 / shape)
    low, high = (
        inverse(shape, lattice.TAIL) / shape for inverse in (special.gammaincinv, special.gammainccinv)
    )
    constant = shape * (math.log(shape) - 1) - special.gammaln(shape) + math.log(power)

    def integrand(t: float) -> np.ndarray:
        log_factor = power * math.log(t)
        density = math.exp(constant + shape * (log_factor - math.expm1(log_factor))) / t
        return product(fixed + slope * math.exp(log_factor), density)

    # The integrand has a kink where a life's chance reaches its cap.
    level, rise = ((lives.chance * own[lives.driver]).sum(axis=1) for own in (fixed, slope))
    kinks = np.unique((1 - level[rise > 0]) / rise[rise > 0])
    kinks = kinks[(low < kinks) & (kinks < high)][: _MOST_INTERVALS // 3]
    return _integral(integrand, low ** (1 / power), high ** (1 / power), kinks ** (1 / power))


def _integral(
    integrand: Callable[[float], np.ndarray], low: float, high: float, kinks: np.ndarray
) -> np.ndarray:
    total, error = integrate.quad_vec(
        integrand, low, high, epsabs=_AIM, epsrel=0, norm="max", limit=_MOST_INTERVALS, points=kinks
    )
    if error > _TOLERANCE:
        warn(f"The integral over the factor is accurate only to {error:.0e}, and so are the probabilities.")
    # Frequency zero holds the factor's own mass, and with it the rounding error in the density's constant.
    return total / total[0].real
