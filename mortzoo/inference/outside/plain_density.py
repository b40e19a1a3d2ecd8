"""A graph's density as PyMC states it, run in NumPy. It takes any graph, and compiles nothing."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from mortzoo.distributions.pymc_internals import ParameterValueError, make_initial_point_expression
from mortzoo.models.core.evaluation import numpy_function

#: A change in a log rate.
_STEEP = 2

#: The unconstrained value of each free variable, in the graph's order.
type Point = list[np.ndarray]


def as_tensor(variable: Any) -> pt.TensorVariable:
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


class PlainDensity:
    def __init__(self, graph: pm.Model) -> None:
        self.graph = graph
        self.inputs = [graph.rvs_to_values[rv] for rv in graph.free_RVs]
        self.continuous = [value in graph.continuous_value_vars for value in self.inputs]

    def centre(self, start: Mapping[str, Any] | None = None) -> Point:
        """The priors' centres, or the values in `start`."""
        graph, start = self.graph, start or {}
        expressions = make_initial_point_expression(
            free_rvs=graph.free_RVs,
            rvs_to_transforms=graph.rvs_to_transforms,
            initval_strategies={
                rv: start.get(rv.name, graph.rvs_to_initial_values[rv]) for rv in graph.free_RVs
            },
            return_transformed=True,
        )
        with np.errstate(all="ignore"):
            return [np.asarray(own) for own in numpy_function([], [*map(as_tensor, expressions)])()]

    def jittered(self, point: Point, rng: np.random.Generator, held: Collection[str] = ()) -> Point:
        """Moved as PyMC moves a start. The `held` barely move, but do: nutpie refuses a slope of exactly zero."""
        sizes = [1e-6 if rv.name in held else 1 for rv in self.graph.free_RVs]
        return [
            np.asarray(value + rng.uniform(-size, size, value.shape), value.dtype) if moves else value
            for value, size, moves in zip(point, sizes, self.continuous, strict=True)
        ]

    def values(self, point: Point) -> dict[str, np.ndarray]:
        """The free variables on their own scales."""
        with np.errstate(all="ignore"):
            values = self._values(*point)
        return {rv.name: np.asarray(value) for rv, value in zip(self.graph.free_RVs, values, strict=True)}

    def too_steep_to_jitter(self, point: Point) -> set[str]:
        """The variables that change some rate out of all measure when moved by 1, as a slope over many years does."""
        graph = self.graph
        if "rate" not in graph.named_vars:
            return set()
        rate = numpy_function(self.inputs, [*map(as_tensor, graph.replace_rvs_by_values([graph["rate"]]))])
        steep = set()
        with np.errstate(all="ignore"):
            here = rate(*point)[0]
            for at in np.flatnonzero(self.continuous):
                with suppress(ParameterValueError, np.linalg.LinAlgError):
                    there = rate(*point[:at], np.asarray(point[at] + 1), *point[at + 1 :])[0]
                    if (np.abs(np.log(there / here)) > _STEEP).any():
                        steep.add(graph.free_RVs[at].name)
        return steep

    def __call__(self, point: Point) -> float:
        try:
            with np.errstate(all="ignore"):
                logp = float(self._logp(*point)[0])
        except (ParameterValueError, np.linalg.LinAlgError):
            return -np.inf
        return -np.inf if np.isnan(logp) else logp

    def gradient(self, point: Point) -> Point:
        """In the continuous variables."""
        with np.errstate(all="ignore"):
            return self._gradient(*point)

    @cached_property
    def _total(self) -> pt.TensorVariable:
        return self.graph.logp()

    @cached_property
    def _logp(self) -> Any:
        return numpy_function(self.inputs, [self._total])

    @cached_property
    def _gradient(self) -> Any:
        moving = [value for value, moves in zip(self.inputs, self.continuous, strict=True) if moves]
        slopes = pt.grad(self._total, moving, disconnected_inputs="ignore")
        return numpy_function(self.inputs, [*map(as_tensor, slopes)])

    @cached_property
    def _values(self) -> Any:
        graph = self.graph
        return numpy_function(self.inputs, [*map(as_tensor, graph.replace_rvs_by_values(graph.free_RVs))])
