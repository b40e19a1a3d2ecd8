"""Time-series parameters by maximum likelihood, with the fitted paths taken as data."""

import numpy as np
import pytensor.tensor as pt
from scipy import optimize

from mortzoo.inference.density import Density
from mortzoo.inference.gradient import gradient_program
from mortzoo.inference.mode import curvature, find_mode

_TOLERANCE = 1e-8
_PROBE = 0.01  # in standard deviations


class SecondStage:
    """Call it with a point and its idle directions to get the point with both those and `hyper` fitted.

    What the likelihood leaves open is integrated out by Laplace's method, which is exact for Gaussian
    paths, and is then set to its mode: a year without data lies on the line between its neighbours.
    """

    def __init__(self, density: Density, hyper: np.ndarray) -> None:
        graph = density.graph
        self._axes = np.eye(hyper.size)[hyper]
        paths = [rv for rv in graph.free_RVs if not hyper[density.places[rv.name]].any()]
        # A chart of the sphere is infinitely unlikely past the equator, where a maximum may yet lie.
        charted = [rv for rv in paths if getattr(graph.rvs_to_transforms[rv], "name", None) == "sphere"]
        logp = graph.logp([rv for rv in paths if rv not in charted] + graph.potentials)
        logp += graph.logp(charted, jacobian=False) if charted else 0
        logp = density._in_x([logp])[0] + 0 * pt.sum(density._x)
        self._program = gradient_program(logp, density._x, density.start)

    def __call__(self, x: np.ndarray, idle: np.ndarray) -> np.ndarray:
        if len(idle):
            x, idle = find_mode(self._density, x, 0.01 * idle, _TOLERANCE)
        axes = self._axes[self._axes @ self._density(x)[1] != 0]
        if not len(axes):
            return x
        if not len(idle):
            return find_mode(self._density, x, 0.01 * axes, _TOLERANCE)[0]
        return self._marginal_mode(x, axes, idle)

    def _density(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self._program.x[:] = x
        self._program.run()
        return float(self._program.outputs[0]), self._program.outputs[1].copy()

    def _marginal_mode(self, x: np.ndarray, axes: np.ndarray, idle: np.ndarray) -> np.ndarray:
        bends = np.abs(np.diag(curvature(self._density, x, 0.01 * axes)[2])) / 0.01**2
        axes = axes / np.sqrt(np.maximum(bends, 1))[:, None]

        def conditional(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return find_mode(self._density, x + z @ axes, idle, _TOLERANCE)

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            mode, basis = conditional(z)
            value, gradient = self._density(mode)
            # The marginal's slope is the slope's mean over the idle directions, here to second order.
            around = sum(
                self._density(mode + move)[1] - gradient for move in _PROBE * np.vstack([basis, -basis])
            )
            slope = axes @ (gradient + around / (2 * _PROBE**2))
            return -value - np.linalg.slogdet(basis @ basis.T)[1] / 2, -slope

        options = {"maxiter": 100, "gtol": 1e-4, "ftol": 1e-10}
        bounds = [(-60, 60)] * len(axes)
        best = optimize.minimize(
            loss, np.zeros(len(axes)), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return conditional(best.x)[0]
