"""Period indices that correct their errors (Lazar and Denuit 2009), and their future.

The priors are on another form than the textbook's A Bᵀ. With the identity on top of B, an index that reverts by
itself has an infinite weight. So each of the last indices has a gap from its relation to the first ones, and
everything is measured in each index's own sigma.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError
from mortzoo.distributions.error_correction import ErrorCorrection, more_steps
from mortzoo.models.components.walks import Steps, anchored, go_on_together
from mortzoo.models.core import Model, axis, declare
from mortzoo.models.core.notes import Cointegration, Draws, notes


def declare_cointegrated(
    model: Model,
    laws: dict[str, Steps],
    zero: str | Sequence[Any],
    factor: Sequence[Sequence[Any]],
    rank: int | None,
    lags: int,
) -> list[TensorVariable]:
    graph, names, years = pm.modelcontext(None), list(laws), axis("year")
    if years.size < lags + 3:
        raise InputError(f"Error correction needs at least {lags + 3} years, and the data hold {years.size}.")
    graph.add_coords({"year_step": years[1:], "on_index": names})
    drift, sigma = (pt.stack([getattr(law, own) for law in laws.values()]) for own in ("drift", "sigma"))
    units, count = sigma[:, None] / sigma, len(names)
    long_run, short_run = pt.zeros((count, count)), pt.zeros((0, count, count))
    if rank != 0:
        long_run = units * _pull_of_gaps(model, names, count - 1 if rank is None else rank)
    long_run = pm.Deterministic("long_run", long_run, dims=("index", "on_index"))
    if lags:
        graph.add_coord("lag", np.arange(1, lags + 1))
        dims = "lag", "index", "on_index"
        short_run = pm.Deterministic("short_run", units * model.prior("momentum", dims), dims=dims)
    if rank != 0:
        _declare_textbook_form(long_run, axis("gap").size)
    root = sigma[:, None] * pt.stack(
        [pt.stack([*map(pt.as_tensor, row), *[0.0] * (count - len(row))]) for row in factor]
    )
    law = drift, long_run, pt.specify_shape(short_run, (lags, count, count)), root
    steps = ErrorCorrection("index_step", *law, np.zeros(years.size - 1), dims=("index", "year_step"))
    declare(steps, working=True)
    notes().cointegration = Cointegration(names, rank, lags)
    paths = []
    for i, name in enumerate(names):
        path = anchored(steps[i], zero if isinstance(zero, str) else zero[i])
        paths.append(pm.Deterministic(name, pt.specify_shape(path, years.size), dims="year"))

    def futures(draws: Draws, horizon: int, rng: np.random.Generator) -> list[np.ndarray]:
        past, first, level, momentum, spread = map(draws, (steps, *law))
        errors = spread @ np.moveaxis(rng.standard_normal((horizon, len(past), count)), 0, -1)
        return list(more_steps(past, first, level, momentum, errors).swapaxes(0, 1))

    go_on_together(paths, futures)
    return paths


def _pull_of_gaps(model: Model, names: list[str], rank: int) -> TensorVariable:
    """The long-run matrix in units of sigma, where gap = last index − relation · first indices."""
    pm.modelcontext(None).add_coords({"gap": names[-rank:], "trend": names[:-rank]})
    relation, feedback = (
        model.prior("relation", ("gap", "trend")),
        model.prior("feedback", ("trend", "gap")),
    )
    # Near one it stops mattering, where the effect of a scale would go on growing.
    change = np.eye(rank) * (declare(model.prior("gap_rho", "gap", correlation=True), scale=False) - 1)
    if rank > 1:
        others = [(i, j) for i in range(rank) for j in range(rank) if i != j]
        pm.modelcontext(None).add_coord(
            "gap_pair", [f"{names[i - rank]}:{names[j - rank]}" for i, j in others]
        )
        places = np.eye(rank**2)[[i * rank + j for i, j in others]]
        change += (model.prior("spillover", "gap_pair")[:, None] * places).sum(axis=0).reshape((rank, rank))
    return pt.concatenate([feedback, change + relation @ feedback]) @ pt.concatenate(
        [-relation, np.eye(rank)], axis=1
    )


def _declare_textbook_form(long_run: TensorVariable, rank: int) -> None:
    """A and B, by elimination in the rows of the gaps, which span every row."""
    pm.modelcontext(None).add_coord("vector", np.arange(1, rank + 1))
    rows = [long_run[i - rank] for i in range(rank)]
    for i in range(rank):
        unit = rows[i] / rows[i][i]
        rows = [unit if j == i else row - row[i] * unit for j, row in enumerate(rows)]
    whole = pt.concatenate([np.eye(rank), pt.stack(rows).T[rank:]])
    pm.Deterministic("adjustment", long_run[:, :rank], dims=("index", "vector"))
    pm.Deterministic("cointegration", whole, dims=("index", "vector"))
