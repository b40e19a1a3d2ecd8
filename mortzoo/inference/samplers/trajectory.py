"""One move of split Hamiltonian Monte Carlo (Shahbaba et al. 2014), which follows a standard normal exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

#: An error in energy that shows a trajectory to have left the posterior.
DIVERGENT = 1000
MOST_STEPS = 256
#: The range of a trajectory's quarter turns. A little more than one makes draws alternate about their mean.
BEYOND = (1.1, 1.5)


class Place(NamedTuple):
    z: np.ndarray
    logp: float
    #: The gradient in z.
    slope: np.ndarray


def follow(
    at: Callable[[np.ndarray], Place], start: Place, quarters: float, steps: int, rng: np.random.Generator
) -> tuple[Place, float, float]:
    """Go so many quarter turns round a standard normal's circle, and accept the end by Metropolis' rule.

    Gives the next place, the energy at the start, and its error at the end.
    """
    angle, place, momentum = np.pi / 2 * quarters / steps, start, rng.standard_normal(start.z.size)
    energy, cos, sin = float(momentum @ momentum / 2 - start.logp), np.cos(angle), np.sin(angle)
    for step in range(steps):
        # Only the part of the gradient that a standard normal lacks acts as a force.
        momentum += (angle if step else angle / 2) * (place.slope + place.z)
        place, momentum = at(cos * place.z + sin * momentum), cos * momentum - sin * place.z
    momentum += angle / 2 * (place.slope + place.z)
    error = float(momentum @ momentum / 2 - place.logp - energy)
    error = error if np.isfinite(error) else np.inf
    return place if rng.exponential() > error else start, energy, error


def tuned(step: float, surplus: float, draw: int) -> float:
    """The next length of a step in warm-up, whose acceptance was this far above its aim (Robbins and Monro 1951)."""
    return float(np.clip(step * np.exp(2 / (draw + 10) ** 0.6 * surplus), 0.01, 3))
