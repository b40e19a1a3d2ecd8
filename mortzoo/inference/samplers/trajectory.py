"""One move of split Hamiltonian Monte Carlo (Shahbaba et al. 2014), which follows a standard normal exactly."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

MOST_STEPS = 256
#: The range of a trajectory's quarter turns. A little more than one makes draws alternate about their mean.
BEYOND = (1.1, 1.5)
#: Errors in energy beyond which a path is worth following more closely, and beyond which it has lost its way.
_COARSE, _DIVERGENT = 2, 1000
_FINER, _FINEST = 4, 2048
#: The length of the first and last steps, and the force that is moved inwards from each end. Both are in whole steps.
_END, _INWARDS = 0.7, 0.1


class Place(NamedTuple):
    z: np.ndarray
    logp: float
    #: The gradient in z.
    slope: np.ndarray


class Path(NamedTuple):
    end: Place
    momentum: np.ndarray
    #: At the start.
    energy: float
    energy_error: float
    #: Whether it was sound but ended where the density is zero, which shorter steps would not mend.
    walled: bool

    @property
    def acceptance(self) -> float:
        return math.exp(-max(self.energy_error, 0))

    @property
    def diverging(self) -> bool:
        return self.energy_error > _DIVERGENT

    @property
    def coarse(self) -> bool:
        return abs(self.energy_error) > _COARSE and not self.walled

    def surplus(self, aim: float) -> float:
        """How far its steps were better than this rate of acceptance needs."""
        return 0 if self.walled else self.acceptance - aim


type Field = Callable[[np.ndarray], Place]


@lru_cache(maxsize=64)
def _schedule(steps: int) -> tuple[list[float], list[float]]:
    """Each step's share of a path, and the share of the force that acts before each step and after the last.

    Most of the error in energy is that of the trapezoid rule, which arises at the ends. These are therefore treated
    much as in Gauss-Lobatto quadrature (Laskar and Robutel 2001). Any schedule that is symmetric is reversible.
    """
    turns = np.ones(steps)
    turns[[0, -1]] = _END
    inwards = np.zeros(steps + 1)
    inwards[:2] = -_INWARDS, _INWARDS
    kicks = np.convolve(turns, [0.5, 0.5]) + inwards + inwards[::-1]
    return (turns / turns.sum()).tolist(), (kicks / turns.sum()).tolist()


def follow(at: Field, start: Place, momentum: np.ndarray, quarters: float, steps: int) -> Path:
    """Go so many quarter turns round a standard normal's circle."""
    (turns, kicks), angle, place = _schedule(steps), math.pi / 2 * quarters, start
    energy, state = float(momentum @ momentum / 2 - start.logp), np.array([start.z, momentum])
    for turn, kick in zip(turns, kicks, strict=False):
        # Only the part of the gradient that a standard normal lacks acts as a force.
        state[1] += angle * kick * (place.slope + place.z)
        cos, sin = math.cos(angle * turn), math.sin(angle * turn)
        state = np.array([[cos, sin], [-sin, cos]]) @ state
        place = at(state[0])
        if math.isnan(place.logp):
            break
    momentum = state[1] + angle * kicks[-1] * (place.slope + place.z)
    kinetic = float(momentum @ momentum / 2)
    error = kinetic - place.logp - energy
    walled = place.logp == -math.inf and kinetic - start.logp - energy < _DIVERGENT
    return Path(place, momentum, energy, error if math.isfinite(error) else math.inf, walled)


def follow_closely(
    at: Field, start: Place, momentum: np.ndarray, quarters: float, steps: int
) -> tuple[list[Path], bool]:
    """The same path in ever shorter steps until they are short enough, as the neck of a funnel needs.

    Also whether the way back would have come to the same steps. Only then is the move reversible, and may be accepted
    (Bou-Rabee, Carpenter, Kleppe and Liu 2025).
    """
    paths, refused = [follow(at, start, momentum, quarters, steps)], []
    while paths[-1].coarse and steps * _FINER <= _FINEST:
        refused.append(steps)
        steps *= _FINER
        paths.append(follow(at, start, momentum, quarters, steps))
    last = paths[-1]
    back = (follow(at, last.end, -last.momentum, quarters, count) for count in refused)
    return paths, not last.diverging and all(path.coarse for path in back)


def tuned(step: float, surplus: float, draw: int) -> float:
    """The next length of a step in warm-up, after one that was accepted this much too readily."""
    return min(max(step * math.exp(2 / (draw + 10) ** 0.6 * surplus), 0.01), 3.0)
