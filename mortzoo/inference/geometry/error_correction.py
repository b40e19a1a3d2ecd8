"""Coordinates for error correction, in which the levels of trending indices make no thin ridges.

The steps are regressed on levels that run over dozens of sigmas. So the data fix the mean step, and not the first one,
which is the drift. And they fix a gap times the reactions to it, while the gap grows as its relation moves.
"""

from typing import Any

import pytensor.tensor as pt

from mortzoo.inference.compiler.density import Density
from mortzoo.models.core.notes import notes

#: In sigmas. A smaller gap says too little of the reactions to it to make a ridge.
_LEAST_GAP = 2


def straighten_error_correction(density: Density) -> Any:
    graph, values, log_jacobian = density.graph, density.values, 0
    known, names = notes(graph).cointegration, notes(graph).correlated
    if known is None or names is None or known.rank == 0:
        return 0
    steps = graph["index_step"]
    level, count = pt.cumsum(steps, axis=1) - steps, len(graph.coords["year_step"])

    def is_plain(name: str) -> bool:
        return name in values and graph.rvs_to_transforms[graph[name]] is None

    if is_plain("relation") and len(graph.coords["trend"]) == 1:
        centred = (level - level.mean(axis=1, keepdims=True)) / graph[names.sigma][:, None]
        trend, others = pt.sqr(centred[0]).sum() + count, centred[1:]
        best = (others * centred[0]).sum(axis=1) / trend
        least = pt.sqr(others - best[:, None] * centred[0]).sum(axis=1) + _LEAST_GAP**2 * count
        best, log_unit = density.express(best), density.express(pt.log(least / trend) / 2)
        # The relation is best + unit × sinh(angle), which makes the gap cosh(angle) times as large as its least.
        angle = values["relation"][:, 0]
        log_size = pt.log(pt.cosh(angle))
        values["relation"] = (best + pt.exp(log_unit) * pt.sinh(angle))[:, None]
        log_jacobian = (log_unit + log_size).sum()
        if is_plain("feedback"):
            values["feedback"] *= pt.exp(-log_size)
            log_jacobian -= log_size.sum()
        if "gap_rho" in values:
            values["gap_rho"] += log_size
    if is_plain(names.drift):
        pull = shift = (graph["long_run"] * level.mean(axis=1)).sum(axis=1)
        for _ in range(2 * bool(known.lags)):  # the lags pass a part of it on
            shift = pull + (graph["short_run"] * shift).sum(axis=(0, 2))
        error = 2 * graph[names.sigma] / count**0.5
        values[names.drift] *= density.express(error)
        values[names.drift] += density.express(steps.mean(axis=1) - shift)
        log_jacobian += density.express(pt.log(error).sum())
    return log_jacobian
