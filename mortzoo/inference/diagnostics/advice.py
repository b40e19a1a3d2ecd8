"""Why a run of NUTS missed the standard, as far as its draws show."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from mortzoo.inference.diagnostics.mixing import by_parameter, mixing
from mortzoo.inference.diagnostics.standard import MIN_ESS, entry_names, in_separate_modes

_MOST_ENTRIES = 3000


def likely_cause(coordinates: Any, trace: xr.Dataset, posterior: xr.Dataset) -> str | None:
    """A wall, a funnel, a ridge or trajectories cut short, in that order, with its remedy."""
    if trace.sizes["draw"] < 200 or coordinates.size > _MOST_ENTRIES:
        return None
    free = [posterior[name] for name in coordinates.density.places]
    names = np.array([entry for array in free for entry in entry_names(array)])
    owners = np.concatenate([[array.name] * array[0, 0].size for array in free])
    draws = np.concatenate([*map(by_parameter, free)])
    ranks = stats.rankdata(draws.reshape(names.size, -1).T, axis=0) / trace.diverging.size - 0.5
    diverging = trace.diverging.values.ravel().astype(bool)
    if diverging.any() and (
        wall := _wall(coordinates, trace.z.values.reshape(diverging.size, -1), diverging)
    ):
        return (
            f"The sampler runs into a wall, beyond which the density of {wall} is zero or undefined. State that "
            "bound in a prior, as Truncated does, or write the rate so that it is valid for every value."
        )
    ess = np.nan_to_num(mixing(draws)[1], nan=np.inf)
    worst = int(ess.argmin())
    likeness = np.abs(ranks.T @ ranks[:, worst]) * 12 / len(ranks) * (owners != owners[worst])
    if ess[worst] < MIN_ESS and likeness.max() > 0.98 and not in_separate_modes(draws[worst]):
        return (
            f"The posterior is a thin curved ridge: {names[worst]} and {names[likeness.argmax()]} can trade against "
            "one another and leave the rates alone. Fix one of them, or add a constraint that identifies both."
        )
    if diverging.sum() >= 5:
        lean = ranks[diverging].mean(axis=0)
        at = int(np.abs(lean * (1 + 0.2 * np.array([posterior[name].ndim == 2 for name in owners]))).argmax())
        if abs(lean[at]) > max(0.15, 4 / np.sqrt(12 * diverging.sum())):
            return (
                f"The divergences gather where {names[at]} is {'small' if lean[at] < 0 else 'large'}, so the "
                "posterior narrows there like a funnel. Give it a prior with less weight at that end."
            )
    if np.mean(trace.get("reached_max_treedepth", 0)) > 0.2:
        return (
            f"Most trajectories were cut short, so the sampler found no coordinates that suit {names[worst]}. "
            "The way the model is written is the cause, and not the data: try another form of that term."
        )
    return None


def _wall(coordinates: Any, z: np.ndarray, diverging: np.ndarray) -> str | None:
    """The variable whose density fails a short step away from the draws that diverged, if that is common."""
    rng = np.random.default_rng(0)
    steps = (z[rng.integers(len(z), size=200)] - z[rng.integers(len(z), size=200)]) / 2
    points = z[rng.choice(np.flatnonzero(diverging), 200)] + steps
    with np.errstate(all="ignore"):
        outside = [point for point in points if not np.isfinite(coordinates(point)[0])]
    fault = coordinates.density.first_fault(coordinates.unwhiten(outside[0])) if len(outside) > 10 else None
    return fault and fault[0]
