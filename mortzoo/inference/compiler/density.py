"""A graph's posterior as a function of one unconstrained vector."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.distributions.prior import show
from mortzoo.inference.compiler.fusion import fused_logp
from mortzoo.inference.compiler.gradient import gradient_program
from mortzoo.models.core import loadings, posterior_dataset, role
from mortzoo.models.core.evaluation import evaluate_batch, numpy_function
from mortzoo.models.core.notes import notes

#: Whitening takes a dense Hessian.
MAX_PARAMETERS = 5_000
_MAX_SCALES_IN_A_VARIABLE = 40
_NOT_SCALES = {"sphere", "polar", "zerosum"}


#: A change of coordinates across variables. It edits a density's `values` and returns its log Jacobian.
type Change = Callable[[Density], Any]


class Density:
    """Call it with a point to get the log density and its gradient, which the next call overwrites."""

    def __init__(
        self, graph: pm.Model, start: Mapping[str, np.ndarray] | None = None, changes: Sequence[Change] = ()
    ) -> None:
        discrete = [graph.values_to_rvs[value].name for value in graph.discrete_value_vars]
        if discrete:
            raise InputError(f"This method needs gradients, but {', '.join(discrete)} is discrete.")
        if not graph.free_RVs:
            raise InputError("Every parameter of this model is fixed, so there is nothing to fit.")
        self.graph = graph
        point = _starting_point(graph, start or {})
        self.start = np.concatenate([value.ravel() for value in point])
        if self.start.size > MAX_PARAMETERS:
            raise InputError(
                f"The model has {self.start.size:,} parameters, past the limit of {MAX_PARAMETERS:,}."
            )
        edges = np.cumsum([0, *(value.size for value in point)]).tolist()
        #: Where each free variable lies in the vector.
        self.places = {rv.name: slice(*edges[i : i + 2]) for i, rv in enumerate(graph.free_RVs)}
        self._x = pt.tensor("x", dtype="float64", shape=self.start.shape)
        #: Each free variable's unconstrained value, as an expression in the vector.
        self.values: dict[str, TensorVariable] = {}
        #: Bounded coordinates that are no scales, by declaration or after a change.
        self.locations = np.zeros(self.start.size, dtype=bool)
        for rv, value in zip(graph.free_RVs, point, strict=True):
            place = self.places[rv.name]
            part = self._x[place].reshape(value.shape) if value.ndim else self._x[place.start]
            self.values[rv.name] = part
            self.locations[place] = role(graph, rv.name).scale is False
        try:
            log_jacobian = sum(change(self) for change in changes)
            target = self._in_x([fused_logp(graph)])[0] + log_jacobian
            self.program = gradient_program(target, self._x, self.start)
            logp, gradient = self(self.start)
        except (ValueError, AssertionError, ParameterValueError) as error:
            raise self._refusal() or error from None
        if not (np.isfinite(logp) and np.isfinite(gradient).all()):
            raise self._refusal() or InputError("The gradient is not finite at the centre of the priors.")

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.program.x[:] = x  # not through Program.__call__, since every gradient comes this way
        self.program.run()
        logp, gradient = self.program.outputs
        return float(logp), gradient

    def scales(self) -> np.ndarray:
        """Which coordinates are declared scales or bounded hyperparameters. Their joint mode lies in a funnel."""
        graph = self.graph
        parents = set(ancestors([parent for rv in graph.free_RVs for parent in rv.owner.inputs]))
        in_rate = set(ancestors([graph["rate"]])) if "rate" in graph.named_vars else set()
        chosen = np.zeros(self.start.size, dtype=bool)
        for rv in graph.free_RVs:
            transform, place = graph.rvs_to_transforms[rv], self.places[rv.name]
            bounded = transform is not None and transform.name not in _NOT_SCALES
            small = place.stop - place.start <= _MAX_SCALES_IN_A_VARIABLE
            seems = bounded and small and (rv in parents or (rv.ndim == 0 and rv in in_rate))
            chosen[place] = seems or role(graph, rv.name).scale
        chosen &= ~self.locations
        return chosen if not chosen.all() else ~chosen

    def loadings(self) -> np.ndarray:
        """Which coordinates belong to age loadings that multiply an index."""
        graph, chosen = self.graph, np.zeros(self.start.size, dtype=bool)
        behind = set(ancestors([graph[name] for name, index in loadings(graph).items() if index]))
        for rv in behind.intersection(graph.free_RVs):
            chosen[self.places[rv.name]] = True
        return chosen

    def posterior(self, points: np.ndarray) -> xr.Dataset:
        """The graph's named variables at points on (chain, draw, coordinate), less the rates."""
        graph = self.graph
        variables = [
            variable for variable in graph.free_RVs + graph.deterministics if variable.name != "rate"
        ]
        expressions = self._in_x(graph.replace_rvs_by_values(variables))
        values = evaluate_batch(expressions, {self._x: points.reshape(-1, self.start.size)})
        named = zip((variable.name for variable in variables), values, strict=True)
        return posterior_dataset(
            graph, {name: v.reshape(*points.shape[:2], *v.shape[1:]) for name, v in named}
        )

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

    def _refusal(self) -> InputError | None:
        """An error that names the first variable whose density fails at the start."""
        for rv in self.graph.basic_RVs + self.graph.potentials:
            try:
                with np.errstate(all="ignore"):
                    logp = numpy_function([self._x], self._in_x([self.graph.logp([rv])]))(self.start)[0]
                fault = None if np.isfinite(logp) else "its density is zero or undefined at the start"
            except ParameterValueError as error:
                fault = f"it needs {_first_line(error)}"
            except (ValueError, AssertionError) as error:
                fault = _first_line(error)
            if fault:
                return _unusable(self.graph, rv.name, fault)
        return None


def _first_line(error: Exception) -> str:
    return str(error).splitlines()[0]


def _unusable(graph: pm.Model, name: str, fault: str) -> InputError:
    if key := notes(graph).made_by.get(name):
        return InputError(f"The prior {show(notes(graph).priors[key])} for {key} cannot be used: {fault}.")
    return InputError(f"The variable {name} cannot be used with these priors: {fault}.")


def _starting_point(graph: pm.Model, start: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    expressions = make_initial_point_expression(
        free_rvs=graph.free_RVs,
        rvs_to_transforms=graph.rvs_to_transforms,
        initval_strategies={rv: start.get(rv.name, graph.rvs_to_initial_values[rv]) for rv in graph.free_RVs},
        return_transformed=True,
    )
    point = []
    for rv, expression in zip(graph.free_RVs, expressions, strict=True):
        try:
            with np.errstate(all="ignore"):
                point.append(np.asarray(numpy_function([], [expression])()[0], dtype=float))
        except (ValueError, AssertionError) as error:
            raise _unusable(graph, rv.name, _first_line(error)) from None
    return point
