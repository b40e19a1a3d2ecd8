"""What a model notes about its PyMC graph while declaring it, for inference and projection to use."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import Transform
from pymc.util import UNSET
from pytensor.tensor import TensorVariable

from mortzoo.data.grid import usable
from mortzoo.distributions.likelihoods import Likelihood

#: (the flat draws of any expression, how many values to add, generator) -> the longer path, draws first.
Continuation = Callable[[Callable[[Any], np.ndarray], int, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Observation:
    """An observed variable in the form that a fused likelihood takes: whole grids, zero where unused."""

    likelihood: Likelihood
    predictor: TensorVariable
    parameters: Sequence[TensorVariable]
    deaths: np.ndarray
    exposure: np.ndarray


@dataclass
class Notes:
    data: xr.Dataset = field(default_factory=xr.Dataset)
    #: The priors that were used, with their constants worked out.
    priors: dict[str, Any] = field(default_factory=dict)
    #: How each variable that runs through time goes on.
    continuations: dict[str, Continuation] = field(default_factory=dict)
    #: Bounded hyperparameters that shear other variables and do not shrink them, so that they are no scales.
    locations: set[str] = field(default_factory=set)
    #: The names of the rho and the innovation sd of each AR(1) series.
    autoregressions: list[tuple[str, str]] = field(default_factory=list)
    observations: dict[str, Observation] = field(default_factory=dict)
    #: For other observed variables, a faster expression of their summed log density, built on a kernel.
    fused: dict[str, TensorVariable] = field(default_factory=dict)
    #: An expression that stands in for an observed variable's pointwise log likelihood, in the same shape.
    scored: dict[str, TensorVariable] = field(default_factory=dict)
    #: What one scored entry of "deaths" is.
    unit: str = "cell"
    #: For each observed variable, the age, year and so on of its entries.
    labels: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)


def notes(graph: pm.Model | None = None) -> Notes:
    """The notes on a graph, or on the one being declared."""
    return vars(pm.modelcontext(graph)).setdefault("_mortzoo_notes", Notes())


def new_graph(data: xr.Dataset, coords: Mapping[str, Any] | None = None) -> pm.Model:
    """An empty graph that knows the data's axes, or those of `coords` in their place."""
    graph = pm.Model(
        coords={str(dim): data[dim].values for dim in data.dims} | dict(coords or {}), model=None
    )
    notes(graph).data = data
    return graph


def axis(dim: str) -> np.ndarray:
    """The labels of an axis of the graph being declared. In a projection, `year` runs on into the future."""
    return np.asarray(pm.modelcontext(None).coords[dim])


def loadings_of_indices(names: Collection[Any]) -> dict[str, str]:
    """Each index with the age loadings that multiply it. They pair by name, so that a user's model has them too."""
    pairs = {name: name.replace("kappa", "beta") for name in map(str, names) if "kappa" in name}
    return {index: loadings for index, loadings in pairs.items() if loadings in names}


def replace_transform(graph: pm.Model, variable: TensorVariable, transform: Transform) -> None:
    """Give a free variable other unconstrained coordinates, in place."""
    del graph.values_to_rvs[graph.rvs_to_values[variable]]
    graph.create_value_var(variable, default_transform=transform, transform=UNSET)


def observe(
    name: str,
    likelihood: Likelihood,
    predictor: TensorVariable,
    data: xr.Dataset,
    parameters: Sequence[TensorVariable] = (),
) -> TensorVariable:
    """Observe the usable cells of `data`, as a variable on one flat axis.

    The predictor and the parameters broadcast against `data.deaths`, whose last axis is the year.
    """
    graph = pm.modelcontext(None)
    used = usable(data).transpose(*data.deaths.dims).values
    deaths = np.where(used, data.deaths.values, 0)
    exposure = np.where(used, data.exposure.broadcast_like(data.deaths).values, 0)
    dim = "cell" if name == "deaths" else f"{name}_cell"
    graph.add_coord(dim, np.arange(used.sum()))
    places = zip(data.deaths.dims, np.nonzero(used), strict=True)
    notes(graph).labels[name] = {str(label): data[label].values[place] for label, place in places}
    notes(graph).observations[name] = Observation(likelihood, predictor, parameters, deaths, exposure)

    def by_cell(values: TensorVariable) -> TensorVariable:
        if all(values.type.broadcastable):
            return values.squeeze()
        return pt.broadcast_to(values, used.shape).reshape((used.size,))[np.flatnonzero(used)]

    at_risk = likelihood.exposure(data).broadcast_like(data.deaths).values[used]
    return likelihood.distribution(
        name, by_cell(predictor), at_risk, *map(by_cell, parameters), observed=deaths[used], dims=dim
    )
