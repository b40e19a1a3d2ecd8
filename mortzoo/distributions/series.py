"""Lag polynomials and the ARMA law. They use elementwise operations alone, which the tape runs quickly."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from mortzoo.distributions.base import OfFloats, Printed
from mortzoo.distributions.pymc_internals import check_parameters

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
    if isinstance(below, Constant) and below.data.tolist() == [1, -1]:
        return pt.cumsum(series)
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


class ARMARV(Printed, RandomVariable):
    name = "arma"
    signature = "(t),(),(p),(q),(),()->(t)"
    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        shift, scale, ar, ma, mean, before, size = arguments
        shape = shift.shape if size is None else (*size, shift.shape[-1])
        innovations = shift + np.asarray(scale)[..., None] * rng.standard_normal(shape)
        first = np.broadcast_to(np.asarray(before)[..., None], (*shape[:-1], 1))
        deviations = lag_filter_values(np.concatenate([first, innovations], axis=-1), ma, ar)
        return np.asarray(mean)[..., None] + deviations[..., 1:]


class ARMA(OfFloats):
    """One series with ar(B)(value − mean) = ma(B) e, where e(t) ~ Normal(shift(t), scale).

    The deviation just before the first value is `before`, and all earlier ones are zero.
    """

    rv_op = ARMARV()

    def support_point(rv: Any, size: Any, *parameters: Any) -> TensorVariable:
        return pt.full_like(rv, parameters[4])

    def logp(value: Any, shift: Any, scale: Any, *law: Any) -> TensorVariable:
        z = (arma_innovations(value, *law, size=shift.type.shape[-1]) - shift) / scale
        logp = (-pt.sqr(z) / 2 - pt.log(scale) - _LOG_ROOT_TWO_PI).sum()
        return check_parameters(logp, scale > 0, msg="scale > 0")


def arma_innovations(value: Any, ar: Any, ma: Any, mean: Any, before: Any, *, size: int) -> TensorVariable:
    deviations = pt.concatenate([pt.as_tensor(before)[None], value - mean])
    return lag_filter(deviations, ar, ma, size + 1)[1:]
