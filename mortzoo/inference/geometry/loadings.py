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
from mortzoo.models.core.notes import notes, replace_transform

#: The variables that are measured in kappa's units.
_IN_KAPPAS_UNITS = ("kappa_step", "kappa_raw_step", "kappa_jump_raw", "drift", "sigma")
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
    """Stretch beta's chart in place, and let kappa's unit follow beta, if the graph has such a pair."""
    named, data = graph.named_vars, notes(graph).data
    if graph.named_vars_to_dims.get("beta") != ("age",) or "kappa" not in named or "deaths" not in data:
        return []
    weights = _information(graph)
    raw = named.get("beta_raw", named["beta"])
    transform = graph.rvs_to_transforms.get(raw)
    chart = transform.chart if isinstance(transform, PolarTransform) else transform
    if isinstance(chart, SphereTransform) and chart.half and np.ptp(chart.centre) == 0:
        stretched = StretchedChart(np.sqrt(weights))
        replace_transform(graph, raw, stretched if chart is transform else PolarTransform(stretched))
    elif "beta_step" not in named:  # loadings of a user's own, which may have no fixed size
        return []
    return [partial(_rescale_index, weights)]


def _rescale_index(weights: np.ndarray, density: Density) -> Any:
    """Sample kappa, and what is in its units, times beta's weighted length."""
    graph, count = density.graph, 0
    log_length = density.express(pt.log((weights * pt.sqr(graph["beta"])).sum()) / 2)
    log_unit, behind_beta = density.at_start(log_length) - log_length, set(ancestors([graph["beta"]]))
    for rv in graph.free_RVs:
        if rv.name in _IN_KAPPAS_UNITS and rv not in behind_beta:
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
    worth = deaths / (1 + _TYPICAL_DISPERSION * deaths) if "dispersion" in graph.named_vars else deaths
    centre = worth @ index / np.maximum(worth.sum(axis=1), 1e-300)
    precision = (worth * (index - centre[:, None]) ** 2).sum(axis=1) + 3  # the default prior's part
    return precision / precision.sum()
