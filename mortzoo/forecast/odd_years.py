"""Whether the last years of some data look like a shock, or like deaths that have not all been reported."""

from typing import NamedTuple

import numpy as np
from scipy import stats

#: An odd run begins within so many years of the end, and must reach into the last few to matter.
_BEGINS_WITHIN, _ENDS_WITHIN = 5, 3
#: The chance that one ordinary change is taken for an odd one.
_LEVEL = 0.0004
_YEARS_COMPARED = 20
#: Once a run is found, a year is named in it if it lies so many sds away.
_NAMED = 2.5
#: A short past is eked out with this many changes of a usual mean and sd.
_USUAL_YEARS, _USUAL_MEAN, _USUAL_SD = 4, -0.015, 0.02
#: The least excess, and the least shortfall, in the log rate that is worth a warning.
_LEAST = {1: 0.03, -1: 0.05}


class OddRun(NamedTuple):
    years: list[int]
    #: The largest distance of the log rate from its earlier trend. A shortfall is negative.
    excess: float
    #: That distance in the run's last year.
    latest: float


def odd_runs(years: np.ndarray, deaths: np.ndarray, exposure: np.ndarray, looks: int = 1) -> list[OddRun]:
    """From cells on (age, year), with no exposure where they are unused. `looks` series share the risk of an error."""
    years, gaps, changes, noise = _changes(years, deaths, exposure)
    for onset in range(max(years.size - _BEGINS_WITHIN, 0), years.size):
        earlier = slice(max(onset - _YEARS_COMPARED, 0), onset)
        mean, variance, count = _usual(changes[earlier] / gaps[earlier], noise[onset])
        surprises, limit = changes - mean * gaps, stats.t.isf(_LEVEL / 2 / looks, count - 1)
        if abs(surprises[onset]) < 2 * np.sqrt(variance * gaps[onset]):
            continue
        away, spans = surprises[onset:].cumsum(), gaps[onset:].cumsum()
        chance = limit * np.sqrt(np.maximum(variance, noise[onset:]) * (spans + spans**2 / count))
        before = surprises[:onset][::-1][:_BEGINS_WITHIN].cumsum()
        found = []
        for sign, least in _LEAST.items():
            peak = (sign * away).max()
            # The end of an earlier run is not the start of another.
            rebound = (-sign * before > max(peak / 2, limit * np.sqrt(variance))).any()
            if (sign * away > np.maximum(chance, least)).any() and not rebound:
                odd = sign * away > np.maximum(peak / 3, chance * _NAMED / limit)
                found.append(OddRun(years[onset:][odd].tolist(), sign * peak, away[odd][-1]))
        # Reporting does not lag for longer, so an older shortfall is a real fall.
        if found := [run for run in found if run.years[-1 if run.excess > 0 else 0] in years[-_ENDS_WITHIN:]]:
            return found
    return []


def _changes(years: np.ndarray, deaths: np.ndarray, exposure: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each year with data after the first, the years since the one before, the change, and its Poisson variance.

    The change is in the log of deaths over those expected at fixed rates, at the ages that both years have.
    """
    seen = (exposure > 0).any(axis=0)
    years, deaths, exposure = years[seen], deaths[:, seen], exposure[:, seen]
    expected = exposure * (deaths.sum(axis=1) / exposure.sum(axis=1).clip(1e-300))[:, None]
    both = (expected[:, 1:] > 0) & (expected[:, :-1] > 0)
    (now, due_now), (then, due_then) = (
        [(cells[:, side] * both).sum(axis=0) + 0.5 for cells in (deaths, expected)]
        for side in (np.s_[1:], np.s_[:-1])
    )
    # A year with too few deaths must not make its own shortfall look like chance.
    noise = 1 / then + 1 / np.maximum(now, then * due_now / due_then)
    return (
        years[1:],
        np.diff(years),
        np.log(now / due_now * due_then / then),
        noise + 2 / np.minimum(now, then) ** 2,
    )


def _usual(changes: np.ndarray, noise: float) -> tuple[float, float, int]:
    """The mean and variance of a yearly change, and how many they rest on. Earlier shocks are set aside."""
    if changes.size > 2 * _USUAL_YEARS:
        distance = np.abs(changes - np.median(changes))
        changes = changes[distance <= 7 * max(np.median(distance), np.sqrt(noise))]
    count = changes.size + _USUAL_YEARS
    mean = (changes.sum() + _USUAL_YEARS * _USUAL_MEAN) / count
    squares = np.sum((changes - mean) ** 2) + _USUAL_YEARS * (_USUAL_SD**2 + noise)
    return mean, max(squares / count, noise), count
