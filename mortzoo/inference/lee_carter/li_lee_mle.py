"""Li and Lee's two steps: the common term first, and then each group's own term given it.

Fitted together, the two terms grow without bound while cancelling each other, and their forecasts are absurd.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors

from mortzoo._errors import InputError
from mortzoo.distributions.reverting import hardly_reverts
from mortzoo.inference.method import FINISHERS, Estimate, Job, with_doubt
from mortzoo.inference.mle.counts import Sample, Solution, Solver
from mortzoo.inference.mle.graph_solver import SOLVERS, GraphSolver
from mortzoo.inference.mle.likelihood_surface import directions
from mortzoo.models.core import evaluate, flat_draws
from mortzoo.models.population.li_lee import LiLee


@SOLVERS.register(LiLee)
class LiLeeSolver(GraphSolver):
    in_steps = True
    _common: Solution

    @classmethod
    def chosen(cls, job: Job, penalty: float | str | None, *, on_graph: bool) -> Solver:
        if penalty or on_graph:
            raise InputError(
                "LiLee is fitted in two steps, which allow no penalty and no parametric bootstrap."
            )
        return cls(job, penalty)

    def solve(self, sample: Sample, start: Solution | None = None) -> Solution:
        own = self._named("own_")
        if start is not None:
            common = self.climb(sample, self._common.point, self._common.parameter, warm=True)
            point = replace(start.point, x=np.where(own, start.point.x, common.point.x))
            both = self.climb(sample, point, start.parameter, warm=True)
        else:
            without_own = np.where(self._named("own_kappa"), 0, self._start)
            common = self._common = self._search(sample, without_own, self._fitted & ~own)
            x = np.where(own, self._start, common.point.x)
            both = self._search(sample, x, self._fitted & (own | self._named("alpha")))
            both = replace(both, point=replace(both.point, idle=self._directions(both)[1]))
        return replace(both, reached=both.reached and common.reached)

    def count(self, solution: Solution) -> float:
        return super().count(
            replace(solution, point=replace(solution.point, basis=self._directions(solution)[0]))
        )

    def posterior(self, solutions: list[Solution]) -> xr.Dataset:
        """Where the search gave loadings a negative sum, the model turns them over, and their index must follow."""
        posterior = super().posterior(solutions)
        for sign in self._swapped():
            turned = evaluate(self.density.graph, sign, flat_draws(posterior))
            posterior["own_kappa"] = posterior["own_kappa"] * turned[None, :, :, None]
        return posterior

    def _swapped(self) -> dict[Any, Any]:
        """The sign that gives own loadings a positive sum is a cliff in the likelihood, where a climb would stop."""
        graph = self.density.graph
        behind = ancestors([graph["own_beta"]], blockers=graph.free_RVs)
        return {part: pt.ones_like(part) for part in behind if part.owner and part.owner.op == pt.sign}

    def _directions(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        return directions(self.surface.sensitivity(solution.point.x, self.sample.used), self._fitted)

    def _named(self, prefix: str) -> np.ndarray:
        chosen = np.zeros_like(self._fitted)
        for name, place in self.density.places.items():
            chosen[place] = name.startswith(prefix)
        return chosen


@FINISHERS.register(LiLee)
def _warn_if_groups_drift_apart(job: Job, estimate: Estimate) -> Estimate:
    groups = estimate.groups
    point = groups.get("estimate", groups["posterior"])
    if "statistics" not in groups or "own_rho" not in point:
        return estimate
    rho = point["own_rho"].isel(chain=0, draw=0).to_series()
    lasting = rho[hardly_reverts(rho)]
    if lasting.empty:
        return estimate
    doubt = (
        f"The own terms hardly revert, since own_rho is {', '.join(f'{r:.3f} for {g}' for g, r in lasting.items())}. "
        "The groups will drift apart in a forecast, which is then not coherent. To make them revert, fix it, as with "
        "priors={'own_rho': 0.95}, or fit with method='nuts'."
    )
    return with_doubt(estimate, doubt)
