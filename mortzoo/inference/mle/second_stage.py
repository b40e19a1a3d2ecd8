"""Time-series parameters by maximum likelihood, with the fitted paths taken as data."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import optimize

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.compiler.gradient import gradient_program
from mortzoo.inference.geometry.mode import LogDensity, curvature, find_mode
from mortzoo.models.core.notes import notes

_TOLERANCE = 1e-8
_SEARCH = {"maxiter": 300, "gtol": 1e-6, "ftol": 1e-13, "maxcor": 30}
_PROBE = 0.01  # in standard deviations
# How far a bounded parameter may go from its start: a correlation to 0.9998, a scale by a factor of 8,000.
_REACH = 9.0


class SecondStage:
    """Call it with a point and its idle directions to get the point with those and the hyperparameters fitted.

    What the likelihood leaves open is integrated out by Laplace's method, which is exact for Gaussian
    paths, and is then set to its mode: a year without data lies on the line between its neighbours.
    """

    def __init__(self, density: Density, unseen: np.ndarray) -> None:
        """`unseen` marks the coordinates that the likelihood never reads."""
        graph, hyper = density.graph, unseen.copy()
        bounded, hidden_path = np.zeros_like(unseen), False
        for rv in graph.free_RVs:
            place = density.places[rv.name]
            bounded[place] = graph.rvs_to_transforms[rv] is not None
            # A variable with parents and no prior of its own, such as a passing shock, is part of a path.
            if rv.name not in notes(graph).priors and set(ancestors(rv.owner.inputs)) & set(graph.free_RVs):
                hidden_path |= bool(rv.ndim and hyper[place].any())
                hyper[place] = False
        #: Scales that are left as they come. With a whole path unseen, a scale's maximum is often degenerate.
        self.held = hyper & bounded & hidden_path
        self._hyper = hyper & (not hidden_path)
        self._latent = np.eye(hyper.size)[unseen & ~self._hyper & ~self.held]
        self._start, self._reach = density.start, np.where(bounded, _REACH, np.inf)

        paths = [rv for rv in graph.free_RVs if not hyper[density.places[rv.name]].any()]
        # A chart of the sphere is infinitely unlikely past the equator, where a maximum may yet lie.
        charted = [rv for rv in paths if getattr(graph.rvs_to_transforms[rv], "name", None) == "sphere"]
        logp = graph.logp([rv for rv in paths if rv not in charted] + graph.potentials)
        logp += graph.logp(charted, jacobian=False) if charted else 0
        logp = density._in_x([logp])[0] + 0 * pt.sum(density._x)
        self._program = gradient_program(logp, density._x, density.start)

    def __call__(self, x: np.ndarray, idle: np.ndarray) -> np.ndarray:
        # An earlier estimate on a boundary would be a start with no slope.
        x, idle = np.where(self._hyper, self._start, x), np.vstack([idle, self._latent])
        if len(idle):
            x, idle = find_mode(self._density, x, 0.01 * idle, _TOLERANCE)
        if not self._hyper.any():
            return x
        axes = np.eye(x.size)[self._hyper]
        units = 0.01 / np.sqrt(np.maximum(np.abs(np.diag(curvature(self._density, x, 0.01 * axes)[2])), 1e-4))
        axes *= units[:, None]
        density = self._marginal(idle) if len(idle) else self._density

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = density(x + z @ axes)
            return (-value, -axes @ gradient) if np.isfinite(value + gradient.sum()) else (1e10, 0 * z)

        reach = self._reach[self._hyper] / units
        bounds = optimize.Bounds(-reach, reach)
        best = optimize.minimize(loss, 0 * units, method="L-BFGS-B", jac=True, bounds=bounds, options=_SEARCH)
        found = x + best.x @ axes
        return find_mode(self._density, found, idle, _TOLERANCE)[0] if len(idle) else found

    def _density(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._program(x)
        return float(value), gradient.copy()

    def _marginal(self, idle: np.ndarray) -> LogDensity:
        def marginal(x: np.ndarray) -> tuple[float, np.ndarray]:
            mode, basis = find_mode(self._density, x, idle, _TOLERANCE)
            value, gradient = self._density(mode)
            # The marginal's slope is the slope's mean over the idle directions, here to second order.
            around = sum(
                self._density(mode + move)[1] - gradient for move in _PROBE * np.vstack([basis, -basis])
            )
            return value + np.linalg.slogdet(basis @ basis.T)[1] / 2, gradient + around / (2 * _PROBE**2)

        return marginal
