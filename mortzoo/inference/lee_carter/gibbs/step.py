"""The sampler as PyMC step methods."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.util import get_random_generator, get_value_vars_from_user_vars

from mortzoo._errors import require_count
from mortzoo.inference.lee_carter.gibbs.plan import Plan
from mortzoo.inference.lee_carter.gibbs.sweeps import Sweeper


class GibbsStep(BlockedStep):
    """Metropolis-within-Gibbs for `vars`, or for every variable, of a JointPortfolio or LeeCarter graph.

    Each draw is `thin` sweeps. `updates` says how each block is updated; one that the paper's steps cannot serve
    gets Metropolis on the graph's own density, with a warning. `extra_moves=False` keeps to the paper's steps.
    """

    name = "gibbs"
    stats_dtypes_shapes: ClassVar[dict] = {"accept": (np.float64, [])}
    _state_class = StepMethodState

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        thin: int = 1,
        extra_moves: bool = True,
        model: pm.Model | None = None,
        rng: Any = None,
        blocked: bool = True,
        _plan: Plan | None = None,
    ) -> None:
        require_count("thin", thin)
        graph = pm.modelcontext(model)
        self.vars = graph.value_vars if vars is None else get_value_vars_from_user_vars(vars, graph)
        self.thin, self.tune, self.rng = int(thin), True, get_random_generator(rng)
        plan = _plan or Plan(graph)
        self._sweeper = Sweeper(plan, [graph.values_to_rvs[value].name for value in self.vars], extra_moves)
        self._sweeper.report_fallbacks()
        self._places = {graph.rvs_to_values[rv].name: plan.density.places[rv.name] for rv in graph.free_RVs}
        self.updates = self._sweeper.updates()
        self.reset_tuning()

    def reset_tuning(self) -> None:
        self._walker = self._sweeper.walker(self.rng)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        super().setup_chain(rng, tune, draws)
        self.tune = bool(tune)
        self.reset_tuning()

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[dict[str, float]]]:
        x, walker = np.concatenate([np.ravel(point[name]) for name in self._places]), self._walker
        walker.rng = self.rng
        if not self.tune:
            walker.forget()
        self._sweeper.advance(x, self.thin, walker, tune=self.tune)
        moved = {v.name: x[self._places[v.name]].reshape(np.shape(point[v.name])) for v in self.vars}
        # A conjugate draw is always taken.
        accept = walker.accepted.sum() / walker.tried.sum() if walker.tried.any() else 1.0
        return point | moved, [{"accept": accept}]


def gibbs_steps(graph: pm.Model | None = None, *, extra_moves: bool = True) -> list[GibbsStep]:
    """One step for each free variable, for `pm.sample(step=...)`. Any of them may be swapped for another."""
    graph = pm.modelcontext(graph)
    plan = Plan(graph)
    return [GibbsStep([rv], extra_moves=extra_moves, model=graph, _plan=plan) for rv in graph.free_RVs]
