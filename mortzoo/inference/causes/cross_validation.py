"""The strength of the smoothing priors, chosen by how well the mode foretells years that it has not seen."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from mortzoo._errors import InputError, quietly, require_count, warn
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.mode import NoMode, find_mode
from mortzoo.inference.method import Job
from mortzoo.models.causes.cause_of_death import CauseOfDeath
from mortzoo.models.core.notes import notes

#: The longest step in the log of a roughness. Steps are short, because each mode is sought from the last.
_STRIDE, _SHORTEST_STRIDE = 1.0, 0.01
#: The search ends where the score's slope in each of those logs is below this.
_FLAT = 0.02
_MOST_STEPS, _DIFFERENCE, _TOLERANCE = 40, 1e-4, 1e-5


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
    parts = [_Fold.at_start(whole, without(years[fold::folds]), chosen) for fold in range(folds)]
    x = whole.start.copy()
    x[chosen], score, slope = _best(parts, x[chosen])
    steep = chosen[~(abs(slope) < 25 * _FLAT)]
    if unsettled := [name for name, at in places.items() if np.isin(at, steep).any()]:
        warn(
            f"Cross-validation stopped where the score still has a slope in {', '.join(unsettled)}, so better "
            "constants may exist. That happens when a free trend has several modes."
        )
    point = whole.posterior(x[None, None])
    values = {name: point[name].values[0, 0] for name in names}
    return start | values, {"folds": int(folds), "held_out_log_likelihood": score}


@dataclass(frozen=True, eq=False)
class _Fold:
    """The mode without some years, at given values of the chosen coordinates."""

    whole: Density
    kept: Density
    chosen: np.ndarray
    x: np.ndarray
    basis: np.ndarray

    @classmethod
    def at_start(cls, whole: Density, kept: Density, chosen: np.ndarray) -> Self:
        return cls(whole, kept, chosen, kept.start, 0.01 * np.delete(np.eye(kept.start.size), chosen, axis=0))

    def moved(self, values: np.ndarray) -> Self:
        x = self.x.copy()
        x[self.chosen] = values
        with np.errstate(all="ignore"):
            x, basis = find_mode(self.kept, x, self.basis, _TOLERANCE)
        return replace(self, x=x, basis=basis)

    def score(self) -> np.ndarray:
        """The log likelihood of the years left out, and then its slopes in the chosen coordinates."""
        kept, slope = self.kept(self.x)
        slope = slope.copy()
        # The priors cancel between the two densities.
        whole, gradient = self.whole(self.x)
        pull = self.basis @ (gradient - slope)
        # The mode moves by the inverse curvature, which the basis whitens, times the change in the gradient.
        towards, step = pull @ self.basis, _DIFFERENCE / max(float(np.linalg.norm(pull)), 1e-300)
        above, below = (self.kept(self.x + sign * step * towards)[1][self.chosen] for sign in (1, -1))
        # The score includes what it would gain from the small step that is still left to the mode.
        return np.append(whole - kept + towards @ slope, (above - below) / (2 * step))


def _best(folds: list[_Fold], values: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Climb the summed score by BFGS. A step that fails is taken back, with the modes that it led to."""
    folds = [fold.moved(values) for fold in folds]
    score, stride = np.sum([fold.score() for fold in folds], axis=0), _STRIDE
    curvature = np.diag(2 * np.maximum(abs(score[1:]), _FLAT))
    for _ in range(_MOST_STEPS):
        if abs(score[1:]).max() < _FLAT or stride < _SHORTEST_STRIDE:
            break
        step = np.linalg.solve(curvature, score[1:])
        step *= min(1, stride / abs(step).max())
        try:
            trial = [fold.moved(values + step) for fold in folds]
        except NoMode:
            stride = abs(step).max() / 3
            continue
        reached = np.sum([fold.score() for fold in trial], axis=0)
        change, foreseen = score[1:] - reached[1:], curvature @ step
        if change @ step > 0:
            curvature += np.outer(change, change) / (change @ step) - np.outer(foreseen, foreseen) / (
                foreseen @ step
            )
        else:  # the slope has grown, so the next step may be longer
            curvature /= 2
        if reached[0] > score[0]:
            folds, values, score, stride = trial, values + step, reached, min(2 * stride, _STRIDE)
        else:
            stride = abs(step).max() / 3
    return values, float(score[0]), score[1:]
