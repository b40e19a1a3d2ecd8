"""The steps of several series under error correction, which is a vector autoregression written in differences."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from mortzoo.distributions.base import OfFloats, Printed


def more_steps(
    steps: np.ndarray, drift: np.ndarray, long_run: np.ndarray, short_run: np.ndarray, errors: np.ndarray
) -> np.ndarray:
    """The steps that follow these, given their `errors`. Both are on (..., series, time)."""
    level, found = steps.sum(axis=-1), list(np.moveaxis(steps, -1, 0))
    for error in np.moveaxis(errors, -1, 0):
        step = drift + (long_run @ level[..., None])[..., 0] + error
        for weights, earlier in zip(np.moveaxis(short_run, -3, 0), found[::-1], strict=False):
            step = step + (weights @ (earlier - drift)[..., None])[..., 0]
        level, found = level + step, [*found, step]
    return np.stack(found[steps.shape[-1] :], axis=-1)


def largest_root(long_run: np.ndarray, short_run: np.ndarray) -> np.ndarray:
    """The most that any disturbance grows in a year. A common trend has a root of one, and beyond that it explodes."""
    count, lags = long_run.shape[-1], short_run.shape[-3]
    step = np.concatenate([long_run, *np.moveaxis(short_run, -3, 0)], axis=-1)
    # The state is the level, and then the last steps.
    companion = np.zeros((*step.shape[:-2], 1, 1)) + np.eye(count * (lags + 1), k=-count)
    companion[..., :count, :] = step + np.eye(*step.shape[-2:])
    if lags:
        companion[..., count : 2 * count, :] = step
    return np.abs(np.linalg.eigvals(companion)).max(axis=-1)


class ErrorCorrectionRV(Printed, RandomVariable):
    name = "error_correction"
    signature = "(n),(n,n),(p,n,n),(n,n),(t)->(n,t)"
    dtype = "float64"

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        drift, long_run, short_run, root, like, size = arguments
        errors = root @ rng.standard_normal((*(drift.shape[:-1] if size is None else size), root.shape[-1], like.shape[-1]))
        return more_steps(errors[..., :0], drift, long_run, short_run, errors)


class ErrorCorrection(OfFloats):
    """step(t) = drift + long_run · (sum of earlier steps) + Σ short_run[j] · (step(t − j) − drift) + root · z(t).

    `root` is lower triangular, and z standard normal. Steps before the first equal the drift. The last parameter
    is any vector with an entry for each step.
    """

    rv_op = ErrorCorrectionRV()

    def support_point(rv: Any, size: Any, drift: Any, *others: Any) -> TensorVariable:
        return pt.zeros_like(rv) + drift[:, None]

    def logp(value: Any, drift: Any, long_run: Any, short_run: Any, root: Any, like: Any) -> TensorVariable:
        (lags, count, _), [size] = short_run.type.shape, like.type.shape
        errors = deviations = value - drift[:, None]
        errors -= long_run @ (pt.cumsum(value, axis=1) - value)
        for lag in range(1, min(lags + 1, size)):
            errors -= short_run[lag - 1] @ pt.concatenate([np.zeros((count, lag)), deviations[:, :-lag]], axis=1)
        noises: list[TensorVariable] = []
        for i in range(count):
            noises.append((errors[i] - sum(root[i, j] * own for j, own in enumerate(noises))) / root[i, i])
        logs = sum(pt.log(root[i, i]) + np.log(2 * np.pi) / 2 for i in range(count))
        return -sum(pt.sqr(own).sum() for own in noises) / 2 - size * logs
