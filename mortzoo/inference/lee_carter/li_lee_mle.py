"""Li and Lee's two steps: the common term first, and then each group's own term given it.

Fitted together, the two terms grow without bound while cancelling each other, and their forecasts are absurd.
"""

from dataclasses import replace

import numpy as np

from mortzoo._errors import InputError
from mortzoo.inference.method import Job
from mortzoo.inference.mle.counts import Sample, Solution, Solver
from mortzoo.inference.mle.graph_solver import SOLVERS, GraphSolver
from mortzoo.inference.mle.likelihood_surface import directions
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

    def _directions(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        return directions(self.surface.sensitivity(solution.point.x, self.sample.used), self._fitted)

    def _named(self, prefix: str) -> np.ndarray:
        chosen = np.zeros_like(self._fitted)
        for name, place in self.density.places.items():
            chosen[place] = name.startswith(prefix)
        return chosen
