"""Lee-Carter by maximum likelihood on plain age × year arrays, by Newton steps on all of it at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

#: Predictor -> the log likelihood up to a constant, and each cell's slope and curvature in its predictor.
Cells = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]

#: A climb has ended when a further step promises less log likelihood than this.
TOLERANCE = 1e-8
#: A log rate below this is on its way to minus infinity.
LOWEST_PREDICTOR = -40.0
_MAX_STEPS = 200
_RIDGE = 1e-12


class Bilinear(NamedTuple):
    alpha: np.ndarray
    beta: np.ndarray
    kappa: np.ndarray

    def predictor(self) -> np.ndarray:
        return self.alpha[:, None] + self.beta[:, None] * self.kappa

    def constrained(self, size: float, origin: float) -> "Bilinear":
        """The same predictor, with beta divided by `size` and kappa measured from `origin`."""
        return Bilinear(self.alpha + self.beta * origin, self.beta / size, (self.kappa - origin) * size)

    def on_sphere(self) -> "Bilinear":
        return self.constrained(np.copysign(np.linalg.norm(self.beta), self.beta.sum()), self.kappa[0])


def poisson_lee_carter(deaths: np.ndarray, exposure: np.ndarray) -> Bilinear:
    """Maximum-likelihood alpha, beta and kappa: beta of unit length with a positive sum, and kappa[0] zero.

    NaN marks a missing cell. An age or year without deaths has no finite estimate, so it is given half a
    death. One without data is interpolated. Where deaths are so few that the likelihood still has no finite
    maximum, beta is equal at every age.
    """
    used = np.isfinite(deaths) & np.isfinite(exposure) & (exposure > 0)
    ages, years = used.any(axis=1), used.any(axis=0)
    deaths, exposure = (np.where(used, grid, 0.0)[np.ix_(ages, years)] for grid in (deaths, exposure))
    for axis in (1, 0):
        deaths += (deaths.sum(axis, keepdims=True) == 0) * 0.5 * exposure / exposure.sum(axis, keepdims=True)
    start = rough_estimate(deaths, exposure)
    top, reached = climb(poisson_cells(deaths, exposure), start)
    alpha, beta, kappa = top if reached else start
    return Bilinear(filled(alpha, ages), filled(beta, ages), filled(kappa, years)).on_sphere()


def filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Values at the `known` places of an axis, interpolated to all of it."""
    return np.interp(np.arange(known.size), np.flatnonzero(known), values)


def poisson_cells(deaths: np.ndarray, exposure: np.ndarray) -> Cells:
    def cells(predictor: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        mean = exposure * np.exp(np.minimum(predictor, 100))
        return np.vdot(deaths, predictor) - mean.sum(), deaths - mean, mean

    return cells


def rough_estimate(deaths: np.ndarray, exposure: np.ndarray, alpha: np.ndarray | None = None) -> Bilinear:
    """Each age's overall rate, and each year's ratio of actual to expected deaths at every age alike."""
    if alpha is None:
        alpha = np.log(np.maximum(deaths.sum(axis=1), 0.5) / exposure.sum(axis=1))
    kappa = np.log(np.maximum(deaths.sum(axis=0), 0.5) / (np.exp(alpha) @ exposure))
    return Bilinear(alpha, np.ones(alpha.size), kappa)


def climb(cells: Cells, point: Bilinear, *, jump_off: bool = False) -> tuple[Bilinear, bool]:
    """The likelihood's maximum, and whether it was reached. `jump_off` holds alpha and the last kappa."""
    value, slope, weight = cells(point.predictor())
    for _ in range(_MAX_STEPS):
        # The observed curvature converges fastest, but far from the top only the expected one points uphill.
        found = _newton_step(point, slope, weight, jump_off, observed=True)
        found = found or _newton_step(point, slope, weight, jump_off, observed=False)
        if found is None:
            break
        step, promised = found
        for length in 0.5 ** np.arange(30):
            trial = Bilinear(*(here + length * move for here, move in zip(point, step, strict=True)))
            if promised < TOLERANCE:
                return trial, True
            predictor = trial.predictor()
            reached = cells(predictor)
            if reached[0] >= value + 0.1 * length * promised - 1e-14 * abs(value):
                break
        else:
            break
        point, (value, slope, weight) = trial, reached
        if predictor.min() < LOWEST_PREDICTOR:
            break
    return point, False


def _newton_step(
    point: Bilinear, slope: np.ndarray, weight: np.ndarray, jump_off: bool, *, observed: bool
) -> tuple[Bilinear, float] | None:
    """A step and the gain it promises. Ages are independent given kappa, so only kappa needs a solve."""
    _, beta, kappa = point
    total = weight.sum(axis=1) + _RIDGE
    # Centring kappa within each age parts that age's alpha from its beta.
    centre = np.zeros(beta.size) if jump_off else weight @ kappa / total
    centred = kappa - centre[:, None]
    spread = np.einsum("xt,xt,xt->x", weight, centred, centred) + _RIDGE
    with_alpha = weight * beta[:, None]
    with_beta = with_alpha * centred - slope if observed else with_alpha * centred
    alpha_scale, beta_scale = (0 if jump_off else 1) / np.sqrt(total), 1 / np.sqrt(spread)
    coupling = np.vstack([with_alpha * alpha_scale[:, None], with_beta * beta_scale[:, None]])
    by_age = np.concatenate([slope.sum(axis=1) * alpha_scale, (slope * centred).sum(axis=1) * beta_scale])

    own = beta @ with_alpha
    system = np.diag(own * (1 + _RIDGE) + _RIDGE) - coupling.T @ coupling
    by_kappa = beta @ slope - by_age @ coupling
    # Stretching kappa, or shifting it, changes no rate. Stiffness in those directions picks one step of many.
    idle = kappa if jump_off else kappa - kappa.mean()
    system += own.mean() * np.outer(idle, idle) / (idle @ idle + _RIDGE)
    if jump_off:
        system[-1], system[:, -1], by_kappa[-1] = 0, 0, 0
        system[-1, -1] = 1
    else:
        system += own.mean() / kappa.size
    _, kappa_step, failed = lapack.dposv(system, by_kappa)
    if failed:
        return None
    level_step, beta_step = (by_age - coupling @ kappa_step).reshape(2, -1) * (alpha_scale, beta_scale)
    step = Bilinear(level_step - centre * beta_step, beta_step, kappa_step)
    return step, (by_age @ by_age + by_kappa @ kappa_step) / 2
