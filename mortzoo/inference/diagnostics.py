"""The convergence standard, and what to try when a fit misses it."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import xarray as xr
from arviz_stats.base import array_stats
from scipy import special

from mortzoo.inference.parallel import map_over_cores

MAX_RHAT = 1.01
MIN_ESS = 400
_WORTH_FORKING = 60


@dataclass(frozen=True)
class Diagnostics:
    """The worst R-hat and effective sample sizes over every parameter, and the count of divergences.

    Where they do not apply, as to a point estimate, the figures are NaN.
    """

    rhat_max: float
    ess_bulk_min: float
    ess_tail_min: float
    divergences: int
    converged: bool
    #: The verdict in plain words, with what to try if it is bad.
    message: str

    def __str__(self) -> str:
        return self.message


def entry_names(array: xr.DataArray) -> list[str]:
    """A name such as ``alpha[65]`` for each entry of draws on (chain, draw, ...)."""
    places = product(*(array[dim].values for dim in array.dims[2:]))
    return [f"{array.name}[{', '.join(map(str, place))}]" if place else str(array.name) for place in places]


def _halves(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


@lru_cache(maxsize=4)
def _scores_of_ranks(count: int) -> np.ndarray:
    """Blom's normal scores of the ranks 1, 1.5, 2, ..., since ties share their mean rank."""
    return special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    _, place, ties = np.unique(draws, return_inverse=True, return_counts=True)
    return _scores_of_ranks(draws.size)[2 * ties.cumsum() - ties - 1][place].reshape(draws.shape)


def _figures(draws: np.ndarray) -> tuple[float, float, float]:
    if np.ptp(draws) == 0 or draws.shape[1] < 4:
        return np.nan, np.nan, np.nan
    if not np.isfinite(draws).all():
        return np.inf, 0, 0
    # ArviZ's rank, bulk and tail figures. Its own ranking would take most of the time, so that is done here.
    halves = _halves(draws)
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    with np.errstate(all="ignore"):
        rhat = max(array_stats.rhat(own, method="identity") for own in (scores, folded))
        bulk = array_stats.ess(scores, method="identity")
        tail = min(array_stats.ess(halves <= q, method="identity") for q in np.quantile(draws, (0.05, 0.95)))
    # What cannot be computed has not been shown to converge.
    return np.inf if np.isnan(rhat) else float(rhat), float(np.nan_to_num(bulk)), float(np.nan_to_num(tail))


def convergence_table(posterior: xr.Dataset, cores: int | None = None) -> dict[str, np.ndarray]:
    """R-hat and both effective sample sizes, as rows, of every entry of every variable. A constant's are NaN."""
    arrays = [array.values.reshape(*array.shape[:2], -1).transpose(2, 0, 1) for array in posterior.values()]
    entries = [np.ascontiguousarray(entry, dtype=float) for array in arrays for entry in array]
    figures = np.array(map_over_cores(_figures, entries, cores if len(entries) > _WORTH_FORKING else 1)).T
    edges = np.cumsum([len(array) for array in arrays])[:-1]
    return dict(zip(map(str, posterior), np.split(figures, edges, axis=1), strict=True))


def diagnose(posterior: xr.Dataset, divergences: int, cores: int | None = None) -> Diagnostics:
    """Hold draws on (chain, draw, ...) against the standard."""
    table = {
        name: rows for name, rows in convergence_table(posterior, cores).items() if not np.isnan(rows).all()
    }
    if not table:
        message = "Not converged: no parameter moved. Ask for more draws, or check the priors."
        return Diagnostics(np.inf, 0, 0, divergences, False, message)

    def worst(row: int, sign: int) -> tuple[float, str]:
        name = max(table, key=lambda name: np.nanmax(sign * table[name][row]))
        position = int(np.nanargmax(sign * table[name][row]))
        return float(table[name][row, position]), entry_names(posterior[name])[position]

    (rhat, rhat_at), bulk, tail = worst(0, 1), worst(1, -1), worst(2, -1)
    ess, ess_at = min(bulk, tail)
    faults = []
    if rhat > 1.1:
        faults.append(
            f"The chains disagree about {rhat_at} (R-hat {rhat:.2f}). Unless the run was very short, the data "
            "may not identify this model: try more years or ages, tighter priors or a simpler model."
        )
    elif rhat > MAX_RHAT:
        faults.append(f"R-hat is {rhat:.3f} for {rhat_at}, above {MAX_RHAT}: ask for more draws.")
    if ess < MIN_ESS:
        faults.append(
            f"The effective sample size is {ess:.0f} for {ess_at}, below {MIN_ESS}: ask for more draws."
        )
    if divergences:
        faults.append(
            f"{divergences} transitions diverged, so part of the posterior may be missed: "
            "try target_accept=0.99, or priors that keep scales away from zero."
        )
    figures = f"R-hat ≤ {rhat:.3f}, bulk ESS ≥ {bulk[0]:.0f}, tail ESS ≥ {tail[0]:.0f}, no divergences."
    message = " ".join(["Not converged.", *faults]) if faults else f"Converged: {figures}"
    return Diagnostics(rhat, bulk[0], tail[0], divergences, not faults, message)
