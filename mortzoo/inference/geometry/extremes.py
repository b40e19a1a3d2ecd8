"""Whiten only the widest and the narrowest directions of a posterior that is too large for a dense matrix.

Lanczos' (1950) method finds them from changes in the gradient. It does so at a typical point, and needs no mode.
"""

import numpy as np
from scipy import linalg

from mortzoo.inference.geometry.mode import needs_mode
from mortzoo.inference.geometry.rescaled import Rescaled, balanced

_STEPS, _KEPT, _DIFFERENCE, _FLATTEST = 1500, 128, 1e-3, 1e-4


class Stretched(Rescaled):
    """Rescaled coordinates that are then stretched along each of the orthonormal `directions` by its factor."""

    def __init__(self, plain: Rescaled, directions: np.ndarray, factors: np.ndarray) -> None:
        super().__init__(plain.density, plain.centre, plain.sd, plain.spreads)
        self._directions, self._factors = directions.astype("float32"), factors.astype("float32")

    def _stretch(self, z: np.ndarray, power: int = 1) -> np.ndarray:
        along = z.astype("float32") @ self._directions.T
        return z + (along * (self._factors**power - 1)) @ self._directions

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, gradient = super().__call__(self._stretch(z))
        return logp, self._stretch(gradient)

    def unwhiten(self, z: np.ndarray) -> np.ndarray:
        return super().unwhiten(self._stretch(z))

    def near(self, x: np.ndarray) -> np.ndarray:
        return self._stretch(super().near(x), -1)


@needs_mode()
def stretch_extremes(rough: Rescaled, z: np.ndarray) -> Stretched:
    """About the mean of some draws. The spreads are left out, since the density curves the wrong way along a funnel."""
    rng, centre, free = np.random.default_rng(0), rough.unwhiten(z.mean(axis=0)), ~rough.spreads
    with np.errstate(all="ignore"):
        plain = Rescaled(rough.density, centre, balanced(rough.density, centre, rough.sd, rng), rough.spreads)
        slope, steps = plain(np.zeros(plain.size))[1], min(_STEPS, int(free.sum()))
        basis, images = np.zeros((2, steps, plain.size))
        following = free * rng.standard_normal(plain.size)
        for step in range(steps):
            for _ in range(2):  # rounding would soon undo a single pass
                following = following - basis[:step] @ following @ basis[:step]
                following /= np.linalg.norm(following)
            basis[step] = following
            images[step] = following = free * (slope - plain(_DIFFERENCE * following)[1]) / _DIFFERENCE
    small = basis @ images.T
    values, vectors = linalg.eigh((small + small.T) / 2)
    values = np.maximum(np.abs(values), _FLATTEST)
    kept = np.argsort(-np.abs(np.log(values)))[:_KEPT]
    return Stretched(plain, vectors[:, kept].T @ basis, values[kept] ** -0.5)
