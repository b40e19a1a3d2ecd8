"""A graph's likelihood alone, as a function of its unconstrained vector, for deaths that can be swapped."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from scipy import linalg

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.compiler.fusion import fused_likelihood
from mortzoo.inference.compiler.gradient import gradient_program
from mortzoo.inference.compiler.tape_layout import Program
from mortzoo.inference.mle.counts import Sample
from mortzoo.kernels.bilinear import BilinearLikelihood
from mortzoo.models.core import loadings
from mortzoo.models.core.notes import notes

_DIFFERENCE = 1e-5
# A direction is idle if a unit move shifts the predictors by less. Differencing leaves about 1e-8.
_IDLE = 1e-6


class LikelihoodSurface:
    """Call it with a point to get the log likelihood, less any penalty, and its gradient.

    `given` holds variables that are set from outside, by name, and so take no part in the vector. `swapped` maps
    parts of the graph to what stands for them here.
    """

    def __init__(
        self,
        density: Density,
        sample: Sample,
        given: dict[str, np.ndarray],
        swapped: dict[Any, Any],
        *,
        penalised: bool,
    ) -> None:
        graph, self._size = density.graph, density.start.size
        observation = notes(graph).observations["deaths"]
        examples = {"deaths": sample.deaths, "exposure": sample.exposure, "penalty": np.zeros(()), **given}
        example = np.concatenate([density.start, *(value.ravel() for value in examples.values())])
        vector = pt.tensor(dtype="float64", shape=example.shape)
        edges = np.cumsum([self._size, *(value.size for value in examples.values())]).tolist()
        self._places = {name: slice(*edges[i : i + 2]) for i, name in enumerate(examples)}
        slots = {
            name: vector[place].reshape(examples[name].shape) if examples[name].ndim else vector[place.start]
            for name, place in self._places.items()
        }

        def in_vector(expressions: list[Any]) -> list[Any]:
            fed = graph_replace(
                expressions, {graph[name]: slots[name] for name in given} | swapped, strict=False
            )
            placed = density._in_x(graph.replace_rvs_by_values(fed))
            return graph_replace(placed, {density._x: vector[: self._size]}, strict=False)

        fused = ancestors([fused_likelihood(graph, observation, in_one_call=True)])
        node = next(v.owner for v in fused if v.owner and isinstance(v.owner.op, BilinearLikelihood))
        loglik = node.op(*node.inputs[:-2], slots["deaths"], slots["exposure"])[0]
        self.others = [variable for variable in graph.observed_RVs if variable.name != "deaths"]
        for other in self.others:
            known = notes(graph).observations.get(other.name)
            loglik += fused_likelihood(graph, known) if known else graph.logp([other])
        roughness = _roughness(graph) if penalised else pt.zeros(())
        self._program = gradient_program(
            in_vector([loglik - slots["penalty"] * roughness])[0], vector, example
        )

        # Everything that the laws of the data depend on, which is what the likelihood can identify.
        predictor = pt.broadcast_to(observation.predictor, observation.deaths.shape)
        self._has_parameter = bool(observation.parameters)
        rest = [*map(pt.log, observation.parameters)]
        rest += [value for other in self.others for value in other.owner.op.dist_params(other.owner)]
        outputs = in_vector([predictor, *rest])
        self._laws = Program(vector, outputs, {vector: example})
        self.set(**examples)

    def set(self, **values: Any) -> None:
        """Change the `deaths`, the `exposure`, the `penalty` or a given variable."""
        for name, value in values.items():
            self._program.x[self._places[name]] = self._laws.x[self._places[name]] = np.ravel(value)

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self._program(x)
        return float(value), gradient[: self._size].copy()

    def predictor(self, x: np.ndarray) -> np.ndarray:
        grid = self._laws(x)[0]
        return grid.reshape(-1, grid.shape[-1]).copy()

    def parameter(self, groups: np.ndarray) -> np.ndarray:
        """The family's parameter at the point whose predictor was last asked for."""
        return np.exp(self._laws.outputs[1]).ravel() if self._has_parameter else np.ones(groups.max() + 1)

    def sensitivity(self, x: np.ndarray, used: np.ndarray) -> np.ndarray:
        """A square root of JᵀJ, for the Jacobian J of the laws of the cells in use."""

        def laws(point: np.ndarray) -> np.ndarray:
            return np.concatenate([self.predictor(point)[used], *map(np.ravel, self._laws.outputs[1:])])

        jacobian = np.array([laws(x + move) - laws(x - move) for move in _DIFFERENCE * np.eye(x.size)]).T
        return np.linalg.qr(np.nan_to_num(jacobian, posinf=0, neginf=0) / (2 * _DIFFERENCE), mode="r")


def directions(sensitivity: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chosen coordinates: rows that each move the predictors by one, and rows that move none."""
    axes = np.eye(among.size)[among]
    if not among.any():
        return axes, axes
    _, sizes, rows = linalg.svd(sensitivity[:, among], lapack_driver="gesvd")
    rank = int((sizes > _IDLE).sum())
    return rows[:rank] / sizes[:rank, None] @ axes, rows[rank:] @ axes


def loadings_by_age(graph: pm.Model) -> list[Any]:
    return [graph[name] for name in loadings(graph) if graph.named_vars_to_dims.get(name) == ("age",)]


def _roughness(graph: pm.Model) -> Any:
    """The squared second differences of each beta, at unit length."""
    return sum(pt.sqr(b[2:] - 2 * b[1:-1] + b[:-2]).sum() / pt.sqr(b).sum() for b in loadings_by_age(graph))
