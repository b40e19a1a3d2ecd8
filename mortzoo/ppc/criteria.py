"""LOO and WAIC of one fit, cell by cell."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from mortzoo.inference.observed import pointwise_log_likelihood
from mortzoo.inference.parallel import map_over_cores
from mortzoo.inference.result import Fit

#: Above this posterior variance of a cell's log likelihood, WAIC is not to be trusted (Vehtari et al. 2017).
WAIC_VARIANCE_LIMIT = 0.4
_VALUES_PER_CHUNK = 500_000
_MOST_VALUES = 100_000_000


@dataclass(frozen=True)
class Score:
    #: The expected log predictive density of each unit, and its effective number of parameters.
    elpd: np.ndarray
    penalty: np.ndarray
    #: Each unit's Pareto k, or for WAIC its variance, and the value above which the estimate is unreliable.
    diagnostic: np.ndarray
    limit: float


def _log_likelihood(fit: Fit) -> tuple[xr.Dataset, list[np.ndarray]]:
    """The draws that are scored, and their log likelihood on (chain, draw, unit) in chunks of units."""
    posterior = fit.posterior
    draws = posterior.chain.size * posterior.draw.size
    # A long run on a large grid is thinned to bound the memory, but never below 4,000 draws.
    step = min(-(-draws * fit.data.deaths.size // _MOST_VALUES), max(1, draws // 4000))
    posterior = posterior.isel(draw=slice(None, None, step))
    values = pointwise_log_likelihood(fit.graph, "deaths", posterior)
    values = values.reshape(posterior.chain.size, posterior.draw.size, -1)
    return posterior, np.array_split(
        values, min(values.shape[-1], 1 + values.size // _VALUES_PER_CHUNK), axis=-1
    )


def _log_sum(values: np.ndarray) -> np.ndarray:
    """Over chain and draw. SciPy's logsumexp is several times slower at this size."""
    peak = values.max(axis=(0, 1))
    return peak + np.log(np.exp(values - peak).sum(axis=(0, 1)))


def _log_mean(chunk: np.ndarray) -> np.ndarray:
    return _log_sum(chunk) - np.log(chunk[..., 0].size)


def waic(fit: Fit) -> Score:
    _, chunks = _log_likelihood(fit)
    variance = np.concatenate([chunk.var(axis=(0, 1), ddof=1) for chunk in chunks])
    return Score(
        np.concatenate([*map(_log_mean, chunks)]) - variance, variance, variance, WAIC_VARIANCE_LIMIT
    )


def loo(fit: Fit) -> Score:
    posterior, chunks = _log_likelihood(fit)
    draws = chunks[0][..., 0].size
    sizes = [array_stats.ess(array.values, 0, 1, method="mean").ravel() for array in posterior.values()]
    efficiency = np.nanmean(np.concatenate(sizes)) / draws if posterior.chain.size > 1 else 1.0

    def score(chunk: np.ndarray) -> np.ndarray:
        # ArviZ cannot smooth a constant, as in a cell that no parameter touches; its score is that constant.
        varies = np.ptp(chunk, axis=(0, 1)) > 0
        elpd, pareto_k = chunk[0, 0].copy(), np.zeros(varies.size)
        if varies.any():
            cells = np.ascontiguousarray(chunk.reshape(draws, -1).T[varies])
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # compare() gives one warning for the whole fit
                log_weights, pareto_k[varies] = array_stats.psislw(cells, r_eff=efficiency)
            elpd[varies] = _log_sum((log_weights + cells).T[None])
        return np.array([elpd, _log_mean(chunk) - elpd, pareto_k])

    elpd, penalty, pareto_k = np.hstack(map_over_cores(score, chunks))
    return Score(elpd, penalty, pareto_k, min(1 - 1 / np.log10(draws), 0.7))
