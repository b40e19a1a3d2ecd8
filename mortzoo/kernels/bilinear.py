"""Log-bilinear likelihoods and their gradients, each fused into one Op."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from mortzoo.kernels.gamma_ratio import digamma_difference, log_gamma_ratio
from mortzoo.kernels.kernel import Kernel, WithSlopes

#: The normal likelihood knows of a smaller count only that it is below this.
FEWEST_DEATHS = 0.5
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class BilinearLikelihood(WithSlopes):
    """The log likelihood of a grid with predictor level[x] + Σ rows[k, x]·columns[k, t] + table[index[x, t]].

    `index` may be empty. `log_parameter` is the family's own parameter: one value, or one a row. Cells
    that are left out have zero deaths and exposure. Terms in the data alone are left to `constant`.
    """

    sources = ("vector_math.h", "bilinear.h")
    #: The name of the family's struct in C.
    family: ClassVar[str]
    inputs: ClassVar = {
        "level": ("float64", 1),
        "rows": ("float64", 2),
        "columns": ("float64", 2),
        "table": ("float64", 1),
        "log_parameter": ("float64", 1),
        "index": ("int64", 2),
        "deaths": ("float64", 2),
        "exposure": ("float64", 2),
    }
    outputs: ClassVar = {
        "logp": ("float64", ()),
        "by_level": ("float64", ("level.size",)),
        "by_rows": ("float64", ("rows.shape[0]", "rows.shape[1]")),
        "by_columns": ("float64", ("columns.shape[0]", "columns.shape[1]")),
        "by_table": ("float64", ("table.size",)),
        "by_parameter": ("float64", ("log_parameter.size",)),
    }

    def __init__(self) -> None:
        self.function = f"bilinear<{self.family}>"

    def cells(self, eta: np.ndarray, deaths: np.ndarray, exposure: np.ndarray, log_parameter: Any) -> tuple:
        """Each cell's log density, and its derivatives in the predictor and in the log parameter."""
        raise NotImplementedError

    def constant(self, deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return special.xlogy(deaths, exposure) - special.gammaln(deaths + 1)

    def reference(self, *inputs: np.ndarray) -> tuple:
        level, rows, columns, table, log_parameter, index, deaths, exposure = inputs
        eta = level[:, None] + rows.T @ columns + (table[index] if index.size else 0)
        logp, residual, slope = self.cells(eta, deaths, exposure, log_parameter[:, None])
        by_table = np.bincount(index.ravel(), residual.ravel()[: index.size], minlength=table.size)
        by_parameter = slope.reshape(log_parameter.size, -1).sum(axis=1)
        return logp.sum(), residual.sum(axis=1), columns @ residual.T, rows @ residual, by_table, by_parameter


class CellDensities(Kernel):
    """A likelihood's log density in each cell, less its `constant`, for predictors stacked grid above grid."""

    __props__ = ("likelihood",)
    sources = BilinearLikelihood.sources
    inputs: ClassVar = {
        "predictor": ("float64", 2),
        "log_parameter": ("float64", 1),
        "deaths": ("float64", 2),
        "exposure": ("float64", 2),
    }
    outputs: ClassVar = {"logp": ("float64", ("predictor.shape[0]", "predictor.shape[1]"))}

    def __init__(self, likelihood: BilinearLikelihood) -> None:
        self.likelihood, self.function = likelihood, f"cell_densities<{likelihood.family}>"

    def reference(self, *inputs: np.ndarray) -> tuple:
        predictor, log_parameter, deaths, exposure = inputs
        grids, parameter = predictor.reshape(-1, *deaths.shape), log_parameter.reshape(-1, len(deaths), 1)
        return (self.likelihood.cells(grids, deaths, exposure, parameter)[0].reshape(predictor.shape),)


def _mean(eta: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    return exposure * np.exp(np.clip(eta, -700, 700))


class PoissonBilinear(BilinearLikelihood):
    family = "Poisson"

    def cells(self, eta: np.ndarray, deaths: np.ndarray, exposure: np.ndarray, log_parameter: Any) -> tuple:
        mean = _mean(eta, exposure)
        return deaths * eta - mean, deaths - mean, np.zeros_like(mean)


class NegativeBinomialBilinear(BilinearLikelihood):
    """The parameter is the dispersion φ, with variance μ + φμ²."""

    family = "NegativeBinomial"

    def cells(self, eta: np.ndarray, deaths: np.ndarray, exposure: np.ndarray, log_parameter: Any) -> tuple:
        size = np.exp(-np.maximum(log_parameter, -200))
        mean = _mean(eta, exposure)
        log_mean = np.log1p(mean / size)
        residual = (deaths - mean) / (1 + mean / size)
        logp = log_gamma_ratio(deaths, size) + deaths * eta - (deaths + size) * log_mean
        return logp, residual, size * (log_mean - digamma_difference(deaths, size)) + residual


class BinomialBilinear(BilinearLikelihood):
    """The predictor is logit q. The exposure is central, as for the others; half the deaths are added here."""

    family = "Binomial"

    def cells(self, eta: np.ndarray, deaths: np.ndarray, exposure: np.ndarray, log_parameter: Any) -> tuple:
        lives = exposure + deaths / 2
        residual = deaths - lives * special.expit(eta)
        return deaths * eta - lives * special.softplus(eta), residual, np.zeros_like(residual)

    def constant(self, deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        lives = exposure + deaths / 2
        return special.gammaln(lives + 1) - special.gammaln(deaths + 1) - special.gammaln(lives - deaths + 1)


class NormalBilinear(BilinearLikelihood):
    """The parameter is the sd of the log crude rate. The density is that of the deaths, not of their log."""

    family = "Normal"

    def cells(self, eta: np.ndarray, deaths: np.ndarray, exposure: np.ndarray, log_parameter: Any) -> tuple:
        used, inverse = exposure > 0, np.exp(-log_parameter)
        z = (np.log(np.maximum(deaths, FEWEST_DEATHS) / np.where(used, exposure, 1)) - eta) * inverse
        logp, pull, slope = -(z**2) / 2 - log_parameter, z, z**2 - 1
        censored = deaths < FEWEST_DEATHS
        if np.any(censored):
            log_cdf = special.log_ndtr(z)
            hazard = np.exp(-(z**2) / 2 - _LOG_ROOT_TWO_PI - log_cdf)
            pairs = ((log_cdf, logp), (-hazard, pull), (-hazard * z, slope))
            logp, pull, slope = (np.where(censored, used * below, seen) for below, seen in pairs)
        return logp, pull * inverse, slope

    def constant(self, deaths: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        return (deaths >= FEWEST_DEATHS) * (-np.log(np.maximum(deaths, FEWEST_DEATHS)) - _LOG_ROOT_TWO_PI)
