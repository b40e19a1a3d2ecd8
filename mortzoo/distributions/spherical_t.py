"""The multivariate Student-t with one scale for all of its entries, which needs no matrix."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from mortzoo.distributions.base import OfFloats, Printed


class SphericalTRV(Printed, RandomVariable):
    name = "spherical_t"
    signature = "(),(k),()->(k)"
    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, nu: Any, mu: np.ndarray, sigma: Any, size: Any) -> np.ndarray:
        size = np.broadcast_shapes(np.shape(nu), mu.shape[:-1], np.shape(sigma)) if size is None else size
        # By quantiles, so that other parameters give like shocks from the same seed. Capital needs that.
        spread = sigma * np.sqrt(nu / 2 / special.gammainccinv(nu / 2, rng.random(size)))
        return mu + np.asarray(spread)[..., None] * rng.standard_normal((*size, mu.shape[-1]))


class SphericalT(OfFloats):
    """It takes nu, mu and sigma. Its entries are uncorrelated, but when one is large the others may be too."""

    rv_op = SphericalTRV()

    def support_point(rv: Any, size: Any, nu: Any, mu: Any, sigma: Any) -> TensorVariable:
        return pt.zeros_like(rv) + mu

    def logp(value: Any, nu: Any, mu: Any, sigma: Any) -> TensorVariable:
        count, spread = mu.type.shape[-1], nu * pt.sqr(sigma)
        logp = pt.gammaln((nu + count) / 2) - pt.gammaln(nu / 2) - count / 2 * pt.log(np.pi * spread)
        logp -= (nu + count) / 2 * pt.log1p(pt.sqr(value - mu).sum(axis=-1) / spread)
        return check_parameters(logp, nu > 0, sigma > 0, msg="nu > 0 and sigma > 0")
