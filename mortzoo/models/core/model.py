"""The base of every model, with the hooks that docs/own-model.md describes."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor import TensorVariable

from mortzoo._errors import InputError, quietly, require_choice
from mortzoo._html import model_html, option_names
from mortzoo.data.grid import report_dropped, to_grid, usable
from mortzoo.distributions.likelihoods import LIKELIHOODS, Likelihood
from mortzoo.distributions.prior import Dims, Prior, show
from mortzoo.models.core.evaluation import evaluate, flat_draws, in_years, labelled
from mortzoo.models.core.extension import Declared, future_log_rate, over_more_years
from mortzoo.models.core.future import Future
from mortzoo.models.core.indices import offer_indices
from mortzoo.models.core.notes import Observation, notes
from mortzoo.models.core.priors import (
    Priors,
    UnsavedPrior,
    create_variable,
    require_followable,
    require_range,
)
from mortzoo.models.core.roles import declare
from mortzoo.models.core.support import keep_to_support


@dataclass(frozen=True)
class Part:
    """The base of a model's option that is an object, so that it is saved with the fit, field by field."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """A mortality model: its options and priors, and no data.

    A subclass gives `default_priors` and `log_rate`. One that is not a rate under a likelihood replaces
    `build` instead, with a graph that has a variable `rate` and observes `deaths`, and replaces `project`.
    The other hooks are `prepare_data`, `start_values`, `default_method` and `simulate_deaths`. While it declares
    its graph, a model may call `prior`, `fitted_data`, `new_graph` and `observe`.
    """

    #: The axes of the data and of the rates. The year comes last.
    dims: ClassVar[tuple[str, ...]] = ("age", "year")
    #: The choices for `likelihood`, by name.
    likelihoods: ClassVar[Mapping[str, Likelihood]] = LIKELIHOODS
    #: Whether the data are a part of the reference, whose remainder is the graph's other observed variable.
    part_of_reference: ClassVar[bool] = False

    likelihood: str = "negbin"
    priors: Mapping[str, Any] = field(default_factory=dict)

    def __init_subclass__(cls) -> None:
        # @dataclass keeps a __repr__ that the class has itself, and its own would spread the priors over lines.
        if "__repr__" not in vars(cls):
            cls.__repr__ = cls.__repr__  # type: ignore[method-assign]

    def __post_init__(self) -> None:
        require_choice("likelihood", self.likelihood, self.likelihoods)
        defaults = {**self.default_priors(), **self.likelihoods[self.likelihood].priors}
        object.__setattr__(self, "priors", Priors(defaults, self.priors))

    def default_priors(self) -> dict[str, Any]:
        """A prior for each name that `log_rate` asks for."""
        return {}

    def log_rate(self) -> TensorVariable:
        """Declare the log death rate on `dims`."""
        raise NotImplementedError(f"{type(self).__name__} must define log_rate, or both build and project.")

    def build(self, data: xr.Dataset) -> pm.Model:
        """The model on these data, as an ordinary PyMC model."""
        grid = self.prepare_data(data)
        self._warn_of_gaps(grid)
        with self.new_graph(grid) as graph:
            predictor = pt.atleast_Nd(self.log_rate(), n=len(self.dims))
            rate = self.likelihoods[self.likelihood].rate(predictor)
            pm.Deterministic("rate", pt.broadcast_to(rate, grid.deaths.shape), dims=self.dims)
            self.observe(predictor, grid)
        keep_to_support(graph)
        return graph

    def project(
        self, posterior: xr.Dataset, data: xr.Dataset, horizon: int, rng: np.random.Generator
    ) -> xr.DataArray:
        """Rates in the `horizon` years after the data, one path a draw, on chain, draw and `dims`.

        The rule here declares `log_rate` over the longer run of years and lets each time series go on.
        It refuses a declaration whose fitted years would then be another model's.
        """
        name, years = type(self).__name__, np.arange(int(data.year[0]), int(data.year[-1]) + horizon + 1)

        def declared(years: np.ndarray) -> Declared:
            with quietly(), self.new_graph(data, year=years) as graph:
                shape = [len(graph.coords[dim]) for dim in self.dims]
                return Declared(graph, pt.broadcast_to(self.log_rate(), shape))

        # The check would add half as much again to a small forecast's time, so the tests make it for our own classes.
        fitted = None if type(self).__module__.startswith("mortzoo.") else declared(years[:-horizon])
        with over_more_years(name):
            longer = declared(years)
            future = Future(longer.graph, flat_draws(posterior), horizon, rng, name)
            predictor, known = future_log_rate(fitted, longer, future, name)
            rate = evaluate(longer.graph, self.likelihoods[self.likelihood].rate(predictor), known)
            offer_indices(future, posterior, self.dims)
        return labelled(rate, posterior, self.dims, in_years(data, years[-horizon:]))

    def prepare_data(self, data: xr.Dataset) -> xr.Dataset:
        """The checked data that a fit keeps. Applied to its own result, it changes nothing."""
        return to_grid(data, self.dims)

    def start_values(self, data: xr.Dataset) -> dict[str, np.ndarray]:
        """Values of free variables from which to seek the mode. The others start at their prior's centre."""
        return {}

    def default_method(self) -> str:
        """The method that `fit` uses unless it is given one."""
        return "nuts"

    def simulate_deaths(
        self, future: xr.Dataset, posterior: xr.Dataset, rng: np.random.Generator
    ) -> xr.DataArray:
        """Deaths drawn from the likelihood, given a forecast's `rate` and `exposure`."""
        likelihood, rate = self.likelihoods[self.likelihood], future.rate
        given = [future.exposure, *(posterior[name] for name in likelihood.priors)]
        arrays = [array.variable.set_dims(rate.sizes).transpose(*rate.dims).values for array in given]
        deaths = np.empty(rate.shape)
        for chain, values in enumerate(rate.values):
            deaths[chain] = likelihood.simulate(rng, values, *(array[chain] for array in arrays))
        return rate.copy(deep=False, data=deaths)

    def prior(
        self,
        name: str,
        dims: Dims = None,
        *,
        positive: bool = False,
        correlation: bool = False,
        working: str | None = None,
    ) -> TensorVariable:
        """Add the variable `name` to the graph being declared, with the prior that is in force.

        `positive` refuses a prior that allows negative values, and `correlation` one that reaches beyond ±1.
        With `working`, the variable takes that name and is a working one, from which the model derives `name`.
        """
        require_choice("prior", name, self.priors)
        graph, noted, prior = pm.modelcontext(None), notes(), self.priors[name]
        prior = noted.priors[name] = prior.resolved(noted.data) if isinstance(prior, Prior) else prior
        before = set(graph.named_vars)
        variable = create_variable(prior, working or name, dims)
        noted.made_by |= dict.fromkeys(graph.named_vars.keys() - before, name)
        if not getattr(self.priors, "saved", False):
            require_range(prior, working or name, positive, correlation)
            require_followable(prior, name, (rv for rv in graph.free_RVs if rv.name not in before))
        return declare(variable, working=name) if working else variable

    def fitted_data(self) -> xr.Dataset:
        """The data of the graph being declared. In a forecast too, they hold only the fitted years."""
        return notes().data

    def new_graph(self, data: xr.Dataset, **coords: Any) -> pm.Model:
        """An empty graph that knows the data and their axes. `coords` add axes, or replace the data's."""
        graph = pm.Model(coords={str(dim): data[dim].values for dim in data.dims} | coords, model=None)
        notes(graph).data = data
        return graph

    def observe(self, log_rate: TensorVariable, data: xr.Dataset, name: str = "deaths") -> TensorVariable:
        """Observe the deaths in the usable cells of `data` on one flat axis, under the model's likelihood.

        `log_rate` broadcasts against `data.deaths`, whose last axis is the year.
        """
        graph, likelihood = pm.modelcontext(None), self.likelihoods[self.likelihood]
        axes = [0 if dim == likelihood.dims else "x" for dim in data.deaths.dims]
        parameters = next((earlier.parameters for earlier in notes().observations.values()), None) or [
            self.prior(key, likelihood.dims, positive=True).dimshuffle(axes) for key in likelihood.priors
        ]
        used = usable(data).transpose(*data.deaths.dims).values
        deaths = np.where(used, data.deaths.values, 0)
        exposure = np.where(used, data.exposure.broadcast_like(data.deaths).values, 0)
        dim = "cell" if name == "deaths" else f"{name}_cell"
        graph.add_coord(dim, np.arange(used.sum()))
        places = zip(data.deaths.dims, np.nonzero(used), strict=True)
        notes(graph).labels[name] = {str(label): data[label].values[place] for label, place in places}
        notes(graph).grids[name] = data
        if likelihood.fused:
            notes(graph).observations[name] = Observation(likelihood, log_rate, parameters, deaths, exposure)

        def by_cell(values: TensorVariable) -> TensorVariable:
            if all(values.type.broadcastable):
                return values.squeeze()
            return pt.broadcast_to(values, used.shape).reshape((used.size,))[np.flatnonzero(used)]

        at_risk = likelihood.exposure(data).broadcast_like(data.deaths).values[used]
        return likelihood.distribution(
            name, by_cell(log_rate), at_risk, *map(by_cell, parameters), observed=deaths[used], dims=dim
        )

    def _warn_of_gaps(self, grid: xr.Dataset) -> None:
        report_dropped(grid)

    def _repr_html_(self) -> str:
        return model_html(self)

    def __repr__(self) -> str:
        options = [f"{name}={getattr(self, name)!r}" for name in option_names(self)]
        if edited := getattr(self.priors, "edited", None):
            options.append(f"priors={{{', '.join(f'{name!r}: {show(p)}' for name, p in edited.items())}}}")
        return f"{type(self).__name__}({', '.join(options)})"


def rate_dims(model: Model, graph: pm.Model, data: xr.Dataset) -> tuple[str, ...]:
    """The axes of a graph's `rate`. One that names none has the data's own cells, and not the graph's years."""
    own = model.dims if len(model.dims) == graph["rate"].ndim else tuple(map(str, data.deaths.dims))
    return tuple(graph.named_vars_to_dims.get("rate", own))


def takes_reference(model: Model) -> bool:
    return "reference" in inspect.signature(model.build).parameters


def build_graph(model: Model, data: xr.Dataset, reference: Any) -> pm.Model:
    graph = model.build(data, **({} if reference is None else {"reference": reference}))
    keep_to_support(graph)
    return graph


def require_model(model: Model, reference: Any) -> None:
    if not isinstance(model, Model):
        raise InputError("The first argument must be a model, such as mz.LeeCarter() with its brackets.")
    if reference is not None and not takes_reference(model):
        raise InputError(f"{type(model).__name__} takes no reference population.")
    unsaved = [name for name, prior in model.priors.items() if isinstance(prior, UnsavedPrior)]
    if unsaved:
        raise InputError(
            f"The prior for {', '.join(unsaved)} was code, which a saved fit does not hold. Give it again in `priors`."
        )
