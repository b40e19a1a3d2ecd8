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
    signature = "(),(),(),(),(k)->(k)"
    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        nu, sigma, chance, growth, lean, size = arguments
        size = np.broadcast(nu, sigma, chance, growth, lean[..., 0]).shape if size is None else size
        # By quantiles, so that other parameters give like shocks from the same seed. Capital needs that.
        tail = np.sqrt(nu / 2 / special.gammainccinv(nu / 2, rng.random(size)))
        noise = np.asarray(tail)[..., None] * rng.standard_normal((*size, lean.shape[-1]))
        crisis = np.asarray(rng.random(size) < chance)[..., None]
        return np.asarray(sigma)[..., None] * np.where(
            crisis, np.asarray(growth)[..., None] * (lean + noise), noise
        )


class Shock(OfFloats):
    """It takes nu, sigma, chance, growth and lean. With t a standard multivariate Student-t, it is sigma · t, or with
    probability `chance` it is sigma · growth · (lean + t).

    All entries share one tail, so a large shock may also have an unusual shape.
    """

    rv_op = ShockRV()

    def support_point(rv: Any, *parameters: Any) -> TensorVariable:
        return pt.zeros_like(rv)

    def logp(value: Any, nu: Any, sigma: Any, chance: Any, growth: Any, lean: Any) -> TensorVariable:
        count, standard = lean.type.shape[-1], value / sigma[..., None]

        def log_kernel(noise: TensorVariable) -> TensorVariable:
            return -(nu + count) / 2 * pt.log1p(pt.sqr(noise).sum(axis=-1) / nu)

        ordinary = log_kernel(standard)
        crisis = log_kernel(standard / growth[..., None] - lean) - count * pt.log(growth)
        logp = ordinary + pt.log1p(-chance) + pt.softplus(crisis - ordinary + pt.log(chance / (1 - chance)))
        logp += (
            pt.gammaln((nu + count) / 2) - pt.gammaln(nu / 2) - count / 2 * pt.log(np.pi * nu * pt.sqr(sigma))
        )
        checks = nu > 0, sigma > 0, growth > 0, chance >= 0, chance < 1
        return check_parameters(
            logp, *checks, msg="a positive nu, scale and crisis size, and a crisis chance below 1"
        )
