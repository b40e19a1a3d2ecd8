"""Correlated indices in the coordinates of a regression of each on those before it.

In `sigma` and `correlation` the steps' precision is a tangle that whitening cannot follow. A residual sd is a
plain scale, and a regression weight is a plain location.
"""

from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import LogTransform

from mortzoo.inference.density import Density
from mortzoo.inference.whitening import Whitened

_FAINT_SHARE = 0.65


def regress_indices(density: Density, faint: Collection[int] = ()) -> Any:
    """Let sigma's coordinates be the log residual sds, and correlation's the weights. Returns the log Jacobian.

    The steps and drift of the indices in `faint` become residuals too.
    """
    graph, values = density.graph, density.values
    axes = [
        graph.named_vars_to_dims.get(name) if name in values else None for name in ("sigma", "correlation")
    ]
    if axes != [("index",), ("pair",)] or not isinstance(
        graph.rvs_to_transforms[graph["sigma"]], LogTransform
    ):
        return 0
    log_residual, count = values["sigma"], len(graph.coords["index"])
    pairs = list(combinations(range(count), 2))
    if graph.rvs_to_transforms[graph["correlation"]] is None or len(pairs) != len(graph.coords["pair"]):
        return 0
    steps = [f"{name}_step" for name in graph.coords["index"]]
    log_unit = density.at_start(log_residual)
    factor: list[list[Any]] = []  # the rows of the covariance's Cholesky factor
    logits, log_sds, log_jacobian = {}, [], 0
    for j in range(count):
        log_units = [log_unit[j] - log_unit[i] - np.log(2) for i in range(j)]
        weights = [values["correlation"][pairs.index((i, j))] * pt.exp(log_units[i]) for i in range(j)]
        if j in faint and all(name in values for name in (*steps, "drift")) and values["drift"].ndim:
            values[steps[j]] += sum(weights[i] * values[steps[i]] for i in range(j))
            values["drift"] = values["drift"][j].inc(sum(weights[i] * values["drift"][i] for i in range(j)))
        row = [sum(weights[k] * factor[k][i] for k in range(i, j)) for i in range(j)]
        factor.append([*row, length := pt.exp(log_residual[j])])
        for i in reversed(range(j)):
            longer = pt.sqrt(pt.sqr(length) + pt.sqr(row[i]))
            logits[i, j], length = 2 * pt.arcsinh(row[i] / length), longer
            log_jacobian += log_units[i] + log_residual[i] + pt.log(2 / longer)
        log_sds.append(pt.log(length))
    values["sigma"], values["correlation"] = pt.stack(log_sds), pt.stack([logits[pair] for pair in pairs])
    density.locations.add("correlation")
    return log_jacobian


def faint_indices(whitened: Whitened) -> list[int]:
    """The later indices whose steps are known more from the earlier ones than from the data.

    Weight × earlier step is then a curved ridge, unless the residuals are sampled. For others the reverse holds.
    """
    density = whitened.density
    if "correlation" not in density.locations:
        return []
    coordinates, place = np.flatnonzero(density.scales()), density.places["sigma"]
    shares = whitened.transport.share[(place.start <= coordinates) & (coordinates < place.stop)].sum(axis=1)
    steps = len(density.graph.coords.get("year_step", ()))
    return [j for j, share in enumerate(shares) if j and share > _FAINT_SHARE * steps]
