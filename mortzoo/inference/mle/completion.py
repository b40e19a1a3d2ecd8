"""From estimates that were worked out off the graph to a posterior with all of its variables."""

from itertools import combinations

import numpy as np
import pymc as pm
import xarray as xr

from mortzoo.models.core import posterior_dataset
from mortzoo.models.core.evaluation import evaluate_batch


def completed(graph: pm.Model, draws: dict[str, np.ndarray]) -> xr.Dataset:
    """One chain, from flat draws of the free variables."""
    derived = [variable for variable in graph.deterministics if variable.name != "rate"]
    free = {variable: draws[variable.name] for variable in graph.free_RVs}
    found = free | dict(zip(derived, evaluate_batch(derived, free), strict=True))
    return posterior_dataset(graph, {variable.name: values[None] for variable, values in found.items()})


def partial_correlations(covariance: np.ndarray) -> np.ndarray:
    """The correlation of each pair given the series before both, which is how several indices are declared."""
    root = np.linalg.cholesky(covariance)
    return np.array([root[j, i] / np.linalg.norm(root[j, i:]) for i, j in combinations(range(len(root)), 2)])
