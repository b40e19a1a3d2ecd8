"""Parameters drawn from a model's priors, each with a data set drawn from them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import compile as compile_random

from mortzoo._errors import InputError, quietly
from mortzoo.data.grid import usable
from mortzoo.distributions.prior import Prior
from mortzoo.inference.results.observed import observed_values
from mortzoo.models.core import Model, build_graph, edited_priors, role
from mortzoo.models.core.evaluation import NUMPY_MODE, evaluate_batch
from mortzoo.models.core.notes import notes

_TRIES = 200
#: A central rate beyond any that is seen at any age, and the deaths that chance may add in a tiny cell.
_ABSURD_RATE, _SLACK = 3, 5


@dataclass(frozen=True)
class Simulation:
    truth: dict[str, np.ndarray]
    data: xr.Dataset
    reference: Any
    #: How many absurd data sets were passed over before this one.
    discarded: int


def simulations(
    model: Model, data: xr.Dataset, reference: Any, count: int, seed: int
) -> tuple[Model, list[Simulation]]:
    """The model with its priors pinned to what they are on `data`, and draws from it. More extend the same run."""
    grid = _whole_lives(model, model.prepare_data(data))
    graph = build_graph(model, grid, reference)
    if graph.potentials:
        raise InputError(
            f"The model cannot be drawn from, because of its potential {graph.potentials[0].name}."
        )
    used = notes(graph).priors.items()
    pinned = {name: p for name, p in used if isinstance(p, Prior) and p != model.priors.get(name, p)}
    model = replace(model, priors=edited_priors(model) | pinned)
    draws, found = _prior_draws(graph, seed), []
    for _ in range(count):
        # Choosing by the data alone leaves each data set's posterior as it was, so the ranks stay uniform.
        for discarded, truth in zip(range(_TRIES), draws, strict=False):
            simulation = Simulation(truth, *_as_data(model, graph, grid, reference, truth), discarded)
            if _plausible(simulation, graph, reference):
                found.append(simulation)
                break
        else:
            raise InputError(
                f"The priors are too vague to calibrate with: {_TRIES} draws in a row gave no deaths, or death "
                f"rates above {_ABSURD_RATE}. Give priors under which the data could be real."
            )
    _require_same_model(model, graph, found[0])
    return model, found


def _whole_lives(model: Model, grid: xr.Dataset) -> xr.Dataset:
    """A binomial's density and its draws agree only for a whole number of trials."""
    likelihood = model.likelihoods[model.likelihood]
    if likelihood.trials_a_death is None:
        return grid
    return grid.assign(exposure=np.ceil(likelihood.exposure(grid)) - likelihood.trials_a_death * grid.deaths)


def _prior_draws(graph: pm.Model, seed: int) -> Iterator[dict[str, np.ndarray]]:
    """Every named variable, where the sampler can reach: loadings, for one, keep to half of their sphere."""
    variables, reached = graph.basic_RVs + graph.deterministics, {}
    for variable in graph.free_RVs:
        if getattr(variable.owner.op, "name", "") in ("flat", "half_flat"):
            raise InputError(f"The prior for {variable.name} is improper, so it cannot be drawn from.")
        if transform := graph.rvs_to_transforms[variable]:
            free = transform.forward(variable, *variable.owner.inputs)
            back = transform.backward(free, *variable.owner.inputs)
            jacobian = transform.log_jac_det(free, *variable.owner.inputs)
            returns = pt.all(abs(back - variable) <= 1e-6 * (1 + abs(variable)))
            reached[variable.name] = returns & pt.all(jacobian > -np.inf)
    outputs = [*variables, *reached.values()]
    draw = compile_random([], outputs, random_seed=seed, mode=NUMPY_MODE.including("fast_compile"))
    misses = 0
    while True:
        try:
            with np.errstate(all="ignore"):
                values = draw()
        except (NotImplementedError, ValueError) as error:
            raise InputError(f"The model cannot be drawn from: {str(error).splitlines()[0]}") from None
        outside = [name for name, ok in zip(reached, values[len(variables) :], strict=True) if not ok]
        misses = misses + 1 if outside else 0
        if not outside:
            yield {variable.name: np.array(value) for variable, value in zip(variables, values, strict=False)}
        elif misses == _TRIES:
            raise InputError(
                f"The model cannot be calibrated: draws from the prior of {outside[0]} do not meet the "
                "constraints that a fit puts on it."
            )


def _as_data(
    model: Model, graph: pm.Model, grid: xr.Dataset, reference: Any, truth: dict[str, np.ndarray]
) -> tuple[xr.Dataset, Any]:
    data = grid.assign(deaths=_on_grid(graph, "deaths", truth["deaths"], grid))
    if added := model.likelihoods[model.likelihood].trials_a_death:
        data["exposure"] = grid.exposure + added * (grid.deaths - data.deaths)  # the lives stay as they were
    others = [variable.name for variable in graph.observed_RVs if variable.name != "deaths"]
    if model.part_of_reference and others:  # a population is its portfolio and the rest
        population = notes(graph).data[["deaths", "exposure"]]
        rest = _on_grid(graph, others[0], truth[others[0]], population).fillna(0)
        own = data.deaths.fillna(0).reindex(year=population.year, fill_value=0)
        reference = population.assign(deaths=(rest + own.values).where(usable(population)))
    elif reference is not None and others and others[0] in notes(graph).grids:  # it is observed whole
        whole = notes(graph).grids[others[0]][["deaths", "exposure"]]
        reference = whole.assign(deaths=_on_grid(graph, others[0], truth[others[0]], whole))
    return data, reference


def _on_grid(graph: pm.Model, name: str, values: np.ndarray, grid: xr.Dataset) -> xr.DataArray:
    like, used = grid.deaths, usable(grid).values
    dims = [role(graph, name).axes.get(dim, dim) for dim in graph.named_vars_to_dims.get(name, ())]
    placed = np.full(like.shape, np.nan)
    if labels := notes(graph).labels.get(name):
        placed[tuple(grid.indexes[dim].get_indexer(labels[str(dim)]) for dim in like.dims)] = values
    elif set(dims) >= set(like.dims):
        axes = [np.asarray(graph.coords[dim]) for dim in graph.named_vars_to_dims[name]]
        drawn = xr.DataArray(values, list(zip(dims, axes, strict=True)))
        drawn = drawn.squeeze([dim for dim in dims if dim not in like.dims], drop=True)
        placed = drawn.reindex({dim: like[dim].values for dim in like.dims}).transpose(*like.dims).values
    elif values.shape == like.shape:
        placed = values
    elif values.shape == (used.sum(),):
        placed[used] = values
    else:
        raise InputError(
            f"The model's `{name}` must have the data's axes, or list the usable cells in order."
        )
    return like.copy(data=np.where(used, placed, np.nan))


def _plausible(simulation: Simulation, graph: pm.Model, reference: Any) -> bool:
    with_population = simulation.reference is not reference  # it too was drawn
    sets = [simulation.data, *([simulation.reference] if with_population else [])]
    if not all(np.isfinite(simulation.truth[variable.name]).all() for variable in graph.observed_RVs):
        return False
    if any((data.deaths > _ABSURD_RATE * data.exposure + _SLACK).any() for data in sets):
        return False
    # A population needs deaths at every age, or it has no maximum-likelihood fit to start from.
    return bool((sets[-1].deaths.sum("year" if with_population else None) > 0).all())


def _require_same_model(model: Model, graph: pm.Model, simulation: Simulation) -> None:
    """The model that is fitted to the drawn deaths must be the one that drew them."""
    with quietly():  # said of the first graph
        second = build_graph(model, simulation.data, simulation.reference)
    kind, truth = type(model).__name__, simulation.truth
    for variable in second.observed_RVs:
        seen, drawn = observed_values(second, variable.name).values, truth[variable.name]
        if seen.shape != drawn.shape or not np.allclose(seen, drawn):
            raise InputError(f"{kind} observes {variable.name}, which cannot be put back into its data.")

    def figures(own: pm.Model) -> dict[str, np.ndarray]:
        named = {f"prior of {v.name}": pm.logp(v, truth[v.name], warn_rvs=False) for v in own.free_RVs}
        named["rate"] = own["rate"]
        known = {variable: truth[variable.name][None] for variable in own.free_RVs}
        return dict(zip(named, evaluate_batch(list(named.values()), known), strict=True))

    before, after = figures(graph), figures(second)
    for name in before:
        if not np.allclose(before[name], after[name], rtol=1e-8, atol=0, equal_nan=True):
            raise InputError(
                f"{kind} cannot be calibrated: its {name} depends on the observed deaths, so it has no prior "
                "to draw deaths from."
            )
