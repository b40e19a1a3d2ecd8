"""The law of a loss from simulated years in which each life dies at most once."""

import zlib
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from mortzoo._errors import InputError
from mortzoo.risk.loss.book import split
from mortzoo.risk.loss.lattice import MOST_POINTS, round_up
from mortzoo.risk.loss.law import LossLaw
from mortzoo.risk.loss.lives import Drivers, Lives, draw_factors, warn_if_capped
from mortzoo.risk.measures import equal_batches

#: A value for each simulation, given a driver.
type ByDriver = Callable[[int], np.ndarray]

#: Random numbers that would take some minutes to draw and use.
_MOST_WORK = 2e9
#: Where a row may have more deaths than this in a year, they are counted and not drawn one by one.
_FEW_DEATHS = 3


def simulate_drivers(
    lives: Lives, drivers: Drivers, unit: float, simulations: int, seed: int | None
) -> LossLaw:
    # Each book has its own random numbers, or a mixture's parts under one seed would share an error and hide it.
    parts = lives.count, lives.chance, lives.amount, drivers.loading, drivers.variances
    marks = [zlib.crc32(part.astype(np.float32).tobytes()) for part in parts]
    rng = np.random.default_rng(None if seed is None else [seed, *marks])
    scenario = rng.choice(len(drivers.chances), simulations, p=drivers.chances)
    factors = draw_factors(np.broadcast_to(drivers.variances, (simulations, len(drivers.variances))), rng)

    def level(driver: int) -> np.ndarray:
        return np.einsum("sf,sf->s", drivers.loading[scenario, driver], factors)

    require_affordable(lives, drivers.mean(), simulations)
    return sampled_law(simulate(lives, level, unit, simulations, rng)[None], unit)


def require_affordable(lives: Lives, levels: np.ndarray, simulations: int) -> None:
    deaths = lives.count * (lives.chance * levels[lives.driver]).sum(axis=1)
    if (excess := simulations * np.minimum(deaths, _FEW_DEATHS).sum() / _MOST_WORK) > 1:
        raise InputError(
            f"{simulations:,} simulations of {deaths.sum():,.0f} deaths would take too long. Try "
            f"simulations={int(simulations / excess // 1000 * 1000)}, or Poisson deaths."
        )


def simulate(
    lives: Lives,
    level: ByDriver,
    unit: float,
    simulations: int,
    rng: np.random.Generator,
    scale: ByDriver | None = None,
) -> np.ndarray:
    """The loss in units in each simulation. `scale` multiplies the amounts of a driver's events."""

    # Rows come in the order of their drivers, so few of those are needed at a time.
    @lru_cache(maxsize=max(16, lives.driver.shape[1]))
    def known(driver: int) -> tuple[np.ndarray, float, float, np.ndarray | None]:
        own = level(driver)
        return own, own.max(), own.sum(), None if scale is None else scale(driver)

    total, lost, expected = np.zeros(simulations, np.int64), 0.0, 0.0
    for count, *events in zip(lives.count, lives.driver, lives.chance, lives.amount, strict=True):
        drivers, chance, amount = (own[events[1] > 0] for own in events)
        levels, highest, sums, scales = zip(*map(known, drivers), strict=True)
        expected += count * (chance @ sums)
        if not (bound := min(chance @ highest, 1)):
            continue
        if one_by_one := count * bound <= _FEW_DEATHS:
            # Only the lives that would die at the highest levels need a second look.
            slots = count * simulations
            at = rng.choice(slots, rng.binomial(slots, bound), replace=False, shuffle=False) % simulations
        else:
            at = np.arange(simulations)
        chances = chance[:, None] * np.array([own[at] for own in levels])
        dying = chances.sum(axis=0)
        lost += (1 if one_by_one else count) * np.maximum(dying - 1, 0).sum()
        chances /= np.maximum(dying, 1)
        if one_by_one:
            event = (bound * rng.random(len(at)) >= chances.cumsum(axis=0)).sum(axis=0)
            died = np.flatnonzero(event < len(chance))
            event, deaths = event[died], np.ones(len(died), np.int64)
        else:
            # The last entry, for the survivors, is whatever the others leave.
            counts = rng.multinomial(count, np.vstack([chances, 0 * dying]).T)[:, :-1]
            died, event = np.nonzero(counts)
            deaths = counts[died, event]
        position = amount[event] / unit
        if scale is not None:
            position *= np.array([own[at[died]] for own in scales])[event, np.arange(len(died))]
        whole, fraction = split(position)
        np.add.at(total, at[died], whole * deaths + (rng.binomial(deaths, fraction) if fraction.any() else 0))
    warn_if_capped(lost, expected)
    return total


def sampled_law(points: np.ndarray, unit: float) -> LossLaw:
    """The law of equally likely losses, given in units on (draw, simulation)."""
    first = min(int(points.min()), 0)
    if (excess := (points.max() - first) / MOST_POINTS) >= 1:
        raise InputError(
            f"With unit={unit:.12g} the simulated losses spread over more than {MOST_POINTS:,} points. "
            f"Try unit={round_up(10 * unit * excess):.12g}."
        )
    points = points - first
    pmf = np.bincount(points.ravel()) / points.size
    # With 95% confidence, less than 3 / n lies beyond the largest of n simulations.
    return LossLaw(
        pmf, unit, first * unit, 3 / points.size, _batches=equal_batches(points), _simulations=points.size
    )
