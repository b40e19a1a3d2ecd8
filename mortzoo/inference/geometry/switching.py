"""The integrated approximation of a field in which some entries are mixtures of two normals.

Given an indicator for each such entry the field is about Gaussian, so the indicators are treated as the scales are.
The density that is measured has one normal of the same variance in place of each mixture, and the rest is added here.
"""

from copy import copy
from math import log
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import blas, lapack

from mortzoo._errors import InputError
from mortzoo.distributions.two_normals import TwoNormals, mixtures
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.integrated import Given, Integrated, integrate
from mortzoo.inference.geometry.mode import NoMode


def _standardised(variable: Any) -> tuple[Any, Any]:
    """A mixture's sd, and as rows: its value, its chance, and its narrow and wide sds, in units of that."""
    chance, wide, narrow = variable.owner.op.dist_params(variable.owner)
    sd = pt.sqrt(chance * pt.sqr(wide) + (1 - chance) * pt.sqr(narrow))
    rows = variable / sd, chance, narrow / sd, wide / sd
    return sd, pt.stack([(row + pt.zeros_like(variable)).ravel() for row in rows])


def without_mixtures(density: Density) -> Any:
    """The last `Change` of a density, which makes each mixture one normal."""
    total = 0
    for variable in mixtures(density.graph):
        sd, law = _standardised(variable)[0], variable.owner.op.dist_params(variable.owner)
        total += (-pt.sqr(variable / sd) / 2 - pt.log(sd) - TwoNormals.logp(variable, *law)).sum()
    return density.express(total)


class Switching(Integrated):
    """With indicators `on`, it is the joint density with those. Without, it is that of `without_mixtures`."""

    # No other gear crosses between the modes, so this one is worth its time on larger models too.
    largest = 2000
    on: np.ndarray | None = None

    def __init__(
        self, density: Density, centre: np.ndarray, basis: np.ndarray, scales: np.ndarray, around: Any = None
    ) -> None:
        variables = mixtures(density.graph)
        self._mixed = density.mask(variables)
        self._laws = density.function(pt.concatenate([_standardised(rv)[1] for rv in variables], axis=1))
        # Turned so that only the last directions move the mixtures, whose marginal is then the factor's last block.
        self._last = slice(len(basis) - int(self._mixed.sum()), len(basis))
        basis = np.linalg.qr(basis[:, self._mixed], mode="complete")[0].T[::-1] @ basis
        self._reach = basis[self._last, self._mixed]
        super().__init__(density, centre, basis, scales, around)

    def switched(self, on: np.ndarray) -> Self:
        other = copy(self)
        other.on = on
        return other

    def drawn_at(self, z: np.ndarray, rng: np.random.Generator) -> Self:
        """With indicators from their exact law at a point."""
        value, chance, narrow, wide = self._laws(self.unwhiten(z))
        log_odds = np.log(chance / (1 - chance) * narrow / wide) + value**2 * (narrow**-2 - wide**-2) / 2
        return self.switched(rng.logistic(size=value.size) < log_odds)

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """The gradient is right for the field alone, which is all that a chain with indicators follows."""
        x = self.unwhiten(z)
        logp, gradient = self.density(x)
        if self.on is not None:
            value, chance, narrow, wide = self._laws(x)
            sd = np.where(self.on, wide, narrow)
            squares = value**2 * (sd**-2 - 1)
            logp += float(np.log(np.where(self.on, chance, 1 - chance) / sd).sum() - squares.sum() / 2)
            gradient[self._mixed] -= squares / np.where(value, x[self._mixed], 1)
        return logp, self.basis @ gradient

    def swept(self, given: Given, sweeps: int, rng: np.random.Generator) -> tuple[Self, float]:
        """Other indicators, and the log of their probability over that of these, both under the approximation.

        Each is flipped by Metropolis' rule with the field integrated out. A random order makes the whole reversible.
        """
        assert self.on is not None
        on, (unit, chance, narrow, wide) = self.on.copy(), self._laws_at(given.scales)
        root = lapack.dtrtrs(given.factor[self._last, self._last], self._reach, lower=1)[0]
        covariance = np.asfortranarray(root.T @ root)
        mean = self.centre[self._mixed] + given.mean[self._last] @ self._reach
        # What a flip adds to an entry's precision, and to the log of its prior.
        sign = np.where(on, -1, 1)
        added = (sign * unit**2 * (wide**-2 - narrow**-2)).tolist()
        odds = (sign * np.log(chance / (1 - chance) * narrow / wide)).tolist()
        order = np.concatenate([rng.permutation(on.size) for _ in range(sweeps)]).tolist()
        means, variances, gain = mean.tolist(), covariance.diagonal().tolist(), 0.0
        for at, threshold in zip(order, (-rng.standard_exponential(len(order))).tolist(), strict=True):
            growth = 1 + added[at] * variances[at]
            if (
                growth > 0
                and (own := odds[at] - (log(growth) + added[at] * means[at] ** 2 / growth) / 2) > threshold
            ):
                column, weight = covariance[:, at].copy(), -added[at] / growth
                mean += weight * means[at] * column
                covariance = blas.dger(weight, column, column, a=covariance, overwrite_a=1)
                means, variances, gain = mean.tolist(), covariance.diagonal().tolist(), gain + own
                on[at], added[at], odds[at] = not on[at], -added[at], -odds[at]
        return self.switched(on), gain

    def _laws_at(self, scales: np.ndarray) -> np.ndarray:
        """The rows of `_standardised`, for a value of one in each coordinate."""
        return self._laws(np.where(self._mixed, 1, self.centre + scales @ self.basis[self.count :]))

    def _quadratic(self, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        force, precision = super()._quadratic(scales)
        if self.on is not None:
            unit, _, narrow, wide = self._laws_at(scales)
            weighted = self._reach * (unit**2 * (np.where(self.on, wide, narrow) ** -2 - 1))
            precision[self._last, self._last] += weighted @ self._reach.T
            force[self._last] -= weighted @ self.centre[self._mixed]
        return force, precision


def switching(density: Density) -> Integrated:
    """The one gear that serves a density with mixtures, so a failure is final."""
    try:
        return integrate(density, density.scales(), Switching)
    except NoMode as error:
        raise InputError(
            f"The years in which {mixtures(density.graph)[0].name} is large cannot be sampled, because "
            f"{error.args[0]}. That needs at most {Switching.largest:,} parameters, and a prior that is not a fixed "
            "number for the size of the changes or of the noise."
        ) from None
