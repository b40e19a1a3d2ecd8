"""One move of split Hamiltonian Monte Carlo (Shahbaba et al. 2014), which follows a standard normal exactly."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_STEPS = 256
#: The range of a trajectory's quarter turns. A little more than one makes draws alternate about their mean.
BEYOND = (1.1, 1.5)
#: Errors in energy beyond which a path is worth following more closely, and beyond which it has lost its way.
_COARSE, _DIVERGENT = 2, 1000
_FINER, _FINEST = 4, 2048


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


def follow(at: Field, start: Place, momentum: np.ndarray, quarters: float, steps: int) -> Path:
    """Go so many quarter turns round a standard normal's circle."""
    angle, place = math.pi / 2 * quarters / steps, start
    energy, cos, sin = float(momentum @ momentum / 2 - start.logp), math.cos(angle), math.sin(angle)
    for step in range(steps):
        # Only the part of the gradient that a standard normal lacks acts as a force.
        momentum = momentum + (angle if step else angle / 2) * (place.slope + place.z)
        place, momentum = at(cos * place.z + sin * momentum), cos * momentum - sin * place.z
        if math.isnan(place.logp):
            break
    momentum += angle / 2 * (place.slope + place.z)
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
    return float(np.clip(step * np.exp(2 / (draw + 10) ** 0.6 * surplus), 0.01, 3))
