"""The log density of a fit's top-level priors in each draw, which power scaling raises to a power."""

from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from mortzoo.inference.results.deferred import deferred
from mortzoo.models.core import flat_draws
from mortzoo.models.core.evaluation import evaluate_batch


def log_prior(graph: pm.Model, posterior: xr.Dataset) -> xr.Dataset:
    """One variable on (chain, draw) for each prior that has no random parameters, computed when first read.

    The layers beneath, such as the steps of a random walk, are the model's structure: to scale them too would
    count a hyperparameter's prior many times (Kallioinen et al. 2024).
    """
    varying = {
        variable
        for variable in graph.free_RVs
        if variable.name in posterior and (posterior[variable.name] != posterior[variable.name][0, 0]).any()
    }
    group = xr.Dataset(coords={"chain": posterior.chain, "draw": posterior.draw})
    for variable in graph.free_RVs:
        if variable in varying and varying.isdisjoint(ancestors(variable.owner.inputs)):
            compute = partial(_log_density, graph, variable, posterior)
            group[variable.name] = deferred(("chain", "draw"), (group.chain.size, group.draw.size), compute)
    return group


def _log_density(graph: pm.Model, variable: TensorVariable, posterior: xr.Dataset) -> np.ndarray:
    draws, value = flat_draws(posterior), variable.type()
    known = {graph[name]: values for name, values in draws.items() if name in graph.named_vars}
    logp = pm.logp(variable, value, warn_rvs=False).sum()
    return evaluate_batch([logp], known | {value: draws[str(variable.name)]})[0]
