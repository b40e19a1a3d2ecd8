"""Small steps in declaring a PyMC graph: its axes, its transforms and its observed deaths."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.logprob.transforms import Transform
from pymc.util import UNSET
from pytensor.tensor import TensorVariable

from mortzoo.data.grid import usable
from mortzoo.distributions.likelihoods import Likelihood
from mortzoo.models.core.notes import Observation, notes


def axis(dim: str) -> np.ndarray:
    """The labels of an axis of the graph being declared. In a projection, `year` runs on into the future."""
    return np.asarray(pm.modelcontext(None).coords[dim])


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
    if likelihood.fused:
        notes(graph).observations[name] = Observation(likelihood, predictor, parameters, deaths, exposure)

    def by_cell(values: TensorVariable) -> TensorVariable:
        if all(values.type.broadcastable):
            return values.squeeze()
        return pt.broadcast_to(values, used.shape).reshape((used.size,))[np.flatnonzero(used)]

    at_risk = likelihood.exposure(data).broadcast_like(data.deaths).values[used]
    return likelihood.distribution(
        name, by_cell(predictor), at_risk, *map(by_cell, parameters), observed=deaths[used], dims=dim
    )
