"""Damped Newton steps to the mode of a density, with Hessians by differences of its gradient."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import linalg

from mortzoo._errors import InputError

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_DIFFERENCE = 1e-4  # in standard deviations
_MAX_STEPS, _PATIENCE = 100, 10
_WIDEST = 1e7  # a standard deviation beyond which a direction counts as flat


class NoMode(InputError):
    """A method needs a mode with a Gaussian approximation, and none was found."""

    def __str__(self) -> str:
        return (
            f"The search for the mode broke down ({self.args[0]}), as it can at a kink or where a standard "
            "deviation runs to zero. Use method='nuts' with no `gear`, which needs no mode. If a variable of your own "
            "sets the spread of others, declare it with mz.declare(..., scale=True)."
        )


@contextmanager
def needs_mode() -> Iterator[None]:
    """Report a failure of linear algebra on a Hessian as what it means."""
    try:
        yield
    except InputError:
        raise
    except (np.linalg.LinAlgError, ValueError) as error:  # SciPy refuses NaN with a ValueError
        raise NoMode("its curvature is not finite") from error


class FlatDirection(NoMode):
    """The density has no curvature in a direction that lies mostly along `coordinate`."""

    def __init__(self, coordinate: int) -> None:
        super().__init__("the density is flat in one direction")
        self.coordinate = coordinate


def curvature(density: LogDensity, x: np.ndarray, basis: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The log density, its gradient and minus its Hessian, in the coordinates of the rows of `basis`."""
    logp, gradient = density(x)
    gradient = gradient.copy()
    changes = np.array([gradient - density(point)[1] for point in x + _DIFFERENCE * basis])
    hessian = changes @ basis.T / _DIFFERENCE
    # A difference can cross a bound of the support; that direction then keeps its present scale.
    broken = ~np.isfinite(hessian).all(axis=1)
    hessian[broken] = np.eye(len(basis))[broken]
    return logp, basis @ gradient, (hessian + hessian.T) / 2


@needs_mode()
def find_mode(
    density: LogDensity,
    x: np.ndarray,
    basis: np.ndarray,
    tolerance: float = 0.01,
    *,
    persistent: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Climb within the span of the rows of `basis`. Returns the mode, and a basis that whitens it.

    Each Hessian is taken in the last one's whitened coordinates, where differences are accurate however
    narrow and correlated the density is. Widths that differ by more than rounding can bear usually mean a funnel,
    and end the search unless it is `persistent`.
    """
    damping, heights = 1.0, list[float]()
    for _ in range(_MAX_STEPS):
        logp, gradient, hessian = curvature(density, x, basis)
        heights.append(logp)
        values, vectors = linalg.eigh(hessian, driver="evd")
        # Taking sizes turns a saddle into a slope to climb.
        rotation = vectors.T / np.sqrt(np.maximum(np.abs(values), 1e-4))[:, None]
        basis, gradient = rotation @ basis, rotation @ gradient
        if np.abs(basis).max() > _WIDEST:
            raise FlatDirection(int(np.abs(basis).max(axis=0).argmax()))
        settled = values.min() > 0.1 and values.max() < 10
        if gradient @ gradient < tolerance and settled:
            break
        if len(heights) > _PATIENCE and logp - heights[-_PATIENCE] < tolerance:  # as on a kink
            break
        step, damping = _damped_step(density, x, logp, gradient, basis, damping, persistent)
        if step is None and settled:
            break
        x = x if step is None else x + step
    return x, basis


def _damped_step(
    density: LogDensity,
    x: np.ndarray,
    logp: float,
    gradient: np.ndarray,
    basis: np.ndarray,
    damping: float,
    persistent: bool,
) -> tuple[np.ndarray | None, float]:
    """A Levenberg-Marquardt step that gains a fair part of what it promises, and the damping to try next."""
    metric = basis @ basis.T
    for _ in range(25):
        try:
            factor = linalg.cho_factor(np.eye(len(basis)) + damping * metric, check_finite=False)
            move = linalg.cho_solve(factor, gradient, check_finite=False)
        except np.linalg.LinAlgError:  # beside a very wide direction, rounding makes narrow ones negative
            if not persistent:
                raise
            axes, lengths, _ = linalg.svd(basis, full_matrices=False, lapack_driver="gesvd")
            move = axes @ (gradient @ axes / (1 + damping * lengths**2))
        promised = move @ gradient - move @ move / 2
        reached, slope = density(x + move @ basis)
        if reached - logp > 0.1 * promised and np.isfinite(reached) and np.isfinite(slope).all():
            return move @ basis, damping / 10 if reached - logp > 0.5 * promised else damping
        damping = max(damping * 5, 1e-3)
    return None, 1.0
