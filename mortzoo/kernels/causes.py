"""The likelihood of deaths by cause and its gradient, fused into one Op."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from mortzoo.kernels.bilinear import NegativeBinomialBilinear
from mortzoo.kernels.kernel import WithSlopes

_DIFFERENTIABLE = {"predictor": 2, "level": 2, "slope": 2, "time": 2, "log_factor": 2, "log_variance": 1}


def laplace_log_cdf(x: Any, xp: Any = np) -> Any:
    """The log of the standard Laplace distribution function, in NumPy or, with that as `xp`, in PyTensor."""
    return xp.where(x < 0, x - np.log(2), xp.log1p(-xp.exp(-xp.where(x < 0, 0, x)) / 2))


class CauseLikelihood(WithSlopes):
    """The log likelihood of Poisson deaths on (group, cause, year), less its `constant`.

    Their mean is exposure × F(predictor[g, t]) × softmax(level[g, k] + slope[g, k]·time[k, t]) × a factor.
    Cause k has the factor `loads[k]`, which is exp(log_factor[f, t]) times a gamma variable of mean one that
    is integrated out. Cells that are left out have zero deaths and exposure. With `binomial`, there is one
    cause and no factor, and the exposure is the number of trials.
    """

    __props__ = ("binomial",)
    sources = ("vector_math.h", "bilinear.h", "causes.h")
    inputs: ClassVar = {name: ("float64", ndim) for name, ndim in _DIFFERENTIABLE.items()} | {
        "loads": ("int64", 1),
        "deaths": ("float64", 3),
        "exposure": ("float64", 3),
    }
    outputs: ClassVar = {"logp": ("float64", ())} | {
        f"by_{name}": ("float64", tuple(f"{name}.shape[{axis}]" for axis in range(ndim)))
        for name, ndim in _DIFFERENTIABLE.items()
    }

    def __init__(self, binomial: bool = False) -> None:
        self.binomial, self.function = binomial, f"cause_likelihood<{str(binomial).lower()}>"

    def constant(self, deaths: np.ndarray, exposure: np.ndarray) -> float:
        if self.binomial:
            ways = special.gammaln(exposure + 1) - special.gammaln(exposure - deaths + 1)
        else:
            ways = special.xlogy(deaths, exposure)
        return float((ways - special.gammaln(deaths + 1)).sum())

    def reference(self, *inputs: np.ndarray) -> tuple:
        predictor, level, slope, time, log_factor, log_variance, loads, deaths, exposure = inputs
        log_rate, log_survival = laplace_log_cdf(predictor), laplace_log_cdf(-predictor)
        log_weight = special.log_softmax(level[..., None] + slope[..., None] * time, axis=1)
        mean = exposure * np.exp(log_rate[:, None] + log_weight)
        members = loads == np.arange(log_variance.size)[:, None]
        observed, expected = members @ deaths.sum(axis=0), members @ mean.sum(axis=0)
        blocks, by_factor, by_variance = NegativeBinomialBilinear().cells(
            log_factor, observed, expected, log_variance[:, None]
        )
        logp = blocks.sum() + (deaths * (log_rate[:, None] + log_weight)).sum()
        given, variance = np.exp(log_factor), np.exp(log_variance)[:, None]
        factor = given * (1 + observed * variance) / (1 + given * expected * variance)
        residual = deaths - mean * factor[loads]
        by_log_rate = residual.sum(axis=1)
        by_score = residual - np.exp(log_weight) * by_log_rate[:, None]
        if self.binomial:
            survivors = (exposure - deaths)[:, 0]
            logp += mean.sum() + (survivors * log_survival).sum()
            by_log_rate += mean[:, 0] - survivors * np.exp(log_rate - log_survival)
        return (
            logp,
            by_log_rate * np.exp(np.minimum(log_survival - log_rate, 0)),
            by_score.sum(axis=2),
            (by_score * time).sum(axis=2),
            (by_score * slope[..., None]).sum(axis=0),
            by_factor,
            np.where(log_variance <= -200, 0, by_variance.sum(axis=1)),
        )
