"""The law of one year's shock: a multivariate Student-t in most years, and a far wider one in a crisis."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from mortzoo.distributions.base import OfFloats, Printed


class ShockRV(Printed, RandomVariable):
    name = "shock"
    signature = "(),(),(),(k),(k,k)->(k)"
    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        nu, sigma, chance, centre, root, size = arguments
        size = np.broadcast(nu, sigma, chance, centre[..., 0]).shape if size is None else size
        # By quantiles, so that other parameters give like shocks from the same seed. Capital needs that.
        tail = np.sqrt(nu / 2 / special.gammainccinv(nu / 2, rng.random(size)))
        noise = np.asarray(tail)[..., None] * rng.standard_normal((*size, centre.shape[-1]))
        crisis = centre + np.linalg.solve(root, noise[..., None])[..., 0]
        return np.where(
            np.asarray(rng.random(size) < chance)[..., None], crisis, np.asarray(sigma)[..., None] * noise
        )


class Shock(OfFloats):
    """It takes nu, sigma, chance, centre and a triangular root of a precision matrix.

    With t a standard multivariate Student-t it is sigma · t, or with probability `chance` it is centre + root⁻¹ t.
    """

    rv_op = ShockRV()

    def support_point(rv: Any, *parameters: Any) -> TensorVariable:
        return pt.zeros_like(rv)

    def logp(value: Any, nu: Any, sigma: Any, chance: Any, centre: Any, root: Any) -> TensorVariable:
        count = centre.type.shape[-1]

        def log_kernel(noise: TensorVariable) -> TensorVariable:
            return -(nu + count) / 2 * pt.log1p(pt.sqr(noise).sum(axis=-1) / nu)

        ordinary = log_kernel(value / sigma[..., None]) - count * pt.log(sigma)
        crisis = log_kernel((root * (value - centre)[..., None, :]).sum(axis=-1))
        crisis += pt.log((root * np.eye(count)).sum(axis=-1)).sum(axis=-1)
        logp = ordinary + pt.log1p(-chance) + pt.softplus(crisis - ordinary + pt.log(chance / (1 - chance)))
        logp += pt.gammaln((nu + count) / 2) - pt.gammaln(nu / 2) - count / 2 * pt.log(np.pi * nu)
        checks = nu > 0, sigma > 0, chance >= 0, chance < 1
        return check_parameters(logp, *checks, msg="a positive nu and scale, and a crisis chance below 1")
