"""The weight of the roughness penalty on beta, chosen by cross-validation."""

import numpy as np
import xarray as xr

from mortzoo.inference.geometry.mode import curvature
from mortzoo.inference.mle.graph_solver import GraphSolver

FOLDS = 5
#: The weights tried, in units of the one at which the roughest pattern in beta is halved.
_GRID = np.concatenate([[0], 10 ** np.arange(-1, 7.1, 0.5)])
_PATIENCE = 3


def cross_validate(solver: GraphSolver) -> xr.Dataset:
    """The log likelihood of held-out cells under each weight, tried from zero up until it keeps falling."""
    sample, solver.penalty = solver.sample, 0.0
    solution = solver.solve(sample)
    x, basis = solution.point.x, solution.point.basis
    plain = curvature(solver.surface, x, basis)[2]
    solver.surface.set(penalty=1e6)
    unit = 1e6 / np.linalg.eigvalsh(curvature(solver.surface, x, basis)[2] - plain).max()

    # This pattern spreads each fold evenly along ages, years and cohorts.
    rows, years = sample.deaths.shape
    fold = np.add.outer(np.arange(rows), 2 * np.arange(years)) % FOLDS
    if solver.jump_off:
        fold[:, -1] = FOLDS
    scores: list[float] = []
    for weight in _GRID * unit:
        solver.penalty = weight
        solution = solver.climb(sample, solution.point, solution.parameter, warm=False)
        fits = [solver.solve(sample.only(fold != held), solution) for held in range(FOLDS)]
        scores.append(
            sum(sample.only(fold == i).loglik(f.predictor, f.parameter) for i, f in enumerate(fits))
        )
        if len(scores) > np.argmax(np.nan_to_num(scores, nan=-np.inf)) + _PATIENCE:
            break
    return xr.Dataset({"loglik": ("penalty", scores)}, {"penalty": _GRID[: len(scores)] * unit})
