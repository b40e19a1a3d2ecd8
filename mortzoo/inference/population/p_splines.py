"""P-splines by penalised likelihood, with the weights of the two penalties chosen by BIC."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, optimize

from mortzoo._errors import InputError
from mortzoo.inference.method import Job
from mortzoo.inference.mle.counts import Sample, Solution, Solver, settled
from mortzoo.inference.mle.graph_solver import SOLVERS, GraphSolver, sample_of
from mortzoo.models.components.cohorts import middle_ages
from mortzoo.models.components.splines import splines
from mortzoo.models.core import is_fixed, posterior_dataset, support
from mortzoo.models.core.evaluation import evaluate_constants
from mortzoo.models.population.p_splines import PSplines

_WEIGHTS, _PLANE = ("lambda_age", "lambda_year"), ("level", "year_slope", "age_slope", "twist")
#: The weights that are searched. Beyond them a penalty does nothing, or leaves nothing but a line.
_LIGHTEST, _HEAVIEST = 1e-4, 1e8
_GRID, _MAX_STEPS, _TOLERANCE = 5, 100, 1e-9


class _Point(NamedTuple):
    theta: np.ndarray
    weights: np.ndarray


@SOLVERS.register(PSplines)
class _Chooser(GraphSolver):
    @classmethod
    def chosen(cls, job: Job, penalty: float | str | None, *, on_graph: bool) -> Solver:
        if type(job.model).log_rate is not PSplines.log_rate:
            raise InputError("method='mle' knows the log rate of PSplines, and not this one. Use method='nuts'.")
        if penalty is not None:
            raise InputError(
                "BIC chooses the two penalties of PSplines. To set them, fix their priors, as in "
                "priors={'lambda_age': 10, 'lambda_year': 1000}."
            )
        if on_graph:
            raise InputError(
                "For PSplines use bootstrap='semiparametric', or method='laplace' for draws from a normal law."
            )
        return SplineSolver(job)


class SplineSolver:
    """A `Solver`. The bootstrap keeps the weights that BIC chose on the real deaths."""

    def __init__(self, job: Job[PSplines]) -> None:
        model, self._graph, self.sample = job.model, job.graph, sample_of(job.graph)
        self._ages = splines(middle_ages(job.data), model.age_spacing)
        self._years = splines(job.data.year.values, model.year_spacing)
        rows, columns = (np.eye(own.peaks.size) for own in (self._ages, self._years))
        down, across = (np.diff(own, 2, axis=0).T @ np.diff(own, 2, axis=0) for own in (rows, columns))
        self._penalties = np.stack([np.kron(down, columns), np.kron(rows, across)])
        with self._graph:
            ends = {name: support(model.priors[name], name) or (np.nan, np.nan) for name in _PLANE + _WEIGHTS}
        for name in _PLANE:
            if is_fixed(model.priors[name]) or np.isfinite(ends[name]).any():
                raise InputError(f"method='mle' leaves {name} free, so it cannot be fixed or bounded. Use 'nuts'.")
        self._ranges = np.log([_searched(*ends[name]) for name in _WEIGHTS])
        own = [self._graph[name] for name in self.sample.likelihood.priors]
        #: The family's parameter, if its prior is a number.
        self._fixed = evaluate_constants(self._graph, own[0], otherwise=None) if own else None

    def solve(self, sample: Sample, start: Solution | None = None) -> Solution:
        if start is not None:
            return self._climb(sample, start, start.point.weights)
        best = last = self._first(sample)
        lowest, free = np.inf, self._ranges[:, 0] < self._ranges[:, 1]

        def bic(logs: Sequence[float]) -> float:
            nonlocal best, last, lowest
            weights = np.exp(self._ranges[:, 0])
            weights[free] = np.exp(logs)
            found = self._climb(sample, last, weights)
            value = np.log(sample.used.sum()) * self.count(found)
            value -= 2 * sample.loglik(found.predictor, found.parameter)
            last = found if found.reached else last
            if (not found.reached, value) < (not best.reached, lowest):
                best, lowest = found, value
            return value if found.reached else np.inf

        # BIC may have several dips, so a grid comes first. The smoothest fit is the surest one to start from.
        grid = list(product(*(np.linspace(high, low, _GRID) for low, high in self._ranges[free])))
        first = np.array(min(grid, key=bic))
        if free.any() and best.reached:
            inwards = np.diag(np.where(first > self._ranges[free].mean(axis=1), -1, 1))
            steps = inwards * np.ptp(self._ranges[free], axis=1) / (2 * _GRID)
            options = {"xatol": 0.02, "fatol": 0.002, "initial_simplex": np.vstack([first, first + steps])}
            last = best
            optimize.minimize(bic, first, method="Nelder-Mead", bounds=self._ranges[free], options=options)
        return best

    def through(self, predictor: np.ndarray, near: Solution) -> Solution:
        raise NotImplementedError  # only a refitted index needs it

    def count(self, solution: Solution) -> float:
        """The effective dimension, which is the trace of the hat matrix, and any dispersions."""
        sample = self.sample
        information = self._information(sample.cells(solution.predictor, solution.parameter)[2])
        factor = linalg.cho_factor(information + np.tensordot(solution.point.weights, self._penalties, 1))
        others = np.unique(sample.groups[sample.used.any(axis=1)]).size * bool(sample.likelihood.priors)
        return float(np.trace(linalg.cho_solve(factor, information))) + others * (self._fixed is None)

    def posterior(self, solutions: list[Solution]) -> xr.Dataset:
        theta, weights = map(np.array, zip(*(own.point for own in solutions), strict=True))
        lines = (np.vander(own.peaks - own.peaks.mean(), 2, increasing=True) for own in (self._ages, self._years))
        terms = np.kron(*lines)
        plane = np.linalg.lstsq(terms, theta.reshape(len(theta), -1).T)[0]
        named = dict(zip(_PLANE + _WEIGHTS, [*plane, *weights.T], strict=True))
        named |= {"bends": theta - (terms @ plane).T.reshape(theta.shape), "theta": theta}
        for name in self.sample.likelihood.priors:
            values = np.array([own.parameter for own in solutions])
            named[name] = values if self.sample.likelihood.dims else values[:, 0]
        return posterior_dataset(self._graph, {name: values[None] for name, values in named.items()})

    def _first(self, sample: Sample) -> Solution:
        """A heavily smoothed fit to the crude rates, by weighted least squares."""
        weight, weights = sample.used * np.minimum(sample.deaths + 0.5, 1000), np.exp(self._ranges.mean(axis=1))
        system = self._information(weight) + np.tensordot(weights, self._penalties, 1)
        theta = self._solved(system, self._ages.basis.T @ (weight * sample.crude()) @ self._years.basis)
        parameter = np.full(sample.groups.max() + 1, 0.01) if self._fixed is None else np.atleast_1d(self._fixed)
        return Solution(_Point(theta, weights), self._surface(theta), parameter, False)

    def _climb(self, sample: Sample, start: Solution, weights: np.ndarray) -> Solution:
        """Newton's method with halved steps, in turns with the family's parameter."""
        penalty = np.tensordot(weights, self._penalties, 1)
        theta, parameter, reached = start.point.theta, start.parameter, False
        profiled = bool(sample.likelihood.priors) and self._fixed is None

        def at(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            value, slope, weight = sample.cells(self._surface(theta), parameter)
            # By differences, since a heavy penalty's own matrix would bury the last steps in rounding.
            bends = [np.diff(theta, 2, axis=axis) for axis in (0, 1)]
            pulls = np.diff(np.pad(bends[0], [(2, 2), (0, 0)]), 2, axis=0), np.diff(np.pad(bends[1], [(0, 0), (2, 2)]), 2)
            slope = self._ages.basis.T @ slope @ self._years.basis - np.tensordot(weights, pulls, 1)
            return value - weights @ [(own**2).sum() for own in bends] / 2, slope, weight

        for _ in range(_MAX_STEPS):
            value, slope, weight = at(theta)
            step = self._solved(self._information(weight) + penalty, slope)
            if np.vdot(step, slope) < _TOLERANCE:
                parameter, reached = settled(sample, self._surface(theta), parameter) if profiled else (parameter, True)
                if reached:
                    break
            floor = value - 1e-13 * abs(value)
            theta = theta + step * next((n for n in 0.5 ** np.arange(30) if at(theta + n * step)[0] >= floor), 0)
        return Solution(_Point(theta, weights), self._surface(theta), parameter, reached)

    def _surface(self, theta: np.ndarray) -> np.ndarray:
        return self._ages.basis @ theta @ self._years.basis.T

    def _information(self, weight: np.ndarray) -> np.ndarray:
        """BᵀWB without forming B, which is the Kronecker product of the two bases (Currie, Durbán and Eilers 2006)."""
        ages, years = self._ages.basis, self._years.basis
        pairs = [(own[:, :, None] * own[:, None]).reshape(len(own), -1) for own in (ages, years)]
        rows, columns = ages.shape[1], years.shape[1]
        whole = (pairs[0].T @ weight @ pairs[1]).reshape(rows, rows, columns, columns)
        return whole.swapaxes(1, 2).reshape(rows * columns, -1)

    @staticmethod
    def _solved(system: np.ndarray, table: np.ndarray) -> np.ndarray:
        return linalg.cho_solve(linalg.cho_factor(system), table.ravel()).reshape(table.shape)


def _searched(low: Any, high: Any) -> np.ndarray:
    """The part of a prior's support in which to look for a weight."""
    return np.clip([_LIGHTEST, _HEAVIEST], np.nan_to_num(low), np.nan_to_num(high, nan=np.inf))
