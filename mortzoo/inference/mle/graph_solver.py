"""Maximum likelihood for any graph that observes its deaths through `Model.observe`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from scipy import linalg, optimize

from mortzoo._by_class import ByClass
from mortzoo._errors import InputError
from mortzoo.distributions.deaths import SMALLEST_DISPERSION
from mortzoo.distributions.likelihoods import LIKELIHOODS
from mortzoo.inference.compiler.density import Density, is_bounded
from mortzoo.inference.geometry.mode import LogDensity, NoMode, curvature, find_mode
from mortzoo.inference.geometry.whitening import first_climb, require_dense, require_no_mixture, whiten
from mortzoo.inference.method import Job
from mortzoo.inference.mle.counts import Refit, Sample, Solution, Solver, settled
from mortzoo.inference.mle.likelihood_surface import LikelihoodSurface, directions, loadings_by_age
from mortzoo.inference.mle.second_stage import SecondStage
from mortzoo.models.core import Model, declared
from mortzoo.models.core.notes import notes

# Squared distances from the maximum, in standard errors: the one aimed at, and the one accepted.
_AIM, _ACCEPTED = 1e-6, 1e-3
_MAX_ROUNDS, _MAX_CHARTS = 50, 8


@dataclass(frozen=True)
class Point:
    x: np.ndarray
    #: Rows that span what the likelihood identifies, each one standard error long.
    basis: np.ndarray
    #: Rows that span what it does not, such as the index in a year without data.
    idle: np.ndarray

    def light(self) -> "Point":
        return replace(self, basis=np.zeros(0))


class GraphSolver:
    """A `Solver`. Priors give the start, the support, and the values that the likelihood leaves open.

    A kind of model that needs another way registers a subclass in `SOLVERS`.
    """

    #: Whether it fits in several steps, and so does not reach the likelihood's own maximum.
    in_steps = False

    @classmethod
    def chosen(cls, job: Job, penalty: float | str | None, *, on_graph: bool) -> Solver:
        """The solver for these options. `on_graph` asks for one that knows the graph's own coordinates."""
        return cls(job, penalty)

    @staticmethod
    def refitter(job: Job, target: str, age: int | None) -> Refit:
        raise InputError("Only the kappa of a LeeCarter with one term can be refitted.")

    def __init__(self, job: Job, penalty: float | str | None) -> None:
        graph = job.graph
        #: The penalty that was asked for, or else the one that suits the loadings.
        self.wanted_penalty = ("cv" if declared(graph, "smooth") else 0) if penalty is None else penalty
        penalised = self.wanted_penalty != 0
        if "deaths" not in notes(graph).observations:
            raise InputError(
                f"{type(job.model).__name__} does not observe its deaths through one of mortzoo's likelihoods, "
                "which method='mle' needs. Use method='nuts' or 'laplace'."
            )
        require_no_mixture(graph, "method='mle'")
        if notes(graph).parts:
            raise InputError(
                f"Only their priors tell the parts of {type(job.model).__name__} apart, so it has no maximum "
                "likelihood estimate. Use method='nuts', or 'laplace' for a quick approximation."
            )
        if penalised and not loadings_by_age(graph):
            raise InputError(f"A penalty smooths beta over age, and {type(job.model).__name__} has no beta.")
        self.density, self.penalty = Density(graph, job.model.start_values(job.data)), 0.0
        require_dense(self.density)
        self.sample, self.profiled = sample_of(graph), _own_parameter(graph)
        #: The age term, if any, that is taken from the last year's deaths.
        self.jump_off = next(iter(declared(graph, "jump_off")), None)
        self._first_parameter = np.full(self.sample.groups.max() + 1, 0.01)
        given = self._given(self.sample, self._first_parameter)
        self.surface = LikelihoodSurface(
            self.density, self.sample, given, self._swapped(), penalised=penalised
        )
        self._fitted, unseen = self._divide()
        self.second_stage = SecondStage(self.density, unseen)
        self._start, held = self._starting_point()
        self._fitted &= ~held
        #: The scales that no maximum of the likelihood gives, and that keep their marginal posterior mode.
        self.held = [name for name, place in self.density.places.items() if held[place].any()]

    def solve(self, sample: Sample, start: Solution | None = None) -> Solution:
        if start is not None:
            return self.climb(sample, start.point, start.parameter, warm=True)
        return self._search(sample, self._start, self._fitted)

    def _search(self, sample: Sample, x: np.ndarray, fitted: np.ndarray) -> Solution:
        """The maximum over the `fitted` coordinates, from afar."""
        parameter, best = self._first_parameter, -np.inf
        for _ in range(_MAX_CHARTS):
            # Both kinds of direction bend as the point moves, so they are taken again until it stays put.
            basis, idle = directions(self.surface.sensitivity(x, sample.used), fitted)
            if not len(basis):
                raise InputError(
                    "The likelihood has no free parameter in its rates, so there is nothing to fit."
                )
            x = self._filled(x, idle) if len(idle) else x
            before = self.surface.predictor(x)
            solution = self.climb(sample, Point(x, basis, idle), parameter, warm=False)
            x, parameter = solution.point.x, solution.parameter
            value = self.surface(x)[0]
            if np.abs(solution.predictor - before)[sample.used].max() < 1e-4 or (
                not solution.reached and value < best + 0.01
            ):
                break
            best = value
        return solution

    def through(self, predictor: np.ndarray, near: Solution) -> Solution:
        exact = self.sample.with_deaths(self.sample.mean(predictor))
        # The normal likelihood censors small counts, and sees nothing but the ratio in larger ones.
        scale = 1 / np.clip(exact.deaths, 1e-12, 1) if exact.family == "normal" else 1
        self.surface.set(deaths=exact.deaths * scale, exposure=exact.exposure * scale, penalty=0)
        self.surface.set(**self._given(exact, near.parameter))
        if self.jump_off:
            self.surface.set(**{self.jump_off: predictor[:, -1]})
        point, reached = _ascend(self.surface, near.point, warm=True)
        return Solution(point, self.surface.predictor(point.x), near.parameter, reached and near.reached)

    def count(self, solution: Solution) -> float:
        free: float = len(solution.point.basis)
        if self.penalty:
            self.surface.set(deaths=self.sample.deaths, exposure=self.sample.exposure, penalty=self.penalty)
            self.surface.set(**self._given(self.sample, solution.parameter))
            penalised = curvature(self.surface, solution.point.x, solution.point.basis)[2]
            self.surface.set(penalty=0)
            plain = curvature(self.surface, solution.point.x, solution.point.basis)[2]
            free = float(np.trace(np.linalg.solve(penalised, plain)))
        # The jump-off levels are taken from the data, and so cost as much as fitted ones.
        free += len(self.sample.deaths) if self.jump_off else 0
        return free + (
            np.unique(self.sample.groups[self.sample.used.any(axis=1)]).size if self.profiled else 0
        )

    def posterior(self, solutions: list[Solution]) -> xr.Dataset:
        points = [self._filled(s.point.x, s.point.idle) for s in solutions]
        posterior = self.density.posterior(np.array(points)[None])
        given = {self.profiled: [s.parameter for s in solutions]} if self.profiled else {}
        given |= {self.jump_off: [s.predictor[:, -1] for s in solutions]} if self.jump_off else {}
        for name, values in given.items():
            posterior[name] = posterior[name].copy(data=np.reshape(values, posterior[name].shape))
        return posterior

    def at(self, x: np.ndarray, parameter: np.ndarray, near: Solution) -> Solution:
        """A point that was not climbed to."""
        return Solution(replace(near.point, x=x), self.surface.predictor(x), parameter, True)

    def climb(self, sample: Sample, point: Point, parameter: np.ndarray, *, warm: bool) -> Solution:
        self.surface.set(deaths=sample.deaths, exposure=sample.exposure, penalty=self.penalty)
        for turn in range(_MAX_ROUNDS):
            self.surface.set(**self._given(sample, parameter))
            point, reached = _ascend(self.surface, point, warm=warm or turn > 0)
            predictor, done = self.surface.predictor(point.x), True
            if self.profiled:
                parameter, done = settled(sample, predictor, parameter)
            if done or not reached:
                break
        if not warm and reached and self.profiled:  # the standard errors have moved with the parameter
            point, reached = _ascend(self.surface, point, warm=False)
            predictor = self.surface.predictor(point.x)
        if not self.profiled:
            parameter = self.surface.parameter(self.sample.groups)
        return Solution(point, predictor, parameter, reached and done)

    def _filled(self, x: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """The point after the second stage. A parameter at the end of its range only seems idle, and stays there."""
        graph, ends = self.density.graph, []
        bounded = self.density.mask(rv for rv in graph.free_RVs if is_bounded(graph, rv))
        for at in np.flatnonzero(bounded & (np.linalg.norm(idle, axis=0) > 0.99)):
            inside = np.where(np.arange(x.size) == at, self._start, x)
            if (
                np.abs(self.surface.predictor(inside) - self.surface.predictor(x))[self.sample.used].max()
                > 1e-4
            ):
                ends.append(at)
        if ends:
            idle = linalg.null_space(idle[:, ends].T).T @ idle
        return self.second_stage(x, idle)

    def _swapped(self) -> dict[Any, Any]:
        """Parts of the graph that the search replaces, and with what."""
        return {}

    def _given(self, sample: Sample, parameter: np.ndarray) -> dict[str, np.ndarray]:
        given = {self.jump_off: sample.crude()[:, -1]} if self.jump_off else {}
        if self.profiled:
            floored = np.maximum(parameter, SMALLEST_DISPERSION)
            given[self.profiled] = floored if self.density.graph[self.profiled].ndim else floored[0]
        return given

    def _divide(self) -> tuple[np.ndarray, np.ndarray]:
        """The coordinates that the likelihood fits, and those that it never reads."""
        density, graph = self.density, self.density.graph
        in_likelihood = _parents(graph, [value for rv in graph.observed_RVs for value in rv.owner.inputs])
        fitted, unseen = np.zeros((2, density.start.size), dtype=bool)
        for rv in graph.free_RVs:
            if rv.name != self.profiled:
                (fitted if rv in in_likelihood else unseen)[density.places[rv.name]] = True
        return fitted, unseen

    def _starting_point(self) -> tuple[np.ndarray, np.ndarray]:
        """A mode of the posterior, and the scales that stay there."""
        density, scales, held = self.density, self.density.scales(), self.second_stage.held
        if not (scales & self._fitted | held).any():
            basis = 0.01 * np.eye(scales.size)[~scales]
            return find_mode(density, first_climb(density), basis, persistent=True)[0], held
        start = whiten(density).transport.centre
        # The scale of a non-centred term is not identified, yet cannot move without moving the rates.
        idle = directions(self.surface.sensitivity(start, self.sample.used), self._fitted)[1]
        return start, held | (scales & (np.abs(idle) > 1e-4).any(axis=0))


SOLVERS = ByClass("mortzoo.inference")


def solver_class(model: Model) -> type[GraphSolver]:
    return next(iter(SOLVERS.serving(model)), GraphSolver)


def _ascend(surface: LogDensity, point: Point, *, warm: bool) -> tuple[Point, bool]:
    """Climb by quasi-Newton steps where the curvature is about known, and by Newton steps otherwise."""
    x, basis = point.x, point.basis
    if warm:
        here = surface(x)[0]

        def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = surface(point.x + z @ basis)
            return here - value, -basis @ gradient

        options = {"maxiter": 100, "ftol": 0, "gtol": np.sqrt(_ACCEPTED / len(basis)) / 3}
        result = optimize.minimize(loss, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options=options)
        if result.fun <= 0:
            x = x + result.x @ basis
        warm = result.fun <= 0 and result.jac @ result.jac < _ACCEPTED
    if not warm:
        try:
            x, basis = find_mode(surface, x, basis, _AIM, persistent=True)
        except NoMode as error:  # its advice is about priors, which the likelihood does not have
            raise np.linalg.LinAlgError from error
    # So near the top, rounding hides the gain from a step, and only the gradient can judge it.
    gradient = basis @ surface(x)[1]
    for _ in range(2):
        further = basis @ surface(x + gradient @ basis)[1]
        if not further @ further < gradient @ gradient < 1:
            break
        x, gradient = x + gradient @ basis, further
    return Point(x, basis, point.idle), bool(gradient @ gradient < _ACCEPTED)


def _parents(graph: pm.Model, expressions: list[Any]) -> set[Any]:
    """The free variables that expressions read directly."""
    return set(ancestors(expressions, blockers=graph.free_RVs)) & set(graph.free_RVs)


def sample_of(graph: pm.Model) -> Sample:
    observation = notes(graph).observations["deaths"]
    family = next(name for name, kind in LIKELIHOODS.items() if kind is observation.likelihood)
    shape, groups = observation.deaths.shape, np.zeros(1, dtype=int)
    for parameter in observation.parameters:
        own = np.where(parameter.type.broadcastable, 1, shape[len(shape) - parameter.ndim :])
        groups = np.arange(own.prod(dtype=int)).reshape(own)
    deaths, exposure = (grid.reshape(-1, shape[-1]) for grid in (observation.deaths, observation.exposure))
    return Sample(family, deaths, exposure, np.broadcast_to(groups, (*shape[:-1], 1)).ravel())


def _own_parameter(graph: pm.Model) -> str | None:
    """The family's parameter, if it is free and serves the deaths alone, so that it can be solved for apart."""
    observation = notes(graph).observations["deaths"]
    for name, parameter in zip(observation.likelihood.priors, observation.parameters, strict=False):
        others = [rv for rv in graph.basic_RVs if rv.name not in (name, "deaths")]
        elsewhere = _parents(graph, [observation.predictor, *(v for rv in others for v in rv.owner.inputs)])
        if _parents(graph, [parameter]) - elsewhere == {graph.named_vars.get(name)}:
            return name
    return None
