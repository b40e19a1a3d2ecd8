"""A chain of short trajectories, for a whitened posterior that is too far from normal for NUTS to take long steps.

NUTS goes half a turn or more, and then picks a point on the way. This goes a little beyond a quarter, and keeps the end.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from mortzoo.inference.geometry.coordinates import Coordinates
from mortzoo.inference.samplers.convergence import Leg
from mortzoo.inference.samplers.nuts_chain import Budget, Stalled
from mortzoo.inference.samplers.trajectory import BEYOND, DIVERGENT, MOST_STEPS, Place, follow, tuned

#: A rejection wastes the whole trajectory, so the chain aims at this part of the rejections that NUTS is allowed.
_CAUTION = 0.4
#: The shares of warm-up between which draws are gathered for a new centre and new widths.
_WINDOWS, _LEAST_IN_A_WINDOW = (0.1, 0.3, 0.7), 10
_STATS = ("diverging", "lp", "energy", "energy_error", "step_size", "n_steps", "acceptance_rate")


class _Frame:
    """A density with each coordinate moved to its centre and divided by its width."""

    def __init__(self, density: Coordinates, centre: np.ndarray, width: np.ndarray) -> None:
        self.density, self.centre, self.width = density, centre, width

    def __call__(self, z: np.ndarray) -> Place:
        logp, gradient = self.density(self.outer(z))
        return Place(z, logp, self.width * gradient)

    def outer(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.width * z

    def at_outer(self, point: np.ndarray) -> Place:
        return self((point - self.centre) / self.width)

    def fitted(self, places: list[Place]) -> "_Frame":
        """With the means and sds that these places suggest.

        The gradient has mean zero and covariance −1 with its coordinate, so it can cancel most of their noise. For
        independent normals it cancels all.
        """
        z, slope = np.array([place.z for place in places]), np.array([place.slope for place in places])
        fall = -((z - z.mean(axis=0)) * slope).mean(axis=0)
        variance = np.clip(np.where(fall > 0, z.var(axis=0) / fall, 1), 0.25, 4)
        mean = z.mean(axis=0) + np.minimum(variance, 1) * slope.mean(axis=0)
        return _Frame(self.density, self.outer(mean), self.width * np.sqrt(variance))


def short_chain(
    density: Coordinates,
    options: dict[str, float],
    state: tuple[np.ndarray, Budget | None],
    leg: Leg,
    report: Callable[[int], None],
) -> tuple[xr.Dataset, tuple[np.ndarray, None]]:
    """The trace after warm-up, and the state that a further leg goes on from."""
    (start, budget), rng = state, np.random.default_rng(leg.seed)
    target, step, spent = 1 - _CAUTION * (1 - options["target_accept"]), 0.4, 0
    frame = _Frame(density, np.zeros(density.size), np.ones(density.size))
    edges, window, rows = [int(share * leg.tune) for share in _WINDOWS], list[Place](), []
    with np.errstate(all="ignore"):
        place = frame(start)
        for draw in range(leg.tune + leg.draws):
            quarters = rng.uniform(*BEYOND)
            steps = min(int(np.pi / 2 * quarters / step + rng.random()) or 1, MOST_STEPS)
            place, energy, error = follow(frame, place, quarters, steps, rng)
            acceptance = np.exp(-max(error, 0))
            if draw >= leg.tune:  # no model that suits this gear is large enough to be thinned
                stats = error > DIVERGENT, place.logp, energy, error, step, steps, acceptance
                rows.append((frame.outer(place.z), *stats))
            else:
                step = tuned(step, acceptance - target, draw)
                window.append(place)
            if draw in edges:
                if draw != edges[0] and len(window) >= _LEAST_IN_A_WINDOW:
                    point, frame = frame.outer(place.z), frame.fitted(window)
                    place = frame.at_outer(point)
                window.clear()
            spent += steps
            if budget and draw < budget.draws and spent > budget.gradients:
                raise Stalled
            report(draw + 1)
    z, *columns = map(np.array, zip(*rows, strict=True))
    named = {name: ("draw", column) for name, column in zip(_STATS, columns, strict=True)}
    return xr.Dataset({"z": (("draw", "coordinate"), z), **named}), (z[-1].copy(), None)
