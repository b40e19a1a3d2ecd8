"""The step for variables that the paper's steps cannot serve: Metropolis-Hastings on the graph's own density."""

import numpy as np
from scipy import linalg

from mortzoo.inference.geometry.mode import LogDensity, curvature

#: The best acceptance rate for this proposal (Roberts and Rosenthal 1998).
TARGET = 0.574


class Langevin:
    """Moves some coordinates together, by a normal proposal that leans uphill and is shaped like their posterior."""

    def __init__(self, density: LogDensity, coordinates: np.ndarray, centre: np.ndarray) -> None:
        self.density, self.coordinates = density, coordinates
        basis = 0.01 * np.eye(centre.size)[coordinates]
        # The second Hessian is taken in the first one's coordinates, where differences are accurate.
        for floor in (1e-5, 0.1):
            with np.errstate(all="ignore"):
                values, vectors = linalg.eigh(curvature(density, centre, basis)[2])
            basis = (vectors / np.sqrt(np.maximum(np.abs(values), floor))).T @ basis
        self.basis = np.ascontiguousarray(basis[:, coordinates])
        self.first_scale = 1.2 * coordinates.size ** (-1 / 6)

    def _lean(self, x: np.ndarray, scale: float) -> tuple[float, np.ndarray]:
        """The log density, and the proposal's mean in whitened units of `scale`."""
        logp, gradient = self.density(x)
        lean = scale / 2 * (self.basis @ gradient[self.coordinates])
        # Far from the posterior the full gradient would overshoot for ever.
        return logp, lean / max(1, np.sqrt(lean @ lean / (4 * lean.size + 4)))

    def hastings(self, forward: np.ndarray, backward: np.ndarray) -> float:
        return (forward @ forward - backward @ backward) / 2

    def step(self, x: np.ndarray, scale: float, rng: np.random.Generator) -> bool:
        """Move `x` in place, and say whether it moved."""
        # A varied scale gets through places where the posterior is narrower than at its centre.
        scale *= np.exp(0.3 * rng.standard_normal())
        noise, trial = rng.standard_normal(self.coordinates.size), x.copy()
        logp, lean = self._lean(x, scale)
        trial[self.coordinates] += scale * (lean + noise) @ self.basis
        reached, back = self._lean(trial, scale)
        taken = reached - logp + self.hastings(noise, lean + noise + back) > -rng.standard_exponential()
        if taken:
            x[:] = trial
        return bool(taken)
