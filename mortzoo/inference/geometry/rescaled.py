"""Coordinates that need neither a mode nor a Hessian: each is only shifted and rescaled, and NUTS learns the rest."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import optimize

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.mode import LogDensity

_PROBES, _SWEEPS = 8, 3
_ROUNDS, _STEPS_IN_A_ROUND = 3, 150


class Rescaled:
    """A density in z, where x = centre + sd · z. It is called as `Whitened` is."""

    def __init__(self, density: Density, centre: np.ndarray, sd: np.ndarray, spreads: np.ndarray) -> None:
        self.density, self.centre, self.sd, self.size = density, centre, sd, centre.size
        self.spreads = spreads

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = self.density(self.centre + self.sd * z)
        return logp, gradient * self.sd

    def unwhiten(self, z: np.ndarray) -> np.ndarray:
        return self.centre + self.sd * z

    def near(self, x: np.ndarray) -> np.ndarray:
        return (x - self.centre) / self.sd

    def posterior(self, trace: xr.Dataset) -> xr.Dataset:
        return self.density.posterior(self.unwhiten(trace.z.values))


def rescale(density: Density, held: np.ndarray) -> Rescaled:
    """Climb towards the posterior's bulk with some coordinates held, and at first the age loadings too."""
    x, sd, rng = density.start, np.full(held.size, 0.01), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for still in (held | density.loadings(), *[held] * _ROUNDS):
            here = Rescaled(density, x, sd := balanced(density, x, sd, rng), held)
            x = here.unwhiten(climb(here, np.zeros(x.size), ~still, _STEPS_IN_A_ROUND + x.size // 10)[0])
        return Rescaled(density, x, balanced(density, x, sd, rng), held)


def climb(density: LogDensity, z: np.ndarray, free: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """Some steps of L-BFGS in the free coordinates. Gives the highest point that it saw, and its log density."""
    best: list[Any] = [z.copy(), density(z)[0]]
    point, first = z.copy(), best[1]

    def loss(part: np.ndarray) -> tuple[float, np.ndarray]:
        point[free] = part
        logp, gradient = density(point)
        if not np.isfinite(logp + gradient.sum()):  # a high floor here makes the line search turn back
            return first - best[1] + 10, np.zeros(part.size)
        if logp > best[1]:
            best[:] = point.copy(), logp
        return first - logp, -gradient[free]

    if free.any() and np.isfinite(first):
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 0, "gtol": 0.01}
        optimize.minimize(loss, z[free], jac=True, method="L-BFGS-B", options=options)
    return best[0], best[1]


def balanced(density: Density, x: np.ndarray, sd: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Lengths at which a random step changes every entry of the gradient by about one (Ruiz equilibration)."""
    slope = density(x)[1].copy()
    for _ in range(_SWEEPS):
        steps = rng.choice([-0.1, 0.1], (_PROBES, x.size)) * sd
        changes = np.array([(density(x + step)[1] - slope) * sd / 0.1 for step in steps])
        sound = changes[np.isfinite(changes).all(axis=1)]
        size = np.sqrt(np.mean(sound**2, axis=0)) if len(sound) else 100
        sd = np.minimum(sd / np.sqrt(np.maximum(size, 1e-4)), 1)
    return sd
