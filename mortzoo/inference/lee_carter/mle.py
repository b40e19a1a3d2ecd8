"""Lee-Carter's maximum likelihood: for the plain model without building its graph, and with kappa refitted."""

from dataclasses import fields, replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from mortzoo.data.grid import report_dropped
from mortzoo.inference.lee_carter.kappa_refit import refitter
from mortzoo.inference.method import Job
from mortzoo.inference.mle.counts import Refit, Sample, Solution, Solver, settled
from mortzoo.inference.mle.graph_solver import SOLVERS, GraphSolver
from mortzoo.kernels.bilinear import FEWEST_DEATHS
from mortzoo.models.components.bilinear_estimate import Bilinear, climb, rough_estimate
from mortzoo.models.core import Model, edited_priors
from mortzoo.models.population.lee_carter import LeeCarter

_MAX_ROUNDS = 50


def _is_plain(model: Model) -> bool:
    """One term, a Gaussian random walk, and no edited prior, which could fix or bound a parameter."""
    if type(model) is not LeeCarter or edited_priors(model):
        return False
    default = _default(model.likelihood, model.constraint)
    return all(
        getattr(model, f.name) == getattr(default, f.name) for f in fields(model) if f.name != "priors"
    )


@cache
def _default(likelihood: str, constraint: str) -> LeeCarter:
    return LeeCarter(likelihood=likelihood, constraint=constraint)


@SOLVERS.register(LeeCarter)
class LeeCarterGraphSolver(GraphSolver):
    @staticmethod
    def refitter(job: Job, target: str, age: int | None) -> Refit:
        # A subclass may have other terms.
        if type(job.model) is not LeeCarter or job.model.terms != 1:
            return GraphSolver.refitter(job, target, age)
        return refitter(job.data, target, age)

    @classmethod
    def chosen(cls, job: Job, penalty: float | str | None, *, on_graph: bool) -> Solver:
        model, data = job.model, job.data
        if not (penalty or on_graph) and _is_plain(model):
            deaths, exposure = (data.variables[name].values for name in ("deaths", "exposure"))
            used = ~np.isnan(deaths) & (exposure > 0)
            by_age = model.likelihood == "negbin_by_age"
            groups = np.arange(len(deaths)) if by_age else np.zeros(len(deaths), dtype=int)
            sample = Sample(model.likelihood, np.where(used, deaths, 0), np.where(used, exposure, 0), groups)
            # Whatever the graph would refuse or have to fill in is left to it.
            regular = min(used.sum(axis=0).min(), used.sum(axis=1).min() - 1) >= 2
            regular &= model.constraint != "jump_off" or sample.deaths[:, -1].all()
            regular &= model.likelihood != "binomial" or (sample.deaths <= sample.base).all()
            if regular:
                if not used.all():
                    report_dropped(data)
                return LeeCarterSolver(model, data, sample)
        return cls(job, penalty)


class LeeCarterSolver:
    """A `Solver` for grids with data at every age and in every year."""

    def __init__(self, model: LeeCarter, data: xr.Dataset, sample: Sample) -> None:
        self.sample, self._constraint, self._data = sample, model.constraint, data
        self._jump_off = model.constraint == "jump_off"

    def solve(self, sample: Sample, start: Solution | None = None) -> Solution:
        alpha = sample.crude()[:, -1] if self._jump_off else None
        parameter = start.parameter if start else np.full(sample.groups.max() + 1, 0.01)
        if sample.family == "normal" and sample.deaths.min() >= FEWEST_DEATHS:
            point = self._decomposed(sample.crude())
            return Solution(
                point, point.predictor(), sample.best_parameter(point.predictor(), parameter), True
            )
        point = start.point if start else rough_estimate(sample.deaths, sample.exposure, alpha)
        if alpha is not None:
            point = Bilinear(alpha, point.beta, point.kappa - point.kappa[-1])
        for _ in range(_MAX_ROUNDS):
            # The predictor and the dispersion are orthogonal, so turns between them end soon.
            point, reached = climb(partial(sample.cells, parameter=parameter), point, jump_off=self._jump_off)
            predictor, done = point.predictor(), True
            if sample.likelihood.priors:
                parameter, done = settled(sample, predictor, parameter)
            if done or not reached:
                break
        return Solution(point, predictor, parameter, reached and done)

    def through(self, predictor: np.ndarray, near: Solution) -> Solution:
        return replace(near, point=self._decomposed(predictor), predictor=predictor)

    def count(self, solution: Solution) -> float:
        ages, years = self.sample.deaths.shape
        return 2 * ages + years - 2 + (solution.parameter.size if self.sample.likelihood.priors else 0)

    def posterior(self, solutions: list[Solution]) -> xr.Dataset:
        alpha, beta, kappa = map(np.array, zip(*(self._constrained(s.point) for s in solutions), strict=True))
        steps, likelihood = np.diff(kappa), self.sample.likelihood
        named: dict[str, tuple[Any, ...]] = {
            "alpha": (alpha, "age"),
            "beta": (beta, "age"),
            "drift": (steps.mean(axis=1),),
            "sigma": (steps.std(axis=1),),
            "kappa_step": (steps, "year_step"),
            "kappa": (kappa, "year"),
        }
        if self._constraint != "sphere":
            named["beta_raw"] = beta / np.linalg.norm(beta, axis=1, keepdims=True), "age"
        for name in likelihood.priors:
            values = np.array([solution.parameter for solution in solutions])
            named[name] = (values, likelihood.dims) if likelihood.dims else (values[:, 0],)
        ages, years = (self._data.variables[dim].values for dim in ("age", "year"))
        return xr.Dataset(
            {name: (("chain", "draw", *dims), values[None]) for name, (values, *dims) in named.items()},
            {"chain": [0], "draw": np.arange(len(alpha)), "age": ages, "year_step": years[1:], "year": years},
        )

    def _decomposed(self, predictor: np.ndarray) -> Bilinear:
        """The nearest bilinear predictor in least squares, by the singular value decomposition."""
        alpha = predictor[:, -1] if self._jump_off else predictor.mean(axis=1)
        left, sizes, right = linalg.svd(predictor - alpha[:, None], full_matrices=False)
        return Bilinear(alpha, left[:, 0], sizes[0] * right[0])

    def _constrained(self, point: Bilinear) -> Bilinear:
        if self._constraint == "sphere":
            return point.on_sphere()
        return point.constrained(point.beta.sum(), point.kappa[-1] if self._jump_off else point.kappa.mean())
