"""ArviZ's R-hat and effective sample sizes (Vehtari et al. 2021) for many parameters at once.

ArviZ works on one at a time, which would take a fifth of a fit. So this finds the worst, and ArviZ judges those.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache

import numpy as np
from scipy import fft, special

from mortzoo.inference.processes import available_cores

_DRAWS_PER_BLOCK = 50_000  # few enough to stay in the CPU's cache


def mixing(draws: np.ndarray, cores: int | None = None) -> np.ndarray:
    """R-hat, bulk ESS and tail ESS, as rows, of draws on (parameter, chain, draw). A constant's are NaN."""
    if draws.shape[2] < 4 or not len(draws):
        return np.full((3, len(draws)), np.nan)
    blocks = np.array_split(draws, min(len(draws), 1 + draws.size // _DRAWS_PER_BLOCK))
    with ThreadPoolExecutor(cores or available_cores()) as threads:
        return np.hstack([*threads.map(_figures, blocks)])


@np.errstate(all="ignore")
def _figures(draws: np.ndarray) -> np.ndarray:
    draws, half = np.ascontiguousarray(draws, float), draws.shape[2] // 2
    halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    scores, ordered = _normal_scores(halves)
    middle = ordered.shape[1] // 2
    median = ordered[:, middle - 1 : middle + 1].mean(axis=1)
    rhat = np.maximum(_rhat(scores), _rhat(_normal_scores(np.abs(halves - median[:, None, None]))[0]))
    tails = np.quantile(draws.reshape(len(draws), -1), (0.05, 0.95), axis=1)
    tail = np.minimum(*(_ess((halves <= own[:, None, None]).astype(float)) for own in tails))
    figures = np.array([rhat, _ess(scores), tail])
    # What cannot be computed has not been shown to converge.
    unknown = np.isnan(figures) | ~np.isfinite(draws).all(axis=(1, 2))
    figures = np.where(unknown, np.array([[np.inf], [0], [0]]), figures)
    return np.where(np.ptp(draws, axis=(1, 2)) == 0, np.nan, figures)


@lru_cache(maxsize=4)
def _scores_of_ranks(count: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., since ties share their mean rank."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scores in the shape of the draws, and each parameter's draws in order."""
    count = draws[0].size
    order = draws.reshape(-1, count).argsort(axis=1) + count * np.arange(len(draws))[:, None]
    ordered = draws.ravel()[order]
    new = np.ones(order.shape, dtype=bool)
    new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    first = np.flatnonzero(new)
    ties = np.diff(first, append=draws.size)
    scores = np.empty(draws.size)
    scores[order.ravel()] = _scores_of_ranks(count)[2 * (first % count) + ties - 1].repeat(ties)
    return scores.reshape(draws.shape), ordered


def _rhat(chains: np.ndarray) -> np.ndarray:
    between, within = chains.mean(axis=2).var(axis=1, ddof=1), chains.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / chains.shape[2])


def _ess(chains: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence: sum pairs of autocorrelations up to the first that is not positive."""
    count, length, size = len(chains), chains.shape[2], chains[0].size
    means, padded = chains.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectra = fft.rfft(chains - means[..., None], padded).view(float)
    power = np.einsum("pcf,pcf->pf", spectra, spectra).reshape(count, -1, 2).sum(axis=2)
    covariance = fft.irfft(power, padded)[:, :length] / size
    within, total = covariance[:, :1] * length / (length - 1), covariance[:, 0] + means.var(axis=1, ddof=1)
    correlation = 1 - (within - covariance) / total[:, None]
    correlation[:, 0] = 1
    pairs = correlation[:, : 2 * max((length - 1) // 2, 1)].reshape(count, -1, 2)
    sums, each = pairs.sum(axis=2), np.arange(count)
    kept = np.logical_and.accumulate(sums > 0, axis=1)
    kept[:, -1] = False
    stop = kept.sum(axis=1)
    last = np.where(sums[each, stop] >= 0, pairs[each, stop, 0], np.maximum(pairs[each, stop, 0], 0))
    time = 2 * (np.minimum.accumulate(sums, axis=1) * kept).sum(axis=1) + last - 1
    return np.where(total == 0, size, size / np.maximum(time, 1 / np.log10(size)))
