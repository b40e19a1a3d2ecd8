"""Gaussian time series. Their densities use elementwise operations alone, which the tape runs quickly."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from mortzoo.distributions.subspace import SubspaceTransform

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def _convolve(values: TensorVariable, size: int, weights: TensorVariable, at: np.ndarray, lag: int) -> Any:
    """Σ weights[k]·values[t − k·lag] for each t of `at`, with zeros outside the `size` values."""
    places = at - lag * np.arange(weights.type.shape[0])[:, None]
    places = np.where((places >= 0) & (places < size), places, size)
    total = (weights[:, None] * pt.concatenate([values, pt.zeros(1)])[places]).sum(axis=0)
    return pt.specify_shape(total, at.size)


def lag_filter(series: TensorVariable, above: Any, below: Any, size: int) -> TensorVariable:
    """above(B) / below(B) applied from rest to a vector of `size` values. Both polynomials in the lag start at 1.

    1 / p(B) = p(−B) / (p(B) p(−B)), and the new divisor is a polynomial in B². So doubling the lag until it
    passes the end of the series divides exactly, without a loop over time.
    """
    above, below, time = pt.as_tensor(above), pt.as_tensor(below), np.arange(size)
    series, lag, powers = _convolve(series, size, above, time, 1), 1, np.arange(below.type.shape[0])
    while powers.size > 1 and lag < size:
        mirrored = below * (-1.0) ** powers
        series = _convolve(series, size, mirrored, time, lag)
        below, lag = _convolve(below, powers.size, mirrored, 2 * powers, 1), 2 * lag
    return series


def lag_filter_values(series: np.ndarray, above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """`lag_filter` in NumPy, along the last axis. The polynomials may differ along the other axes."""
    result = np.array(series, dtype=float)
    for t in range(1, series.shape[-1]):
        for sign, weights, past in ((1, above, series), (-1, below, result)):
            for k in range(1, min(t + 1, weights.shape[-1])):
                result[..., t] += sign * weights[..., k] * past[..., t - k]
    return result


class ARMARV(RandomVariable):
    name = "arma"
    signature = "(t),(),(p),(q),(),()->(t)"
    dtype = "float64"
    _print_name = ("ARMA", "\\operatorname{ARMA}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        shift, scale, ar, ma, mean, before, size = arguments
        shape = shift.shape if size is None else (*size, shift.shape[-1])
        innovations = shift + np.asarray(scale)[..., None] * rng.standard_normal(shape)
        first = np.broadcast_to(np.asarray(before)[..., None], (*shape[:-1], 1))
        deviations = lag_filter_values(np.concatenate([first, innovations], axis=-1), ma, ar)
        return np.asarray(mean)[..., None] + deviations[..., 1:]


class ARMA(Continuous):
    """One series with ar(B)(value − mean) = ma(B) e, where e(t) ~ Normal(shift(t), scale).

    The deviation just before the first value is `before`, and all earlier ones are zero.
    """

    rv_op = ARMARV()

    @classmethod
    def dist(cls, *parameters: Any, **kwargs: Any) -> TensorVariable:
        return super().dist([pt.as_tensor(value).astype("float64") for value in parameters], **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        return pt.full_like(rv, parameters[4])

    def logp(value: Any, shift: Any, scale: Any, *law: Any) -> TensorVariable:
        z = (arma_innovations(value, *law, size=shift.type.shape[-1]) - shift) / scale
        logp = (-pt.sqr(z) / 2 - pt.log(scale) - _LOG_ROOT_TWO_PI).sum()
        return check_parameters(logp, scale > 0, msg="scale > 0")


def arma_innovations(value: Any, ar: Any, ma: Any, mean: Any, before: Any, *, size: int) -> TensorVariable:
    deviations = pt.concatenate([pt.as_tensor(before)[None], value - mean])
    return lag_filter(deviations, ar, ma, size + 1)[1:]


class ConstrainedARRV(RandomVariable):
    name = "constrained_ar"
    signature = "(),(),(k,t)->(t)"
    dtype = "float64"
    _print_name = ("ConstrainedAR", "\\operatorname{ConstrainedAR}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        rho, sigma, normals, size = arguments
        rho, sigma = (np.asarray(value)[..., None] for value in (rho, sigma))
        time = np.arange(normals.shape[-1])
        batch = np.broadcast_shapes(rho.shape, sigma.shape)[:-1] if size is None else size
        path = sigma * rng.standard_normal((*batch, time.size))
        path[..., :1] /= np.sqrt(1 - rho**2)
        for t in time[1:]:
            path[..., t] += rho[..., 0] * path[..., t - 1]
        # Taking away its regression on the constrained sums conditions a Gaussian path on them.
        covariance = rho[..., None] ** np.abs(time[:, None] - time) @ normals.mT
        return path - (covariance @ np.linalg.solve(normals @ covariance, normals @ path[..., None]))[..., 0]


class ConstrainedAR(Continuous):
    """A stationary AR(1) about zero with innovation sd `sigma`, given that it is orthogonal to `normals`.

    The rows of `normals` are orthonormal constants. The density is on the subspace that they leave.
    """

    rv_op = ConstrainedARRV()

    def __new__(cls, name: str, rho: Any, sigma: Any, normals: np.ndarray, **kwargs: Any) -> Any:
        transform = SubspaceTransform(normals)
        return super().__new__(cls, name, rho, sigma, normals, default_transform=transform, **kwargs)

    @classmethod
    def dist(cls, rho: Any, sigma: Any, normals: np.ndarray, **kwargs: Any) -> TensorVariable:
        parameters = [pt.as_tensor(value).astype("float64") for value in (rho, sigma, normals)]
        return super().dist(parameters, **kwargs)

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        return pt.zeros_like(rv)

    def logp(value: Any, rho: Any, sigma: Any, normals: Any) -> TensorVariable:
        count, size = normals.type.shape[-2:]
        rows = normals.reshape((count, size))
        share = 1 - pt.sqr(rho)
        squares = share * pt.sqr(value[..., 0])
        squares += pt.sqr(value[..., 1:] - rho[..., None] * value[..., :-1]).sum(axis=-1)
        logp = -squares / (2 * pt.sqr(sigma)) - (size - count) * (pt.log(sigma) + _LOG_ROOT_TWO_PI)

        # Divide by the density of the constrained sums at zero. Their covariance is a polynomial in rho.
        lag = np.arange(size)
        at_lag = np.abs(lag[:, None] - lag).ravel()
        powers = pt.concatenate([pt.ones_like(rho)[..., None], rho[..., None] ** lag[1:].astype(float)], -1)

        products = (rows[:, None, :, None] * rows[None, :, None, :]).reshape((count, count, size**2))
        weights = pt.zeros((count, count, size))[:, :, at_lag].inc(products)
        matrix = (weights * powers[..., None, None, :]).sum(axis=-1)
        for _ in range(count):  # its log determinant, by elimination
            logp += pt.log(matrix[..., 0, 0]) / 2
            matrix = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * matrix[..., :1, 1:] / matrix[..., :1, :1]
        logp += (1 - count) * pt.log(share) / 2
        return check_parameters(logp, sigma > 0, share > 0, msg="sigma > 0, -1 < rho < 1")
