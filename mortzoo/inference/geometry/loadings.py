"""Coordinates in which beta × kappa has no curved ridge.

The data fix the products at ages with many deaths. A constraint on all of beta then lets a loading that they
hardly know, as at age 110, rescale every other loading and all of kappa. So the sampler sizes beta and kappa by
the ages that are well known. Any weights give the same posterior.
"""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform, Transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from mortzoo.data.grid import usable
from mortzoo.distributions.sphere import PolarTransform, SphereTransform
from mortzoo.inference.compiler.density import Change, Density
from mortzoo.models.core import loadings, role
from mortzoo.models.core.notes import notes, replace_transform

_TYPICAL_DISPERSION = 0.002


class StretchedChart(Transform):
    """A chart of the half sphere with a positive sum, in which entry i counts `stretch[i]` times."""

    name = "sphere"
    ndim_supp = 1

    def __init__(self, stretch: np.ndarray) -> None:
        self.stretch, self.centre = stretch, np.full(stretch.size, stretch.size**-0.5)
        self._chart = SphereTransform(stretch)

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        point = value * self.stretch
        return self._chart.forward(point / pt.sqrt(pt.sqr(point).sum()))

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        point = self._chart.backward(value) / self.stretch
        return point / pt.sqrt(pt.sqr(point).sum())

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        point = self._chart.backward(value) / self.stretch
        shrinking = np.log(self.stretch).sum() + self.stretch.size / 2 * pt.log(pt.sqr(point).sum())
        return pt.switch(point.sum() > 0, self._chart.log_jac_det(value) - shrinking, -np.inf)


def weigh_loadings(graph: pm.Model) -> list[Change]:
    """For each pair of loadings and an index: stretch beta's chart in place, and let kappa's unit follow beta."""
    changes: list[Change] = []
    for name, index in loadings(graph).items():
        if index and graph.named_vars_to_dims.get(name) == ("age",) and "deaths" in notes(graph).data:
            weights = _information(graph)
            # Other loadings may have no fixed size.
            if _stretch_chart(graph, graph[name], weights) or role(graph, name).smooth:
                changes.append(partial(_rescale_index, name, index, weights))
    return changes


def _stretch_chart(graph: pm.Model, beta: TensorVariable, weights: np.ndarray) -> bool:
    """Whether beta's direction is a variable on the half sphere with a positive sum, whose chart is now stretched."""
    for raw in set(ancestors([beta], blockers=graph.free_RVs)).intersection(graph.free_RVs):
        transform = graph.rvs_to_transforms[raw]
        chart = transform.chart if isinstance(transform, PolarTransform) else transform
        if (
            isinstance(chart, SphereTransform)
            and chart.half
            and np.ptp(chart.centre) == 0
            and chart.centre.size == weights.size
        ):
            stretched = StretchedChart(np.sqrt(weights))
            replace_transform(graph, raw, stretched if chart is transform else PolarTransform(stretched))
            return True
    return False


def _rescale_index(name: str, index: str, weights: np.ndarray, density: Density) -> Any:
    """Sample what is in the units of the index times the weighted length of its loadings."""
    graph, count = density.graph, 0
    log_length = density.express(pt.log((weights * pt.sqr(graph[name])).sum()) / 2)
    log_unit, behind_beta = density.at_start(log_length) - log_length, set(ancestors([graph[name]]))
    series = {variable.name for variable in ancestors([graph[index]])} - {None}
    for rv in graph.free_RVs:
        if role(graph, rv.name).in_units_of in series and rv not in behind_beta:
            transform, place = graph.rvs_to_transforms[rv], density.places[rv.name]
            if transform is None:
                density.values[rv.name] *= pt.exp(log_unit)
                count += place.stop - place.start
            elif isinstance(transform, LogTransform):
                density.values[rv.name] += log_unit
    return count * log_unit


def _information(graph: pm.Model) -> np.ndarray:
    """Roughly the posterior precision of each loading, scaled to a sum of one."""
    data = notes(graph).data
    cells = data[["deaths", "exposure"]].where(usable(data), 0)
    others = [dim for dim in cells.dims if dim not in ("age", "year")]
    deaths, exposure = (array.sum(others).transpose("age", "year").values for array in cells.values())
    expected = exposure * (deaths.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-300))[:, None]
    index = np.log((deaths.sum(axis=0) + 0.5) / (expected.sum(axis=0) + 0.5))
    overdispersed = any(seen.likelihood.overdispersed for seen in notes(graph).observations.values())
    worth = deaths / (1 + _TYPICAL_DISPERSION * deaths) if overdispersed else deaths
    centre = worth @ index / np.maximum(worth.sum(axis=1), 1e-300)
    precision = (worth * (index - centre[:, None]) ** 2).sum(axis=1) + 3  # the default prior's part
    return precision / precision.sum()
