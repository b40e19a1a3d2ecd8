"""Better coordinates than PyMC's own, chosen with the data in view: map 1 of docs/sampler.md, and then the rest."""

from functools import partial

import numpy as np
import pymc as pm
from pymc.logprob.transforms import LogTransform

from mortzoo._errors import InputError
from mortzoo.distributions.knee import KneeTransform
from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.autoregressions import split_autoregressions
from mortzoo.inference.geometry.correlated_indices import faint_indices, regress_indices, regressed
from mortzoo.inference.geometry.loadings import weigh_loadings
from mortzoo.inference.geometry.whitening import Whitened, whiten
from mortzoo.inference.method import Job
from mortzoo.models.core import check_size
from mortzoo.models.core.notes import notes, replace_transform


def whitened_posterior(job: Job) -> Whitened:
    """The job's posterior, as close to a standard normal as we can bring it. This changes its graph's transforms."""
    soften_dispersion(job.graph)
    start, changes = job.model.start_values(job.data), [*weigh_loadings(job.graph), split_autoregressions]
    density = Density(job.graph, start, [*changes, regress_indices])
    check_size("The posterior", job.chains * job.first_draws * density.start.size)
    whitened = whiten(density)
    if not (names := regressed(density)):
        return whitened
    if not whitened.settled:  # the first index is too faint to regress on
        return whiten(Density(job.graph, start, changes))
    if faint := faint_indices(whitened, names):
        return whiten(Density(job.graph, start, [*changes, partial(regress_indices, faint=faint)]))
    return whitened


def chain_starts(whitened: Whitened, job: Job) -> np.ndarray:
    """A draw of the Gaussian approximation for each chain, pulled in until its density is sound."""
    starts = np.random.default_rng(job.seed.spawn(1)[0]).standard_normal((job.chains, whitened.size))
    floor = whitened(np.zeros(whitened.size))[0] - 50 - 2 * whitened.size
    for start in starts:
        for _ in range(60):
            logp, gradient = whitened(start)
            if logp > floor and np.isfinite(gradient).all():
                break
            start *= -0.7  # to the other side too, since the mode may lie on a bound
        else:
            # nutpie would crash the process.
            raise InputError("The posterior has no finite density near its mode. Check the priors.")
    return starts


def soften_dispersion(graph: pm.Model) -> None:
    """Change the transform of the likelihood's dispersion in place, if it is the log.

    On the log scale the likelihood is flat towards zero and then falls as a wall, on which NUTS diverges.
    The wall stands at the dispersion's standard error under Poisson, √(2 / Σμ²), so the scale bends there.
    """
    observation = notes(graph).observations.get("deaths")
    if observation is None or not observation.likelihood.overdispersed:
        return
    for name, parameter in zip(observation.likelihood.priors, observation.parameters, strict=True):
        variable = graph[name]
        shared = tuple(axis for axis, same in enumerate(parameter.type.broadcastable) if same)
        squared_means = np.maximum(observation.deaths * (observation.deaths - 1), 0).sum(axis=shared)
        if squared_means.ndim == variable.ndim and isinstance(
            graph.rvs_to_transforms.get(variable), LogTransform
        ):
            knee = 0.3 * np.sqrt(2 / (squared_means + 1e-4))
            replace_transform(graph, variable, KneeTransform(knee))
