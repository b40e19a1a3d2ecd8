"""Coordinates for a faint product of loadings and an index, whose mean and trend the stronger terms can absorb.

The data fix each age's mean log rate and its trend. An ill-known mean or trend of the faint index, times ill-known
loadings, then bends the level and the first loadings. So the sampler moves the totals instead. Volumes are kept.
"""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.compiler.fusion import split_predictor
from mortzoo.inference.geometry.layers import parents
from mortzoo.models.core.notes import notes


def absorb_faint_terms(density: Density) -> int:
    observation = notes(density.graph).observations.get("deaths")
    if observation is not None and observation.predictor.ndim == 2:
        terms = split_predictor(observation.predictor)
        rows, columns = [row[:, 0] for row in terms.rows], [column.ravel() for column in terms.columns]
        if len(rows) > 1:
            _absorb_trends(density, rows, columns)
        if rows:
            _absorb_means(density, terms.levels, rows, columns)
    return 0


def _absorb_trends(density: Density, rows: list[TensorVariable], columns: list[TensorVariable]) -> None:
    behind = parents(density.graph, rows[:1])
    if len(behind) != 1 or not behind.isdisjoint(parents(density.graph, rows[1:] + columns)):
        return
    first, *later = (column - column.mean() for column in columns)
    # Each later index's regression on the first, which stays bounded even if both are flat.
    weights = [(first * own).sum() / (first**2 + own**2 + 1e-6).sum() for own in later]
    shift = density.express(sum(weight * row for weight, row in zip(weights, rows[1:], strict=True)))
    name = behind.pop().name
    loadings = density.function(rows[0])
    steps = 1e-5 * np.eye(density.start.size)[density.places[name]]
    slopes = np.array([loadings(density.start + step) - loadings(density.start) for step in steps]) / 1e-5
    density.values[name] -= (shift @ np.linalg.pinv(slopes, 1e-3)).reshape(density.values[name].shape)


def _absorb_means(density: Density, levels: list[Any], rows: list[Any], columns: list[Any]) -> None:
    graph = density.graph
    for level in levels:
        while level.owner and isinstance(level.owner.op, DimShuffle | SpecifyShape):
            level = level.owner.inputs[0]
        plain = level in graph.free_RVs and graph.rvs_to_transforms[level] is None
        by_age = plain and graph.named_vars_to_dims.get(level.name) == ("age",)
        if by_age and level not in ancestors(rows + columns):
            shift = density.express(sum(row * own.mean() for row, own in zip(rows, columns, strict=True)))
            density.values[level.name] -= shift - density.at_start(shift)
            return
