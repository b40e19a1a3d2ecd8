"""Better coordinates than PyMC's own, chosen with the data in view."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform, Transform
from pytensor.tensor import TensorVariable

from mortzoo.inference.density import Density
from mortzoo.inference.loadings import weigh_loadings
from mortzoo.inference.method import Job
from mortzoo.inference.regressions import regress_indices
from mortzoo.models.graph import notes, replace_transform


def smooth_density(job: Job) -> Density:
    """The job's posterior in coordinates that bring it close to a Gaussian. This changes its graph's transforms."""
    soften_dispersion(job.graph)
    return Density(job.graph, job.model._start(job.data), [*weigh_loadings(job.graph), regress_indices])


class KneeTransform(Transform):
    """Like the log well below `knee`, and like the square root above it."""

    name = "knee"
    ndim_supp = 0

    def __init__(self, knee: np.ndarray) -> None:
        self.knee = knee

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        root = pt.sqrt(value / self.knee)
        return root + pt.log1mexp(-root)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return self.knee * pt.sqr(pt.softplus(value))

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        return np.log(2 * self.knee) + pt.log(pt.softplus(value)) - pt.softplus(-value)


def soften_dispersion(graph: pm.Model) -> None:
    """Change the transform of `dispersion` in place, if it is the log.

    On the log scale the likelihood is flat towards zero and then falls as a wall, on which NUTS diverges.
    The wall stands at the dispersion's standard error under Poisson, √(2 / Σμ²), so the scale bends there.
    """
    variable, observation = graph.named_vars.get("dispersion"), notes(graph).observations.get("deaths")
    if observation is None or not isinstance(graph.rvs_to_transforms.get(variable), LogTransform):
        return
    for parameter in observation.parameters:
        shared = tuple(axis for axis, same in enumerate(parameter.type.broadcastable) if same)
        squared_means = np.maximum(observation.deaths * (observation.deaths - 1), 0).sum(axis=shared)
        if squared_means.ndim == variable.ndim:
            knee = 0.3 * np.sqrt(2 / (squared_means + 1e-4))
            replace_transform(graph, variable, KneeTransform(knee))
