"""A graph's posterior as a function of one unconstrained vector."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.distributions.prior import show
from mortzoo.distributions.pymc_internals import ParameterValueError, make_initial_point_expression
from mortzoo.inference.compiler.fusion import fused_logp
from mortzoo.inference.compiler.gradient import gradient_program, value_program
from mortzoo.models.core import check_size, loadings, posterior_dataset, role
from mortzoo.models.core.evaluation import numpy_function
from mortzoo.models.core.notes import notes

#: In one variable.
MOST_SCALES = 40
_NOT_SCALES = {"sphere", "polar", "zerosum"}


#: A change of coordinates across variables. It edits a density's `values` and returns its log Jacobian.
type Change = Callable[[Density], Any]


class Density:
    """Call it with a point to get the log density and its gradient, which the next call overwrites."""

    def __init__(
        self,
        graph: pm.Model,
        start: Mapping[str, np.ndarray] | np.ndarray | None = None,
        changes: Sequence[Change] = (),
        nudged: Sequence[TensorVariable] = (),
    ) -> None:
        """`start` is a vector, or values of variables by name.

        Each `nudged` expression gets coordinates at the end of the vector, which are added to it where it is read.
        """
        self.graph = graph
        point = starting_point(graph, start if isinstance(start, Mapping) else {})
        self.shapes = {rv.name: value.shape for rv, value in zip(graph.free_RVs, point, strict=True)}
        if nudged:
            images = numpy_function(graph.value_vars, graph.replace_rvs_by_values(list(nudged)))(*point)
            point += map(np.zeros_like, images)
        self.start = np.concatenate([value.ravel() for value in point])
        if isinstance(start, np.ndarray):
            self.start[: start.size] = start
        places = [*starmap(slice, pairwise(np.cumsum([0, *(value.size for value in point)]).tolist()))]
        self._x = x = pt.tensor("x", dtype="float64", shape=self.start.shape)
        # The gradient of a split is one join. That of each slice would be as long as x.
        pieces = pt.split(x, [value.size for value in point], n_splits=len(point)) if len(point) > 1 else [x]
        parts = [own.reshape(v.shape) if v.ndim else own[0] for own, v in zip(pieces, point, strict=True)]
        count = len(graph.free_RVs)
        #: Where each free variable lies in the vector, and where each nudge does.
        self.places, self.nudges = dict(zip(self.shapes, places[:count], strict=True)), places[count:]
        #: Each free variable's unconstrained value, as an expression in the vector.
        self.values: dict[str, TensorVariable] = dict(zip(self.shapes, parts[:count], strict=True))
        #: Bounded coordinates that are no scales, by declaration or after a change.
        self.locations = self.mask(rv for rv in graph.free_RVs if role(graph, rv.name).scale is False)
        try:
            log_jacobian = sum(change(self) for change in changes)
            logp = fused_logp(graph, dict(zip(nudged, parts[count:], strict=True)))
            self.program = gradient_program(self._in_x([logp])[0] + log_jacobian, x, self.start)
            height, gradient = self(self.start)
        except (ValueError, AssertionError, ParameterValueError) as error:
            raise self._refusal() or error from None
        if not (np.isfinite(height) and np.isfinite(gradient).all()):
            raise self._refusal() or InputError("The gradient is not finite at the centre of the priors.")

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.program.x[:] = x  # not through Program.__call__, since every gradient comes this way
        self.program.run()
        logp, gradient = self.program.outputs
        return float(logp), gradient

    def mask(self, variables: Iterable[TensorVariable]) -> np.ndarray:
        """Which coordinates belong to these free variables."""
        chosen = np.zeros(self.start.size, dtype=bool)
        for rv in variables:
            chosen[self.places[rv.name]] = True
        return chosen

    def scales(self) -> np.ndarray:
        """Which coordinates are declared scales or bounded hyperparameters. Their joint mode lies in a funnel."""
        graph = self.graph
        parents = set(
            ancestors([*graph.potentials, *(part for rv in graph.free_RVs for part in rv.owner.inputs)])
        )
        in_rate = set(ancestors([graph["rate"]])) if "rate" in graph.named_vars else set()
        chosen = np.zeros(self.start.size, dtype=bool)
        for rv in graph.free_RVs:
            place, bounded = self.places[rv.name], is_bounded(graph, rv)
            small = place.stop - place.start <= MOST_SCALES
            seems = bounded and small and (rv in parents or (rv.ndim == 0 and rv in in_rate))
            chosen[place] = seems or role(graph, rv.name).scale
        chosen &= ~self.locations
        return chosen if not chosen.all() else ~chosen

    def loadings(self) -> np.ndarray:
        """Which coordinates belong to age loadings that multiply an index."""
        graph = self.graph
        behind = set(ancestors([graph[name] for name, index in loadings(graph).items() if index]))
        return self.mask(behind.intersection(graph.free_RVs))

    def posterior(self, points: np.ndarray) -> xr.Dataset:
        """The graph's named variables at points on (chain, draw, coordinate), less the rates."""
        variables, program = self._named
        check_size("The posterior", points[..., 0].size * program.outputs[0].size)
        table = np.empty((points[..., 0].size, program.outputs[0].size))
        with np.errstate(all="ignore"):
            for row, point in zip(table, points.reshape(len(table), -1), strict=True):
                row[:] = program(point)[0]
        shapes = [own.shape for own in program.outputs[1:]]
        columns = np.split(table, np.cumsum([int(np.prod(shape)) for shape in shapes[:-1]]), axis=1)
        draws = zip(variables, columns, shapes, strict=True)
        named = {v.name: own.reshape(*points.shape[:2], *shape).astype(v.dtype) for v, own, shape in draws}
        return posterior_dataset(self.graph, named)

    @cached_property
    def _named(self) -> tuple[list[TensorVariable], Any]:
        graph = self.graph
        variables = [v for v in graph.free_RVs + graph.deterministics if v.name != "rate"]
        parts = self._in_x(graph.replace_rvs_by_values(variables))
        whole = pt.concatenate([part.astype("float64").ravel() for part in parts])
        return variables, value_program([whole, *parts], self._x, self.start)

    def evaluate(self, expressions: Sequence[TensorVariable], x: np.ndarray) -> list[np.ndarray]:
        """Expressions in the graph's variables, at one point."""
        return self._at(self._in_x(self.graph.replace_rvs_by_values(list(expressions))), x)

    def function(self, expression: TensorVariable, *vectors: TensorVariable) -> Callable[..., np.ndarray]:
        """An expression in the graph's variables, as a function of the vector and of other vectors of known length."""
        inputs = [self._x, *vectors]
        ends = np.cumsum([0, *(own.type.shape[0] for own in inputs)]).tolist()
        joined = pt.tensor(dtype="float64", shape=(ends[-1],))
        parts = {own: joined[slice(*place)] for own, place in zip(inputs, pairwise(ends), strict=True)}
        example = np.pad(self.start, (0, ends[-1] - self.start.size))
        program = value_program([clone_replace(self.express(expression), parts)], joined, example)
        return lambda *values: program(np.concatenate(values))[0].copy()

    def unchanged(self, x: np.ndarray) -> np.ndarray:
        """A point in the coordinates that the graph has without any changes."""
        return np.concatenate([value.ravel() for value in self._at(list(self.values.values()), x)])

    def _at(self, expressions: list[TensorVariable], x: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return value_program(expressions, self._x, x)(x)

    def express(self, expression: TensorVariable) -> TensorVariable:
        """An expression in the graph's variables, as one in the vector."""
        return self._in_x(self.graph.replace_rvs_by_values([expression]))[0]

    def at_start(self, expression: TensorVariable) -> TensorVariable:
        return clone_replace(expression, {self._x: pt.constant(self.start)})

    def _in_x(self, expressions: list[Any]) -> list[Any]:
        tensors = [pt.as_tensor(expression, allow_xtensor_conversion=True) for expression in expressions]
        graph = self.graph
        return clone_replace(
            tensors, {graph.rvs_to_values[rv]: self.values[rv.name] for rv in graph.free_RVs}
        )

    def first_fault(self, x: np.ndarray) -> tuple[str, str] | None:
        """The first variable whose density fails at a point, and how."""
        for rv in self.graph.basic_RVs + self.graph.potentials:
            try:
                with np.errstate(all="ignore"):
                    logp = numpy_function([self._x], self._in_x([self.graph.logp([rv])]))(x)[0]
                fault = None if np.isfinite(logp) else "its density is zero or undefined at the start"
            except ParameterValueError as error:
                fault = f"it needs {_first_line(error)}"
            except (ValueError, AssertionError) as error:
                fault = _first_line(error)
            if fault:
                return rv.name, fault
        return None

    def _refusal(self) -> InputError | None:
        found = self.first_fault(self.start)
        return _unusable(self.graph, *found) if found else None


def _first_line(error: Exception) -> str:
    return str(error).splitlines()[0]


def _unusable(graph: pm.Model, name: str, fault: str) -> InputError:
    if key := notes(graph).made_by.get(name):
        return InputError(f"The prior {show(notes(graph).priors[key])} for {key} cannot be used: {fault}.")
    return InputError(f"The variable {name} cannot be used with these priors: {fault}.")


def is_bounded(graph: pm.Model, rv: TensorVariable) -> bool:
    transform = graph.rvs_to_transforms[rv]
    return transform is not None and transform.name not in _NOT_SCALES


def starting_point(graph: pm.Model, start: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """Each free variable's unconstrained value: the one given, or else its prior's centre."""
    if discrete := [graph.values_to_rvs[value].name for value in graph.discrete_value_vars]:
        raise InputError(
            f"This method needs gradients, but {', '.join(discrete)} is discrete. Use method='pymc'."
        )
    if not graph.free_RVs:
        raise InputError("Every parameter of this model is fixed, so there is nothing to fit.")
    expressions = make_initial_point_expression(
        free_rvs=graph.free_RVs,
        rvs_to_transforms=graph.rvs_to_transforms,
        initval_strategies={rv: start.get(rv.name, graph.rvs_to_initial_values[rv]) for rv in graph.free_RVs},
        return_transformed=True,
    )
    with np.errstate(all="ignore"):
        try:
            return [np.array(value, dtype=float) for value in numpy_function([], expressions)()]
        except (ValueError, AssertionError):
            for rv, expression in zip(graph.free_RVs, expressions, strict=True):  # to name the one at fault
                try:
                    numpy_function([], [expression])()
                except (ValueError, AssertionError) as error:
                    raise _unusable(graph, rv.name, _first_line(error)) from None
            raise
