"""LOO and WAIC of one fit, cell by cell."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from arviz_stats import loo as arviz_loo
from scipy import special

from mortzoo.inference.observed import pointwise_log_likelihood
from mortzoo.inference.result import Fit

#: Above this posterior variance of a cell's log likelihood, WAIC is not to be trusted (Vehtari et al. 2017).
WAIC_VARIANCE_LIMIT = 0.4
_VALUES_PER_CHUNK = 4_000_000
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


def _log_mean(chunk: np.ndarray) -> np.ndarray:
    return special.logsumexp(chunk, axis=(0, 1)) - np.log(chunk[..., 0].size)


def waic(fit: Fit) -> Score:
    _, chunks = _log_likelihood(fit)
    variance = np.concatenate([chunk.var(axis=(0, 1), ddof=1) for chunk in chunks])
    return Score(
        np.concatenate([*map(_log_mean, chunks)]) - variance, variance, variance, WAIC_VARIANCE_LIMIT
    )


def loo(fit: Fit) -> Score:
    posterior, chunks = _log_likelihood(fit)
    sizes = posterior.azstats.ess(method="mean")
    efficiency = (
        np.nanmean(np.concatenate([v.values.ravel() for v in sizes.values()])) / chunks[0][..., 0].size
    )
    elpd, penalty, pareto_k = [], [], []
    for chunk in chunks:
        # ArviZ cannot smooth a constant, as in a cell that no parameter touches; its score is that constant.
        varies = np.ptp(chunk, axis=(0, 1)) > 0
        score, k = chunk[0, 0].copy(), np.zeros(varies.size)
        if varies.any():
            group = xr.Dataset({"deaths": (("chain", "draw", "unit"), chunk[..., varies])})
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # compare() gives one warning for the whole fit
                result = arviz_loo(
                    xr.DataTree.from_dict({"log_likelihood": group}), pointwise=True, reff=efficiency
                )
            score[varies], k[varies] = result.elpd_i.values, result.pareto_k.values
        elpd.append(score)
        penalty.append(_log_mean(chunk) - score)
        pareto_k.append(k)
    limit = min(1 - 1 / np.log10(chunks[0][..., 0].size), 0.7)
    return Score(np.concatenate(elpd), np.concatenate(penalty), np.concatenate(pareto_k), limit)
