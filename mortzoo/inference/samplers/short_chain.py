"""A chain of short trajectories, for a whitened posterior that is too far from normal for NUTS to take long steps.

NUTS goes half a turn or more, and picks a point on the way. This goes just beyond a quarter, and keeps the end.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from mortzoo.inference.geometry.coordinates import Coordinates
from mortzoo.inference.samplers.convergence import Leg
from mortzoo.inference.samplers.nuts_chain import Budget, Stalled, thinned
from mortzoo.inference.samplers.trajectory import BEYOND, MOST_STEPS, Place, follow_closely, tuned

#: A rejection wastes the whole trajectory, so the chain aims at this part of the rejections that NUTS is allowed.
_CAUTION = 0.4
#: The shares of warm-up between which draws are gathered for a new centre and new widths.
_WINDOWS, _LEAST_IN_A_WINDOW = (0.1, 0.3, 0.7), 10
#: A scale has to carry the other coordinates along, which slows it. So its width is overstated by this much.
_HEAD_START = 1.25
_STATS = ("diverging", "lp", "energy", "energy_error", "acceptance_rate", "step_size", "n_steps")


class _Frame:
    """A density with each coordinate moved to its centre and divided by its width."""

    def __init__(self, density: Coordinates) -> None:
        self.density, self.centre, self.width = density, np.zeros(density.size), np.ones(density.size)
        self.gradients = 0

    def __call__(self, z: np.ndarray) -> Place:
        self.gradients += 1
        logp, gradient = self.density(self.outer(z))
        return Place(z, logp, self.width * gradient)

    def outer(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.width * z

    def refit(self, places: list[Place]) -> Place:
        """Take the means and sds that these places suggest, and give the last place anew.

        The gradient has mean zero and covariance −1 with its coordinate, so it can cancel most of their noise. For
        independent normals it cancels all.
        """
        z, slope = np.array([place.z for place in places]), np.array([place.slope for place in places])
        fall = -((z - z.mean(axis=0)) * slope).mean(axis=0)
        variance = np.clip(np.where(fall > 0, z.var(axis=0) / fall, 1), 0.25, 4)
        mean = z.mean(axis=0) + np.minimum(variance, 1) * slope.mean(axis=0)
        width = np.sqrt(variance) * np.where(self.density.spreads, _HEAD_START, 1)
        self.centre, self.width = self.outer(mean), self.width * width
        return self((z[-1] - mean) / width)


def short_chain(
    density: Coordinates,
    options: dict[str, float],
    state: tuple[np.ndarray, Budget | None],
    leg: Leg,
    report: Callable[[int], None],
) -> tuple[xr.Dataset, tuple[np.ndarray, None]]:
    """The trace after warm-up, and the state that a further leg goes on from."""
    (start, budget), rng = state, np.random.default_rng(leg.seed)
    rejected = _CAUTION * (1 - options["target_accept"])
    # Rejections go as the square of the step. Rare ones would be slow to shorten it, so it starts near its end.
    step = usual_step = 1.6 * np.sqrt(rejected)
    frame = _Frame(density)
    edges, window, rows = [int(share * leg.tune) for share in _WINDOWS], list[Place](), []
    with np.errstate(all="ignore"):
        place = frame(start)
        for draw in range(leg.tune + leg.draws * leg.stride):
            # Short steps show that some parts are far narrower than the frame, and then others are far wider.
            half_turns = rng.poisson(0.5) if draw >= leg.tune and step < usual_step / 2 else 0
            quarters, before = rng.uniform(*BEYOND) + 2 * half_turns, frame.gradients
            steps = min(int(np.pi / 2 * quarters / step + rng.random()) or 1, MOST_STEPS)
            paths, reversible = follow_closely(frame, place, rng.standard_normal(start.size), quarters, steps)
            path, acceptance = paths[-1], reversible * paths[-1].acceptance
            place = path.end if rng.random() < acceptance else place
            if draw >= leg.tune:
                stats = path.diverging, place.logp, path.energy, path.energy_error, acceptance, step
                rows.append((frame.outer(place.z), *stats, frame.gradients - before))
            else:
                step = tuned(step, paths[0].surplus(1 - rejected), draw)
                window.append(place)
            if draw in edges:
                if draw != edges[0] and len(window) >= _LEAST_IN_A_WINDOW:
                    place = frame.refit(window)
                window.clear()
            if budget and draw < budget.draws and frame.gradients > budget.gradients:
                raise Stalled
            report(min(draw + 1, leg.tune) + len(rows) // leg.stride)
    z, *columns = map(np.array, zip(*rows, strict=True))
    named = {name: ("draw", column) for name, column in zip(_STATS, columns, strict=True)}
    return thinned(xr.Dataset({"z": (("draw", "coordinate"), z), **named}), leg.stride), (z[-1].copy(), None)
