"""Correlated indices in the coordinates of a regression of each later one on the first.

In `sigma` and `correlation` the steps' precision is a tangle that whitening cannot follow. A residual sd is a
plain scale, and a regression weight is a plain location. The first index carries the trend and is well known;
a weight on one that is not would have its joint mode at infinity.
"""

from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform

from mortzoo.inference.compiler.density import Density
from mortzoo.inference.geometry.whitening import Whitened
from mortzoo.models.core.notes import CorrelatedSteps, notes

_FAINT_SHARE = 0.65


def regressed(density: Density) -> CorrelatedSteps | None:
    """The graph's correlated indices, if each has a free sd on the log scale and each pair a free correlation."""
    graph, names = density.graph, notes(density.graph).correlated
    if names is None or not {names.sigma, names.correlation} <= density.places.keys():
        return None
    axes = [graph.named_vars_to_dims.get(name) for name in (names.sigma, names.correlation)]
    logged = isinstance(graph.rvs_to_transforms[graph[names.sigma]], LogTransform)
    return names if logged and axes == [("index",), ("pair",)] else None


def regress_indices(density: Density, faint: Collection[int] = ()) -> Any:
    """Let sigma's coordinates be log residual sds, and the first correlations' the weights. Gives the log Jacobian.

    The steps and drift of the indices in `faint` become residuals too.
    """
    if not (names := regressed(density)):
        return 0
    values, (drift, sigma, correlation, steps) = density.values, names
    later, first = len(steps) - 1, density.places[correlation].start
    density.locations[first : first + later] = True
    log_sd, log_start = values[sigma], density.at_start(values[sigma])
    log_unit = log_start[1:] - log_start[0] - np.log(2)
    weight = values[correlation][:later] * pt.exp(log_unit)
    slope = weight * pt.exp(log_sd[0] - log_sd[1:])  # rho / √(1 − rho²)
    log_total = log_sd[1:] + pt.log1p(pt.sqr(slope)) / 2
    values[sigma] = log_sd[1:].set(log_total)
    values[correlation] = values[correlation][:later].set(2 * pt.arcsinh(slope))
    if all(name in values for name in (*steps, drift)) and values[drift].ndim:
        for j in faint:
            values[steps[j]] += weight[j - 1] * values[steps[0]]
            values[drift] = values[drift][j].inc(weight[j - 1] * values[drift][0])
    return (np.log(2) + log_unit + log_sd[0] - log_total).sum()


def faint_indices(whitened: Whitened, names: CorrelatedSteps) -> list[int]:
    """The later indices whose steps are known more from the first than from the data.

    Weight × first step is then a curved ridge, unless the residuals are sampled. For others the reverse holds.
    """
    density = whitened.density
    coordinates, place = np.flatnonzero(density.scales()), density.places[names.sigma]
    shares = whitened.transport.share[(place.start <= coordinates) & (coordinates < place.stop)].sum(axis=1)
    steps = len(density.graph.coords.get("year_step", ()))
    return [j for j, share in enumerate(shares) if j and share > _FAINT_SHARE * steps]


def regress_followers(density: Density) -> Any:
    """The same for series that follow several well-known leaders, whose own correlations are then no scales."""
    graph, values, names = density.graph, density.values, notes(density.graph).followers
    if names is None or not {names.sigma, names.correlation} <= values.keys():
        return 0
    if not isinstance(graph.rvs_to_transforms[graph[names.sigma]], LogTransform):
        return 0
    log_sds, correlations = pt.atleast_1d(values[names.sigma]), values[names.correlation]
    pairs, log_jacobian, totals = list(combinations(range(names.leaders + names.size), 2)), 0, []
    density.locations[density.places[names.correlation]] = [first < names.leaders for first, _ in pairs]
    for j in range(names.size):
        log_sd, log_unit = log_sds[j], density.at_start(log_sds[j]) - np.log(2)
        for leader in reversed(range(names.leaders)):
            place = pairs.index((leader, names.leaders + j))
            slope = correlations[place] * pt.exp(log_unit - log_sd)
            log_sd += pt.log1p(pt.sqr(slope)) / 2
            correlations = correlations[place].set(2 * pt.arcsinh(slope))
            log_jacobian += log_unit - log_sd
        totals.append(log_sd)
    values[names.sigma] = pt.stack(totals) if values[names.sigma].ndim else totals[0]
    values[names.correlation] = correlations
    return log_jacobian
