"""The strength of the smoothing priors, chosen by how well the mode foretells years that it has not seen."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize

from mortzoo._errors import InputError, quietly, require_count, warn
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.mode import find_mode
from mortzoo.inference.method import Job
from mortzoo.models.causes.cause_of_death import CauseOfDeath
from mortzoo.models.core.notes import notes

#: The search keeps this near to the marginal mode, in the log of a roughness.
_REACH = 5.0
#: It ends where the score's slope in each of those logs is below this.
_FLAT = 0.02
_MOST_STEPS, _DIFFERENCE, _TOLERANCE = 60, 1e-4, 1e-7


def cross_validated(
    job: Job[CauseOfDeath], start: dict[str, np.ndarray], names: list[str], folds: int
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """The values with those in `names` chosen, and what to record of the choice.

    Fold f leaves out every `folds`-th year from the f-th on. Whole years go, since the cells of one share its shocks.
    """
    if not names:
        raise InputError(
            "folds chooses the strength of the smoothing, and this model has none to choose. Set `smoothing`, or "
            "give a SmoothNormal prior whose roughness has a prior of its own."
        )
    years = job.data.year.values[job.model.layout(job.data).exposure.any(axis=(0, 1))]
    if years.size < 4:
        raise InputError(f"Cross-validation needs four years of data, and there are {years.size}.")
    require_count("folds", folds, least=2, most=years.size)
    # With their constants worked out once, the priors are the same whichever years are left out.
    model = replace(job.model, integrated=True, priors=dict(notes(job.graph).priors))

    def without(left_out: np.ndarray) -> Density:
        with quietly():
            deaths = job.data.deaths.where(~job.data.year.isin(left_out))
            return Density(model.build(job.data.assign(deaths=deaths)), start)

    whole = without(years[:0])
    places = {name: np.arange(whole.start.size)[whole.places[name]] for name in names}
    chosen = np.concatenate(list(places.values()))
    parts = [_Fold(whole, without(years[fold::folds]), chosen) for fold in range(folds)]

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        scores, slopes = zip(*(part.score(values) for part in parts), strict=True)
        return -sum(scores), -np.sum(slopes, axis=0)

    first = whole.start[chosen]
    bounds, options = (
        optimize.Bounds(first - _REACH, first + _REACH),
        {"gtol": _FLAT, "ftol": 0, "maxfun": _MOST_STEPS},
    )
    best = optimize.minimize(loss, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    if unsettled := [
        name for name, at in places.items() if (abs(best.jac[np.isin(chosen, at)]) > 10 * _FLAT).any()
    ]:
        warn(f"Cross-validation stopped while the score was still improving in {', '.join(unsettled)}.")
    x = whole.start.copy()
    x[chosen] = best.x
    point = whole.posterior(x[None, None])
    values = {name: point[name].values[0, 0] for name in names}
    return start | values, {"folds": int(folds), "held_out_log_likelihood": -float(best.fun)}


class _Fold:
    """The mode without some years, followed as the chosen coordinates move."""

    def __init__(self, whole: Density, kept: Density, chosen: np.ndarray) -> None:
        self._whole, self._kept, self._chosen = whole, kept, chosen
        self._x, self._basis = kept.start.copy(), 0.01 * np.delete(np.eye(kept.start.size), chosen, axis=0)

    def score(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The log likelihood of the years left out, and its slope in the values."""
        self._x[self._chosen] = values
        with np.errstate(all="ignore"):
            self._x, self._basis = x, basis = find_mode(self._kept, self._x, self._basis, _TOLERANCE)
        # The priors cancel between the two densities.
        kept, slope = self._kept(x)
        slope = slope.copy()
        whole, pull = self._whole(x)
        # The mode moves by the inverse curvature, which the basis whitens, times the change in the gradient.
        towards = basis.T @ (basis @ (pull - slope))
        step = _DIFFERENCE / max(np.linalg.norm(basis @ (pull - slope)), 1e-300)
        above, below = (self._kept(x + sign * step * towards)[1][self._chosen] for sign in (1, -1))
        return whole - kept, (above - below) / (2 * step)
